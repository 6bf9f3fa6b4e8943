//! The program inside every node, and the server's way of talking to it.
//!
//! Init, `sudo`, SFTP and `geni-get` must work in any image, so they are one static executable
//! (`program/`), which `build.rs` compiles and this module embeds. A driver shows it read-only as
//! `/.tessera/bin/guest` and runs `guest init` as PID 1, with a listening Unix socket as
//! descriptor 3. Each connection to that socket carries one request. In an engine's container
//! PID 1 is `guest container`, which makes that socket itself, and a [`trunk`] leads to it.

pub mod client;
mod stream;
mod traits;
pub mod trunk;

pub use self::stream::{Duplex, NodeStream};
pub use self::traits::{NodeConnector, PacketCapture, StatsSource, VolumeFolder, VolumeOpener};

/// The in-node executable.
pub const BINARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/guest"));

/// Where a node has it.
pub const PATH: &str = "/.tessera/bin/guest";

/// The names by which the executable is also run: each is a symbolic link beside it.
pub const COMMANDS: &[&str] = &["sudo", "geni-get", "onegate"];
