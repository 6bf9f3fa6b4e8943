//! A switch's fabric, and what has been joined in it.
//!
//! The fabric ends with this process, so the record is kept in memory. A link has a bridge here
//! for as long as it has a port here.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::{fs, io};

use libc::RTM_NEWLINK;
use rustix::io::Errno;
use tessera_model::ids::SliverId;
use tessera_network::egress;
use tessera_network::fabric::{
    BridgeConfig, Fabric, PORT_MTU, Part, PortConfig, Relay, Shaper, bridge_name, named,
    trunk_name, vlan_name,
};
use tessera_network::packet::PacketSocket;

use super::tunnel::{self, Channel, Trunk};
use crate::lxd::net::orders::Survey;

pub struct Patchbay {
    fabric: Arc<Fabric>,
    relay: Arc<Relay>,
    trunk: Option<Trunk>,
    /// Tells this boot's ports from those of another that had the same indexes.
    boot: u32,
    /// The devices that the switch started with. LXC hands such a port back to the member when the
    /// switch stops, where it would be in the way of the next. So it counts as gone.
    inherited: BTreeSet<String>,
    links: BTreeMap<SliverId, BridgeConfig>,
    /// Each with the index that its port had.
    joints: BTreeMap<SliverId, (u32, PortConfig)>,
    taps: Vec<(SliverId, Weak<PacketSocket>)>,
}

impl Patchbay {
    pub fn new(fabric: Arc<Fabric>, relay: Arc<Relay>) -> io::Result<Self> {
        let devices = fs::read_dir("/sys/class/net")?;
        let names = devices.map(|it| Ok(it?.file_name().to_string_lossy().into_owned()));
        Ok(Self {
            inherited: names.collect::<io::Result<_>>()?,
            trunk: Trunk::open(&fabric)?,
            fabric,
            relay,
            boot: fastrand::u32(..),
            links: BTreeMap::new(),
            joints: BTreeMap::new(),
            taps: Vec::new(),
        })
    }

    pub fn survey(&self, ports: &[SliverId]) -> io::Result<Survey> {
        let mut found = BTreeMap::new();
        for &id in ports {
            if !self.inherited.contains(&Part::Port.of(id))
                && let Some(port) = self.fabric.port(id)?
            {
                found.insert(id, format!("{:x}", self.boot.wrapping_add(port.index)));
            }
        }
        Ok(Survey {
            mtu: self.trunk.as_ref().map(|trunk| trunk.mtu),
            ports: found,
        })
    }

    /// Returns the ports that were changed and should now get carrier.
    pub fn join(&mut self, joints: Vec<PortConfig>) -> io::Result<Vec<SliverId>> {
        let mut raised = Vec::new();
        for joint in joints {
            self.set_link(&joint.link)?;
            let port = self.fabric.port(joint.id)?.ok_or(Errno::NODEV)?;
            let joined = (port.index, joint);
            if self.joints.get(&joined.1.id) != Some(&joined) {
                self.joints.remove(&joined.1.id);
                self.join_port(&joined.1)?;
                raised.extend(joined.1.carrier.then_some(joined.1.id));
                self.joints.insert(joined.1.id, joined);
            }
        }
        self.tidy()?;
        Ok(raised)
    }

    pub fn raise(&self, uplink: SliverId) -> io::Result<u32> {
        self.fabric.enable_port(uplink, egress::MTU)?;
        Ok(self.fabric.port(uplink)?.ok_or(Errno::NODEV)?.index)
    }

    pub fn cut(&mut self, ports: Vec<SliverId>) -> io::Result<()> {
        for port in &ports {
            if let Some((_, joint)) = self.joints.get_mut(port) {
                joint.carrier = false;
            }
        }
        self.fabric.set_carrier(ports, false)
    }

    pub fn remove(&mut self, ports: Vec<SliverId>) -> io::Result<()> {
        self.joints.retain(|port, _| !ports.contains(port));
        self.fabric.delete(ports.clone(), [])?;
        for port in ports {
            self.inherited.remove(&Part::Port.of(port));
        }
        self.tidy()
    }

    pub fn change(&mut self, link: &BridgeConfig) -> io::Result<()> {
        if self.links.contains_key(&link.id) {
            self.set_link(link)?;
        }
        self.tidy()
    }

    /// Has a socket hear what enters a link here, for as long as it is held.
    pub fn tap(&mut self, link: SliverId, socket: &Arc<PacketSocket>) -> io::Result<()> {
        self.taps.push((link, Arc::downgrade(socket)));
        self.aim_taps()
    }

    fn join_port(&self, joint: &PortConfig) -> io::Result<()> {
        let port = named(RTM_NEWLINK, 0, &Part::Port.of(joint.id), None);
        self.fabric.run([port.u32(libc::IFLA_MTU, PORT_MTU)])?;
        let bridge = self.fabric.bridge(joint.link.id)?.ok_or(Errno::NODEV)?;
        let shaper = Shaper {
            fabric: &self.fabric,
            relay: &self.relay,
            interface: joint.id,
        };
        shaper.join(joint.outbound, joint.inbound, bridge.index)?;
        self.fabric.set_carrier([joint.id], joint.carrier)
    }

    /// A link on a shared VLAN uses that VLAN's tunnel, since one of its own would make a loop.
    fn set_link(&mut self, link: &BridgeConfig) -> io::Result<()> {
        if self.links.get(&link.id) == Some(link) {
            return Ok(());
        }
        let (fabric, bridge) = (&self.fabric, bridge_name(link.id));
        fabric.delete_named([tunnel::name(&bridge)])?;
        fabric.apply_bridge(link)?;
        match (&self.trunk, &link.shared_vlan) {
            (None, _) => {}
            (Some(trunk), None) => {
                trunk.extend(fabric, &bridge, Channel::of_link(link.id), link.flood)?;
            }
            (Some(trunk), Some(vlan)) => {
                trunk.extend(fabric, &vlan_name(vlan), Channel::of_vlan(vlan), false)?;
            }
        }
        self.links.insert(link.id, link.clone());
        Ok(())
    }

    fn tidy(&mut self) -> io::Result<()> {
        let used: BTreeSet<_> = self.joints.values().map(|(_, it)| it.link.id).collect();
        let unused = self.links.keys().filter(|link| !used.contains(link));
        let devices = |&link: &SliverId| {
            let bridge = bridge_name(link);
            [tunnel::name(&bridge), trunk_name(link), bridge]
        };
        self.fabric.delete_named(unused.flat_map(devices))?;
        self.links.retain(|link, _| used.contains(link));
        self.aim_taps()
    }

    /// A tap leaves out the tunnel, whose frames are heard on the switch that they came from.
    fn aim_taps(&mut self) -> io::Result<()> {
        self.taps.retain(|(_, socket)| socket.strong_count() > 0);
        for (link, socket) in &self.taps {
            let joints = self.joints.values().map(|(_, joint)| joint);
            let names = joints.filter(|it| it.link.id == *link).map(on_bridge);
            let mut devices = Vec::new();
            for name in names.chain([trunk_name(*link)]) {
                devices.extend(self.fabric.device(&name)?.map(|device| device.index));
            }
            if let Some(socket) = socket.upgrade() {
                socket.hear_only(&devices)?;
            }
        }
        Ok(())
    }
}

/// The device by which a port's frames enter its bridge.
fn on_bridge(joint: &PortConfig) -> String {
    let part = if joint.is_shaped() {
        Part::Outer
    } else {
        Part::Port
    };
    part.of(joint.id)
}
