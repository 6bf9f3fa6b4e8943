//! The state of a switch: its fabric, and the settings of its links and ports.
//!
//! The fabric ends with this process, so the state is kept in memory. A link has a bridge here for
//! as long as it has a port here.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::{fs, io};

use libc::RTM_NEWLINK;
use rustix::io::Errno;
use tessera_model::ids::SliverId;
use tessera_network::egress;
use tessera_network::fabric::{
    BridgeConfig, Fabric, PORT_MTU, PortConfig, PortDevice, RelayClient, Shaper, bridge_name,
    link_request, trunk_name, vlan_name,
};
use tessera_network::packet::PacketSocket;

use super::tunnel::{self, TunnelId, Underlay};
use crate::lxd::net::protocol::PortList;

pub struct SwitchState {
    fabric: Arc<Fabric>,
    relay: Arc<RelayClient>,
    underlay: Option<Underlay>,
    /// A random number, which distinguishes this boot's ports from an earlier boot's with the same
    /// indexes.
    boot: u32,
    /// The devices that the switch started with. LXC returns such a port to the member when the
    /// switch stops, where it would conflict with its replacement. So it is reported as missing,
    /// and made again.
    inherited: BTreeSet<String>,
    links: BTreeMap<SliverId, BridgeConfig>,
    /// Each port's settings, with the index that the port had when they were applied.
    configs: BTreeMap<SliverId, (u32, PortConfig)>,
    captures: Vec<(SliverId, Weak<PacketSocket>)>,
}

impl SwitchState {
    pub fn new(fabric: Arc<Fabric>, relay: Arc<RelayClient>) -> io::Result<Self> {
        let devices = fs::read_dir("/sys/class/net")?;
        let names = devices.map(|it| Ok(it?.file_name().to_string_lossy().into_owned()));
        Ok(Self {
            inherited: names.collect::<io::Result<_>>()?,
            underlay: Underlay::open(&fabric)?,
            fabric,
            relay,
            boot: fastrand::u32(..),
            links: BTreeMap::new(),
            configs: BTreeMap::new(),
            captures: Vec::new(),
        })
    }

    pub fn underlay(&self) -> io::Result<Underlay> {
        let missing = || io::Error::other("it was started before lxd.network was set");
        self.underlay.ok_or_else(missing)
    }

    pub fn list_ports(&self, ports: &[SliverId]) -> io::Result<PortList> {
        let mut found = BTreeMap::new();
        for &id in ports {
            if !self.inherited.contains(&PortDevice::Port.of(id))
                && let Some(port) = self.fabric.port(id)?
            {
                found.insert(id, format!("{:x}", self.boot.wrapping_add(port.index)));
            }
        }
        Ok(PortList {
            mtu: self.underlay.as_ref().map(|underlay| underlay.mtu),
            ports: found,
        })
    }

    /// Returns the ports that were changed and should now get carrier.
    pub fn configure(&mut self, configs: Vec<PortConfig>) -> io::Result<Vec<SliverId>> {
        let mut enabled = Vec::new();
        for config in configs {
            self.set_link(&config.link)?;
            let port = self.fabric.port(config.id)?.ok_or(Errno::NODEV)?;
            let entry = (port.index, config);
            if self.configs.get(&entry.1.id) != Some(&entry) {
                self.configs.remove(&entry.1.id);
                self.configure_port(&entry.1)?;
                enabled.extend(entry.1.carrier.then_some(entry.1.id));
                self.configs.insert(entry.1.id, entry);
            }
        }
        self.remove_unused()?;
        Ok(enabled)
    }

    pub fn enable_uplink(&self, uplink: SliverId) -> io::Result<u32> {
        self.fabric.enable_port(uplink, egress::MTU)?;
        Ok(self.fabric.port(uplink)?.ok_or(Errno::NODEV)?.index)
    }

    pub fn disable(&mut self, ports: Vec<SliverId>) -> io::Result<()> {
        for port in &ports {
            if let Some((_, config)) = self.configs.get_mut(port) {
                config.carrier = false;
            }
        }
        self.fabric.set_carrier(ports, false)
    }

    pub fn remove(&mut self, ports: Vec<SliverId>) -> io::Result<()> {
        self.configs.retain(|port, _| !ports.contains(port));
        self.fabric.delete(ports.clone(), [])?;
        for port in ports {
            self.inherited.remove(&PortDevice::Port.of(port));
        }
        self.remove_unused()
    }

    pub fn change(&mut self, link: &BridgeConfig) -> io::Result<()> {
        if self.links.contains_key(&link.id) {
            self.set_link(link)?;
        }
        self.remove_unused()
    }

    /// Makes a socket receive the frames that enter a link on this switch, until the socket is
    /// dropped.
    pub fn capture(&mut self, link: SliverId, socket: &Arc<PacketSocket>) -> io::Result<()> {
        self.captures.push((link, Arc::downgrade(socket)));
        self.update_captures()
    }

    fn configure_port(&self, config: &PortConfig) -> io::Result<()> {
        let port = link_request(RTM_NEWLINK, 0, &PortDevice::Port.of(config.id), None);
        self.fabric.run([port.u32(libc::IFLA_MTU, PORT_MTU)])?;
        let bridge = self.fabric.bridge(config.link.id)?.ok_or(Errno::NODEV)?;
        let shaper = Shaper {
            fabric: &self.fabric,
            relay: &self.relay,
            interface: config.id,
        };
        let unused = shaper.join(config.outbound, config.inbound, bridge.index)?;
        self.fabric.delete_named(unused)?;
        self.fabric.set_carrier([config.id], config.carrier)
    }

    /// A link on a shared VLAN uses that VLAN's tunnel, since one of its own would make a loop.
    fn set_link(&mut self, link: &BridgeConfig) -> io::Result<()> {
        if self.links.get(&link.id) == Some(link) {
            return Ok(());
        }
        let (fabric, bridge) = (&self.fabric, bridge_name(link.id));
        fabric.delete_named([tunnel::name(&bridge)])?;
        fabric.apply_bridge(link)?;
        match (&self.underlay, &link.shared_vlan) {
            (None, _) => {}
            (Some(underlay), None) => {
                underlay.add_tunnel(fabric, &bridge, TunnelId::of_link(link.id), link.flood)?;
            }
            (Some(underlay), Some(vlan)) => {
                underlay.add_tunnel(fabric, &vlan_name(vlan), TunnelId::of_vlan(vlan), false)?;
            }
        }
        self.links.insert(link.id, link.clone());
        Ok(())
    }

    fn remove_unused(&mut self) -> io::Result<()> {
        let used: BTreeSet<_> = self.configs.values().map(|(_, it)| it.link.id).collect();
        let unused = self.links.keys().filter(|link| !used.contains(link));
        let devices = |&link: &SliverId| {
            let bridge = bridge_name(link);
            [tunnel::name(&bridge), trunk_name(link), bridge]
        };
        self.fabric.delete_named(unused.flat_map(devices))?;
        self.links.retain(|link, _| used.contains(link));
        self.update_captures()
    }

    /// A capture leaves out the tunnel, whose frames are captured on the switch that they came
    /// from.
    fn update_captures(&mut self) -> io::Result<()> {
        self.captures
            .retain(|(_, socket)| socket.strong_count() > 0);
        for (link, socket) in &self.captures {
            let configs = self.configs.values().map(|(_, config)| config);
            let names = configs.filter(|it| it.link.id == *link).map(bridge_device);
            let mut devices = Vec::new();
            for name in names.chain([trunk_name(*link)]) {
                devices.extend(self.fabric.device(&name)?.map(|device| device.index));
            }
            if let Some(socket) = socket.upgrade() {
                socket.filter_devices(&devices)?;
            }
        }
        Ok(())
    }
}

/// The device by which a port's frames enter its bridge.
fn bridge_device(config: &PortConfig) -> String {
    let part = if config.is_shaped() {
        PortDevice::Outer
    } else {
        PortDevice::Port
    };
    part.of(config.id)
}
