//! The program inside every node: init, the agent, and the commands that must work in any image.
//!
//! It uses the standard library and `sys` alone, and is linked statically. So it never calls the C
//! library's name services, which would load code from the image.

mod accounts;
mod agent;
mod channel;
mod configure;
mod container;
mod facts;
mod forward;
mod init;
mod mux;
mod network;
mod onegate;
mod query;
mod services;
mod session;
mod sftp;
mod socket;
mod sudo;
mod sys;
mod terminal;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

/// The folder for state that lasts for one boot.
const STATE: &str = "/run/tessera";

fn main() -> ExitCode {
    let mut words = std::env::args_os();
    let called = words.next().unwrap_or_default();
    let mut name: OsString = Path::new(&called).file_name().unwrap_or_default().into();
    if name == "guest" {
        name = words.next().unwrap_or_default();
    }
    let name = name.into_string().unwrap_or_default();
    let arguments: Vec<OsString> = words.collect();
    let result = match name.as_str() {
        "init" => init::run(),
        "container" => init::run_in_container(),
        "agent" => agent::run(),
        "trunk" => mux::run(),
        "sudo" => sudo::run(&arguments),
        "sftp-server" => sftp::run(),
        "onegate" => onegate::run(&arguments),
        "geni-get" => facts::geni_get(&arguments),
        "known-host" => facts::known_host(&arguments),
        "service-logs" => services::print_logs(),
        _ => Err(io::Error::other(
            "not a command of Tessera's in-node program",
        )),
    };
    result.unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "{name}: {error}");
        ExitCode::FAILURE
    })
}

/// Adds the attempted action to an error.
trait Context<T> {
    fn cannot(self, action: impl Display) -> io::Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn cannot(self, action: impl Display) -> io::Result<T> {
        self.map_err(|error| io::Error::new(error.kind(), format!("cannot {action}: {error}")))
    }
}
