//! Where a request came from.

use std::net::SocketAddr;
use std::sync::Arc;

use tessera_aggregate::access::Principal;

/// The connection that carried a request. The server puts one in every request's extensions.
#[derive(Clone)]
pub enum Origin {
    /// `certificates` is the client's chain as DER, which has not been verified yet.
    Network {
        address: SocketAddr,
        certificates: Arc<[Vec<u8>]>,
    },
    /// The control socket, or a command that opened the data folder itself.
    Operator(Principal),
}
