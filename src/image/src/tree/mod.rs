//! Copying and removing files that someone else wrote: a node, or an archive.
//!
//! Everything goes by descriptor, a name at a time, so no link among those files is followed.

mod attributes;
mod copy;
mod remove;

use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;

pub use self::attributes::Attributes;
pub use self::copy::copy;
pub use self::remove::remove;

/// A path to what a descriptor holds, for calls that take no descriptor.
pub fn path_of(descriptor: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_fd().as_raw_fd()).into()
}
