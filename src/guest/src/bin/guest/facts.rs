//! `geni-get` and `known-host`. They query the server each time, so they are never out of date.

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use tessera_guest::protocol::Query;

use crate::configure;
use crate::query::ask;

pub fn geni_get(arguments: &[OsString]) -> io::Result<ExitCode> {
    let words = arguments.iter().map(|word| word.to_string_lossy());
    let words = Vec::from_iter(words.filter(|word| !["-n", "--no-cache"].contains(&&**word)));
    writeln!(io::stdout(), "{}", fact(&words.join(" "))?.trim_end())?;
    Ok(ExitCode::SUCCESS)
}

/// OpenSSH's `KnownHostsCommand`: prints the host keys for the slice's nodes, and for no other host.
pub fn known_host(arguments: &[OsString]) -> io::Result<ExitCode> {
    let host = arguments.first().and_then(|host| host.to_str());
    if let Some(host) = host.filter(|host| configure::is_neighbour(host)) {
        for key in fact("host_keys")?.lines() {
            writeln!(io::stdout(), "{host} {key}")?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn fact(key: &str) -> io::Result<String> {
    ask(&Query::Fact { key: key.into() })
}
