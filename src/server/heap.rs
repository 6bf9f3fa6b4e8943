//! Gives freed memory back to the system.
//!
//! glibc has up to eight arenas for each core, and each keeps the most that it ever held. Threads
//! come and go among them, so a server that holds ever the same would still grow for days.

#![allow(unsafe_code)]

use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::sleep;

const INTERVAL: Duration = Duration::from_secs(10);

/// Works until it is dropped.
pub(super) async fn keep_trimmed() {
    loop {
        sleep(INTERVAL).await;
        drop(spawn_blocking(trim).await);
    }
}

fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's own locks, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
