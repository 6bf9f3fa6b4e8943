//! What every layer of the server may use: the settings, telemetry, fair sharing, and facts about
//! the host.

pub mod config;
pub mod fairness;
pub mod kernel;
mod shell;
pub mod systemd;
pub mod telemetry;

use tokio::runtime::{Handle, RuntimeFlavor};

pub use self::shell::shell_word;

/// Runs work that may take milliseconds, and moves this thread's other tasks elsewhere meanwhile.
///
/// A runtime with one thread, which a test with paused time needs, just runs the work.
pub fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}
