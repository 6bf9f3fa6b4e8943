//! Links and interfaces. A link is a bridge in the fabric, and an interface is a veth pair with
//! one end, its port, on that bridge and the other end in the node.

mod fabric;
mod netlink;
mod relay;
mod rewire;
mod shaper;
mod tc;
mod wiring;

pub use fabric::{Bridge, Fabric};
pub use netlink::Netlink;
pub use relay::{Relay, SOCKET as RELAY_SOCKET};
pub use rewire::Rewiring;
pub use wiring::Wiring;
