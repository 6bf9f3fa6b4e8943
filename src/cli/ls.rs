//! `tessera ls`: slices, and the nodes of one.

use anyhow::Result;
use chrono::Utc;
use serde_json::json;
use tessera_api::wire;
use tessera_model::time;
use tessera_support::config::DataFolder;
use tessera_support::shell_word;

use super::client::{Session, Who};
use super::output::{Format, table};
use super::{link, ssh};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Show this slice's nodes, with their addresses and `ssh` lines
    slice: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    if let Some(name) = &args.slice {
        let mut session = args.who.session(data).await?;
        let slice = session.http.get(&["slices", name]).await?;
        return show(&session, &slice, args.format);
    }
    let slices: Vec<wire::Slice> = match args.who.existing_session(data).await? {
        Some(mut session) => session.http.get(&["slices"]).await?,
        None => Vec::new(),
    };
    args.format.print(&slices, |slices| {
        let row = |slice: &wire::Slice| {
            [
                slice.name.clone(),
                slice.owner.hrn(),
                slice.nodes.len().to_string(),
                slice.status.clone(),
                time_left(slice).unwrap_or_else(|| "no limit".to_owned()),
            ]
        };
        table(
            ["SLICE", "OWNER", "NODES", "STATUS", "TIME LEFT"],
            slices.iter().map(row),
        )
    })
}

/// Prints a slice's nodes, each with its addresses and a command that logs in to it.
pub(super) fn show(session: &Session, slice: &wire::Slice, format: Format) -> Result<()> {
    let ssh_line = |node: &wire::Node| {
        let words = ssh::arguments(session, node);
        words.iter().fold("ssh".to_owned(), |line, word| {
            format!("{line} {}", shell_word(word))
        })
    };
    let mut described = json!(slice);
    for (node, json) in slice
        .nodes
        .iter()
        .zip(described["nodes"].as_array_mut().into_iter().flatten())
    {
        json["ssh"] = ssh_line(node).into();
    }
    format.print(&described, |_| {
        let lease = time_left(slice).map_or_else(
            || "and does not expire".to_owned(),
            |left| format!("with {left} left"),
        );
        let mut text = format!("Slice {} is {}, {lease}.\n", slice.name, slice.status);
        for node in &slice.nodes {
            text += &format!("\n{}\n  {}\n", heading(node), ssh_line(node));
        }
        text + &link::remarkable(&slice.links)
    })
}

/// Why a node is not running, as the rest of a sentence whose subject is the node.
pub(super) fn condition(node: &wire::Node) -> String {
    let state = match node.status.as_str() {
        "failed" => "has failed",
        "changing" => "is starting or stopping",
        _ => "is not running",
    };
    match &node.error {
        Some(error) => format!("{state}: {error}"),
        None => state.to_owned(),
    }
}

fn heading(node: &wire::Node) -> String {
    let addresses = node.interfaces.iter().filter_map(|interface| {
        Some(format!(
            "  {} {}",
            interface.device,
            interface.address.as_ref()?
        ))
    });
    let problem = match &node.error {
        Some(error) => Some(error.as_str()),
        None if node.status != "ready" => Some(node.status.as_str()),
        None => node.services_running.then_some("services running"),
    };
    let problem = problem.map(|problem| format!("  ({problem})"));
    std::iter::once(node.id.clone())
        .chain(addresses)
        .chain(problem)
        .collect()
}

fn time_left(slice: &wire::Slice) -> Option<String> {
    let end = slice.expires.filter(|end| *end != time::NEVER)?;
    Some(time::in_words(end - Utc::now()))
}
