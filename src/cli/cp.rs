//! `tessera cp`: runs the system's `scp` with the addresses of nodes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use tessera_support::config::DataFolder;

use super::client::Who;
use super::ssh;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.');

#[derive(clap::Args)]
pub(super) struct Args {
    slice: String,
    /// The sources, then the target. Each is a path here, or NODE:PATH from your home there
    #[arg(required = true, num_args = 2.., value_name = "PATH")]
    paths: Vec<OsString>,
    /// Changes nothing: folders are always copied whole
    #[arg(short, long, hide = true)]
    recursive: bool,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    let remote = args.paths.iter().filter_map(|path| split_remote(path));
    let nodes = Vec::from_iter(remote.map(|(node, _)| node));
    ensure!(
        !nodes.is_empty(),
        "no path is in a node: write one as NODE:PATH, or NODE: for your home there"
    );
    let mut session = args.who.session(data).await?;
    let slice = ssh::reachable(&mut session, &args.slice, &nodes).await?;
    let host = match &session.ssh_host {
        address if address.contains(':') => format!("[{address}]"),
        name => name.clone(),
    };

    // With -3, a copy between two nodes passes through this machine, which has the key.
    let mut scp = Command::new("scp");
    scp.args(["-3rp", "-F"]).arg(session.folder.ssh_config());
    for path in &args.paths {
        match split_remote(path) {
            // Only a URL gives each path a port of its own.
            Some((node, path)) => {
                let port = ssh::find(&slice, node)?.port;
                scp.arg(format!(
                    "scp://{host}:{port}/{}",
                    percent_encode(path, ESCAPED)
                ))
            }
            None => scp.arg(Path::new(".").join(path)),
        };
    }
    Err(scp.exec()).context("cannot run `scp`: install the OpenSSH client")
}

/// The node and the path of `NODE:PATH`. As with `scp`, a slash before the colon makes it local.
fn split_remote(path: &OsStr) -> Option<(&str, &[u8])> {
    let mut parts = path.as_bytes().splitn(2, |byte| *byte == b':');
    let (node, path) = (str::from_utf8(parts.next()?).ok()?, parts.next()?);
    (!node.is_empty() && !node.contains('/')).then_some((node, path))
}
