//! Fair sharing of scarce resources, such as connections, memory and threads, so that no client can
//! starve the others.

mod limiter;
mod pool;
mod scheduler;
mod source;

pub use self::limiter::{ConcurrencyLimiter, LimiterPermit};
pub use self::pool::{FairPool, Share};
pub use self::scheduler::FairScheduler;
pub use self::source::Source;
