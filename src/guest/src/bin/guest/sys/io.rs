//! Descriptors: waiting on them, and passing them between processes.

use std::ffi::{CString, c_void};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::{io, ptr};

use super::check;

pub const READABLE: i16 = 1;
pub const WRITABLE: i16 = 4;
/// `poll` reports this event even if it is not requested.
pub const HUNG_UP: i16 = 0x10;

const O_NONBLOCK: i32 = 0o4000;
const SOL_SOCKET: i32 = 1;

mod c {
    use super::{Message, PollFd};

    unsafe extern "C" {
        pub fn poll(fds: *mut PollFd, count: u64, timeout: i32) -> i32;
        pub fn syscall(number: i64, ...) -> i64;
        pub fn fcntl(fd: i32, command: i32, ...) -> i32;
        pub fn getsockopt(fd: i32, level: i32, name: i32, to: *mut u32, size: *mut u32) -> i32;
        pub fn utime(path: *const std::ffi::c_char, times: *const [i64; 2]) -> i32;
        pub fn sendmsg(fd: i32, message: *const Message, flags: i32) -> isize;
        pub fn recvmsg(fd: i32, message: *mut Message, flags: i32) -> isize;
    }
}

/// A descriptor and the events to wait for, or nothing.
pub type Watch<'a> = Option<(BorrowedFd<'a>, i16)>;

pub fn watch(fd: &impl AsFd, events: i16) -> Watch<'_> {
    Some((fd.as_fd(), events))
}

/// Waits until something happens, and returns the events of each watch.
pub fn poll<const N: usize>(watches: [Watch; N]) -> io::Result<[i16; N]> {
    let mut fds = watches.map(PollFd::new);
    wait_on(&mut fds).map(|()| fds.map(|fd| fd.returned))
}

/// Like [`poll`], for a number of watches that is not known at compile time.
pub fn poll_all<'a>(watches: impl Iterator<Item = Watch<'a>>) -> io::Result<Vec<i16>> {
    let mut fds = Vec::from_iter(watches.map(PollFd::new));
    wait_on(&mut fds).map(|()| fds.iter().map(|fd| fd.returned).collect())
}

fn wait_on(fds: &mut [PollFd]) -> io::Result<()> {
    loop {
        // SAFETY: the pointer is to that many entries.
        match check(unsafe { c::poll(fds.as_mut_ptr(), fds.len() as u64, -1) }) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map(drop),
        }
    }
}

/// Waits up to `milliseconds` for the descriptor to become readable.
pub fn is_readable_within(fd: &impl AsFd, milliseconds: i32) -> bool {
    let mut watched = PollFd {
        fd: fd.as_fd().as_raw_fd(),
        events: READABLE,
        returned: 0,
    };
    // SAFETY: the pointer is to one entry.
    unsafe { c::poll(&raw mut watched, 1, milliseconds) == 1 }
}

pub fn set_nonblocking(fd: &impl AsFd) -> io::Result<()> {
    const F_SETFL: i32 = 4;
    // SAFETY: F_SETFL takes an integer.
    check(unsafe { c::fcntl(fd.as_fd().as_raw_fd(), F_SETFL, O_NONBLOCK) }).map(drop)
}

/// Takes descriptor 3, which the runtime left open, and closes any above it that were leaked.
///
/// Init calls this once, before it opens anything.
pub fn inherited_listener() -> io::Result<UnixListener> {
    const F_SETFD: i32 = 2;
    const FD_CLOEXEC: i32 = 1;
    const SYS_CLOSE_RANGE: i64 = 436;
    // SAFETY: nothing in this process owns a descriptor yet.
    unsafe { c::syscall(SYS_CLOSE_RANGE, 4u64, u64::from(u32::MAX), 0u64) };
    // SAFETY: F_SETFD takes an integer.
    check(unsafe { c::fcntl(3, F_SETFD, FD_CLOEXEC) })?;
    // SAFETY: the call above shows that it is open, and nothing else in this process owns it.
    Ok(unsafe { UnixListener::from_raw_fd(3) })
}

/// The working folder, even if it has been deleted or may not be read.
pub fn working_folder() -> io::Result<File> {
    const O_PATH: i32 = 0o1000_0000;
    File::options()
        .read(true)
        .custom_flags(O_PATH)
        .open("/proc/self/cwd")
}

pub fn set_times(path: &Path, (accessed, modified): (u32, u32)) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path ends in a zero, and a `utimbuf` is two 64-bit times.
    check(unsafe { c::utime(path.as_ptr(), &[accessed.into(), modified.into()]) }).map(drop)
}

/// The user id of the peer, as the kernel reports it.
pub fn peer_uid(socket: &UnixStream) -> io::Result<u32> {
    const SO_PEERCRED: i32 = 17;
    let (fd, mut ids, mut size) = (socket.as_raw_fd(), [u32::MAX; 3], 12);
    // SAFETY: a `ucred` is three 32-bit numbers: the process, the user and the group.
    check(unsafe { c::getsockopt(fd, SOL_SOCKET, SO_PEERCRED, ids.as_mut_ptr(), &mut size) })?;
    Ok(ids[1])
}

/// Sends a descriptor, with one byte to carry it.
pub fn send_fd(socket: &UnixStream, fd: BorrowedFd) -> io::Result<()> {
    send_fd_with(socket, fd, [0])
}

/// Sends a descriptor and a few bytes as one message.
pub fn send_fd_with<const N: usize>(
    socket: &UnixStream,
    fd: BorrowedFd,
    mut bytes: [u8; N],
) -> io::Result<()> {
    let mut rights = Rights::new(fd.as_raw_fd());
    let mut iovec = IoVec(bytes.as_mut_ptr(), N);
    let message = Message::new(&mut iovec, &mut rights);
    // SAFETY: all that the message points to outlives the call.
    check(unsafe { c::sendmsg(socket.as_raw_fd(), &message, 0) }).map(drop)
}

pub fn receive_fd(socket: &UnixStream) -> io::Result<OwnedFd> {
    receive_fd_with::<1>(socket).map(|(fd, _)| fd)
}

pub fn receive_fd_with<const N: usize>(socket: &UnixStream) -> io::Result<(OwnedFd, [u8; N])> {
    const MSG_CMSG_CLOEXEC: i32 = 0x4000_0000;
    let (mut bytes, mut rights) = ([0; N], Rights::new(-1));
    let mut iovec = IoVec(bytes.as_mut_ptr(), N);
    let mut message = Message::new(&mut iovec, &mut rights);
    // SAFETY: all that the message points to outlives the call, and has the lengths given.
    check(unsafe { c::recvmsg(socket.as_raw_fd(), &mut message, MSG_CMSG_CLOEXEC) })?;
    if rights.fd < 0 || rights != Rights::new(rights.fd) {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    // SAFETY: the kernel has just opened this descriptor for us.
    Ok((unsafe { OwnedFd::from_raw_fd(rights.fd) }, bytes))
}

#[repr(C)]
struct PollFd {
    fd: i32,
    events: i16,
    returned: i16,
}

impl PollFd {
    fn new(watch: Watch) -> Self {
        Self {
            fd: watch.map_or(-1, |(fd, _)| fd.as_raw_fd()),
            events: watch.map_or(0, |(_, events)| events),
            returned: 0,
        }
    }
}

/// `struct iovec`.
#[repr(C)]
struct IoVec(*mut u8, usize);

/// `struct cmsghdr` of type `SCM_RIGHTS`, with one descriptor.
#[repr(C)]
#[derive(PartialEq)]
struct Rights {
    length: usize,
    level: i32,
    kind: i32,
    fd: i32,
}

impl Rights {
    fn new(fd: i32) -> Self {
        Self {
            length: std::mem::offset_of!(Self, fd) + size_of::<i32>(),
            level: SOL_SOCKET,
            kind: 1,
            fd,
        }
    }
}

/// `struct msghdr`.
#[repr(C)]
struct Message {
    name: *mut c_void,
    name_length: u32,
    iovecs: *mut IoVec,
    iovec_count: usize,
    control: *mut Rights,
    control_length: usize,
    flags: i32,
}

impl Message {
    fn new(iovec: &mut IoVec, rights: &mut Rights) -> Self {
        Self {
            name: ptr::null_mut(),
            name_length: 0,
            iovecs: iovec,
            iovec_count: 1,
            control: rights,
            control_length: size_of::<Rights>(),
            flags: 0,
        }
    }
}
