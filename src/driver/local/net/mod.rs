//! Links and interfaces. A link is a bridge in the fabric, and an interface is a veth pair with
//! one end, its port, on that bridge and the other end in the node.

mod fabric;
mod netlink;
mod rewire;
mod wiring;

pub use fabric::{Bridge, Fabric};
pub use netlink::Netlink;
pub use rewire::Rewiring;
pub use wiring::Wiring;
