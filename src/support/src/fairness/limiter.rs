//! Runs expensive work one job at a time for each source, so that a source delays only itself.

use tokio::sync::OwnedSemaphorePermit;

use super::source::{Semaphores, Source};

#[derive(Default)]
pub struct ConcurrencyLimiter(Semaphores<1>);

/// The source's next job starts when this is dropped.
pub struct LimiterPermit {
    /// This is never `None`, because the semaphore is never closed.
    _permit: Option<OwnedSemaphorePermit>,
}

impl ConcurrencyLimiter {
    pub async fn take(&self, source: Source) -> LimiterPermit {
        LimiterPermit {
            _permit: self.0.of(source).acquire_owned().await.ok(),
        }
    }
}
