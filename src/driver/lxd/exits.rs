//! Noticing that a node has ended by itself, or that someone else has stopped or restarted it.
//!
//! Events come late and out of order, so one about a watched node is only a reason to look. So is
//! the closing of the node's door, which stands in for an event that was lost.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::door::Door;
use super::instance::{self, Instance, Power};
use super::project::Project;
use crate::model::ids::NodeRef;

const LOOKS_AT_ONCE: usize = 16;
const ENDINGS: [&str; 4] = [
    "instance-deleted",
    "instance-restarted",
    "instance-shutdown",
    "instance-stopped",
];

pub struct Exits {
    project: Arc<Project>,
    watched: Mutex<HashMap<NodeRef, Watch>>,
    looks: Arc<Semaphore>,
    report: mpsc::UnboundedSender<NodeRef>,
    ended: tokio::sync::Mutex<mpsc::UnboundedReceiver<NodeRef>>,
}

struct Watch {
    doubt: Arc<Notify>,
    _task: AbortOnDropHandle<()>,
}

struct Watcher {
    project: Arc<Project>,
    looks: Arc<Semaphore>,
    name: String,
    member: String,
    /// The door that was last seen open. `None` once it has closed, or for a frozen node.
    door: Option<Arc<Door>>,
    boot: Option<u64>,
}

impl Exits {
    pub fn new(project: Arc<Project>) -> Self {
        let (report, ended) = mpsc::unbounded_channel();
        Self {
            project,
            watched: Mutex::default(),
            looks: Arc::new(Semaphore::new(LOOKS_AT_ONCE)),
            report,
            ended: ended.into(),
        }
    }

    /// `door` leads to the boot that was set up. A frozen node needs none.
    pub fn watch(&self, at: NodeRef, member: &str, door: Option<Arc<Door>>) {
        let watcher = Watcher {
            project: Arc::clone(&self.project),
            looks: Arc::clone(&self.looks),
            name: instance::name(at),
            member: member.to_owned(),
            boot: door.as_ref().map(|door| door.boot),
            door,
        };
        let doubt = Arc::new(Notify::new());
        let (doubts, report) = (Arc::clone(&doubt), self.report.clone());
        let _task = AbortOnDropHandle::new(tokio::spawn(async move {
            watcher.until_ended(&doubts).await;
            report.send(at).ok();
        }));
        self.watched.lock().insert(at, Watch { doubt, _task });
    }

    /// Call before ending a node on purpose.
    pub fn forget(&self, at: NodeRef) {
        self.watched.lock().remove(&at);
    }

    /// Has a running node seen to again, as if it had ended.
    pub fn report(&self, at: NodeRef) {
        if self.watched.lock().remove(&at).is_some() {
            self.report.send(at).ok();
        }
    }

    pub fn hear(&self, instance: &str, action: &str) {
        let at = instance::node_named(instance).filter(|_| ENDINGS.contains(&action));
        if let Some(at) = at
            && let Some(watch) = self.watched.lock().get(&at)
        {
            watch.doubt.notify_one();
        }
    }

    /// Looks at every node that may have ended unheard. One whose door is open has not.
    pub fn take_stock(&self) {
        for (at, watch) in self.watched.lock().iter() {
            if !self.project.doors.is_open(&instance::name(*at)) {
                watch.doubt.notify_one();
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
    async fn until_ended(mut self, doubts: &Notify) {
        loop {
            match self.door.take() {
                Some(door) => tokio::select! {
                    () = doubts.notified() => {}
                    () = door.closed() => {}
                },
                None => doubts.notified().await,
            }
            if self.has_ended().await {
                return;
            }
        }
    }

    /// What cannot be seen has not ended: a member's or the engine's return is looked into anew.
    async fn has_ended(&mut self) -> bool {
        let _turn = self.looks.acquire().await;
        let instance = Instance::new(&self.project, self.name.clone());
        match self.project.needing(&self.member, instance.find()).await {
            Ok(None) => true,
            Ok(Some(found)) if found.power() == Power::Stopped => true,
            Ok(Some(found)) if found.power() == Power::Running => {
                self.door = self.project.doors.open(&self.name).await.ok();
                (self.door.as_ref()).is_some_and(|door| Some(door.boot) != self.boot)
            }
            Ok(Some(_)) | Err(_) => false,
        }
    }
}
