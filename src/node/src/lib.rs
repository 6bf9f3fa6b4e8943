//! The program inside every node, and the server's client for its agent.
//!
//! Init, the agent, `sudo`, SFTP and `geni-get` must work in any image, so they are one static
//! executable. `build.rs` compiles it from `tessera-guest`, and this crate embeds it. A runtime
//! mounts it read-only at [`PATH`], and starts the agent in one of three ways:
//!
//! - `guest init` is PID 1, and inherits a listening Unix socket as descriptor 3.
//! - `guest container` is PID 1, and creates the socket itself. The server reaches it by [`mux`].
//! - `guest agent` runs beside another init, and creates the same socket.
//!
//! Each connection to the socket carries one request.

pub mod client;
pub mod mux;
mod stream;
mod traits;

pub use self::stream::{Duplex, NodeStream};
pub use self::traits::{
    NetworkProbe, NodeConnector, PacketCapture, StatsSource, VolumeFolder, VolumeOpener,
};

/// The in-node executable.
pub const BINARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/guest"));

/// The path of the executable inside a node.
pub const PATH: &str = "/.tessera/bin/guest";

/// The names by which the executable is also run: each is a symbolic link beside it.
pub const COMMANDS: &[&str] = &["sudo", "geni-get", "onegate"];
