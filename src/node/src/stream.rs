//! The byte streams over which the server talks to a node's agent.

use tokio::io::{AsyncRead, AsyncWrite};

/// A reliable byte stream in both directions, such as a Unix socket or a multiplexed stream.
///
/// The protocol relies on two behaviours. `shutdown` is a half-close: the peer reads the end of the
/// stream and can still write. Dropping the stream hangs up: the peer's writes then fail too.
pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static> Duplex for T {}

/// A connection to the agent in a node, over whichever transport the node's runtime uses.
pub type NodeStream = Box<dyn Duplex>;
