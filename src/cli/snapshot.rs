//! `tessera snapshot`: saving a node's files, and going back to them.

use anyhow::{Context, Result, bail};
use tessera_api::wire;
use tessera_model::time;
use tessera_support::config::DataFolder;

use super::client::{Http, Who};
use super::output::{Format, say, table};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Save a node's files as they are now
    Take {
        slice: String,
        node: String,
        /// [default: snapshot-NUMBER]
        name: Option<String>,
        #[command(flatten)]
        who: Who,
    },
    /// List the snapshots of a slice's nodes
    #[command(visible_alias = "list")]
    Ls {
        slice: String,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        who: Who,
    },
    /// Reboot a node on a snapshot's files; what it has written since is lost
    Revert(SnapshotArgs),
    /// Delete a snapshot
    Rm(SnapshotArgs),
}

#[derive(clap::Args)]
pub(super) struct SnapshotArgs {
    slice: String,
    node: String,
    name: String,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, command: Command) -> Result<()> {
    match command {
        Command::Take {
            slice,
            node,
            name,
            who,
        } => {
            let server = &mut connect(data, &who, &slice).await?;
            let path = ["slices", &slice, "nodes", &node, "snapshots"];
            let requested = server.post(&path, &wire::NewSnapshot { name }).await?;
            let taken = wait_for_snapshot(server, &slice, &requested).await?;
            let name = taken.context("the snapshot was deleted meanwhile")?.name;
            say(format_args!("Took {name} of {node}."));
        }
        Command::Ls { slice, format, who } => {
            let server = &mut who.session(data).await?.http;
            let all: Vec<wire::Snapshot> = server.get(&["slices", &slice, "snapshots"]).await?;
            format.print(&all, |all| {
                table(["NODE", "SNAPSHOT", "TAKEN", "STATUS"], all.iter().map(row))
            })?;
        }
        Command::Revert(args) => revert(data, args).await?,
        Command::Rm(SnapshotArgs {
            slice,
            node,
            name,
            who,
        }) => {
            let path = ["slices", &slice, "nodes", &node, "snapshots", &name];
            who.session(data).await?.http.delete::<()>(&path).await?;
            say(format_args!("Deleted {name} of {node}."));
        }
    }
    Ok(())
}

/// Connects, and waits for a server that has only just started to reconcile the slice.
pub(super) async fn connect(data: &DataFolder, who: &Who, slice: &str) -> Result<Http> {
    let mut server = who.session(data).await?.http;
    server
        .get::<wire::Slice>(&["slices", slice, "settled"])
        .await?;
    Ok(server)
}

/// Waits until a snapshot is ready or has been deleted. A snapshot that fails is deleted.
pub(super) async fn wait_for_snapshot(
    server: &mut Http,
    slice: &str,
    requested: &wire::Snapshot,
) -> Result<Option<wire::Snapshot>> {
    let wire::Snapshot { node, name, .. } = requested;
    loop {
        let all: Vec<wire::Snapshot> = server.get(&["slices", slice, "snapshots"]).await?;
        match all
            .into_iter()
            .find(|it| it.node.eq_ignore_ascii_case(node) && it.name == *name)
        {
            Some(wire::Snapshot {
                error: Some(why), ..
            }) => {
                let path = ["slices", slice, "nodes", node, "snapshots", name];
                server.delete::<()>(&path).await?;
                bail!(why);
            }
            Some(snapshot) if snapshot.status == "taking" => {}
            ended => return Ok(ended),
        }
    }
}

async fn revert(
    data: &DataFolder,
    SnapshotArgs {
        slice,
        node,
        name,
        who,
    }: SnapshotArgs,
) -> Result<()> {
    let server = &mut connect(data, &who, &slice).await?;
    let path = [
        "slices",
        &slice,
        "nodes",
        &node,
        "snapshots",
        &name,
        "revert",
    ];
    server.post::<()>(&path, &()).await?;
    loop {
        let now: wire::Slice = server.get(&["slices", &slice, "settled"]).await?;
        let found = now
            .nodes
            .into_iter()
            .find(|it| it.id.eq_ignore_ascii_case(&node));
        match found.context("the node was deleted meanwhile")? {
            wire::Node {
                error: Some(why), ..
            } => bail!(why),
            found if found.status == "changing" => {}
            _ => break,
        }
    }
    say(format_args!("Reverted {node} to {name}."));
    Ok(())
}

fn row(snapshot: &wire::Snapshot) -> [String; 4] {
    [
        snapshot.node.clone(),
        snapshot.name.clone(),
        time::format(snapshot.created),
        snapshot.error.as_ref().unwrap_or(&snapshot.status).clone(),
    ]
}
