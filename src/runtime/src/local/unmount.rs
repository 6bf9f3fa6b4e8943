//! Keeps the cost of a real `fsync` out of the removal of nodes.
//!
//! Unmounting an overlay syncs the whole file system beneath it, and a node's init does that as it
//! exits. With plain folders that file system is the host's, where any program can prolong the wait.
//! So the server holds a deleted node's mount namespace until its files are gone, and lets a
//! background thread do the unmounting. In a btrfs pool, the sync costs less than this would.

use std::fs::File;
use std::{mem, thread};

use super::process::Process;

/// Dropping this starts the unmounting.
#[derive(Default)]
pub struct DeferredUnmounts(Vec<File>);

impl DeferredUnmounts {
    /// If the namespace cannot be opened, the node unmounts its files itself.
    pub fn add(&mut self, init: &Process) {
        self.0.extend(init.mount_namespace().ok());
    }
}

impl Drop for DeferredUnmounts {
    fn drop(&mut self) {
        let namespaces = mem::take(&mut self.0);
        if !namespaces.is_empty() {
            // If no thread can be started, the namespaces are closed here.
            let thread = thread::Builder::new().name("tessera-unmount".into());
            thread.spawn(move || drop(namespaces)).ok();
        }
    }
}
