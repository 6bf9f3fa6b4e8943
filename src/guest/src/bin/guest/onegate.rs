//! The `onegate` command, with which a node reports to its OneFlow service.
//!
//! The server parses the arguments, so a node that outlives an upgrade has the new commands too.

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::{Command, ExitCode};
use std::time::Duration;
use std::{env, fs, thread};

use tessera_guest::protocol::Query;

use crate::accounts::default_shell;
use crate::query::ask;
use crate::{Context, STATE};

pub fn run(arguments: &[OsString]) -> io::Result<ExitCode> {
    let arguments = Vec::from_iter(
        arguments
            .iter()
            .map(|word| word.to_string_lossy().into_owned()),
    );
    if arguments == ["start"] {
        return start();
    }
    let text = ask(&Query::OneGate { arguments })?;
    if !text.is_empty() {
        writeln!(io::stdout(), "{}", text.trim_end())?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Runs `START_SCRIPT`, and if that succeeds and `REPORT_READY` is `YES`, reports that.
fn start() -> io::Result<ExitCode> {
    if let Ok(script) = env::var("START_SCRIPT") {
        let path = format!("{STATE}/start-script");
        fs::write(&path, &script).cannot(format_args!("write {path}"))?;
        let named = script
            .lines()
            .next()
            .and_then(|line| line.strip_prefix("#!"));
        let mut arguments = named.unwrap_or_default().split_whitespace();
        let program = arguments.next().unwrap_or(default_shell());
        let status = Command::new(program).args(arguments).arg(&path).status();
        let status = status.cannot(format_args!("run {program}"))?;
        if !status.success() {
            return Ok(ExitCode::from(status.code().unwrap_or(1) as u8));
        }
    }
    if env::var("REPORT_READY").is_ok_and(|value| value.eq_ignore_ascii_case("yes")) {
        let arguments = ["vm", "update", "--data", "READY=YES"]
            .map(String::from)
            .into();
        let query = Query::OneGate { arguments };
        // The service waits for this, so it is retried across a restart of the server.
        while let Err(error) = ask(&query) {
            writeln!(io::stderr(), "cannot report READY=YES yet: {error}")?;
            thread::sleep(Duration::from_secs(2));
        }
    }
    Ok(ExitCode::SUCCESS)
}
