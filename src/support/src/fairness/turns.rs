//! Costly work, one piece at a time for each source, so that a source queues behind itself alone.

use tokio::sync::OwnedSemaphorePermit;

use super::source::{Queues, Source};

#[derive(Default)]
pub struct ConcurrencyLimiter(Queues<1>);

/// It lasts until it is dropped.
pub struct LimiterPermit {
    /// Never `None`, as no queue is ever closed.
    _permit: Option<OwnedSemaphorePermit>,
}

impl ConcurrencyLimiter {
    pub async fn take(&self, source: Source) -> LimiterPermit {
        LimiterPermit {
            _permit: self.0.of(source).acquire_owned().await.ok(),
        }
    }
}
