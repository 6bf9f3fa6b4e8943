//! Detects that a node has ended by itself, or that someone else has stopped or restarted it.
//!
//! Events come late and out of order, so an event about a watched node only triggers a check. So
//! does the closing of the node's exec, which covers for a lost event.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tessera_model::ids::NodeRef;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::exec_mux::ExecMux;
use super::instance::{self, Instance, Power};
use super::project::Project;

const MAX_CONCURRENT_CHECKS: usize = 16;
const RECHECK_DELAY: Duration = Duration::from_secs(2);
const EXIT_EVENTS: [&str; 4] = [
    "instance-deleted",
    "instance-restarted",
    "instance-shutdown",
    "instance-stopped",
];

pub struct ExitWatcher {
    project: Arc<Project>,
    watched: Mutex<HashMap<NodeRef, Watch>>,
    check_slots: Arc<Semaphore>,
    report: mpsc::UnboundedSender<NodeRef>,
    ended: tokio::sync::Mutex<mpsc::UnboundedReceiver<NodeRef>>,
}

struct Watch {
    recheck: Arc<Notify>,
    _task: AbortOnDropHandle<()>,
}

struct Watcher {
    project: Arc<Project>,
    check_slots: Arc<Semaphore>,
    name: String,
    member: String,
    /// The exec that was last seen open. `None` once it has closed, or for a frozen node.
    mux: Option<Arc<ExecMux>>,
    boot: Option<u64>,
}

/// The result of checking a node.
enum Observation {
    Ended,
    /// An instance is also stopped during a restart, which a second start would break, so this is
    /// checked twice.
    Stopped,
    /// The node still runs, or its member or the engine is offline. It is checked again when they
    /// return.
    NothingToDo,
    /// The check must be repeated, as when a member reboots too quickly to be seen offline.
    Unclear,
}

impl ExitWatcher {
    pub fn new(project: Arc<Project>) -> Self {
        let (report, ended) = mpsc::unbounded_channel();
        Self {
            project,
            watched: Mutex::default(),
            check_slots: Arc::new(Semaphore::new(MAX_CONCURRENT_CHECKS)),
            report,
            ended: ended.into(),
        }
    }

    /// Starts watching a node. `mux` belongs to the boot that was configured. A frozen node needs
    /// none.
    pub fn watch(&self, at: NodeRef, member: &str, mux: Option<Arc<ExecMux>>) {
        let watcher = Watcher {
            project: Arc::clone(&self.project),
            check_slots: Arc::clone(&self.check_slots),
            name: instance::name(at),
            member: member.to_owned(),
            boot: mux.as_ref().map(|mux| mux.boot),
            mux,
        };
        let recheck = Arc::new(Notify::new());
        let (rechecks, report) = (Arc::clone(&recheck), self.report.clone());
        let _task = AbortOnDropHandle::new(tokio::spawn(async move {
            watcher.until_ended(&rechecks).await;
            report.send(at).ok();
        }));
        self.watched.lock().insert(at, Watch { recheck, _task });
    }

    /// Stops watching a node. Call this before ending the node on purpose.
    pub fn forget(&self, at: NodeRef) {
        self.watched.lock().remove(&at);
    }

    /// Reports a running node as ended, so that the reconciler applies its plan again.
    pub fn report(&self, at: NodeRef) {
        if self.watched.lock().remove(&at).is_some() {
            self.report.send(at).ok();
        }
    }

    pub fn on_event(&self, instance: &str, action: &str) {
        let at = instance::node_named(instance).filter(|_| EXIT_EVENTS.contains(&action));
        if let Some(at) = at
            && let Some(watch) = self.watched.lock().get(&at)
        {
            watch.recheck.notify_one();
        }
    }

    /// Checks every node whose exit event may have been missed. A node whose exec is open still
    /// runs.
    pub fn recheck_all(&self) {
        for (at, watch) in self.watched.lock().iter() {
            if !self.project.muxes.is_open(&instance::name(*at)) {
                watch.recheck.notify_one();
            }
        }
    }

    pub async fn next(&self) -> NodeRef {
        match self.ended.lock().await.recv().await {
            Some(at) => at,
            None => std::future::pending().await,
        }
    }
}

impl Watcher {
    async fn until_ended(mut self, rechecks: &Notify) {
        loop {
            match self.mux.take() {
                Some(mux) => tokio::select! {
                    () = rechecks.notified() => {}
                    () = mux.closed() => {}
                },
                None => rechecks.notified().await,
            }
            let mut was_stopped = false;
            loop {
                match self.observe().await {
                    Observation::Stopped if !was_stopped => was_stopped = true,
                    Observation::Stopped | Observation::Ended => return,
                    Observation::NothingToDo => break,
                    Observation::Unclear => {}
                }
                sleep(RECHECK_DELAY).await;
            }
        }
    }

    async fn observe(&mut self) -> Observation {
        let _slot = self.check_slots.acquire().await;
        let instance = Instance::new(&self.project, self.name.clone());
        let power = match self
            .project
            .while_online(&self.member, instance.find())
            .await
        {
            Ok(Some(found)) => found.power(),
            Ok(None) => return Observation::Ended,
            Err(error) if error.is_unreachable() => return Observation::NothingToDo,
            Err(_) => return Observation::Unclear,
        };
        match power {
            Power::Stopped => Observation::Stopped,
            Power::Frozen => Observation::NothingToDo,
            Power::Transitioning => Observation::Unclear,
            Power::Running => {
                self.mux = self.project.muxes.open(&self.name).await.ok();
                match &self.mux {
                    Some(mux) if Some(mux.boot) == self.boot => Observation::NothingToDo,
                    Some(_) => Observation::Ended,
                    None => Observation::Unclear,
                }
            }
        }
    }
}
