//! Telemetry: the context of the current call, and the server's metrics.
//!
//! Every layer writes to these and none makes decisions from them, so they are global and are not
//! passed as arguments.

pub mod call;
pub mod metrics;
