//! `tessera trust`: the roots of other federations, and their revocation lists.

use std::path::PathBuf;

use anyhow::Result;
use tessera_api::wire;
use tessera_support::config::DataFolder;

use super::client;
use super::output::{Format, say, table};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Trust a federation's root certificate, or load its CRL, at once
    Add { file: PathBuf },
    /// List the trusted roots and the CRLs
    #[command(visible_alias = "list")]
    Ls(Format),
    /// Stop trusting a root, or drop a CRL, at once
    #[command(visible_alias = "remove")]
    Rm {
        /// Its authority or its fingerprint, as `tessera trust ls` shows them
        name: String,
    },
}

pub(super) async fn run(data: &DataFolder, command: Command) -> Result<()> {
    let mut server = client::operator(data).await?;
    let (done, entries): (_, Vec<wire::TrustEntry>) = match command {
        Command::Add { file } => (
            "Added",
            server.post(&["trust"], &client::upload(&file)?).await?,
        ),
        Command::Rm { name } => ("Removed", server.delete(&["trust", &name]).await?),
        Command::Ls(format) => {
            return format.print(&server.get::<Vec<_>>(&["trust"]).await?[..], listing);
        }
    };
    say(format_args!("{done}:\n{}", listing(&entries)));
    Ok(())
}

fn listing(entries: &[wire::TrustEntry]) -> String {
    let row = |entry: &wire::TrustEntry| {
        let authority = entry.authority.as_ref().map_or("?", |urn| urn.authority());
        let until = entry
            .until
            .map(|time| time.date_naive().to_string())
            .unwrap_or_default();
        [
            entry.kind.clone(),
            authority.to_owned(),
            until,
            entry.fingerprint.clone(),
            entry.note.clone(),
        ]
    };
    table(
        ["KIND", "AUTHORITY", "UNTIL", "FINGERPRINT", "NOTE"],
        entries.iter().map(row),
    )
}
