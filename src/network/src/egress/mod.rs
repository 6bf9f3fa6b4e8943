//! Egress: a NAT in user space, which needs no privilege and changes nothing on the host.
//!
//! Each node has a wire of its own to the NAT, and is known by the device that its frames arrive
//! on. No packet is forwarded. Each flow ends here, in a task of its own, which carries its
//! contents over an ordinary socket of this process if the [`Policy`] allows. So a node can do
//! nothing outside that an unprivileged program could not.

mod datagram;
mod frames;
mod host;
mod tcp;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tessera_model::egress::{Policy, RESOLVERS};
use tessera_model::ids::NodeRef;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;
use tracing::debug;

use self::frames::{Flow, Protocol, WayBack};
pub use self::frames::{MAC, MTU};
use super::packet::{BUFFER, Listening, PacketSocket};

/// Each flow takes a descriptor, and up to a quarter of a MiB.
const FLOWS_OF_A_NODE: usize = 256;
const FLOWS: usize = 8192;
/// How many packets may wait for a flow's task.
const BACKLOG: usize = 64;
const DNS: u16 = 53;

/// Descriptors are the process's, however many NATs it has.
static PLACES: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(FLOWS)));

/// Dropping it ends every flow.
pub struct Nat {
    shared: Arc<Shared>,
    _reader: Option<AbortOnDropHandle<()>>,
}

/// The way to nodes' devices. Frames are as a [`PacketSocket`] has them, and may be lost.
pub trait Wire: Send + Sync {
    fn send(&self, device: u32, frame: &[u8]);
}

struct Shared {
    wire: Arc<dyn Wire>,
    policy: Policy,
    /// By the index of the node's device.
    clients: Mutex<HashMap<u32, Client>>,
}

struct Client {
    node: NodeRef,
    flows: HashMap<Flow, Running>,
}

struct Running {
    inbox: mpsc::Sender<Vec<u8>>,
    _task: AbortOnDropHandle<()>,
}

/// The IP packets that a node sends in one flow, after the first.
type Inbox = mpsc::Receiver<Vec<u8>>;

impl Nat {
    /// Takes a packet socket in the namespace of the nodes' devices. These must be on no bridge.
    /// Their other ends have [`MAC`] and [`MTU`], and use neither ARP nor segmentation offload.
    pub fn start(socket: OwnedFd, policy: Policy) -> io::Result<Self> {
        let wire = Arc::new(PacketSocket::for_ipv4_to(socket, MAC)?.listen()?);
        let Self { shared, .. } = Self::over(wire.clone(), policy);
        let reader = tokio::spawn(Arc::clone(&shared).read(wire));
        Ok(Self {
            shared,
            _reader: Some(AbortOnDropHandle::new(reader)),
        })
    }

    /// For devices that are elsewhere. Their frames are to be given to [`Self::take`].
    pub fn over(wire: Arc<dyn Wire>, policy: Policy) -> Self {
        let shared = Shared {
            wire,
            policy,
            clients: Mutex::default(),
        };
        Self {
            shared: Arc::new(shared),
            _reader: None,
        }
    }

    pub fn take(&self, device: u32, frame: &[u8]) {
        self.shared.dispatch(device, frame);
    }

    /// Serves a node on this device and no other.
    pub fn attach(&self, node: NodeRef, device: u32) {
        let mut clients = self.shared.clients.lock();
        clients.retain(|index, client| client.node != node || *index == device);
        // A fabric that is made again uses its indexes again.
        clients.retain(|index, client| client.node == node || *index != device);
        let flows = HashMap::new();
        clients.entry(device).or_insert(Client { node, flows });
    }

    /// Ends a node's flows, and takes no more from it.
    pub fn detach(&self, node: NodeRef) {
        let mut clients = self.shared.clients.lock();
        clients.retain(|_, client| client.node != node);
    }
}

impl Wire for Listening {
    fn send(&self, device: u32, frame: &[u8]) {
        self.socket().send(device, frame).ok();
    }
}

impl Shared {
    async fn read(self: Arc<Self>, wire: Arc<Listening>) {
        let mut buffer = Box::new([0; BUFFER]);
        loop {
            let dispatched = wire.when_readable(|socket| {
                let frame = socket.receive(&mut buffer)?;
                self.dispatch(frame.device, frame.bytes);
                Ok(())
            });
            if let Err(error) = dispatched.await {
                debug!(%error, "egress could not read a frame");
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn dispatch(&self, device: u32, frame: &[u8]) {
        let Some((flow, packet)) = frames::parse(frame) else {
            return;
        };
        let mut clients = self.clients.lock();
        let Some(Client { node, flows }) = clients.get_mut(&device) else {
            return;
        };
        if let Some(running) = flows.get(&flow).filter(|it| !it.inbox.is_closed()) {
            return drop(running.inbox.try_send(packet.to_vec()));
        }
        let back = WayBack::new(Arc::clone(&self.wire), device, flow);
        if flow.protocol == Protocol::Tcp && !frames::is_syn(packet) {
            return back.reset(packet);
        }
        flows.retain(|_, running| !running.inbox.is_closed());
        let place = Arc::clone(&PLACES).try_acquire_owned().ok();
        // A node with too many flows loses the packet, and sends it again as TCP and DNS do.
        let Some(place) = place.filter(|_| flows.len() < FLOWS_OF_A_NODE) else {
            return;
        };
        let Some(to) = self.destination(*node, flow) else {
            return back.refuse(packet, &io::ErrorKind::PermissionDenied.into());
        };
        let (inbox, packets) = mpsc::channel(BACKLOG);
        let task = tokio::spawn(carry(back, to, packet.to_vec(), packets, place));
        let _task = AbortOnDropHandle::new(task);
        flows.insert(flow, Running { inbox, _task });
    }

    /// Where a flow really goes, if it may.
    fn destination(&self, node: NodeRef, flow: Flow) -> Option<SocketAddr> {
        let resolver = RESOLVERS.iter().position(|it| it == flow.to.ip());
        if let Some(rank) = resolver.filter(|_| flow.to.port() == DNS) {
            return Some((host::resolver(rank), DNS).into());
        }
        let verdict = self.policy.judge(*flow.to.ip(), host::has_address);
        debug!(slice = %node.slice, node = %node.node, to = %flow.to, ?verdict, "egress");
        verdict.ok().map(|()| flow.to.into())
    }
}

async fn carry(
    back: WayBack,
    to: SocketAddr,
    first: Vec<u8>,
    packets: Inbox,
    _place: OwnedSemaphorePermit,
) {
    let carried = match back.flow.protocol {
        Protocol::Tcp => tcp::carry(&back, to, &first, packets).await,
        Protocol::Udp | Protocol::Ping => datagram::carry(&back, to, &first, packets).await,
    };
    if let Err(error) = carried {
        back.refuse(&first, &error);
    }
}
