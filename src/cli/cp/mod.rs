//! `tessera cp`: runs the system's `scp` with the addresses of nodes.

mod check;
mod listing;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use tessera_api::wire;
use tessera_support::config::DataFolder;

use self::check::Location;
use self::listing::Shell;
use super::client::{Session, Who};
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
    let locations = args.paths.iter().map(|path| locate(&session, &slice, path));
    if let [sources @ .., target] = &locations.collect::<Result<Vec<_>>>()?[..] {
        check::check(sources, target)?;
    }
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

fn locate(session: &Session, slice: &wire::Slice, path: &OsStr) -> Result<Location> {
    let Some((node, path)) = split_remote(path) else {
        return Ok(Location {
            node: None,
            shell: Shell::Local,
            path: Path::new(".").join(path),
        });
    };
    let node = ssh::find(slice, node)?;
    Ok(Location {
        node: Some(node.id.clone()),
        shell: Shell::Node(ssh::arguments(session, node)),
        path: from_home(path),
    })
}

/// A path in a node as `scp` reads it: `~` is the home, where relative paths start too.
fn from_home(path: &[u8]) -> PathBuf {
    match path {
        [b'~', rest @ ..] if matches!(rest, [] | [b'/', ..]) => {
            OsStr::from_bytes(&[b".", rest].concat()).into()
        }
        _ => Path::new(".").join(OsStr::from_bytes(path)),
    }
}

/// The node and the path of `NODE:PATH`. As with `scp`, a slash before the colon makes it local.
fn split_remote(path: &OsStr) -> Option<(&str, &[u8])> {
    let mut parts = path.as_bytes().splitn(2, |byte| *byte == b':');
    let (node, path) = (str::from_utf8(parts.next()?).ok()?, parts.next()?);
    (!node.is_empty() && !node.contains('/')).then_some((node, path))
}
