//! The session keepalive: an idle process that stays in the login that started the nodes.
//!
//! Without root, nodes run in a scope of the user's own systemd, which logind stops after the
//! user's last session has ended. A session ends only with its last process, so this one keeps a
//! lab alive after a logout, as any program started in the background would stay alive.

use std::io;
use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::process::{chdir, setsid};
use rustix::thread::set_name;

use crate::local::sys::SingleThreaded;

/// Forks a process that lasts as long as the namespace holder.
pub fn start(single_threaded: SingleThreaded, holder: OwnedFd) -> io::Result<()> {
    let wait = || {
        setsid().ok();
        chdir("/").ok();
        set_name(c"tessera-session").ok();
        retry_on_intr(|| poll(&mut [PollFd::new(&holder, PollFlags::IN)], None)).ok();
    };
    single_threaded.fork(0, None, wait).map(drop)
}
