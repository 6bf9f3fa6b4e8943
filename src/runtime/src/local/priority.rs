//! The driver's work gives way to the server's calls.
//!
//! Linux keeps a priority for each thread, and hands it down to whatever that thread starts. Nodes
//! and helpers must have the server's own, so it is lowered only where it may be raised again.

use std::io;
use std::sync::LazyLock;

use rustix::process::{Pid, getpid, getpriority_process, setpriority_process};

/// A thread this much nicer gets a tenth of a core that an ordinary one wants too.
const NICER_BY: i32 = 10;
const LEAST_NICE: i32 = -20;

/// The process's niceness, if a thread may return to it. Only trying says whether it may.
static USUAL: LazyLock<Option<i32>> = LazyLock::new(|| {
    let usual = getpriority_process(Some(getpid())).ok()?;
    let may_raise = usual > LEAST_NICE && setpriority_process(None, usual - 1).is_ok();
    (may_raise && setpriority_process(None, usual).is_ok()).then_some(usual)
});

/// Lowers the calling thread's priority.
pub fn give_way() {
    if let Some(usual) = *USUAL {
        setpriority_process(None, usual + NICER_BY).ok();
    }
}

/// Undoes [`give_way`] for a process that has inherited it, or else for the calling thread.
pub fn restore(process: Option<Pid>) -> io::Result<()> {
    Ok(USUAL.map_or(Ok(()), |usual| setpriority_process(process, usual))?)
}
