//! The system calls that the standard library lacks, each behind a safe function.
//!
//! The program has no dependencies, so numbers and layouts are written out. They are Linux's
//! generic ones, which a few architectures do not follow.

#![allow(unsafe_code)]

#[cfg(not(any(
    target_arch = "x86_64",
    target_arch = "aarch64",
    target_arch = "riscv64",
    target_arch = "loongarch64"
)))]
compile_error!("the in-node program supports x86-64, AArch64, RISC-V and LoongArch");

mod io;
mod mount;
mod process;
mod tty;

pub use io::*;
pub use mount::*;
pub use process::*;
pub use tty::*;

/// Turns the C library's -1 into the error that it stands for.
fn check<T: PartialOrd + Default>(result: T) -> std::io::Result<T> {
    if result < T::default() {
        Err(std::io::Error::last_os_error())
    } else {
        Ok(result)
    }
}
