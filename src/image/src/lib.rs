//! The folder of images, and importing images into it.
//!
//! An import runs in the command's own process, so the server never parses an archive or talks to a
//! registry. Whatever the source, the result is one folder without layers, whose files have the
//! user and group ids that nodes have on the host. Every function here blocks.

mod compression;
mod debian;
mod error;
mod extensions;
mod import;
mod library;
mod oci;
mod owners;
mod reference;
mod registry;
mod retry;
mod sparse;
pub mod tree;
mod unpack;

pub use self::debian::{NETWORK_TOOLS, Recipe};
pub use self::import::{Importer, Source};
pub use self::library::{Layers, Library, WHOLE_ARCHIVE, host_system};
pub use self::owners::Owners;
