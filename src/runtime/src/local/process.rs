//! Processes that outlive the server and are not its children.
//!
//! A process id is reused, so what is recorded is an [`Identity`], and what is signalled and waited
//! for is a pidfd.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::LazyLock;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{self, Pid, PidfdFlags, Signal, WaitId, WaitIdOptions};
use serde::{Deserialize, Serialize};

const EXIT_TIMEOUT: Timespec = Timespec {
    tv_sec: 30,
    tv_nsec: 0,
};
/// The kernel's `PF_EXITING`.
const EXITING: u64 = 0x4;

static HOST_BOOT: LazyLock<String> = LazyLock::new(|| {
    let id = fs::read_to_string("/proc/sys/kernel/random/boot_id");
    id.unwrap_or_default().trim().to_owned()
});

/// Identifies one process, even after its id is reused or the host reboots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pid: i32,
    started: u64,
    host_boot: String,
}

#[derive(Debug)]
pub struct Process {
    pidfd: OwnedFd,
    identity: Identity,
}

impl Process {
    pub fn from_pidfd(pidfd: OwnedFd) -> io::Result<Self> {
        let pid = pid_of(pidfd.as_fd())?;
        let stat = Stat::of(pid)?.ok_or(Errno::SRCH)?;
        let identity = Identity {
            pid,
            started: stat.started,
            host_boot: HOST_BOOT.clone(),
        };
        Ok(Self { pidfd, identity })
    }

    pub fn with_pid(pid: i32) -> io::Result<Self> {
        let pid = Pid::from_raw(pid.max(0)).ok_or(Errno::SRCH)?;
        Self::from_pidfd(process::pidfd_open(pid, PidfdFlags::empty())?)
    }

    /// Returns the process, unless it is gone. It may be exiting: see [`Self::is_alive`].
    pub fn find(identity: &Identity) -> io::Result<Option<Self>> {
        let pid = Pid::from_raw(identity.pid.max(0)).filter(|_| identity.host_boot == *HOST_BOOT);
        let Some(pid) = pid else { return Ok(None) };
        let pidfd = match process::pidfd_open(pid, PidfdFlags::empty()) {
            Ok(pidfd) => pidfd,
            // The last two mean that the id now belongs to a thread.
            Err(Errno::SRCH | Errno::INVAL | Errno::NOENT) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        // Checked after opening, so that the pidfd cannot be a successor's.
        let same = Stat::of(identity.pid)?.is_some_and(|stat| stat.started == identity.started);
        Ok(same.then(|| Self {
            pidfd,
            identity: identity.clone(),
        }))
    }

    pub fn pid(&self) -> i32 {
        self.identity.pid
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// False from the moment the process starts to exit, which for an init is long before it has
    /// ended.
    pub fn is_alive(&self) -> io::Result<bool> {
        let stat = Stat::of(self.identity.pid)?;
        Ok(stat.is_some_and(|stat| stat.started == self.identity.started && !stat.exiting))
    }

    /// The ids of its children that are not exiting.
    pub fn children(&self) -> impl Iterator<Item = i32> {
        let is_child = |stat: Stat| stat.parent == self.pid() && !stat.exiting;
        all().filter(move |pid| Stat::of(*pid).ok().flatten().is_some_and(is_child))
    }

    pub fn network_namespace(&self) -> io::Result<File> {
        self.namespace("net")
    }

    pub fn mount_namespace(&self) -> io::Result<File> {
        self.namespace("mnt")
    }

    fn namespace(&self, kind: &str) -> io::Result<File> {
        let namespace = File::open(format!("/proc/{}/ns/{kind}", self.identity.pid))?;
        // The check comes after opening, so that the namespace cannot be a successor's.
        Ok(self.is_alive()?.then_some(namespace).ok_or(Errno::SRCH)?)
    }

    pub fn kill(&self) -> io::Result<()> {
        match process::pidfd_send_signal(&self.pidfd, Signal::KILL) {
            Ok(()) | Err(Errno::SRCH) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Waits for the process to end, and reaps it if it is this process's child.
    pub fn wait(&self) -> io::Result<()> {
        let mut ended = [PollFd::new(&self.pidfd, PollFlags::IN)];
        if retry_on_intr(|| poll(&mut ended, Some(&EXIT_TIMEOUT)))? == 0 {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG;
        match process::waitid(WaitId::PidFd(self.pidfd.as_fd()), options) {
            Ok(_) | Err(Errno::CHILD) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

impl AsFd for Process {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }
}

/// The ids of all processes.
pub fn all() -> impl Iterator<Item = i32> {
    let entries = fs::read_dir("/proc").into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

/// The number by which `/proc` knows a process, whatever PID namespace the caller is in.
pub fn pid_of(pidfd: BorrowedFd) -> io::Result<i32> {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd()))?;
    let pid = info
        .lines()
        .find_map(|line| line.strip_prefix("Pid:")?.trim().parse().ok());
    Ok(pid.filter(|pid| *pid > 0).ok_or(Errno::SRCH)?)
}

#[derive(Debug, PartialEq)]
struct Stat {
    parent: i32,
    started: u64,
    exiting: bool,
}

impl Stat {
    fn of(pid: i32) -> io::Result<Option<Self>> {
        match fs::read(format!("/proc/{pid}/stat")) {
            Ok(line) => Ok(Self::parse(&String::from_utf8_lossy(&line))),
            Err(error) => match Errno::from_io_error(&error) {
                Some(Errno::NOENT | Errno::SRCH) => Ok(None),
                _ => Err(error),
            },
        }
    }

    /// A process chooses its own name, so fields are counted from the last parenthesis.
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.rsplit_once(')')?.1.split_whitespace();
        let parent = fields.nth(1)?.parse().ok()?;
        let flags: u64 = fields.nth(4)?.parse().ok()?;
        let started = fields.nth(12)?.parse().ok()?;
        Some(Self {
            parent,
            started,
            exiting: flags & EXITING != 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_forge_the_fields_after_it() {
        let line = "7 (a) Z 1 1 1 1) S 1 7 7 0 -1 4194564 90 0 0 0 0 0 0 0 20 0 1 0 5150 22 1";
        assert_eq!(
            Stat::parse(line),
            Some(Stat {
                parent: 1,
                started: 5150,
                exiting: true
            })
        );
    }

    #[test]
    fn a_reused_process_id_is_not_the_same_process() {
        let pidfd = process::pidfd_open(process::getpid(), PidfdFlags::empty()).unwrap();
        let me = Process::from_pidfd(pidfd).unwrap().identity;
        assert!(Process::find(&me).unwrap().unwrap().is_alive().unwrap());
        let earlier = Identity {
            started: me.started - 1,
            ..me.clone()
        };
        assert!(Process::find(&earlier).unwrap().is_none());
        let before_reboot = Identity {
            host_boot: "another".into(),
            ..me
        };
        assert!(Process::find(&before_reboot).unwrap().is_none());
    }
}
