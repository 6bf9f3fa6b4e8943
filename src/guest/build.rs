//! Compiles the in-node program, which the crate embeds.
//!
//! It is built with `rustc` directly, because Cargo cannot give one target of a package its own
//! linking and profile, and it must be static and small whatever the server is.

use std::env;
use std::error::Error;
use std::path::Path;
use std::process::{Command, ExitCode};

const FLAGS: [&str; 9] = [
    "--edition=2024",
    "--crate-name=guest",
    "-Ctarget-feature=+crt-static",
    "-Crelocation-model=static",
    "-Copt-level=s",
    "-Clto",
    "-Cpanic=abort",
    "-Cstrip=symbols",
    "-Ccodegen-units=1",
];

fn main() -> ExitCode {
    for source in ["program", "files.rs", "protocol.rs", "wire.rs"] {
        println!("cargo::rerun-if-changed=src/guest/{source}");
    }
    match compile() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn compile() -> Result<(), Box<dyn Error>> {
    let mut rustc = Command::new(env::var("RUSTC")?);
    rustc.args(FLAGS).arg("--target").arg(env::var("TARGET")?);
    if let Ok(linker) = env::var("RUSTC_LINKER") {
        rustc.arg(format!("-Clinker={linker}"));
    }
    let output = rustc
        .arg("-o")
        .arg(Path::new(&env::var("OUT_DIR")?).join("guest"))
        .arg("src/guest/program/main.rs")
        .output()?;
    if output.status.success() {
        return Ok(());
    }
    let log = String::from_utf8_lossy(&output.stderr);
    let advice = if log.contains("linking with") {
        "it needs the static C library: install libc6-dev (Debian, Ubuntu), \
         glibc-static (Fedora, RHEL) or glibc-devel-static (SUSE)"
    } else {
        "see the compiler's messages above"
    };
    Err(format!("{log}\ncannot build the in-node program; {advice}").into())
}
