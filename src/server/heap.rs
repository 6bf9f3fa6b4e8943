//! Gives freed memory back to the system.
//!
//! glibc has up to eight arenas for each core, and each stays at its peak size. Threads move
//! between arenas, so without trimming a server under constant load would still grow for days.

#![allow(unsafe_code)]

use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::sleep;

const INTERVAL: Duration = Duration::from_secs(10);

/// Runs until it is dropped.
pub(super) async fn trim_periodically() {
    loop {
        sleep(INTERVAL).await;
        drop(spawn_blocking(trim).await);
    }
}

fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` takes the allocator's own locks, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
