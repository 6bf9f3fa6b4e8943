//! Tessera makes a Linux machine a federated network testbed.
//!
//! The product is the `tessera` command, its settings and its network APIs. This library holds
//! the command's code and exports only its entry point.

mod aggregate;
mod api;
mod backup;
mod cli;
mod config;
mod crowd;
mod driver;
mod gateway;
mod guest;
mod image;
mod model;
mod reconcile;
mod rspec;
mod server;
mod store;
mod telemetry;
mod tree;
mod trust;

/// Runs the `tessera` command with this process's arguments.
pub fn main() -> std::process::ExitCode {
    let helper = driver::local::reenter().or_else(driver::lxd::reenter);
    helper.unwrap_or_else(cli::main)
}
