//! Processes, their identities and their signals.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::ptr;

use super::check;

pub const SIGHUP: u8 = 1;
pub const SIGTERM: u8 = 15;
pub const SIGCHLD: u8 = 17;
pub const SIGCONT: u8 = 18;
pub const SIGSTOP: u8 = 19;
pub const SIGTTOU: u8 = 22;
pub const SIGWINCH: u8 = 28;

const SIG_DFL: usize = 0;
const SIG_IGN: usize = 1;
const SIG_SETMASK: i32 = 2;

type SignalSet = [u64; 16];

mod c {
    use super::SignalSet;

    unsafe extern "C" {
        pub fn fork() -> i32;
        pub fn prctl(option: i32, ...) -> i32;
        pub fn syscall(number: i64, ...) -> i64;
        pub fn signal(number: i32, handler: usize) -> usize;
        pub fn sigprocmask(how: i32, set: *const SignalSet, old: *mut SignalSet) -> i32;
        pub fn signalfd(fd: i32, set: *const SignalSet, flags: i32) -> i32;
        pub fn setgroups(count: usize, groups: *const u32) -> i32;
        pub fn waitpid(pid: i32, status: *mut i32, options: i32) -> i32;
        pub safe fn getuid() -> u32;
        pub safe fn getgid() -> u32;
        pub safe fn kill(pid: i32, signal: i32) -> i32;
        pub safe fn setsid() -> i32;
        pub safe fn setuid(uid: u32) -> i32;
        pub safe fn setgid(gid: u32) -> i32;
        pub safe fn umask(mask: u32) -> u32;
        pub safe fn unshare(flags: i32) -> i32;
    }
}

/// Returns true in the child. Only the agent calls this, and it has one thread.
pub fn fork() -> io::Result<bool> {
    // SAFETY: with one thread, no lock can be held by a thread that the child lacks.
    check(unsafe { c::fork() }).map(|pid| pid == 0)
}

/// Runs `prepare` in the child, before the program. The caller must have only one thread.
pub fn before_exec(
    command: &mut Command,
    prepare: impl FnMut() -> io::Result<()> + Send + Sync + 'static,
) {
    // SAFETY: the parent has one thread, so the child may allocate and open files.
    unsafe { command.pre_exec(prepare) };
}

/// Signals a process, or with a negative number a group, or with -1 all but init and the caller.
pub fn kill(pid: i32, signal: u8) -> io::Result<()> {
    check(c::kill(pid, signal.into())).map(drop)
}

/// Signals the process whose folder in `/proc` is open as `process`. It fails if that has ended.
pub fn signal_process(process: &File, signal: u8) -> io::Result<()> {
    const SYS_PIDFD_SEND_SIGNAL: i64 = 424;
    let (fd, signal) = (i64::from(process.as_raw_fd()), i64::from(signal));
    // SAFETY: the `siginfo_t` pointer may be null, and the other arguments are integers.
    check(unsafe { c::syscall(SYS_PIDFD_SEND_SIGNAL, fd, signal, 0i64, 0i64) }).map(drop)
}

/// Has the kernel reap this process's children, adopted ones included, as soon as they end.
pub fn reap_children_automatically() {
    ignore(SIGCHLD, true);
}

/// Makes this process, and not init, the new parent of its orphaned descendants.
pub fn become_subreaper() -> io::Result<()> {
    const PR_SET_CHILD_SUBREAPER: i32 = 36;
    // SAFETY: the option takes integers.
    check(unsafe { c::prctl(PR_SET_CHILD_SUBREAPER, 1u64, 0u64, 0u64, 0u64) }).map(drop)
}

/// Returns a child's status if it has ended or stopped, without blocking.
pub fn try_wait(pid: i32) -> io::Result<Option<ExitStatus>> {
    const WNOHANG_AND_WUNTRACED: i32 = 3;
    let mut status = 0;
    // SAFETY: the call writes one integer.
    let changed = check(unsafe { c::waitpid(pid, &mut status, WNOHANG_AND_WUNTRACED) })?;
    Ok((changed != 0).then(|| ExitStatus::from_raw(status)))
}

/// This process's user and group.
pub fn ids() -> (u32, u32) {
    (c::getuid(), c::getgid())
}

pub fn new_session() -> io::Result<()> {
    check(c::setsid()).map(drop)
}

/// Sets the umask and returns the old one.
pub fn umask(mask: u32) -> u32 {
    c::umask(mask)
}

pub fn set_identity(uid: u32, gid: u32, groups: &[u32]) -> io::Result<()> {
    // SAFETY: the pointer is to that many groups.
    check(unsafe { c::setgroups(groups.len(), groups.as_ptr()) })?;
    check(c::setgid(gid))?;
    check(c::setuid(uid)).map(drop)
}

pub fn new_user_namespace() -> io::Result<()> {
    const CLONE_NEWUSER: i32 = 0x1000_0000;
    check(c::unshare(CLONE_NEWUSER)).map(drop)
}

/// Ignores a signal or gives it its default action, and says whether it was ignored before.
pub fn ignore(signal: u8, ignored: bool) -> bool {
    let action = if ignored { SIG_IGN } else { SIG_DFL };
    // SAFETY: neither action runs any code of ours.
    unsafe { c::signal(signal.into(), action) == SIG_IGN }
}

/// Restores the default action of every signal, and unblocks them all.
pub fn reset_signals() -> io::Result<()> {
    for signal in 1..32 {
        ignore(signal, false);
    }
    unblock_signals()
}

pub fn unblock_signals() -> io::Result<()> {
    block(&[0; 16])
}

/// Signals that arrive through a descriptor instead of interrupting.
pub struct Signals(File);

impl Signals {
    pub fn catch(signals: &[u8]) -> io::Result<Self> {
        const SFD_CLOEXEC: i32 = 0o200_0000;
        let mut set = [0; 16];
        set[0] = signals.iter().fold(0, |set, n| set | 1 << (n - 1));
        block(&set)?;
        // SAFETY: the set has the size of a `sigset_t`.
        let fd = check(unsafe { c::signalfd(-1, &set, SFD_CLOEXEC) })?;
        // SAFETY: the descriptor is new.
        Ok(Self(unsafe { File::from_raw_fd(fd) }))
    }

    pub fn take(&self) -> io::Result<u8> {
        self.take_with_origin().map(|(signal, _)| signal)
    }

    /// Also returns whether a process outside this PID namespace sent it. The kernel gives such a
    /// sender the id 0, and lets nobody forge the id of a signal that has the code `SI_USER`.
    pub fn take_with_origin(&self) -> io::Result<(u8, bool)> {
        const SI_USER: [u8; 4] = [0; 4];
        let mut record = [0; 128];
        (&self.0).read_exact(&mut record)?;
        let ([signal, _errno, code, sender, ..], _) = record.as_chunks() else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        let is_from_outside = *code == SI_USER && u32::from_ne_bytes(*sender) == 0;
        Ok((u32::from_ne_bytes(*signal) as u8, is_from_outside))
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn block(set: &SignalSet) -> io::Result<()> {
    // SAFETY: the set has the size of a `sigset_t`, and the old one is not asked for.
    check(unsafe { c::sigprocmask(SIG_SETMASK, set, ptr::null_mut()) }).map(drop)
}
