//! The system calls that have no safe wrapper. All of the driver's `unsafe` is here.

#![allow(unsafe_code)]

pub mod storage;

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;
use std::{io, ptr};

use rustix::mount::MountAttrFlags;
use rustix::process::Signal;
use rustix::thread::UnshareFlags;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

const CLONE_INTO_CGROUP: u64 = 1 << 33;
const LAST_SIGNAL: i32 = 64;

/// Proof that this process is a helper, which has one thread and never starts another.
#[derive(Clone, Copy)]
pub struct SingleThreaded(());

impl SingleThreaded {
    /// Call this first in a helper. It closes the descriptors that the server had inherited.
    pub fn begin() -> io::Result<Self> {
        if std::fs::read_dir("/proc/self/task")?.count() != 1 {
            return Err(io::Error::other("a thread was started before the helper"));
        }
        // SAFETY: the program has only just begun, so nothing in it owns a descriptor above 2.
        check(unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) })?;
        Ok(Self(()))
    }

    /// Runs `child` in a copy of this process, with these `CLONE_` flags. Returns its pidfd.
    pub fn fork(
        self,
        flags: i32,
        cgroup: Option<BorrowedFd>,
        child: impl FnOnce(),
    ) -> io::Result<OwnedFd> {
        let mut pidfd: RawFd = -1;
        let mut arguments = CloneArguments {
            flags: u64::from((flags | libc::CLONE_PIDFD).cast_unsigned()),
            pidfd: (&raw mut pidfd) as u64,
            ..CloneArguments::default()
        };
        if flags & libc::CLONE_PARENT == 0 {
            arguments.exit_signal = libc::SIGCHLD as u64;
        }
        if let Some(cgroup) = cgroup {
            arguments.flags |= CLONE_INTO_CGROUP;
            arguments.cgroup = cgroup.as_raw_fd() as u64;
        }
        let shared = libc::CLONE_VM | libc::CLONE_FILES;
        if flags & shared != 0 {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        // SAFETY: the child shares neither memory nor descriptors, and no other thread exists
        // that could hold a lock in the copy. `pidfd` outlives the call.
        let pid = check(unsafe {
            libc::syscall(
                libc::SYS_clone3,
                &raw const arguments,
                size_of::<CloneArguments>(),
            )
        })?;
        if pid == 0 {
            let status = i32::from(catch_unwind(AssertUnwindSafe(child)).is_err());
            // SAFETY: ending the process is always sound.
            unsafe { libc::_exit(status) }
        }
        // SAFETY: the kernel has just put a new descriptor there.
        Ok(unsafe { OwnedFd::from_raw_fd(pidfd) })
    }

    pub fn unshare(self, flags: UnshareFlags) -> io::Result<()> {
        // SAFETY: there is no other thread, whose view of descriptors this could change.
        Ok(unsafe { rustix::thread::unshare_unsafe(flags) }?)
    }

    /// Makes the kernel reap this process's children.
    pub fn ignore_children(self) {
        // SAFETY: no handler is installed.
        unsafe { libc::signal(libc::SIGCHLD, libc::SIG_IGN) };
    }

    /// Blocks a signal for good, and returns whether it is pending or arrives within `timeout`.
    pub fn await_signal(self, signal: Signal, timeout: Duration) -> bool {
        let mut set = MaybeUninit::uninit();
        let timeout = libc::timespec {
            tv_sec: timeout.as_secs().cast_signed(),
            tv_nsec: timeout.subsec_nanos().into(),
        };
        // SAFETY: the first call initialises the set, and no other thread could take the signal.
        unsafe {
            libc::sigemptyset(set.as_mut_ptr());
            libc::sigaddset(set.as_mut_ptr(), signal.as_raw());
            libc::sigprocmask(libc::SIG_BLOCK, set.as_ptr(), ptr::null_mut());
            libc::sigtimedwait(set.as_ptr(), ptr::null_mut(), &raw const timeout) > 0
        }
    }

    /// Becomes `program`, with default signals, no environment and `socket` as descriptor 3.
    pub fn exec(self, program: &CStr, argument: &CStr, socket: OwnedFd) -> io::Error {
        let arguments = [program.as_ptr(), argument.as_ptr(), ptr::null()];
        let socket = socket.into_raw_fd();
        // SAFETY: no handler is installed, and both lists end in null. Whatever owned descriptor
        // 3 still owns an open descriptor if the exec fails.
        unsafe {
            for signal in 1..=LAST_SIGNAL {
                libc::signal(signal, libc::SIG_DFL);
            }
            // Descriptor 3 may be the channel whose closing tells the server that the exec is over.
            // A node cannot be entered before that, so a copy keeps the channel open until then.
            libc::fcntl(3, libc::F_DUPFD_CLOEXEC, 4);
            if libc::dup2(socket, 3) == 3 && libc::fcntl(3, libc::F_SETFD, 0) == 0 {
                libc::execve(program.as_ptr(), arguments.as_ptr(), [ptr::null()].as_ptr());
            }
        }
        io::Error::last_os_error()
    }
}

/// Sets attributes of a mount. With `id_map`, it shows its files' owners through that user
/// namespace's map.
pub fn set_mount_attributes(
    mount: BorrowedFd,
    set: MountAttrFlags,
    id_map: Option<BorrowedFd>,
) -> io::Result<()> {
    let mapped = id_map.map_or(MountAttrFlags::empty(), |_| {
        MountAttrFlags::MOUNT_ATTR_IDMAP
    });
    let namespace = id_map.map_or(0, |namespace| namespace.as_raw_fd() as u64);
    // A `struct mount_attr`: what to set, what to clear, propagation, user namespace.
    let attributes = [u64::from((set | mapped).bits()), 0, 0, namespace];
    // SAFETY: the pointers are valid for the call, and the size is that of the array.
    check(unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            mount.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            attributes.as_ptr(),
            size_of_val(&attributes),
        )
    })
    .map(drop)
}

/// Unlike `seccompiler::apply_filter`, leaves setuid programs working. Needs `CAP_SYS_ADMIN`.
pub fn install_filter(filter: seccompiler::BpfProgramRef) -> io::Result<()> {
    let program = libc::sock_fprog {
        len: filter.len().try_into().map_err(io::Error::other)?,
        filter: filter.as_ptr().cast_mut().cast(),
    };
    // SAFETY: both crates' `sock_filter` is the kernel's, and the kernel only copies from it.
    check(unsafe {
        libc::syscall(
            libc::SYS_seccomp,
            libc::SECCOMP_SET_MODE_FILTER,
            0,
            &raw const program,
        )
    })
    .map(drop)
}

/// Lets a task wait until `descriptor` is readable.
pub fn register_reader(descriptor: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` is one open descriptor for as long as it lives.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
}

/// The kernel's `struct clone_args`.
#[derive(Default)]
#[repr(C)]
struct CloneArguments {
    flags: u64,
    pidfd: u64,
    thread_ids: [u64; 2],
    exit_signal: u64,
    stack_and_more: [u64; 5],
    cgroup: u64,
}

fn check(result: libc::c_long) -> io::Result<libc::c_long> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}
