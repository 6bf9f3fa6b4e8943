//! Signalling all of a node's processes, and no others.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::time::{Duration, Instant};
use std::{io, iter, thread};

use crate::accounts::read;
use crate::{Context, sys};

const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The most scans of `/proc` in one freeze. A scan misses the children that are forked during it.
const MAX_SCANS: usize = 64;
/// The most ancestors that are followed. Reused process ids could otherwise form a cycle.
const MAX_DEPTH: usize = 1 << 16;

/// The processes that the agent may signal. The agent and the calling worker are never among them.
#[derive(Clone, Copy)]
pub enum ProcessScope {
    /// The agent is PID 1, so its PID namespace is exactly the node.
    Namespace,
    /// The agent runs beside another init. It cannot tell which other processes belong to the
    /// node, so it signals only its own descendants. `agent` is its id in `/proc`.
    Descendants { agent: u32 },
}

impl ProcessScope {
    /// Makes this process a subreaper, so that a daemon stays its descendant after a double fork.
    pub fn descendants() -> io::Result<Self> {
        sys::become_subreaper().cannot("adopt orphaned processes")?;
        let agent = own_id().cannot("read /proc/self")?;
        Ok(Self::Descendants { agent })
    }

    /// Stops or continues the processes.
    pub fn freeze(self, frozen: bool) -> io::Result<()> {
        match frozen {
            true => self.signal(sys::SIGSTOP, MAX_SCANS),
            false => self.signal(sys::SIGCONT, 1),
        }
    }

    /// Sends SIGTERM to the processes, and waits until they have ended or `grace` is over.
    pub fn terminate(self, grace: Duration) {
        // A second scan would also signal the commands that SIGTERM handlers run.
        let _ = self.signal(sys::SIGTERM, 1);
        self.await_exit(grace);
    }

    /// Waits until the processes have ended or `grace` is over.
    pub fn await_exit(self, grace: Duration) {
        let started = Instant::now();
        let has_processes = || other_ids().is_ok_and(|mut ids| ids.any(|id| self.contains(id)));
        while has_processes() && started.elapsed() < grace {
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// Signals each process once. Descendants are found by up to `scans` scans of `/proc`.
    fn signal(self, signal: u8, scans: usize) -> io::Result<()> {
        if let Self::Namespace = self {
            // This fails only when there is no other process.
            let _ = sys::kill(-1, signal);
            return Ok(());
        }
        let mut signalled = BTreeSet::new();
        for _ in 0..scans {
            let before = signalled.len();
            for id in other_ids().cannot("list the node's processes")? {
                // The process is opened before it is checked, so that the signal cannot reach
                // another process that has since been given the same id.
                if !signalled.contains(&id)
                    && let Ok(process) = File::open(format!("/proc/{id}"))
                    && self.contains(id)
                    && sys::signal_process(&process, signal).is_ok()
                {
                    signalled.insert(id);
                }
            }
            if signalled.len() == before {
                break;
            }
        }
        Ok(())
    }

    fn contains(self, id: u32) -> bool {
        let mut ancestors = iter::successors(parent(id), |&id| parent(id)).take(MAX_DEPTH);
        match self {
            // Init has no parent inside the node, and neither has the multiplexer.
            Self::Namespace => ancestors.next().is_some(),
            Self::Descendants { agent } => ancestors.any(|ancestor| ancestor == agent),
        }
    }
}

/// The caller's id in `/proc`, which differs from `getpid` if `/proc` is an outer namespace's.
fn own_id() -> io::Result<u32> {
    let name = fs::read_link("/proc/self")?;
    name.to_string_lossy().parse().map_err(io::Error::other)
}

/// The ids of all processes in `/proc` except the caller.
fn other_ids() -> io::Result<impl Iterator<Item = u32>> {
    let (own, entries) = (own_id()?, fs::read_dir("/proc")?.flatten());
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Ok(ids.filter(move |id| *id != own))
}

/// `None` if the process has ended, or its parent is outside the PID namespace.
fn parent(id: u32) -> Option<u32> {
    let status = read(format!("/proc/{id}/status"));
    let parent = status
        .lines()
        .find_map(|line| line.strip_prefix("PPid:\t"))?;
    parent.parse().ok().filter(|parent| *parent != 0)
}
