//! Egress: a NAT in user space, which needs no privilege and changes nothing on the host.
//!
//! Each node has a veth pair of its own to the NAT, and is known by the device that its frames
//! arrive on. No packet is forwarded. Each flow is terminated here by a task, which proxies its
//! payload through an ordinary socket of this process if the [`Policy`] allows. So a node can do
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

use self::frames::{Flow, Protocol, ReturnPath};
pub use self::frames::{MAC, MTU};
use super::packet::{AsyncPacketSocket, FRAME_BUFFER, PacketSocket};

/// Each flow takes a descriptor, and up to a quarter of a MiB.
const MAX_FLOWS_PER_NODE: usize = 256;
const MAX_FLOWS: usize = 8192;
/// How many packets may wait for a flow's task.
const BACKLOG: usize = 64;
const DNS: u16 = 53;

/// Limits the flows of all NATs together, because they share the process's file descriptors.
static FLOW_SLOTS: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(MAX_FLOWS)));

/// A NAT for any number of nodes. Dropping it ends every flow.
pub struct Nat {
    shared: Arc<Shared>,
    _reader: Option<AbortOnDropHandle<()>>,
}

/// Sends frames to nodes' devices. A frame has a [`PacketSocket`]'s format, and may be dropped.
pub trait FrameSink: Send + Sync {
    fn send(&self, device: u32, frame: &[u8]);
}

struct Shared {
    sink: Arc<dyn FrameSink>,
    policy: Policy,
    /// The nodes, by the index of each one's device.
    clients: Mutex<HashMap<u32, Client>>,
}

struct Client {
    node: NodeRef,
    flows: HashMap<Flow, FlowTask>,
}

struct FlowTask {
    inbox: mpsc::Sender<Vec<u8>>,
    _task: AbortOnDropHandle<()>,
}

/// The IP packets that a node sends in one flow, after the first.
type Inbox = mpsc::Receiver<Vec<u8>>;

impl Nat {
    /// Takes a packet socket in the namespace of the nodes' devices. These must be on no bridge.
    /// Their other ends have [`MAC`] and [`MTU`], and use neither ARP nor segmentation offload.
    pub fn start(socket: OwnedFd, policy: Policy) -> io::Result<Self> {
        let sink = Arc::new(PacketSocket::for_ipv4_to(socket, MAC)?.listen()?);
        let Self { shared, .. } = Self::with_sink(sink.clone(), policy);
        let reader = tokio::spawn(Arc::clone(&shared).read(sink));
        Ok(Self {
            shared,
            _reader: Some(AbortOnDropHandle::new(reader)),
        })
    }

    /// Makes a NAT for devices on another machine. The caller passes their frames to
    /// [`Self::receive`].
    pub fn with_sink(sink: Arc<dyn FrameSink>, policy: Policy) -> Self {
        let shared = Shared {
            sink,
            policy,
            clients: Mutex::default(),
        };
        Self {
            shared: Arc::new(shared),
            _reader: None,
        }
    }

    pub fn receive(&self, device: u32, frame: &[u8]) {
        self.shared.dispatch(device, frame);
    }

    /// Serves a node on this device and no other.
    pub fn attach(&self, node: NodeRef, device: u32) {
        let mut clients = self.shared.clients.lock();
        clients.retain(|index, client| client.node != node || *index == device);
        // A new fabric reuses device indexes, so this one may have been another node's.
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

impl FrameSink for AsyncPacketSocket {
    fn send(&self, device: u32, frame: &[u8]) {
        self.socket().send(device, frame).ok();
    }
}

impl Shared {
    async fn read(self: Arc<Self>, sink: Arc<AsyncPacketSocket>) {
        let mut buffer = Box::new([0; FRAME_BUFFER]);
        loop {
            let dispatched = sink.when_readable(|socket| {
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
        let return_path = ReturnPath::new(Arc::clone(&self.sink), device, flow);
        if flow.protocol == Protocol::Tcp && !frames::is_syn(packet) {
            return return_path.reset(packet);
        }
        flows.retain(|_, running| !running.inbox.is_closed());
        let slot = Arc::clone(&FLOW_SLOTS).try_acquire_owned().ok();
        // A node with too many flows loses the packet, and sends it again as TCP and DNS do.
        let Some(slot) = slot.filter(|_| flows.len() < MAX_FLOWS_PER_NODE) else {
            return;
        };
        let Some(to) = self.destination(*node, flow) else {
            return return_path.refuse(packet, &io::ErrorKind::PermissionDenied.into());
        };
        let (inbox, packets) = mpsc::channel(BACKLOG);
        let task = tokio::spawn(proxy(return_path, to, packet.to_vec(), packets, slot));
        let _task = AbortOnDropHandle::new(task);
        flows.insert(flow, FlowTask { inbox, _task });
    }

    /// Returns the address to connect a flow to, or `None` if the policy forbids it.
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

async fn proxy(
    return_path: ReturnPath,
    to: SocketAddr,
    first: Vec<u8>,
    packets: Inbox,
    _slot: OwnedSemaphorePermit,
) {
    let proxied = match return_path.flow.protocol {
        Protocol::Tcp => tcp::proxy(&return_path, to, &first, packets).await,
        Protocol::Udp | Protocol::Ping => datagram::proxy(&return_path, to, &first, packets).await,
    };
    if let Err(error) = proxied {
        return_path.refuse(&first, &error);
    }
}
