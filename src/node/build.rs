//! Compiles the in-node program, which the crate embeds.
//!
//! It is built with `rustc` directly, because Cargo cannot give one target of a package its own
//! linking and profile, and it must be static and small whatever the server is.

use std::env;
use std::error::Error;
use std::process::{Command, ExitCode};

const FLAGS: [&str; 7] = [
    "--edition=2024",
    "-Ctarget-feature=+crt-static",
    "-Crelocation-model=static",
    "-Copt-level=s",
    "-Cpanic=abort",
    "-Cstrip=symbols",
    "-Ccodegen-units=1",
];

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=../guest/src");
    match compile() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn compile() -> Result<(), Box<dyn Error>> {
    let out = env::var("OUT_DIR")?;
    let library = format!("{out}/libtessera_guest.rlib");
    rustc(
        "../guest/src/lib.rs",
        &["--crate-name=tessera_guest", "--crate-type=rlib"],
        &library,
    )?;
    let dependency = format!("--extern=tessera_guest={library}");
    rustc(
        "../guest/src/bin/guest/main.rs",
        &["--crate-name=guest", "-Clto", &dependency],
        &format!("{out}/guest"),
    )
}

fn rustc(source: &str, flags: &[&str], output: &str) -> Result<(), Box<dyn Error>> {
    let mut rustc = Command::new(env::var("RUSTC")?);
    rustc.args(FLAGS).arg("--target").arg(env::var("TARGET")?);
    if let Ok(linker) = env::var("RUSTC_LINKER") {
        rustc.arg(format!("-Clinker={linker}"));
    }
    let output = rustc.args(flags).args(["-o", output, source]).output()?;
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
