//! What runs in processes other than the server, though from the same binary.
//!
//! The server has many threads and much memory, so it can neither enter a user namespace nor
//! fork cheaply. Two small single-threaded helpers do that for it:
//!
//! - The [keeper] holds the fabric's namespaces, and outlives the server. It does nothing else,
//!   so one left by an older build serves a newer one.
//! - The [spawner] joins them, prepares the image and forks a worker for each task. It ends with
//!   the server.

mod boot;
mod image;
mod keeper;
pub mod legacy;
mod relay;
mod rootfs;
mod seccomp;
mod share;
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

pub use self::image::shows;
pub use self::share::{Identity, Share};
use super::channel::Channel;
use super::error::{Context, Result};
use super::ids::Ids;
use super::sys::Alone;

/// The first argument of a helper process.
const MARK: &str = "--local-driver-helper";

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Role {
    /// Answers with its pidfd, and waits to be released.
    Keeper,
    /// Takes the keeper's pidfd, and is released once the pool is open. Answers with two netlink
    /// sockets of the fabric, then takes tasks.
    Spawner,
}

/// The first descriptor of a task is the channel for its answer.
#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Has no answer: the channel carries any number of [`Boot`]s, one after another.
    Boots,
    /// Takes what [`legacy::rewire`] does.
    RewireLegacy,
    /// Takes a running node's pidfd.
    Mount(Share),
    /// Takes a running node's pidfd.
    Unmount(Share),
    /// Takes a listening socket, and starts the relay on it.
    StartRelay,
    /// Answers with a packet socket of the fabric.
    OpenPacketSocket,
}

/// Takes the channel for its answers, and the ways into the node's cgroups.
///
/// The answer is the pidfd of the node, which waits to be released. The channel then carries an
/// error, or closes as the node's init starts.
#[derive(Serialize, Deserialize)]
pub struct Boot {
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
    if mark == relay::MARK {
        return Some(relay::run());
    }
    if mark != MARK {
        return None;
    }
    Some(run().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

/// Starts a helper in the driver's folder, whose name it carries for the sake of `ps`.
pub fn launch(role: Role, ids: Ids, folder: &Path, descriptors: &[BorrowedFd]) -> Result<Channel> {
    let launch = || {
        let (channel, theirs) = Channel::pair()?;
        channel.send(&(role, ids), descriptors)?;
        let name = match role {
            Role::Keeper => "tessera-keeper",
            Role::Spawner => "tessera-spawner",
        };
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0(name)
            .arg(MARK)
            .arg(folder)
            .current_dir(folder)
            .env_clear();
        command
            .process_group(0)
            .stdin(theirs)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        // This first process only forks the helper proper.
        command.status().map(|_| channel)
    };
    launch().doing("start a helper process")
}

fn run() -> io::Result<()> {
    let alone = Alone::begin()?;
    let server = Channel::from(io::stdin().as_fd().try_clone_to_owned()?);
    rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    let Some(((role, ids), mut descriptors)) = server.receive()? else {
        return Ok(());
    };
    match (role, descriptors.pop()) {
        (Role::Keeper, None) => keeper::start(alone, ids, server),
        (Role::Spawner, Some(keeper)) => spawner::start(alone, ids, server, keeper),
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
        let share =
            json!({"source": "pool/a", "identity": [1, 2, 3], "path": "/a", "read_only": true});
        assert_format::<Vec<Task>>(json!([
            "Boots", "RewireLegacy", "StartRelay", "OpenPacketSocket",
            {"Mount": share}, {"Unmount": share},
        ]));
        assert_format::<Boot>(json!({
            "at": {"slice": 1, "node": 2},
            "disk": "pool/nodes/2/disk-0",
            "layers": {"folders": ["/a"], "on_host": true},
            "hostname": "a",
            "memory_mib": 512,
            "unified_cgroup": false,
        }));
    }
}
