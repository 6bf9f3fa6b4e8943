//! `onegate`, by which a VM speaks for its service, and the rest of what a service asks of a node.
//!
//! The server reads the arguments, so a node that outlives an upgrade has the new commands too.

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::{self, Command, ExitCode};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use tessera_guest::protocol::Question;

use crate::accounts::{default_shell, read};
use crate::switchboard::ask;
use crate::{Context, STATE, sys};

const LOOK_EVERY: Duration = Duration::from_millis(10);

pub fn run(arguments: &[OsString]) -> io::Result<ExitCode> {
    let words = Vec::from_iter(
        arguments
            .iter()
            .map(|word| word.to_string_lossy().into_owned()),
    );
    if words == ["start"] {
        return start();
    }
    let text = ask(&Question::Gate { words })?;
    if !text.is_empty() {
        writeln!(io::stdout(), "{}", text.trim_end())?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Asks every process but init to end, and waits until they have or `grace` is over.
pub fn terminate(grace: Duration) {
    // This fails only when there is no other process.
    let _ = sys::kill(-1, sys::SIGTERM);
    let asked = Instant::now();
    let is_other = |entry: fs::DirEntry| {
        let pid = entry
            .file_name()
            .to_str()
            .and_then(|name| name.parse().ok());
        pid.is_some_and(|pid: u32| pid != process::id() && has_parent(pid))
    };
    let has_others = || fs::read_dir("/proc").is_ok_and(|all| all.flatten().any(is_other));
    while has_others() && asked.elapsed() < grace {
        thread::sleep(LOOK_EVERY);
    }
}

/// Init has none in the node, and nor has a trunk.
fn has_parent(pid: u32) -> bool {
    !read(format!("/proc/{pid}/status")).contains("\nPPid:\t0\n")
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
        let mut words = named.unwrap_or_default().split_whitespace();
        let program = words.next().unwrap_or(default_shell());
        let status = Command::new(program).args(words).arg(&path).status();
        let status = status.cannot(format_args!("run {program}"))?;
        if !status.success() {
            return Ok(ExitCode::from(status.code().unwrap_or(1) as u8));
        }
    }
    if env::var("REPORT_READY").is_ok_and(|value| value.eq_ignore_ascii_case("yes")) {
        let words = ["vm", "update", "--data", "READY=YES"]
            .map(String::from)
            .into();
        let question = Question::Gate { words };
        // The service waits for this, so it must outlast a restart of the server.
        while let Err(error) = ask(&question) {
            writeln!(io::stderr(), "cannot report READY=YES yet: {error}")?;
            thread::sleep(Duration::from_secs(2));
        }
    }
    Ok(ExitCode::SUCCESS)
}
