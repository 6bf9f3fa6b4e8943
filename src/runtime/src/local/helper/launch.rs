//! Starts a helper process, in the nodes' systemd scope if they have one.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child, Command, Stdio};
use std::{fs, io};

use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::error::{Context, Result};
use crate::local::cgroup::Cgroups;
use crate::local::channel::Channel;
use crate::local::ids::Ids;

/// The first argument of a helper process.
pub const FLAG: &str = "--local-driver-helper";
/// The first argument of a process that `systemd-run` has started. The second is the helper's name.
pub const SCOPE_FLAG: &str = "--local-driver-scope";

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Role {
    /// Replies with its pidfd, and waits to be released.
    #[serde(rename = "Keeper")]
    Holder,
    /// Takes the holder's pidfd, and is released once the pool is open. Replies with two netlink
    /// sockets in the fabric, and then serves requests.
    Spawner,
    /// Takes the holder's pidfd. See [`super::session`].
    SessionKeepalive,
}

pub struct Launcher<'a> {
    pub ids: Ids,
    /// The driver's folder, in which helpers run.
    pub folder: &'a Path,
    pub cgroups: &'a Cgroups,
}

/// A helper's first process, which waits for its role.
struct Pending {
    process: Child,
    channel: Channel,
}

impl Role {
    fn process_name(self) -> &'static str {
        match self {
            Self::Holder => "tessera-keeper",
            Self::Spawner => "tessera-spawner",
            Self::SessionKeepalive => "tessera-session",
        }
    }
}

impl Launcher<'_> {
    pub fn launch(&self, role: Role, descriptors: &[BorrowedFd]) -> Result<Channel> {
        let name = role.process_name();
        let belongs_in_scope = !matches!(role, Role::SessionKeepalive);
        let scoped = belongs_in_scope.then(|| self.start_in_new_scope(name));
        let scoped = scoped.flatten();
        let is_in_new_scope = scoped.is_some();
        let pending = scoped.map_or_else(|| self.start(&mut command(name, self.folder)), Ok);
        let Pending {
            mut process,
            channel,
        } = pending.doing("start a helper process")?;

        let pid = process.id().cast_signed();
        if is_in_new_scope {
            self.cgroups.adopt_scope_of(pid);
        }
        if belongs_in_scope && let Err(error) = self.cgroups.move_to_scope(pid) {
            warn!(%error, "{name} stays outside the nodes' scope");
        }
        // If this fails, dropping the channel ends the process.
        let sent = (channel.send(&(role, self.ids), descriptors)).map(|()| channel);
        // The process exits as soon as it has forked the helper.
        process.wait().and(sent).doing("start a helper process")
    }

    /// Runs `work` while the nodes' scope exists. A process that is given no role keeps it alive.
    pub fn with_scope(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let Some(Pending {
            mut process,
            channel,
        }) = self.start_in_new_scope("tessera-scope")
        else {
            return work();
        };
        self.cgroups.adopt_scope_of(process.id().cast_signed());
        let outcome = work();
        drop(channel);
        process.wait().doing("end a helper process").and(outcome)
    }

    /// Returns `None` if no new scope is needed, or if systemd does not make one.
    fn start_in_new_scope(&self, name: &str) -> Option<Pending> {
        let mut systemd_run = self.cgroups.new_scope_command(self.folder)?;
        // This path leads to the server's own binary, even after an upgrade has replaced the file.
        systemd_run.arg(format!("/proc/{}/exe", process::id()));
        systemd_run.args([SCOPE_FLAG, name]).stderr(Stdio::piped());
        let started = self.start(&mut systemd_run).and_then(|mut pending| {
            if pending.channel.await_reply::<0>().is_ok() {
                return Ok(pending);
            }
            pending.process.kill()?;
            let said = pending.process.wait_with_output()?.stderr;
            Err(io::Error::other(String::from_utf8_lossy(&said).trim()))
        });
        let report = |error: &io::Error| {
            warn!(reason = ?error.to_string(), "systemd-run did not make a scope for nodes");
        };
        started.inspect_err(report).ok()
    }

    fn start(&self, command: &mut Command) -> io::Result<Pending> {
        let (channel, theirs) = Channel::pair()?;
        command.current_dir(self.folder).process_group(0);
        let process = command.stdin(theirs).stdout(Stdio::null()).spawn();
        // The command would keep the helper's end open, and so hide the helper's exit.
        command.stdin(Stdio::null());
        process.map(|process| Pending { process, channel })
    }
}

/// Tells the server that the scope exists, and becomes the helper. `systemd-run` cannot give a
/// process a name, so this executes the binary once more. It returns only if it has failed.
pub fn continue_in_scope() -> Option<io::Error> {
    let name = std::env::args_os().nth(2)?.into_string().ok()?;
    let folder = std::env::current_dir().ok()?;
    Channel::from(io::stdin().as_fd().try_clone_to_owned().ok()?).reply(Ok(Vec::new()));
    Some(command(&name, &folder).exec())
}

/// The path that the driver's folder had when this process started, if it is a namespace holder.
pub fn folder_of_holder(pid: i32) -> Option<PathBuf> {
    let line = fs::read(format!("/proc/{pid}/cmdline")).ok()?;
    let start = format!("{}\0{FLAG}\0", Role::Holder.process_name());
    let folder = line.strip_prefix(start.as_bytes())?.strip_suffix(b"\0")?;
    Some(OsStr::from_bytes(folder).into())
}

/// Whether a child of the namespace holder is a helper, and not a node's init.
pub fn is_helper(pid: i32) -> bool {
    fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.starts_with(b"tessera-"))
}

/// The folder is an argument so that `ps` shows it.
fn command(name: &str, folder: &Path) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(name).arg(FLAG).arg(folder);
    command.env_clear().stderr(Stdio::null());
    command
}
