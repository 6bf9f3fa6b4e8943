//! `tessera logs`: what the start-up services printed, and how they ended.
//!
//! Logs stay in the nodes and are read over SSH, so exactly those who may log in can read them.

use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use tessera_api::wire;
use tessera_node::client::Services;
use tessera_support::config::DataFolder;
use tokio::process::Command;

use super::client::{Session, Who};
use super::output::{Format, explain, note};
use super::ssh;

const MAX_CONCURRENT_LOGINS: usize = 16;

#[derive(clap::Args)]
pub(super) struct Args {
    slice: String,
    /// Show only these nodes
    #[arg(value_name = "NODE")]
    nodes: Vec<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    who: Who,
}

#[derive(Serialize)]
struct Entry {
    node: String,
    service: String,
    /// The exit status, or `None` while the service runs.
    status: Option<u8>,
    log: String,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    let mut session = args.who.session(data).await?;
    let names = Vec::from_iter(args.nodes.iter().map(String::as_str));
    let slice = ssh::reachable(&mut session, &args.slice, &names).await?;
    let is_selected = |node: &&wire::Node| {
        let is_named = names.iter().any(|name| name.eq_ignore_ascii_case(&node.id));
        node.services > 0 && (is_named || names.is_empty())
    };

    let session = &session;
    let mut results = stream::iter(slice.nodes.iter().filter(is_selected))
        .map(|node| async move { (node, read(session, node).await) })
        .buffered(MAX_CONCURRENT_LOGINS);
    let (mut entries, mut unread) = (Vec::new(), 0);
    while let Some((node, result)) = results.next().await {
        match result {
            Ok(more) => entries.extend(more),
            Err(error) => {
                note(format_args!("{}: {}", node.id, explain(&error)));
                unread += 1;
            }
        }
    }
    args.format.print(&entries, |entries| match &entries[..] {
        [] if unread == 0 => "There are no start-up services.".to_owned(),
        entries => entries.iter().map(Entry::text).collect(),
    })?;
    ensure!(unread == 0, "cannot read the logs of {unread} of the nodes");
    Ok(())
}

async fn read(session: &Session, node: &wire::Node) -> Result<Vec<Entry>> {
    ensure!(
        node.booted || node.status == "changing",
        "it {}",
        super::ls::condition(node)
    );
    let mut ssh = Command::new("ssh")
        .args(ssh::arguments(session, node))
        .arg(Services::COMMAND)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .context("cannot run `ssh`: install the OpenSSH client")?;
    let printed = ssh.stdout.take().context("`ssh` has no output")?;
    let services = Services::read(printed).await.ok();
    let services = services.context("the login failed, or its start-up files print something")?;
    let entries = services.outcomes.into_iter().map(|outcome| Entry {
        node: node.id.clone(),
        service: outcome.service,
        status: outcome.status,
        log: outcome.log_tail,
    });
    Ok(entries.collect())
}

impl Entry {
    fn text(&self) -> String {
        let ending = match self.status {
            Some(status) => format!("exit status {status}"),
            None => "not finished".to_owned(),
        };
        let heading = format!("{}: {} ({ending})\n", self.node, self.service);
        self.log
            .lines()
            .fold(heading, |text, line| text + "    " + line + "\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_keeps_its_released_json() {
        let entry = Entry {
            node: "a".to_owned(),
            service: "b".to_owned(),
            status: Some(1),
            log: "c".to_owned(),
        };
        let json = serde_json::to_string(&entry).unwrap();
        assert_eq!(json, r#"{"node":"a","service":"b","status":1,"log":"c"}"#);
    }
}
