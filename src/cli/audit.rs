//! `tessera audit`: who changed what.

use anyhow::Result;
use tessera_api::wire::AuditEntry;
use tessera_model::time;
use tessera_model::urn::Urn;
use tessera_support::config::DataFolder;

use super::client;
use super::output::{Format, table};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Only what was done to this slice, given by name or URN
    #[arg(long)]
    slice: Option<String>,
    /// How many entries to show, newest first
    #[arg(long, default_value_t = 50, value_name = "COUNT")]
    limit: usize,
    /// Start below this serial number
    #[arg(long, value_name = "SERIAL")]
    before: Option<u64>,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    let mut server = client::operator(data).await?;
    let mut entries: Vec<AuditEntry> = Vec::new();
    while entries.len() < args.limit {
        let before = entries.last().map(|last| last.serial).or(args.before);
        let query = [
            ("limit", Some((args.limit - entries.len()).to_string())),
            ("before", before.map(|serial| serial.to_string())),
            ("slice", args.slice.clone()),
        ];
        let page: Vec<AuditEntry> = server.query("audit", &query).await?;
        if page.is_empty() {
            break;
        }
        entries.extend(page);
    }
    args.format.print(&entries, |entries| {
        let headings = ["SERIAL", "TIME", "WHO", "API", "CALL", "CHANGES"];
        table(headings, entries.iter().map(row))
    })
}

fn row(entry: &AuditEntry) -> [String; 6] {
    let who = match (&entry.actor, entry.from) {
        (None, _) => "-".to_owned(),
        (Some(_), None) => "operator".to_owned(),
        (Some(actor), Some(_)) => short(actor),
    };
    let behalf = (entry.on_behalf_of.as_ref()).map(|user| format!(" for {}", short(user)));
    [
        entry.serial.to_string(),
        time::format(entry.at),
        who + &behalf.unwrap_or_default(),
        entry.api.clone(),
        entry.call.clone(),
        entry.changes.join("; "),
    ]
}

fn short(urn: &Urn) -> String {
    format!("{}@{}", urn.name(), urn.authority())
}
