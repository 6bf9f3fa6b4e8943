//! The server's NAT, which starts with the first node that has egress.

use parking_lot::Mutex;
use tessera_model::egress::Policy;
use tessera_model::ids::NodeRef;
use tessera_network::egress::Nat;

use super::backbone::Backbone;
use super::error::{Context, Result};
use super::process::Identity;

pub struct Uplinks {
    policy: Policy,
    /// With the keeper whose fabric it listens in.
    nat: Mutex<Option<(Identity, Nat)>>,
}

impl Uplinks {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            nat: Mutex::new(None),
        }
    }

    /// Serves a running node if it has an uplink, whose port has the node's own id.
    pub fn serve(&self, backbone: &Backbone, node: NodeRef) -> Result<()> {
        let Some(port) = backbone.fabric.port(node.node).doing("look for eth0")? else {
            self.cut(node);
            return Ok(());
        };
        let mut held = self.nat.lock();
        held.take_if(|(keeper, _)| keeper != backbone.keeper());
        if held.is_none() {
            let nat = Nat::start(backbone.packet_socket()?, self.policy.clone());
            *held = Some((backbone.keeper().clone(), nat.doing("start egress")?));
        }
        held.iter()
            .for_each(|(_, nat)| nat.attach(node, port.index));
        Ok(())
    }

    pub fn cut(&self, node: NodeRef) {
        self.nat.lock().iter().for_each(|(_, nat)| nat.detach(node));
    }

    /// Lets go of the fabric.
    pub fn close(&self) {
        *self.nat.lock() = None;
    }
}
