//! Makes nodes' ports, and joins them to their links' bridges. Everything here blocks.
//!
//! Each step can be repeated, so a change that a crash interrupted is simply made again.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use tessera_model::ids::SliverId;
use tessera_network::egress;
use tessera_network::fabric::{Fabric, PortConfig, PortDevice, Shaper, attach};

use super::helper_processes::HelperProcesses;
use super::process::Process;
use super::wiring::Wiring;
use crate::error::{Context, Result};
use crate::node_network::{UPLINK, interface_name};

const CARRIER_TIMEOUT: Duration = Duration::from_secs(10);

/// Makes these ports of `wiring`. Their other ends are in the node, down and without addresses.
pub fn create(
    fabric: &Fabric,
    init: &Process,
    wiring: &Wiring,
    ports: &BTreeSet<SliverId>,
) -> Result<()> {
    if ports.is_empty() {
        return Ok(());
    }
    let namespace = init.network_namespace().doing("find the node's network")?;
    for (id, interface) in (wiring.interfaces.iter()).filter(|(id, _)| ports.contains(id)) {
        let name = interface_name(interface.number);
        let made = fabric.create_port(*id, (&name, interface.mac), namespace.as_fd());
        made.doing(format_args!("make {name}"))?;
    }
    if let Some(id) = wiring.uplink.filter(|id| ports.contains(id)) {
        let made = fabric.create_port(id, (UPLINK, egress::MAC), namespace.as_fd());
        (made.and_then(|()| fabric.enable_port(id, egress::MTU)))
            .doing(format_args!("make {UPLINK}"))?;
    }
    Ok(())
}

/// Gives a port its settings, from whatever state it is in. A port that is gone needs none.
pub fn configure(helpers: &HelperProcesses, port: &PortConfig) -> io::Result<()> {
    helpers.fabric.delete_named(join(helpers, port)?)
}

/// Like [`configure`], but returns the devices that are no longer needed, so that the caller can
/// delete those of many ports at once. Each deletion waits for the kernel for tens of milliseconds.
pub fn join(helpers: &HelperProcesses, port: &PortConfig) -> io::Result<Vec<String>> {
    let (fabric, relay) = (&*helpers.fabric, &*helpers.relay);
    let join = || {
        let shaper = Shaper {
            fabric,
            relay,
            interface: port.id,
        };
        let unused = shaper.join(port.outbound, port.inbound, bridge(fabric, port)?)?;
        fabric.set_carrier([port.id], port.carrier).map(|()| unused)
    };
    match join() {
        // The node has ended, or its root has deleted the interface.
        Err(_) if fabric.port(port.id)?.is_none() => Ok(Vec::new()),
        outcome => outcome,
    }
}

/// Like [`configure`], in fewer steps, for a port that has just been made.
pub fn configure_new(helpers: &HelperProcesses, port: &PortConfig) -> io::Result<()> {
    if port.is_shaped() || !port.carrier {
        return configure(helpers, port);
    }
    // A bridge goes through all its ports whenever the carrier of one changes. Asking about the
    // port first makes the kernel act on its carrier before it is on the bridge.
    let fabric = &helpers.fabric;
    fabric.port(port.id)?;
    fabric.run(attach(&PortDevice::Port.of(port.id), bridge(fabric, port)?))
}

/// Waits until those of these ports that are up pass frames.
pub fn await_carrier(fabric: &Fabric, ports: impl IntoIterator<Item = SliverId>) -> Result<()> {
    let deadline = Instant::now() + CARRIER_TIMEOUT;
    for id in ports {
        while (fabric.is_carrier_pending(id)).doing("look at an interface")? {
            if Instant::now() > deadline {
                return Err(io::ErrorKind::TimedOut).doing("get carrier on an interface");
            }
            sleep(Duration::from_millis(1));
        }
    }
    Ok(())
}

/// The index of the port's bridge, which is made again if it ended with an earlier fabric.
fn bridge(fabric: &Fabric, port: &PortConfig) -> io::Result<u32> {
    if let Some(bridge) = fabric.bridge(port.link.id)? {
        return Ok(bridge.index);
    }
    fabric.apply_bridge(&port.link)?;
    Ok(fabric.bridge(port.link.id)?.ok_or(Errno::NODEV)?.index)
}
