//! A running reconciler, with one slice whose record a test can edit.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tessera_aggregate::StatusCache;
use tessera_model::cluster::LOCAL_MEMBER;
use tessera_model::disk::Snapshot;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::slice::{Action, Selection, Shutdown, Slice};
use tessera_model::sliver::Sliver;
use tessera_model::status::{Report, Status};
use tessera_model::time::Timestamp;
use tessera_model::topology::{Requirements, Shaping};
use tessera_model::urn::Urn;
use tessera_node::NodeStream;
use tessera_runtime::{DiskDriver, Driver};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::fake_driver::FakeDriver;
use super::{A, B, C, LINK, SLICE};
use crate::facts::ManifestCache;
use crate::reconciler::Reconciler;
use crate::reconciler::traits::{BoxError, LoginGateway, Records};

pub struct Rig {
    pub driver: FakeDriver,
    pub records: Arc<FakeRecords>,
    pub gateway: Arc<FakeGateway>,
    reconciler: AbortOnDropHandle<()>,
}

#[derive(Default)]
pub struct FakeRecords {
    slice: Mutex<Option<Arc<Slice>>>,
    status_cache: StatusCache,
    /// How many of the next passes panic.
    panics: AtomicU32,
    passes: AtomicU32,
}

/// The nodes whose ports are open.
#[derive(Default)]
pub struct FakeGateway(Mutex<BTreeSet<SliverId>>);

impl Rig {
    /// The slice has the nodes `A`, `B` and `C`, each with a start-up service. `LINK` joins `A` and
    /// `B`. Nothing is started yet.
    pub async fn new() -> Self {
        let urn = Urn::new("lab.example", "slice", "lab").unwrap();
        let owner = urn.sibling("user", "alice");
        let mut slice = Slice::new(SLICE, urn, owner, Timestamp::default());
        slice.slivers = vec![node(A, true), node(B, true), node(C, false), link()];
        let records = Arc::new(FakeRecords::default());
        *records.slice.lock() = Some(Arc::new(slice));
        Self::start(FakeDriver::default(), records).await
    }

    /// A rig whose slice is started and ready.
    pub async fn running() -> Self {
        let rig = Self::new().await;
        rig.order(Action::Start, &[A, B, C]);
        rig.run_for(1).await;
        assert_eq!(rig.statuses(), [Status::Ready; 3]);
        rig
    }

    /// Replaces the reconciler and its status cache, as a restart of the server does.
    pub async fn restart_server(self) -> Self {
        let records = Arc::new(FakeRecords::default());
        records.slice.lock().clone_from(&self.records.slice.lock());
        drop(self.reconciler);
        Self::start(self.driver, records).await
    }

    /// Lets paused time pass, and checks that the reconciler has kept the driver's contract.
    pub async fn run_for(&self, seconds: u64) {
        sleep(Duration::from_secs(seconds)).await;
        assert_eq!(self.driver.violations(), [""; 0]);
        assert!(!self.reconciler.is_finished());
    }

    pub fn order(&self, action: Action, slivers: &[SliverId]) {
        let selection = Selection::Only(slivers.iter().copied().collect());
        self.edit(|slice| slice.apply_action(action, &selection));
    }

    pub fn set_shut_down(&self, is_shut_down: bool) {
        self.edit(|slice| {
            slice.shutdown = is_shut_down.then(|| Shutdown {
                at: Timestamp::default(),
                by: slice.owner.clone(),
                imposed: false,
            });
            for sliver in &mut slice.slivers {
                sliver.held_mut().unwrap().power_revision = slice.revision + 1;
            }
        });
    }

    pub fn edit(&self, change: impl FnOnce(&mut Slice)) {
        let mut record = self.records.slice.lock();
        let slice = Arc::make_mut(record.as_mut().unwrap());
        change(slice);
        slice.revision += 1;
        self.records.status_cache.enqueue(SLICE);
    }

    pub fn delete_slice(&self) {
        *self.records.slice.lock() = None;
        self.records.status_cache.enqueue(SLICE);
    }

    /// The statuses of `A`, `B` and `C`, as the APIs would report them.
    pub fn statuses(&self) -> [Status; 3] {
        let (slice, report) = (self.records.slice.lock().clone().unwrap(), self.report());
        let sliver = |id| slice.slivers.iter().find(|it| it.id == id).unwrap();
        [A, B, C].map(|id| report.status(sliver(id)))
    }

    pub fn report(&self) -> Report {
        self.records.status_cache.with_report(SLICE, Report::clone)
    }

    /// Whether a call that waits for the latest change would have its answer.
    pub fn is_settled(&self) -> bool {
        self.report().applied_revision == self.records.slice.lock().as_ref().unwrap().revision
    }

    /// Whether the machines, the gateway and the status cache all have nothing of the slice.
    pub fn is_clean(&self) -> bool {
        self.driver.is_empty()
            && self.gateway.open_nodes().is_empty()
            && self.records.status_cache.slices().is_empty()
    }

    async fn start(driver: FakeDriver, records: Arc<FakeRecords>) -> Self {
        let (backend, gateway) = (Arc::new(driver.clone()), Arc::new(FakeGateway::default()));
        let reconciler = Reconciler::with_parts(
            records.clone(),
            Driver::new(Arc::clone(&backend)),
            backend,
            gateway.clone(),
        );
        let reconciler = AbortOnDropHandle::new(tokio::spawn(reconciler.await.unwrap().run()));
        Self {
            driver,
            records,
            gateway,
            reconciler,
        }
    }
}

impl FakeRecords {
    /// Makes the slice's worker panic in each of its next `count` passes.
    pub fn panic_in_passes(&self, count: u32) {
        self.panics.store(count, Ordering::Relaxed);
    }

    pub fn passes(&self) -> u32 {
        self.passes.load(Ordering::Relaxed)
    }
}

#[async_trait]
impl Records for FakeRecords {
    fn status_cache(&self) -> &StatusCache {
        &self.status_cache
    }

    fn now(&self) -> Timestamp {
        Timestamp::default()
    }

    async fn durable_slice(&self, _: SliceId) -> tessera_aggregate::Result<Option<Arc<Slice>>> {
        self.passes.fetch_add(1, Ordering::Relaxed);
        if let Some(left) = self.panics.load(Ordering::Relaxed).checked_sub(1) {
            self.panic_in_passes(left);
            panic!("scripted panic");
        }
        Ok(self.slice.lock().clone())
    }

    fn is_shut_down(&self, _: SliceId) -> bool {
        (self.slice.lock().as_ref()).is_some_and(|slice| slice.shutdown.is_some())
    }

    fn has_egress(&self, slice: &Slice) -> bool {
        slice.egress
    }

    async fn abandon_revert(
        &self,
        _: &Slice,
        _: SliverId,
        _: (u64, u64),
        _: String,
    ) -> Result<(), BoxError> {
        Err("a fake node has no disk".into())
    }

    async fn save_image(
        &self,
        _: &dyn DiskDriver,
        _: &Slice,
        _: NodeRef,
        _: (&Snapshot, &str),
    ) -> Result<(), BoxError> {
        Err("this site has no images".into())
    }

    async fn fact(&self, _: NodeRef, _: &str, _: &ManifestCache) -> Result<String, String> {
        Err("this site has no facts".into())
    }

    async fn onegate(&self, _: NodeRef, _: Vec<String>) -> Result<String, String> {
        Err("this site has no services".into())
    }
}

impl FakeGateway {
    pub fn open_nodes(&self) -> Vec<SliverId> {
        self.0.lock().iter().copied().collect()
    }
}

#[async_trait]
impl LoginGateway for FakeGateway {
    fn open_port(&self, _: u16, at: NodeRef) -> io::Result<()> {
        self.0.lock().insert(at.node);
        Ok(())
    }

    async fn disconnect(&self, at: NodeRef) {
        self.0.lock().remove(&at.node);
    }

    fn accept_login(&self, _: NodeRef, _: NodeStream, _: SocketAddr) {}
}

fn node(id: SliverId, is_on_link: bool) -> Sliver {
    let on_link = |interface: Value| Vec::from_iter(is_on_link.then_some(interface));
    let node = json!({
        "spec": {
            "name": format!("n{id}"),
            "wishes": Requirements::default(),
            "interfaces": on_link(json!({"name": "if0", "address": "unnumbered"})),
            "services": [{"execute": {"shell": "sh", "command": "true"}}],
            "mounts": [],
        },
        "sliver_type": "small",
        "image": "built-in",
        "size": {"memory_mib": 64, "swap_mib": 0, "processes": 64, "disk_mib": 64},
        "component": LOCAL_MEMBER,
        "port": id.0,
        "interfaces": on_link(json!({"id": id.0 + 100, "number": 1})),
        "disks": [],
    });
    stopped_sliver(id, json!({"node": node}))
}

fn link() -> Sliver {
    let shaping = Shaping::default();
    let ends = [A, B].map(|id| {
        json!({"node": format!("n{id}"), "interface": "if0", "outbound": shaping, "inbound": shaping})
    });
    let link = json!({"name": "link", "members": ends, "flood": false});
    stopped_sliver(LINK, json!({"link": link}))
}

/// Slivers are written in their stored form, which never changes.
fn stopped_sliver(id: SliverId, part: Value) -> Sliver {
    let held = json!({"expires": Timestamp::default(), "power": "stopped", "ordered": 0});
    let sliver = json!({"id": id, "terms": {"part": part}, "tenure": {"held": held}});
    serde_json::from_value(sliver).unwrap()
}
