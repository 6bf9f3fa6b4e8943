//! Tessera makes a Linux machine a federated network testbed.
//!
//! The product is the `tessera` command, its settings and its network APIs. This library holds
//! the commands, the server that assembles the other crates, and backups. It exports only its entry
//! point.

mod backup;
mod cli;
mod server;

/// Runs the `tessera` command with this process's arguments.
pub fn main() -> std::process::ExitCode {
    let helper = tessera_runtime::local::reenter().or_else(tessera_runtime::lxd::reenter);
    helper.unwrap_or_else(cli::main)
}
