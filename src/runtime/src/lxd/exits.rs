//! Noticing that a node has ended by itself, or that someone else has stopped or restarted it.
//!
//! Events come late and out of order, so one about a watched node is only a reason to look. So is
//! the closing of the node's door, which stands in for an event that was lost.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tessera_model::ids::NodeRef;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::door::Door;
use super::instance::{self, Instance, Power};
use super::project::Project;

const LOOKS_AT_ONCE: usize = 16;
const LOOK_AGAIN: Duration = Duration::from_secs(2);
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

/// What a look at a node has shown.
enum Sight {
    Ended,
    /// So it also is in the middle of a restart, which LXD lets a second start wreck.
    Stopped,
    /// It goes on, or its member or the engine is known to be away, whose return is looked into anew.
    NothingToDo,
    /// As when a member reboots too quickly to be missed.
    Unclear,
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
            let mut was_stopped = false;
            loop {
                match self.look().await {
                    Sight::Stopped if !was_stopped => was_stopped = true,
                    Sight::Stopped | Sight::Ended => return,
                    Sight::NothingToDo => break,
                    Sight::Unclear => {}
                }
                sleep(LOOK_AGAIN).await;
            }
        }
    }

    async fn look(&mut self) -> Sight {
        let _turn = self.looks.acquire().await;
        let instance = Instance::new(&self.project, self.name.clone());
        let power = match self.project.needing(&self.member, instance.find()).await {
            Ok(Some(found)) => found.power(),
            Ok(None) => return Sight::Ended,
            Err(error) if error.is_absence() => return Sight::NothingToDo,
            Err(_) => return Sight::Unclear,
        };
        match power {
            Power::Stopped => Sight::Stopped,
            Power::Frozen => Sight::NothingToDo,
            Power::Unsettled => Sight::Unclear,
            Power::Running => {
                self.door = self.project.doors.open(&self.name).await.ok();
                match &self.door {
                    Some(door) if Some(door.boot) == self.boot => Sight::NothingToDo,
                    Some(_) => Sight::Ended,
                    None => Sight::Unclear,
                }
            }
        }
    }
}
