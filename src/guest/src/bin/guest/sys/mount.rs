//! Mounts and the netlink socket, for a container that has to set itself up.

use std::ffi::{CString, c_char};
use std::fs::File;
use std::io;
use std::os::fd::FromRawFd;

use super::check;

const READ_ONLY: u64 = 1;
const NO_DEVICES: u64 = 4;
const REMOUNT: u64 = 32;
const BIND: u64 = 4096;

mod c {
    use super::c_char;

    unsafe extern "C" {
        pub fn mount(
            source: *const c_char,
            target: *const c_char,
            kind: *const c_char,
            flags: u64,
            options: *const c_char,
        ) -> i32;
        pub safe fn socket(family: i32, kind: i32, protocol: i32) -> i32;
    }
}

pub fn mount(kind: &str, target: &str, options: &str) -> io::Result<()> {
    call([kind, target, kind, options], NO_DEVICES)
}

pub fn bind(source: &str, target: &str) -> io::Result<()> {
    call([source, target, "", ""], BIND)
}

/// `target` must be a bind mount.
pub fn make_read_only(target: &str) -> io::Result<()> {
    call(
        ["", target, "", ""],
        REMOUNT | BIND | READ_ONLY | NO_DEVICES,
    )
}

/// A netlink socket for addresses and routes. What is written to it goes to the kernel.
pub fn route_socket() -> io::Result<File> {
    const NETLINK: i32 = 16;
    const RAW_AND_CLOEXEC: i32 = 0o200_0003;
    let fd = check(c::socket(NETLINK, RAW_AND_CLOEXEC, 0))?;
    // SAFETY: the descriptor is new.
    Ok(unsafe { File::from_raw_fd(fd) })
}

fn call(texts: [&str; 4], flags: u64) -> io::Result<()> {
    let [source, target, kind, options] = texts.map(CString::new);
    let texts = [source?, target?, kind?, options?];
    let [source, target, kind, options] = texts.each_ref().map(|text| text.as_ptr());
    // SAFETY: each text ends in a zero, and outlives the call.
    check(unsafe { c::mount(source, target, kind, flags, options) }).map(drop)
}
