//! `tessera up`: from an RSpec to nodes that can be logged in to.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use tessera_api::xmlrpc::{Code, Value};
use tessera_api::{CM_PATH, SA_PATH, wire};
use tessera_model::registration::MAX_SLICE_NAME;
use tessera_model::time;
use tessera_support::config::DataFolder;

use super::client::{Refused, Session, Who};
use super::output::{Format, counted, note};
use super::{ls, rspec};

const SERVICES_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(super) struct Args {
    /// A request RSpec, or the name of a built-in example such as `triangle`
    file: PathBuf,
    /// The slice's name [default: the file's]
    #[arg(long, value_name = "SLICE")]
    name: Option<String>,
    /// Skip the RSpec's `install` and `execute` services
    #[arg(long)]
    no_services: bool,
    /// Let this slice's nodes reach outside hosts
    #[arg(long)]
    egress: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    let (text, request) = rspec::load(&args.file)?;
    let mut session = args.who.session(data).await?;
    session
        .site
        .notices
        .iter()
        .for_each(|notice| note(format_args!("note: {notice}")));

    let started = Instant::now();
    let name = claim_slice(&mut session, args.name, &args.file).await?;
    let slice_args = session.slice_args(&name).await?;
    let keys = session
        .ask_authority("GetKeys", json!({"version": 2}))
        .await?;
    let extra = [
        ("rspec", Value::String(text)),
        ("keys", keys),
        ("tessera_adopt", Value::Boolean(true)),
        ("tessera_no_services", Value::Boolean(args.no_services)),
        ("tessera_egress", Value::Boolean(args.egress)),
    ];
    let (_, warnings) = match session
        .call(CM_PATH, "CreateSliver", [&slice_args[..], &extra].concat())
        .await
    {
        Err(error) if Refused::with(Code::Refused, &error) => {
            bail!(
                "the slice {name} is already up: delete it with `tessera down {name}`, or choose another --name"
            )
        }
        created => created?,
    };
    warnings
        .lines()
        .for_each(|warning| note(format_args!("note: {warning}")));

    let bar = progress_bar(request.topology.nodes.len())?;
    let slice = session
        .settled_slice(&name, |booted| bar.set_position(booted as u64))
        .await;
    bar.finish_and_clear();
    let slice = slice?;
    if slice.status != "ready" {
        let failures = slice
            .nodes
            .iter()
            .filter_map(|node| Some(format!("\n  {}: {}", node.id, node.error.as_ref()?)));
        let failures: String = failures.take(10).collect();
        bail!(
            "the slice {name} is {}; `tessera down {name}` deletes it{failures}",
            slice.status
        );
    }
    note(format_args!(
        "Ready in {:.2} s.",
        started.elapsed().as_secs_f64()
    ));
    let slice = await_services(&mut session, &name, slice).await?;
    ls::show(&session, &slice, args.format)
}

/// Gives start-up services a while to end, as some never do, and says how they are doing.
async fn await_services(
    session: &mut Session,
    name: &str,
    mut slice: wire::Slice,
) -> Result<wire::Slice> {
    let busy = |slice: &wire::Slice| slice.nodes.iter().filter(|n| n.services_running).count();
    let began = Instant::now();
    while busy(&slice) > 0 && began.elapsed() < SERVICES_TIMEOUT {
        tokio::time::sleep(began.elapsed() / 4 + Duration::from_millis(10)).await;
        slice = session.http.get(&["slices", name]).await?;
    }
    let failed = slice.nodes.iter().filter(|node| node.error.is_some());
    for (count, what) in [
        (busy(&slice), "are still running"),
        (failed.count(), "failed"),
    ] {
        if count > 0 {
            let nodes = counted(count as u64, "node");
            note(format_args!(
                "note: start-up services {what} on {nodes}: see `tessera logs {name}`"
            ));
        }
    }
    Ok(slice)
}

/// Registers the slice, or takes up one of the user's own that has the name, and gives it the
/// site's usual lifetime from now. A name that nobody chose gives way to another user's slice.
async fn claim_slice(session: &mut Session, chosen: Option<String>, file: &Path) -> Result<String> {
    let stem = file.file_stem().unwrap_or_default().to_string_lossy();
    let names = match chosen {
        Some(name) => vec![name],
        None => vec![
            slice_name(&stem, ""),
            slice_name(&stem, &format!("-{}", session.folder.name())),
        ],
    };
    let mut refusal = None;
    for name in names {
        match claim(session, &name).await {
            Err(error) if Refused::with(Code::Forbidden, &error) => refusal = Some(error),
            claimed => return claimed.map(|()| name),
        }
    }
    Err(refusal.context("no slice name was tried")?)
}

async fn claim(session: &mut Session, name: &str) -> Result<()> {
    let slice = json!({"type": "Slice", "hrn": name});
    let Err(unregistered) = session.ask_authority("Register", slice.clone()).await else {
        return Ok(());
    };
    let credential = match session.ask_authority("GetCredential", slice).await {
        Err(error) if Refused::with(Code::SearchFailed, &error) => {
            return Err(unregistered);
        }
        credential => credential?,
    };
    let end = time::format(session.usual_end());
    match session
        .call(
            SA_PATH,
            "RenewSlice",
            vec![
                ("credential", credential),
                ("expiration", Value::String(end)),
            ],
        )
        .await
    {
        // A slice that already lasts longer cannot be shortened, and need not be.
        Err(error) if !error.is::<Refused>() => Err(error),
        _ => Ok(()),
    }
}

fn progress_bar(nodes: usize) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("Starting nodes {bar:30} {pos}/{len}")?;
    let bar = ProgressBar::new(nodes as u64).with_style(style);
    if bar.is_hidden() {
        note(format_args!(
            "Starting {}...",
            counted(nodes as u64, "node")
        ));
    }
    bar.tick();
    Ok(bar)
}

/// A legal slice name that is as much of `stem` as fits before `suffix`.
fn slice_name(stem: &str, suffix: &str) -> String {
    let legal = |text: &str| text.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    let stem = legal(stem);
    let stem: String = stem
        .trim_matches('-')
        .chars()
        .take(MAX_SLICE_NAME.saturating_sub(suffix.len()))
        .collect();
    format!(
        "{}{}",
        if stem.is_empty() {
            "slice"
        } else {
            stem.trim_end_matches('-')
        },
        legal(suffix)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_file_name_gives_a_slice_name() {
        assert_eq!(slice_name("triangle", ""), "triangle");
        assert_eq!(
            slice_name("v3-course-four-hosts-one-router", ""),
            "v3-course-four-host"
        );
        assert_eq!(
            slice_name("_my lab (final) copy", "-a_b"),
            "my-lab--final-a-b"
        );
        assert_eq!(slice_name("実験", ""), "slice");
    }
}
