//! The server's NAT, which starts with the first node that has egress.

use parking_lot::Mutex;
use tessera_model::egress::Policy;
use tessera_model::ids::NodeRef;
use tessera_network::egress::Nat;

use super::helper_processes::HelperProcesses;
use super::process::Identity;
use crate::error::{Context, Result};

pub struct Uplinks {
    policy: Policy,
    /// The NAT, and the namespace holder whose fabric it listens in.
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
    pub fn serve(&self, helpers: &HelperProcesses, node: NodeRef) -> Result<()> {
        let Some(port) = helpers.fabric.port(node.node).doing("look for eth0")? else {
            self.disconnect(node);
            return Ok(());
        };
        let mut held = self.nat.lock();
        held.take_if(|(holder, _)| holder != helpers.holder());
        if held.is_none() {
            let nat = Nat::start(helpers.packet_socket()?, self.policy.clone());
            *held = Some((helpers.holder().clone(), nat.doing("start egress")?));
        }
        held.iter()
            .for_each(|(_, nat)| nat.attach(node, port.index));
        Ok(())
    }

    pub fn disconnect(&self, node: NodeRef) {
        self.nat.lock().iter().for_each(|(_, nat)| nat.detach(node));
    }

    /// Stops the NAT, whose socket would keep the fabric's namespace alive.
    pub fn close(&self) {
        *self.nat.lock() = None;
    }
}
