//! [`tessera_image::tree`], with the driver's errors.

use std::path::Path;

use crate::error::{Context, Result};

/// Removes `path` and all beneath it, if it exists.
pub fn remove(path: &Path) -> Result<()> {
    tessera_image::tree::remove(path).doing(format_args!("remove {}", path.display()))
}
