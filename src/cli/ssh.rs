//! `tessera ssh`: runs the system's `ssh` with the address of a node.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tessera_api::wire;
use tessera_support::config::DataFolder;
use tessera_support::shell_word;

use super::client::{Session, Who};

#[derive(clap::Args)]
pub(super) struct Args {
    slice: String,
    node: String,
    /// One shell command line, or a program and its arguments
    #[arg(last = true)]
    command: Vec<String>,
    /// Give the command a terminal
    #[arg(short, long)]
    tty: bool,
    /// Lend the node your key for this site, so that it can `ssh` to its neighbours
    #[arg(short = 'A', long)]
    agent: bool,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    let mut session = args.who.session(data).await?;
    let slice = reachable(&mut session, &args.slice, &[&args.node]).await?;
    let node = find(&slice, &args.node)?;

    let command = match &args.command[..] {
        [] => None,
        [line] => Some(line.clone()),
        words => Some(
            words
                .iter()
                .map(|word| shell_word(word))
                .collect::<Vec<_>>()
                .join(" "),
        ),
    };
    // The command gets a new agent, so that the node cannot use the user's other keys.
    let mut ssh = Command::new(if args.agent { "ssh-agent" } else { "ssh" });
    if args.agent {
        ssh.args(["ssh", "-A", "-oAddKeysToAgent=yes"]);
    }
    let error = ssh
        .args(args.tty.then_some("-t"))
        .args(arguments(&session, node))
        .arg("--")
        .args(command)
        .exec();
    Err(error).context("cannot run `ssh`: install the OpenSSH client")
}

/// Fetches a slice, and fails unless each of the named nodes has booted.
pub(super) async fn reachable(
    session: &mut Session,
    name: &str,
    nodes: &[&str],
) -> Result<wire::Slice> {
    let mut slice: wire::Slice = session.http.get(&["slices", name]).await?;
    for wanted in nodes {
        // A server that has just started may still be adopting its nodes.
        while find(&slice, wanted).is_ok_and(|node| !node.booted && node.status == "changing") {
            slice = session.http.get(&["slices", name, "settled"]).await?;
        }
        let node = find(&slice, wanted)?;
        ensure!(
            node.booted,
            "node {} {}",
            node.id,
            super::ls::condition(node)
        );
    }
    Ok(slice)
}

/// The arguments with which `ssh` logs in to a node as the session's user.
pub(super) fn arguments(session: &Session, node: &wire::Node) -> [String; 5] {
    let config = session.folder.ssh_config().display().to_string();
    let destination = format!("{}@{}", session.folder.name(), session.ssh_host);
    [
        "-F".to_owned(),
        config,
        "-p".to_owned(),
        node.port.to_string(),
        destination,
    ]
}

pub(super) fn find<'a>(slice: &'a wire::Slice, name: &str) -> Result<&'a wire::Node> {
    slice
        .nodes
        .iter()
        .find(|node| node.id.eq_ignore_ascii_case(name))
        .with_context(|| {
            let names: Vec<&str> = slice
                .nodes
                .iter()
                .take(20)
                .map(|node| node.id.as_str())
                .collect();
            format!(
                "the slice {} has no node {name:?}: it has {}",
                slice.name,
                names.join(", ")
            )
        })
}
