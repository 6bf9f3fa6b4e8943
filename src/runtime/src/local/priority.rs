//! Runs the driver's work at a lower priority than the server's API calls.
//!
//! Linux keeps a priority for each thread, and whatever that thread starts inherits it. Nodes and
//! helpers must have the server's own, so it is lowered only if it may be raised again.

use std::io;
use std::sync::LazyLock;

use rustix::process::{Pid, getpid, getpriority_process, setpriority_process};

/// A thread this much nicer gets a tenth of a core when an ordinary thread competes for it.
const NICER_BY: i32 = 10;
const LEAST_NICE: i32 = -20;

/// The process's niceness, if a thread may return to it. The only test for that is to try.
static BASE_NICENESS: LazyLock<Option<i32>> = LazyLock::new(|| {
    let base = getpriority_process(Some(getpid())).ok()?;
    let may_raise = base > LEAST_NICE && setpriority_process(None, base - 1).is_ok();
    (may_raise && setpriority_process(None, base).is_ok()).then_some(base)
});

/// Lowers the calling thread's priority.
pub fn lower() {
    if let Some(base) = *BASE_NICENESS {
        setpriority_process(None, base + NICER_BY).ok();
    }
}

/// Undoes [`lower`] for a process that has inherited it, or else for the calling thread.
pub fn restore(process: Option<Pid>) -> io::Result<()> {
    Ok(BASE_NICENESS.map_or(Ok(()), |base| setpriority_process(process, base))?)
}
