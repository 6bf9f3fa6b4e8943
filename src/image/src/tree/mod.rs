//! Copying and removing untrusted files, such as those of a node or an archive.
//!
//! Paths are opened one component at a time, through file descriptors, so no symbolic link among
//! those files is followed.

mod attributes;
mod copy;
mod remove;

use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;

pub use self::attributes::Attributes;
pub use self::copy::copy;
pub use self::remove::remove;

/// A path to the file that a descriptor refers to, for calls that take no descriptor.
pub fn path_of(descriptor: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_fd().as_raw_fd()).into()
}
