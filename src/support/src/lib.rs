//! What every layer of the server may use: the settings, telemetry and fair sharing.

pub mod config;
pub mod fairness;
pub mod telemetry;
