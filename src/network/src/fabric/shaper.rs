//! Shapes an interface, on the path between its port and its bridge.
//!
//! A port with nothing to shape is on the bridge itself. Any other reaches it through extra
//! devices, which can be added, changed and removed while the node's own interface stays as it is:
//!
//! ```text
//! from the node   port ---> [limiter ==> peer  ~~~>] inner ==> outer, on the bridge
//! to the node     port <--- or <~~~ ---------------- inner <== outer
//!
//! ---> redirected in the kernel   ~~~> through the relay      ==> a veth pair
//! ```
//!
//! The first veth in each direction has the rate limit, and splits offloaded frames into segments
//! if the relay is next. So the relay sees only what fits the link, and loses one segment at a
//! time.

use std::io;

use libc::RTM_NEWLINK;
use rustix::io::Errno;
use tessera_model::ids::SliverId;
use tessera_model::topology::Shaping;

use super::netlink::{Request, device_header};
use super::relay_client::RelayClient;
use super::{Fabric, PortDevice, attach, link_request, tc};
use crate::relay::DelayLine;

/// The kernel's own limit on the segments in one frame.
const ANY_SEGMENTS: u32 = 65_535;

pub struct Shaper<'a> {
    pub fabric: &'a Fabric,
    pub relay: &'a RelayClient,
    pub interface: SliverId,
}

impl Shaper<'_> {
    /// Joins the port to `bridge` with this shaping, from whatever state it is in. Returns the names
    /// of the devices that it no longer uses, which the caller must delete if they exist.
    pub fn join(
        &self,
        outbound: Shaping,
        inbound: Shaping,
        bridge: u32,
    ) -> io::Result<Vec<String>> {
        let (id, port) = (self.interface, self.index(PortDevice::Port)?);
        if [outbound, inbound] == [Shaping::default(); 2] {
            self.fabric.run(attach(&PortDevice::Port.of(id), bridge))?;
            self.fabric.run([tc::remove_redirect(port)])?;
            return Ok(vec![PortDevice::Outer.of(id), PortDevice::Limiter.of(id)]);
        }
        let (outer, inner) = self
            .fabric
            .pair(&PortDevice::Outer.of(id), &PortDevice::Inner.of(id))?;
        let off_bridge =
            link_request(RTM_NEWLINK, 0, &PortDevice::Port.of(id), None).u32(libc::IFLA_MASTER, 0);
        self.fabric.run([off_bridge])?;
        self.inbound(inbound, outer, inner, port)?;
        self.outbound(outbound, port, inner)?;
        self.fabric.run(attach(&PortDevice::Outer.of(id), bridge))?;
        let limiter = (!needs_relay(outbound)).then(|| PortDevice::Limiter.of(id));
        Ok(Vec::from_iter(limiter))
    }

    fn inbound(&self, shaping: Shaping, outer: u32, inner: u32, port: u32) -> io::Result<()> {
        self.fabric.run(rate_limit(outer, shaping))?;
        if let Some(line) = line(shaping, port) {
            self.fabric.run([tc::remove_redirect(inner)])?;
            return self.relay.set(inner, Some(line));
        }
        self.relay.set(inner, None)?;
        self.fabric.run(tc::redirect(inner, port))
    }

    fn outbound(&self, shaping: Shaping, port: u32, inner: u32) -> io::Result<()> {
        let Some(line) = line(shaping, inner) else {
            self.fabric.run(rate_limit(inner, shaping))?;
            return self.fabric.run(tc::redirect(port, inner));
        };
        let [near, far] =
            [PortDevice::Limiter, PortDevice::LimiterPeer].map(|part| part.of(self.interface));
        let (near, far) = self.fabric.pair(&near, &far)?;
        self.fabric.run(rate_limit(near, shaping))?;
        self.relay.set(far, Some(line))?;
        self.fabric.run(tc::redirect(port, near))?;
        self.fabric.run(rate_limit(inner, Shaping::default()))
    }

    fn index(&self, part: PortDevice) -> io::Result<u32> {
        let device = self.fabric.device(&part.of(self.interface))?;
        Ok(device.ok_or(Errno::NODEV)?.index)
    }
}

fn rate_limit(device: u32, shaping: Shaping) -> [Request; 2] {
    let segments = if needs_relay(shaping) {
        1
    } else {
        ANY_SEGMENTS
    };
    let change = Request::new(RTM_NEWLINK, 0, &device_header(device, None));
    [
        change.u32(libc::IFLA_GSO_MAX_SEGS, segments),
        tc::limit(device, shaping),
    ]
}

fn line(shaping: Shaping, to: u32) -> Option<DelayLine> {
    needs_relay(shaping).then_some(DelayLine {
        to,
        latency_us: shaping.latency_us,
        loss: shaping.loss,
    })
}

fn needs_relay(shaping: Shaping) -> bool {
    shaping.latency_us > 0 || shaping.loss > 0.0
}
