//! A driver whose nodes exist only in memory. A test can make any call slow, fail or panic.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::future::pending;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tessera_guest::protocol::{Reply, Request};
use tessera_guest::wire::{Wire, frame};
use tessera_model::cluster::{Cluster, Health, Member};
use tessera_model::disk::DiskPlan;
use tessera_model::ids::{NodeRef, SliceId, SliverId, SnapshotId};
use tessera_model::plan::{LinkPlan, NodePlan, Run};
use tessera_model::status::Notice;
use tessera_node::{NodeConnector, NodeStream};
use tessera_runtime::{
    DiskDriver, DriverError, LinkDriver, NodeDriver, SiteDriver, SliceInventory,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::SLICE;

type Result<T = ()> = std::result::Result<T, DriverError>;

/// A call that the reconciler made, or something that a call caused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    Inventory,
    ApplyLink(SliverId),
    ApplyNode(SliverId),
    Halt(SliverId),
    Freeze(SliverId),
    RemoveLink(SliverId),
    RemoveNode(SliverId),
    RemoveSlice,
    Connect(SliverId),
    Booted(SliverId),
    /// The node's agent was asked for its callbacks, which include logins from its neighbours.
    Subscribe(SliverId),
    StartServices(SliverId),
}

/// How a call ends.
#[derive(Clone, Copy, Default)]
pub enum End {
    #[default]
    Succeed,
    Fail,
    Panic,
}

#[derive(Clone, Default)]
pub struct FakeDriver(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    nodes: BTreeMap<SliverId, Run>,
    links: BTreeSet<SliverId>,
    log: Vec<(Instant, Op)>,
    script: HashMap<Op, VecDeque<(Duration, End)>>,
    /// The slivers with a call under way, each with the token that `halt` cancels.
    calls: HashMap<SliverId, CancellationToken>,
    /// Nodes that were halted, and have not yet had the `freeze` that must follow.
    halted: HashSet<SliverId>,
    /// Each way in which the reconciler broke the contract of the driver's traits.
    violations: Vec<String>,
}

/// Marks a sliver's call as under way until it is dropped.
struct CallGuard<'a>(&'a FakeDriver, SliverId, CancellationToken);

impl FakeDriver {
    /// Makes the next such call that has no script yet take `seconds`, and then end as given.
    pub fn script(&self, op: Op, seconds: u64, end: End) {
        let step = (Duration::from_secs(seconds), end);
        self.0.lock().script.entry(op).or_default().push_back(step);
    }

    pub fn log(&self) -> Vec<Op> {
        self.0.lock().log.iter().map(|(_, op)| *op).collect()
    }

    pub fn times(&self, op: Op) -> Vec<Instant> {
        let state = self.0.lock();
        let matching = state.log.iter().filter(|(_, logged)| *logged == op);
        matching.map(|(time, _)| *time).collect()
    }

    pub fn count(&self, op: Op) -> usize {
        self.times(op).len()
    }

    pub fn node(&self, node: SliverId) -> Option<Run> {
        self.0.lock().nodes.get(&node).copied()
    }

    pub fn is_empty(&self) -> bool {
        let state = self.0.lock();
        state.nodes.is_empty() && state.links.is_empty()
    }

    pub fn violations(&self) -> Vec<String> {
        self.0.lock().violations.clone()
    }

    fn record(&self, op: Op) {
        self.0.lock().log.push((Instant::now(), op));
    }

    /// Logs a call, and follows its script.
    async fn perform(&self, op: Op) -> Result {
        self.record(op);
        let step = (self.0.lock().script.get_mut(&op)).and_then(VecDeque::pop_front);
        let (delay, end) = step.unwrap_or_default();
        sleep(delay).await;
        match end {
            End::Succeed => Ok(()),
            End::Fail => Err(DriverError::Unsupported("scripted failure".into())),
            End::Panic => panic!("scripted panic"),
        }
    }

    fn begin(&self, sliver: SliverId) -> CallGuard<'_> {
        let (mut state, halt) = (self.0.lock(), CancellationToken::new());
        if state.calls.insert(sliver, halt.clone()).is_some() {
            state.violations.push(format!("calls overlap on {sliver}"));
        }
        CallGuard(self, sliver, halt)
    }

    /// Answers one request as a node's agent would, and keeps the connection open.
    async fn run_agent(self, node: SliverId, mut stream: DuplexStream) -> io::Result<()> {
        let mut body = vec![0; stream.read_u32().await? as usize];
        stream.read_exact(&mut body).await?;
        let (_version, request): (u8, _) = Wire::take(&mut body.as_slice()).unwrap();
        let finished = Reply::Services {
            running: false,
            outcomes: Vec::new(),
        };
        let (performed, reply) = match request {
            Request::Subscribe => (self.perform(Op::Subscribe(node)).await, Reply::Done),
            Request::StartServices { .. } => {
                (self.perform(Op::StartServices(node)).await, finished)
            }
            _ => (Ok(()), finished),
        };
        performed.map_err(io::Error::other)?;
        stream.write_all(&frame(&reply)).await?;
        stream.read_u8().await.map(drop)
    }
}

impl Drop for CallGuard<'_> {
    fn drop(&mut self) {
        self.0.0.lock().calls.remove(&self.1);
    }
}

#[async_trait]
impl SiteDriver for FakeDriver {
    fn notices(&self) -> Vec<Notice> {
        Vec::new()
    }

    async fn monitor(&self) {
        std::future::pending().await
    }

    fn cluster(&self) -> watch::Receiver<Arc<Cluster>> {
        let cluster = Cluster::of_one(Member {
            health: Health::Online,
            memory_mib: 1024,
            cores: 1,
            architecture: "x86_64".into(),
        });
        watch::channel(Arc::new(cluster)).1
    }

    async fn inventory(&self) -> Result<BTreeMap<SliceId, SliceInventory>> {
        self.perform(Op::Inventory).await?;
        if self.is_empty() {
            return Ok(BTreeMap::new());
        }
        let state = self.0.lock();
        let (nodes, links) = (state.nodes.keys().copied().collect(), state.links.clone());
        Ok([(SLICE, SliceInventory { nodes, links })].into())
    }

    async fn remove_slice(&self, _: SliceId) -> Result {
        self.perform(Op::RemoveSlice).await?;
        let mut state = self.0.lock();
        if !state.calls.is_empty() {
            state.violations.push("removed during a call".into());
        }
        state.nodes.clear();
        state.links.clear();
        Ok(())
    }

    async fn dismantle(&self) -> Result {
        Ok(())
    }
}

#[async_trait]
impl NodeDriver for FakeDriver {
    async fn apply_node(&self, plan: &NodePlan) -> Result {
        let id = plan.at.node;
        let call = self.begin(id);
        if self.0.lock().halted.contains(&id) {
            let violation = format!("no freeze followed the halt of {id}");
            self.0.lock().violations.push(violation);
        }
        let work = self.perform(Op::ApplyNode(id));
        let Run::Running { boot } = plan.run else {
            work.await?;
            self.0.lock().nodes.insert(id, plan.run);
            return Ok(());
        };
        let performed = call.2.run_until_cancelled(work).await;
        performed.unwrap_or(Err(DriverError::Halted))?;
        let earlier = self.0.lock().nodes.insert(id, plan.run);
        if earlier != Some(plan.run) && earlier != Some(Run::Frozen { boot }) {
            self.record(Op::Booted(id));
        }
        Ok(())
    }

    async fn halt(&self, at: NodeRef) -> Result {
        self.perform(Op::Halt(at.node)).await?;
        let mut state = self.0.lock();
        state.halted.insert(at.node);
        state.calls.get(&at.node).inspect(|call| call.cancel());
        Ok(())
    }

    async fn freeze(&self, at: NodeRef) -> Result {
        let _call = self.begin(at.node);
        self.perform(Op::Freeze(at.node)).await?;
        self.0.lock().halted.remove(&at.node);
        Ok(())
    }

    async fn remove_node(&self, at: NodeRef) -> Result {
        let _call = self.begin(at.node);
        self.perform(Op::RemoveNode(at.node)).await?;
        self.0.lock().nodes.remove(&at.node);
        Ok(())
    }

    async fn next_exit(&self) -> NodeRef {
        pending().await
    }
}

#[async_trait]
impl LinkDriver for FakeDriver {
    async fn apply_link(&self, link: &LinkPlan) -> Result {
        let _call = self.begin(link.id);
        self.perform(Op::ApplyLink(link.id)).await?;
        self.0.lock().links.insert(link.id);
        Ok(())
    }

    async fn remove_link(&self, _: SliceId, link: SliverId) -> Result {
        let _call = self.begin(link);
        self.perform(Op::RemoveLink(link)).await?;
        self.0.lock().links.remove(&link);
        Ok(())
    }
}

#[async_trait]
impl DiskDriver for FakeDriver {
    async fn apply_disk(&self, _: &DiskPlan) -> Result<Vec<(SnapshotId, DriverError)>> {
        Err(DriverError::Unsupported("a fake node has no disk".into()))
    }

    async fn export_snapshot(&self, _: NodeRef, _: SnapshotId, _: &Path) -> Result {
        Err(DriverError::Unsupported("a fake node has no disk".into()))
    }
}

#[async_trait]
impl NodeConnector for FakeDriver {
    async fn connect(&self, at: NodeRef) -> io::Result<NodeStream> {
        let connected = self.perform(Op::Connect(at.node)).await;
        connected.map_err(io::Error::other)?;
        let (server, agent) = duplex(4096);
        tokio::spawn(self.clone().run_agent(at.node, agent));
        Ok(Box::new(server))
    }
}
