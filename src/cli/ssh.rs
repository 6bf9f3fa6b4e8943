//! `tessera ssh`: hands over to the system's `ssh`, pointed at a node.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::client::{Session, Who};
use super::output::shell_word;
use crate::api::wire;
use crate::config::DataFolder;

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
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    let mut session = args.who.session(data).await?;
    let slice: wire::Slice = session.http.get(&["slices", &args.slice]).await?;
    let mut node = find(&slice, &args.node)?;
    // A server that has just been started is still taking its nodes back.
    let settled;
    if !node.booted && node.status == "changing" {
        settled = session.settled_slice(&args.slice, drop).await?;
        node = find(&settled, &args.node)?;
    }
    ensure!(
        node.booted,
        "node {} is {}",
        node.id,
        node.error.as_ref().unwrap_or(&node.status)
    );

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
    let mut ssh = Command::new("ssh");
    let error = ssh
        .args(args.tty.then_some("-t"))
        .args(arguments(&session, node))
        .arg("--")
        .args(command)
        .exec();
    Err(error).context("cannot run `ssh`: install the OpenSSH client")
}

/// What `ssh` needs to log in to a node as the session's user.
pub(super) fn arguments(session: &Session, node: &wire::Node) -> [String; 5] {
    let config = session.folder.ssh_config().display().to_string();
    let destination = format!("{}@{}", session.folder.name(), session.site.hostname);
    [
        "-F".to_owned(),
        config,
        "-p".to_owned(),
        node.port.to_string(),
        destination,
    ]
}

fn find<'a>(slice: &'a wire::Slice, name: &str) -> Result<&'a wire::Node> {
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
