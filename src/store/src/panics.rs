//! sled panics on some of the files that it cannot read, and on a sync that fails as it closes.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Once;

use super::StoreError;

/// Within `work`, a panic is an error of the store in `folder`.
pub(super) fn contained<T>(
    folder: &Path,
    work: impl FnOnce() -> Result<T, StoreError>,
) -> Result<T, StoreError> {
    quietly(work).unwrap_or_else(|| Err(StoreError::damaged(folder, "its records cannot be read")))
}

/// `None` if `work` panics, which is not reported.
pub(super) fn quietly<T>(work: impl FnOnce() -> T) -> Option<T> {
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
