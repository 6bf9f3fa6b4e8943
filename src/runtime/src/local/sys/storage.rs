//! The ioctls of loop devices and btrfs, which avoid running `losetup` or `btrfs` for each node.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::ioctl::{Opcode, opcode};

use super::check;

const LOOP_GET_STATUS64: Opcode = 0x4c05;
const LOOP_CONFIGURE: Opcode = 0x4c0a;
const LOOP_CTL_GET_FREE: Opcode = 0x4c82;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
const LO_FLAGS_DIRECT_IO: u32 = 16;

const BTRFS: u8 = 0x94;
const SNAP_CREATE: Opcode = opcode::write::<VolumeArguments>(BTRFS, 1);
const SUBVOL_CREATE: Opcode = opcode::write::<VolumeArguments>(BTRFS, 14);
const SNAP_DESTROY: Opcode = opcode::write::<VolumeArguments>(BTRFS, 15);
const QUOTA_CTL: Opcode = opcode::read_write::<[u64; 2]>(BTRFS, 40);
const QGROUP_LIMIT: Opcode = opcode::read::<[u64; 6]>(BTRFS, 43);
const QUOTA_CTL_ENABLE: u64 = 1;
const QGROUP_LIMIT_MAX_RFER: u64 = 1;

/// The number of a loop device that is free now. `control` is `/dev/loop-control`.
pub fn free_loop(control: BorrowedFd) -> io::Result<libc::c_long> {
    // SAFETY: this request takes no argument.
    unsafe { ioctl(control, LOOP_CTL_GET_FREE, &mut ()) }
}

/// Backs a loop device with `file`, until the device's last user closes it.
pub fn attach_loop(device: BorrowedFd, file: BorrowedFd) -> io::Result<()> {
    let mut config = LoopConfig {
        file: file.as_raw_fd(),
        block_size: 4096,
        info: LoopInfo {
            // Direct I/O keeps what nodes write from being cached twice.
            flags: LO_FLAGS_AUTOCLEAR | LO_FLAGS_DIRECT_IO,
            ..LoopInfo::default()
        },
        reserved: [0; 8],
    };
    // SAFETY: the request takes a `struct loop_config`.
    unsafe { ioctl(device, LOOP_CONFIGURE, &mut config) }.map(drop)
}

/// The device and inode numbers of the file behind a loop device.
pub fn loop_backing(device: BorrowedFd) -> io::Result<(u64, u64)> {
    let mut info = LoopInfo::default();
    // SAFETY: the request takes a `struct loop_info64`.
    unsafe { ioctl(device, LOOP_GET_STATUS64, &mut info) }?;
    Ok((info.device, info.inode))
}

pub fn enable_quotas(top: BorrowedFd) -> io::Result<()> {
    // SAFETY: the request takes a command and a status.
    unsafe { ioctl(top, QUOTA_CTL, &mut [QUOTA_CTL_ENABLE, 0]) }.map(drop)
}

/// Caps all that a subvolume refers to, whether or not a snapshot shares it.
pub fn limit_subvolume(subvolume: BorrowedFd, bytes: u64) -> io::Result<()> {
    let mut limit = [0, QGROUP_LIMIT_MAX_RFER, bytes, 0, 0, 0];
    // SAFETY: the request takes a group, where 0 is the subvolume's own, flags and four limits.
    unsafe { ioctl(subvolume, QGROUP_LIMIT, &mut limit) }.map(drop)
}

pub fn create_subvolume(parent: BorrowedFd, name: &[u8]) -> io::Result<()> {
    // SAFETY: the request takes a `struct btrfs_ioctl_vol_args`.
    unsafe { ioctl(parent, SUBVOL_CREATE, &mut VolumeArguments::new(name)?) }.map(drop)
}

pub fn snapshot_subvolume(source: BorrowedFd, parent: BorrowedFd, name: &[u8]) -> io::Result<()> {
    let mut arguments = VolumeArguments::new(name)?;
    arguments.source = source.as_raw_fd().into();
    // SAFETY: the request takes a `struct btrfs_ioctl_vol_args`.
    unsafe { ioctl(parent, SNAP_CREATE, &mut arguments) }.map(drop)
}

pub fn destroy_subvolume(parent: BorrowedFd, name: &[u8]) -> io::Result<()> {
    // SAFETY: the request takes a `struct btrfs_ioctl_vol_args`.
    unsafe { ioctl(parent, SNAP_DESTROY, &mut VolumeArguments::new(name)?) }.map(drop)
}

/// The kernel's `struct loop_config`.
#[repr(C)]
struct LoopConfig {
    file: i32,
    block_size: u32,
    info: LoopInfo,
    reserved: [u64; 8],
}

/// The kernel's `struct loop_info64`.
#[derive(Default)]
#[repr(C)]
struct LoopInfo {
    device: u64,
    inode: u64,
    extent: [u64; 3],
    number_and_cipher: [u32; 3],
    flags: u32,
    names_and_key: [u64; 22],
}

/// The kernel's `struct btrfs_ioctl_vol_args`.
#[repr(C)]
struct VolumeArguments {
    source: i64,
    name: [u8; 4088],
}

impl VolumeArguments {
    fn new(name: &[u8]) -> io::Result<Self> {
        let mut arguments = Self {
            source: 0,
            name: [0; _],
        };
        let room = arguments.name.get_mut(..name.len());
        room.ok_or(io::ErrorKind::InvalidFilename)?
            .copy_from_slice(name);
        Ok(arguments)
    }
}

/// # Safety
///
/// `argument` must have the layout that `request` reads and writes.
unsafe fn ioctl<T>(on: BorrowedFd, request: Opcode, argument: &mut T) -> io::Result<libc::c_long> {
    let (request, argument) = (request as libc::c_ulong, std::ptr::from_mut(argument));
    // SAFETY: the caller vouches for the layout, and the pointer is valid for the call.
    check(unsafe { libc::syscall(libc::SYS_ioctl, on.as_raw_fd(), request, argument) })
}
