//! What the in-node program and the server share: their protocol, its encoding, and the files that
//! are the same in every node.
//!
//! The program itself is in `bin/guest`. This crate has no dependencies, because `tessera-node`'s
//! build script compiles it with `rustc` alone.

pub mod capabilities;
pub mod files;
pub mod network;
pub mod protocol;
pub mod wire;
