//! The helper processes, which run the server's own binary.
//!
//! The server has many threads and much memory, so it can neither enter a user namespace nor fork
//! cheaply. Two small single-threaded helpers do that for it:
//!
//! - The [holder] holds the fabric's namespaces, and outlives the server. It does nothing else,
//!   so one left by an older build serves a newer one.
//! - The [spawner] joins them, prepares the image and forks a worker for each request. It ends with
//!   the server.

mod bind_mount;
mod boot;
mod holder;
mod image;
pub mod legacy;
mod relay;
mod rootfs;
mod seccomp;
mod spawner;
mod userns;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};

use serde::{Deserialize, Serialize};
use tessera_image::Layers;
use tessera_model::ids::NodeRef;

pub use self::bind_mount::{BindMount, FolderIdentity};
pub use self::image::is_visible_to_nodes;
use super::channel::Channel;
use super::ids::Ids;
use super::sys::SingleThreaded;
use crate::error::{Context, Result};

/// The first argument of a helper process.
const FLAG: &str = "--local-driver-helper";

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Role {
    /// Replies with its pidfd, and waits to be released.
    #[serde(rename = "Keeper")]
    Holder,
    /// Takes the holder's pidfd, and is released once the pool is open. Replies with two netlink
    /// sockets in the fabric, and then serves requests.
    Spawner,
}

/// The first descriptor of a request is the channel for its reply.
#[derive(Serialize, Deserialize)]
pub enum SpawnerRequest {
    /// Has no reply: the channel carries any number of [`BootRequest`]s, one after another.
    #[serde(rename = "Boots")]
    ServeBoots,
    /// Takes the descriptors that [`legacy::rewire`] needs.
    RewireLegacy,
    /// Takes a running node's pidfd.
    Mount(BindMount),
    /// Takes a running node's pidfd.
    Unmount(BindMount),
    /// Takes a listening socket, and starts the relay on it.
    StartRelay,
    /// Replies with a packet socket in the fabric.
    OpenPacketSocket,
}

/// Takes the channel for its reply, and descriptors of the node's cgroups.
///
/// The reply is the pidfd of the node, which waits to be released. The channel then carries an
/// error, or closes as the node's init starts.
#[derive(Serialize, Deserialize)]
pub struct BootRequest {
    pub at: NodeRef,
    /// The folder of its writable layers.
    pub disk: String,
    pub layers: Layers,
    pub hostname: String,
    pub memory_mib: u64,
    /// The last descriptor is a version 2 cgroup. The others are version 1 `tasks` files.
    pub unified_cgroup: bool,
}

/// Runs as a helper, if this process was started as one. Call before any thread is made.
pub fn reenter() -> Option<ExitCode> {
    let mark = std::env::args_os().nth(1)?;
    if mark == relay::FLAG {
        return Some(relay::run());
    }
    if mark != FLAG {
        return None;
    }
    Some(run().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

/// Starts a helper in the driver's folder. The folder is also an argument, so that `ps` shows it.
pub fn launch(role: Role, ids: Ids, folder: &Path, descriptors: &[BorrowedFd]) -> Result<Channel> {
    let launch = || {
        let (channel, theirs) = Channel::pair()?;
        channel.send(&(role, ids), descriptors)?;
        let name = match role {
            Role::Holder => "tessera-keeper",
            Role::Spawner => "tessera-spawner",
        };
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0(name)
            .arg(FLAG)
            .arg(folder)
            .current_dir(folder)
            .env_clear();
        command
            .process_group(0)
            .stdin(theirs)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        // This process exits as soon as it has forked the helper.
        command.status().map(|_| channel)
    };
    launch().doing("start a helper process")
}

fn run() -> io::Result<()> {
    let single_threaded = SingleThreaded::begin()?;
    let server = Channel::from(io::stdin().as_fd().try_clone_to_owned()?);
    rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    let Some(((role, ids), mut descriptors)) = server.receive()? else {
        return Ok(());
    };
    match (role, descriptors.pop()) {
        (Role::Holder, None) => holder::start(single_threaded, ids, server),
        (Role::Spawner, Some(holder)) => spawner::start(single_threaded, ids, server, holder),
        _ => return Err(io::ErrorKind::InvalidInput.into()),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::golden::assert_format;

    #[test]
    fn messages_and_the_record_of_mounts_keep_their_names() {
        assert_format::<(Role, Ids)>(json!(["Keeper", "Single"]));
        assert_format::<(Role, Ids)>(json!(["Spawner", {"Range": {"first": 65536}}]));
        let bind_mount =
            json!({"source": "pool/a", "identity": [1, 2, 3], "path": "/a", "read_only": true});
        assert_format::<Vec<SpawnerRequest>>(json!([
            "Boots", "RewireLegacy", "StartRelay", "OpenPacketSocket",
            {"Mount": bind_mount}, {"Unmount": bind_mount},
        ]));
        assert_format::<BootRequest>(json!({
            "at": {"slice": 1, "node": 2},
            "disk": "pool/nodes/2/disk-0",
            "layers": {"folders": ["/a"], "on_host": true},
            "hostname": "a",
            "memory_mib": 512,
            "unified_cgroup": false,
        }));
    }
}
