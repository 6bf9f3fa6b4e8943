//! The way between a port and its bridge, which is where an interface is shaped.
//!
//! A port with nothing to shape is on the bridge itself. Any other reaches it by a detour, which
//! can come, change and go while the node's own interface stays as it is:
//!
//! ```text
//! from the node   port ---> [meter ==> metered ~~~>] inner ==> outer, on the bridge
//! to the node     port <--- or <~~~ ---------------- inner <== outer
//!
//! ---> patched in the kernel      ~~~> through the relay      ==> a veth pair
//! ```
//!
//! The first veth in each direction has the capacity, and cuts offloaded frames into segments if
//! the relay is next. So the relay sees only what fits the link, and loses one segment at a time.

use std::io;

use libc::RTM_NEWLINK;
use rustix::io::Errno;
use tessera_model::ids::SliverId;
use tessera_model::topology::Shaping;

use super::netlink::{Request, device_header};
use super::relay::Relay;
use super::tc;
use super::{Fabric, Part, attach, named};
use crate::relay::Line;

/// The kernel's own limit on the segments in one frame.
const ANY_SEGMENTS: u32 = 65_535;

pub struct Shaper<'a> {
    pub fabric: &'a Fabric,
    pub relay: &'a Relay,
    pub interface: SliverId,
}

impl Shaper<'_> {
    /// Joins the port to `bridge` with this shaping, from whatever state it is in.
    pub fn join(&self, outbound: Shaping, inbound: Shaping, bridge: u32) -> io::Result<()> {
        let (id, port) = (self.interface, self.index(Part::Port)?);
        if [outbound, inbound] == [Shaping::default(); 2] {
            self.fabric.run(attach(&Part::Port.of(id), bridge))?;
            self.fabric.run([tc::unpatch(port)])?;
            return self.remove(&[Part::Outer, Part::Meter]);
        }
        let (outer, inner) = self.fabric.pair(&Part::Outer.of(id), &Part::Inner.of(id))?;
        let off_bridge = named(RTM_NEWLINK, 0, &Part::Port.of(id), None).u32(libc::IFLA_MASTER, 0);
        self.fabric.run([off_bridge])?;
        self.inbound(inbound, outer, inner, port)?;
        self.outbound(outbound, port, inner)?;
        self.fabric.run(attach(&Part::Outer.of(id), bridge))
    }

    fn inbound(&self, shaping: Shaping, outer: u32, inner: u32, port: u32) -> io::Result<()> {
        self.fabric.run(meter(outer, shaping))?;
        if let Some(line) = line(shaping, port) {
            self.fabric.run([tc::unpatch(inner)])?;
            return self.relay.set(inner, Some(line));
        }
        self.relay.set(inner, None)?;
        self.fabric.run(tc::patch(inner, port))
    }

    fn outbound(&self, shaping: Shaping, port: u32, inner: u32) -> io::Result<()> {
        let Some(line) = line(shaping, inner) else {
            self.fabric.run(meter(inner, shaping))?;
            self.fabric.run(tc::patch(port, inner))?;
            return self.remove(&[Part::Meter]);
        };
        let [near, far] = [Part::Meter, Part::Metered].map(|part| part.of(self.interface));
        let (near, far) = self.fabric.pair(&near, &far)?;
        self.fabric.run(meter(near, shaping))?;
        self.relay.set(far, Some(line))?;
        self.fabric.run(tc::patch(port, near))?;
        self.fabric.run(meter(inner, Shaping::default()))
    }

    fn index(&self, part: Part) -> io::Result<u32> {
        let device = self.fabric.device(&part.of(self.interface))?;
        Ok(device.ok_or(Errno::NODEV)?.index)
    }

    fn remove(&self, parts: &[Part]) -> io::Result<()> {
        let names = parts.iter().map(|part| part.of(self.interface));
        self.fabric.delete_named(names)
    }
}

fn meter(device: u32, shaping: Shaping) -> [Request; 2] {
    let segments = if is_relayed(shaping) { 1 } else { ANY_SEGMENTS };
    let change = Request::new(RTM_NEWLINK, 0, &device_header(device, None));
    [
        change.u32(libc::IFLA_GSO_MAX_SEGS, segments),
        tc::limit(device, shaping),
    ]
}

fn line(shaping: Shaping, to: u32) -> Option<Line> {
    is_relayed(shaping).then_some(Line {
        to,
        latency_us: shaping.latency_us,
        loss: shaping.loss,
    })
}

fn is_relayed(shaping: Shaping) -> bool {
    shaping.latency_us > 0 || shaping.loss > 0.0
}
