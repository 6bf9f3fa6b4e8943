//! What the other crates' unit tests share. It is only ever a development dependency.

use std::io::Write;
use std::path::{Path, PathBuf};

/// Reports that the calling test cannot run on this machine.
///
/// # Panics
///
/// In CI, where every test must run.
pub fn skip(reason: &str) {
    let in_ci = std::env::var_os("CI").is_some_and(|value| value == "true");
    assert!(!in_ci, "a test cannot be skipped in CI: {reason}");
    // The test harness would hide what `eprintln!` prints.
    drop(writeln!(std::io::stderr(), "SKIPPED: {reason}"));
}

/// The absolute form of a path that is relative to the top of the checkout.
pub fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}

/// Finds third-party test data, which is kept beside the checkout. Calls [`skip`] if it is absent.
pub fn shared(path: &str) -> Option<PathBuf> {
    let found = in_checkout("../shared").join(path);
    if !found.exists() {
        skip(&format!("../shared/{path} is absent"));
        return None;
    }
    Some(found)
}
