//! Detects nodes that exit by themselves. Each node has a task that waits on its init's pidfd.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;

use parking_lot::Mutex;
use tessera_model::ids::NodeRef;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::process::Process;
use super::sys;

pub struct ExitWatcher {
    watchers: Mutex<HashMap<NodeRef, AbortOnDropHandle<()>>>,
    sender: mpsc::UnboundedSender<NodeRef>,
    ended: tokio::sync::Mutex<mpsc::UnboundedReceiver<NodeRef>>,
}

impl ExitWatcher {
    pub fn new() -> Self {
        let (sender, ended) = mpsc::unbounded_channel();
        Self {
            watchers: Mutex::default(),
            sender,
            ended: ended.into(),
        }
    }

    pub fn watch(&self, node: NodeRef, init: &Process) -> io::Result<()> {
        let pidfd = sys::register_reader(init.as_fd().try_clone_to_owned()?)?;
        let sender = self.sender.clone();
        let watcher = tokio::spawn(async move {
            if pidfd.readable().await.is_ok() {
                sender.send(node).ok();
            }
        });
        self.watchers
            .lock()
            .insert(node, AbortOnDropHandle::new(watcher));
        Ok(())
    }

    /// Stops watching a node. Call this before ending the node on purpose.
    pub fn forget(&self, node: NodeRef) {
        self.watchers.lock().remove(&node);
    }

    pub async fn next(&self) -> NodeRef {
        let mut ended = self.ended.lock().await;
        loop {
            // The channel never closes, as `self` holds a sender.
            if let Some(node) = ended.recv().await
                && self.watchers.lock().contains_key(&node)
            {
                return node;
            }
        }
    }
}
