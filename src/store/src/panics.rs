//! sled panics on some of the files that it cannot read, and on a sync that fails as it closes.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Once;

use super::error::StoreError;

/// Runs `work`, and reports a panic as damage to the store in `folder`.
pub(super) fn catch_as_damage<T>(
    folder: &Path,
    work: impl FnOnce() -> Result<T, StoreError>,
) -> Result<T, StoreError> {
    catch_silently(work)
        .unwrap_or_else(|| Err(StoreError::damaged(folder, "its records cannot be read")))
}

/// Runs `work`. If it panics, this returns `None` and prints nothing.
pub(super) fn catch_silently<T>(work: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static IS_QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    // Hooks cannot be changed by a thread that is unwinding.
    if !std::thread::panicking() {
        HOOK.call_once(|| {
            let report = panic::take_hook();
            panic::set_hook(Box::new(move |details| {
                if !IS_QUIET.get() {
                    report(details);
                }
            }));
        });
    }
    let was_quiet = IS_QUIET.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_QUIET.set(was_quiet);
    outcome.ok()
}
