//! Terminals, through ioctls directly, because the kernel's layouts do not depend on the C library.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd};
use std::os::unix::fs::OpenOptionsExt;

use tessera_guest::protocol::WindowSize;

use super::{SIGTTOU, check, ignore};

const TCGETS: u64 = 0x5401;
const TCSETSW: u64 = 0x5403;
const TIOCSCTTY: u64 = 0x540e;
const TIOCGPGRP: u64 = 0x540f;
const TIOCSPGRP: u64 = 0x5410;
const TIOCGWINSZ: u64 = 0x5413;
const TIOCSWINSZ: u64 = 0x5414;
const TIOCGPTPEER: u64 = 0x5441;
const TIOCSPTLCK: u64 = 0x4004_5431;
const O_RDWR: i32 = 2;
const O_NOCTTY: i32 = 0o400;
const O_CLOEXEC: i32 = 0o200_0000;

unsafe extern "C" {
    fn ioctl(fd: i32, request: u64, ...) -> i32;
    safe fn getpgrp() -> i32;
}

/// The kernel's `struct termios`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Modes {
    pub input: u32,
    pub output: u32,
    pub control: u32,
    pub local: u32,
    pub discipline: u8,
    pub characters: [u8; 19],
}

impl Modes {
    /// The same terminal, passing every byte through untouched.
    pub fn raw(mut self) -> Self {
        const VTIME: usize = 5;
        const VMIN: usize = 6;
        (self.input, self.output, self.local) = (0, 0, 0);
        (self.characters[VTIME], self.characters[VMIN]) = (0, 1);
        self
    }
}

/// Returns a new terminal's master and slave.
pub fn open_pty() -> io::Result<(File, File)> {
    let mut options = File::options();
    options.read(true).write(true).custom_flags(O_NOCTTY);
    let master = options
        .open("/dev/ptmx")
        .or_else(|_| options.open("/dev/pts/ptmx"))?;
    // SAFETY: the request reads one integer.
    check(unsafe { ioctl(raw(&master), TIOCSPTLCK, &0i32) })?;
    // SAFETY: the request takes flags by value.
    let slave = check(unsafe { ioctl(raw(&master), TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC) })?;
    // SAFETY: the descriptor is new.
    Ok((master, unsafe { File::from_raw_fd(slave) }))
}

/// Makes this the controlling terminal of the session that the caller leads.
pub fn set_controlling_terminal(terminal: &impl AsFd) -> io::Result<()> {
    // SAFETY: the request takes an integer by value.
    check(unsafe { ioctl(raw(terminal), TIOCSCTTY, 0) }).map(drop)
}

/// Whether this is the caller's controlling terminal, and the caller its foreground job.
pub fn is_foreground(terminal: &impl AsFd) -> bool {
    let mut group = 0i32;
    // SAFETY: the request writes one integer.
    let known = unsafe { ioctl(raw(terminal), TIOCGPGRP, &raw mut group) } == 0;
    known && group == getpgrp()
}

pub fn take_foreground(terminal: &impl AsFd) -> io::Result<()> {
    let ignored = ignore(SIGTTOU, true);
    // SAFETY: the request reads one integer.
    let result = check(unsafe { ioctl(raw(terminal), TIOCSPGRP, &getpgrp()) });
    ignore(SIGTTOU, ignored);
    result.map(drop)
}

pub fn size(terminal: &impl AsFd) -> io::Result<WindowSize> {
    let mut size = [0u16; 4];
    // SAFETY: the request writes four 16-bit numbers.
    check(unsafe { ioctl(raw(terminal), TIOCGWINSZ, &raw mut size) })?;
    let [rows, columns, ..] = size;
    Ok(WindowSize { columns, rows })
}

pub fn modes(terminal: &impl AsFd) -> io::Result<Modes> {
    let mut modes = Modes::default();
    // SAFETY: the request fills one `Modes`.
    check(unsafe { ioctl(raw(terminal), TCGETS, &raw mut modes) })?;
    Ok(modes)
}

pub fn set_modes(terminal: &impl AsFd, modes: &Modes) -> io::Result<()> {
    // SAFETY: the request reads one `Modes`.
    check(unsafe { ioctl(raw(terminal), TCSETSW, modes) }).map(drop)
}

pub fn resize(terminal: &impl AsFd, size: &WindowSize) -> io::Result<()> {
    // SAFETY: the request reads four 16-bit numbers.
    check(unsafe { ioctl(raw(terminal), TIOCSWINSZ, &[size.rows, size.columns, 0, 0]) }).map(drop)
}

fn raw(fd: &impl AsFd) -> i32 {
    fd.as_fd().as_raw_fd()
}
