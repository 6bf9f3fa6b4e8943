//! The helper processes, which run the server's own binary.
//!
//! The server has many threads and much memory, so it can neither enter a user namespace nor fork
//! cheaply. Two small single-threaded helpers do that for it:
//!
//! - The [holder] holds the fabric's namespaces, and outlives the server. It takes no requests,
//!   so one left by an older build serves a newer one.
//! - The [spawner] joins them, prepares the image and forks a worker for each request. It ends with
//!   the server.

mod bind_mount;
mod boot;
mod holder;
mod image;
mod launch;
pub mod legacy;
mod relay;
mod rootfs;
mod seccomp;
mod session;
mod spawner;
mod userns;

use std::io;
use std::os::fd::AsFd;
use std::process::ExitCode;

use serde::{Deserialize, Serialize};
use tessera_image::Layers;
use tessera_model::ids::NodeRef;

pub use self::bind_mount::{BindMount, FolderIdentity};
pub use self::image::is_visible_to_nodes;
pub use self::launch::{Launcher, Role, folder_of_holder, is_helper};
use super::channel::Channel;
use super::sys::SingleThreaded;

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
    /// Makes `fsync` on the node's own files do nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub volatile: bool,
}

/// Runs as a helper, if this process was started as one. Call before any thread is made.
pub fn reenter() -> Option<ExitCode> {
    let mark = std::env::args_os().nth(1)?;
    if mark == relay::FLAG {
        return Some(relay::run());
    }
    if mark == launch::SCOPE_FLAG {
        launch::continue_in_scope();
        return Some(ExitCode::FAILURE);
    }
    if mark != launch::FLAG {
        return None;
    }
    Some(run().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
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
        (Role::SessionKeepalive, Some(holder)) => session::start(single_threaded, holder)?,
        _ => return Err(io::ErrorKind::InvalidInput.into()),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::golden::assert_format;
    use crate::local::ids::Ids;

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
