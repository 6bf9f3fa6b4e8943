//! Tessera makes a Linux machine a federated network testbed.
//!
//! The product is the `tessera` command, its settings and its network APIs. This library holds
//! the command's code and exports only its entry point.

mod driver;

mod gateway;

mod guest;

mod model;

mod rspec;

mod trust;

/// Runs the `tessera` command with this process's arguments.
pub fn main() -> std::process::ExitCode {
    if let Some(status) = driver::local::reenter() {
        return status;
    }
    std::process::ExitCode::SUCCESS
}
