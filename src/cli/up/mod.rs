//! `tessera up`: from an RSpec to nodes that can be logged in to.

mod older_server;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressStyle};
use tessera_aggregate::slice_name;
use tessera_api::wire;
use tessera_support::config::DataFolder;

use super::client::{Session, Who};
use super::output::{Format, counted, note};
use super::{ls, rspec};

const SERVICES_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(super) struct Args {
    /// A request RSpec, or the name of a built-in example such as `triangle`
    file: PathBuf,
    /// The slice's name [default: the file's, shortened if it has over 19 characters]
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

    let started = Instant::now();
    let stem = args.file.file_stem().unwrap_or_default().to_string_lossy();
    let start = wire::Start {
        base64: None,
        text: Some(text),
        egress: args.egress,
        no_services: args.no_services,
        rename_if_taken: args.name.is_none(),
        full_name: args.name.is_none().then(|| stem.to_string()),
    };
    let name = args.name.unwrap_or_else(|| slice_name(&stem, ""));
    let (name, warnings) = if session
        .site
        .features
        .iter()
        .any(|it| it == wire::START_OPTIONS)
    {
        let started = session.http.post(&["slices", &name, "start"], &start).await;
        let started: wire::Started = started.map_err(with_request_id)?;
        let is_renamed = start.rename_if_taken;
        (
            if is_renamed { started.slice.name } else { name },
            started.warnings,
        )
    } else {
        older_server::start(&mut session, name, start).await?
    };
    warnings
        .iter()
        .for_each(|warning| note(format_args!("note: {warning}")));

    let bar = progress_bar(request.topology.nodes.len())?;
    let slice = session
        .settled_slice(&name, |booted| bar.set_position(booted as u64))
        .await;
    bar.finish_and_clear();
    let slice = slice?;
    // The server learns which limits nodes really get only when it boots the first.
    let site: wire::Site = session.http.get(&["site"]).await?;
    for notice in session.folder.take_new_notices(&site.lab_notices) {
        note(format_args!("note: {notice}"));
    }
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

/// Adds the id by which an operator finds a refused start in the server's log.
fn with_request_id(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(wire::Problem {
            request_id: Some(id),
            ..
        }) => anyhow!("{error} (request {id})"),
        _ => error,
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
