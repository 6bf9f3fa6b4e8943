//! The server's handles on the namespace holder, the spawner, the relay and the fabric.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::Pid;
use serde::{Deserialize, Serialize};
use tessera_guest::network::Applied;
use tessera_guest::protocol::Network;
use tessera_network::capabilities::Capabilities;
use tessera_network::fabric::{Fabric, RELAY_SOCKET, RelayClient};

use super::cgroup::CgroupHandles;
use super::channel::Channel;
use super::helper::{BindMount, BootRequest, Launcher, Role, SpawnerRequest, legacy};
use super::process::{Identity, Process};
use super::worker_pool::WorkerPool;
use super::{priority, record};
use crate::DriverError;
use crate::error::{Context, Result};

/// What the namespace holder of this version provides, all of which a new node needs.
const HOLDER_CAPABILITIES: &[&str] = BASE_HOLDER_CAPABILITIES;
/// What the namespace holder of the first release provides. Its record lists nothing.
const BASE_HOLDER_CAPABILITIES: &[&str] = &["network-namespace", "pid-namespace"];

pub struct HelperProcesses {
    pub fabric: Arc<Fabric>,
    pub relay: Arc<RelayClient>,
    holder: Process,
    holder_capabilities: Capabilities,
    spawner: Arc<Channel>,
}

/// The holder takes no requests, so the server that starts it writes its capabilities here.
#[derive(Serialize, Deserialize)]
struct HolderRecord {
    #[serde(flatten)]
    identity: Identity,
    #[serde(default = "base_holder_capabilities")]
    capabilities: Capabilities,
}

/// A node's first process, which waits until it is released, and exits if it never is.
pub struct PendingInit {
    pub init: Process,
    channel: Channel,
}

impl PendingInit {
    /// Lets the process go on to become the node's init.
    pub fn release(&self) -> Result<()> {
        self.channel.release()
    }

    /// Waits until it has become the node's init.
    pub fn started(self) -> Result<Process> {
        self.channel.await_reply_or_close().map(|_| self.init)
    }
}

impl HelperProcesses {
    pub fn live_holder(folder: &Path) -> Result<Option<Process>> {
        let Some(holder) = find_holder(folder)? else {
            return Ok(None);
        };
        Ok(holder
            .is_alive()
            .doing("look at the keeper")?
            .then_some(holder))
    }

    /// Starts a spawner in the namespaces of a holder, which may be an earlier server's.
    ///
    /// `prepare` must open the pool. It is called while the spawner assembles the image.
    pub fn join(
        holder: Process,
        launcher: &Launcher,
        prepare: impl FnOnce() -> Result<()>,
    ) -> Result<Self> {
        let folder = launcher.folder;
        let spawner = launcher.launch(Role::Spawner, &[holder.as_fd()])?;
        // An earlier server may have left its holder outside the scope. If it cannot be moved, it
        // serves as well from there.
        launcher.cgroups.move_to_scope(holder.pid()).ok();
        prepare()?;
        // This fails if the spawner has already exited, and its reply then gives the reason.
        spawner.release().ok();
        let fabric = Fabric::new(spawner.await_reply()?).doing("open the fabric")?;
        let (fabric, spawner) = (Arc::new(fabric), Arc::new(spawner));
        let starter = Arc::clone(&spawner);
        let start = move |listener: OwnedFd| {
            let sent = send_request(&starter, &SpawnerRequest::StartRelay, [listener.as_fd()]);
            let started = sent.and_then(|channel| channel.await_reply());
            started.map(|[]| ()).map_err(io::Error::other)
        };
        let relay = RelayClient::adopt(folder, Arc::clone(&fabric), Box::new(start));
        let record: Option<HolderRecord> = record::read(&holder_record(folder))?;
        Ok(Self {
            holder_capabilities: record.map_or_else(base_holder_capabilities, |it| it.capabilities),
            relay: relay.doing("take charge of the relay")?,
            fabric,
            holder,
            spawner,
        })
    }

    /// Starts a new namespace holder, with an empty fabric.
    pub fn start_holder(launcher: &Launcher) -> Result<Process> {
        let folder = launcher.folder;
        if let Some(dying) = find_holder(folder)? {
            // The old holder cannot exit until its frozen nodes are thawed, so another thread reaps
            // it.
            std::thread::Builder::new()
                .spawn(move || dying.wait())
                .doing("reap the keeper")?;
        }
        let channel = launcher.launch(Role::Holder, &[])?;
        let [pidfd] = channel.await_reply()?;
        let holder = Process::from_pidfd(pidfd).doing("find the new keeper")?;
        let record = HolderRecord {
            identity: holder.identity().clone(),
            capabilities: Capabilities::new(HOLDER_CAPABILITIES),
        };
        record::write(&holder_record(folder), &record)?;
        channel.release()?;
        if launcher.cgroups.scope_depends_on_login() {
            launcher.launch(Role::SessionKeepalive, &[holder.as_fd()])?;
        }
        Ok(holder)
    }

    /// Ends the namespace holder, and with it the spawner, the fabric and any node.
    pub fn end(folder: &Path) -> Result<()> {
        if let Some(holder) = find_holder(folder)? {
            holder
                .kill()
                .and_then(|()| holder.wait())
                .doing("end the keeper")?;
        }
        Self::forget(folder)
    }

    /// Removes the helpers' records, and leaves the processes as they are.
    pub fn forget(folder: &Path) -> Result<()> {
        record::remove(&folder.join(RELAY_SOCKET))?;
        record::remove(&holder_record(folder))
    }

    pub fn holder(&self) -> &Identity {
        self.holder.identity()
    }

    pub fn is_alive(&self) -> Result<bool> {
        Ok(!self.spawner.is_closed() && self.holder.is_alive().doing("look at the keeper")?)
    }

    pub fn boot(
        &self,
        workers: &WorkerPool,
        request: &BootRequest,
        cgroups: &CgroupHandles,
    ) -> Result<PendingInit> {
        check_holder(&self.holder_capabilities)?;
        let worker = match workers.take_worker(self.holder()) {
            Some(worker) => worker,
            None => self.send_request(&SpawnerRequest::ServeBoots, [])?,
        };
        let handles = cgroups.tasks.iter().chain(&cgroups.unified);
        let sent = send_request(&worker, request, handles.map(AsFd::as_fd));
        let replied = sent.and_then(|channel| Ok((channel.await_reply::<1>()?, channel)));
        // A worker that could not start at all says why on its own channel.
        if replied.is_err() && worker.is_closed() {
            worker.await_reply_or_close()?;
        }
        let ([pidfd], channel) = replied?;
        workers.return_worker(self.holder(), worker);
        let init = Process::from_pidfd(pidfd).doing("find the new node")?;
        priority::restore(Pid::from_raw(init.pid())).doing("give the node its priority")?;
        Ok(PendingInit { init, channel })
    }

    /// See [`legacy`].
    pub fn rewire_legacy(&self, init: &Process, last: Applied, wanted: Network) -> Result<()> {
        let change = legacy::encode_change(last, wanted).doing("describe the node's network")?;
        let channel = self.send_request(
            &SpawnerRequest::RewireLegacy,
            [init.as_fd(), change.as_fd()],
        )?;
        channel.await_reply().map(|[]| ())
    }

    /// A packet socket of the fabric.
    pub fn packet_socket(&self) -> Result<OwnedFd> {
        let [socket] = self
            .send_request(&SpawnerRequest::OpenPacketSocket, [])?
            .await_reply()?;
        Ok(socket)
    }

    pub fn mount(&self, init: &Process, bind_mount: BindMount) -> Result<()> {
        let channel = self.send_request(&SpawnerRequest::Mount(bind_mount), [init.as_fd()])?;
        channel.await_reply().map(|[]| ())
    }

    pub fn unmount(&self, init: &Process, bind_mount: BindMount) -> Result<()> {
        let channel = self.send_request(&SpawnerRequest::Unmount(bind_mount), [init.as_fd()])?;
        channel.await_reply().map(|[]| ())
    }

    fn send_request<'a>(
        &self,
        task: &SpawnerRequest,
        with: impl IntoIterator<Item = BorrowedFd<'a>>,
    ) -> Result<Channel> {
        send_request(&self.spawner, task, with)
    }
}

fn send_request<'a>(
    helper: &Channel,
    task: &impl Serialize,
    with: impl IntoIterator<Item = BorrowedFd<'a>>,
) -> Result<Channel> {
    let (channel, theirs) = Channel::pair().doing("reach the spawner")?;
    let mut descriptors: Vec<BorrowedFd> = with.into_iter().collect();
    descriptors.insert(0, theirs.as_fd());
    helper.send(task, &descriptors).doing("reach the spawner")?;
    Ok(channel)
}

/// An older holder cannot be replaced without ending its nodes, so only new boots are refused.
fn check_holder(capabilities: &Capabilities) -> Result<()> {
    match HOLDER_CAPABILITIES
        .iter()
        .find(|it| !capabilities.contains(it))
    {
        None => Ok(()),
        Some(missing) => Err(DriverError::Unsupported(format!(
            "the tessera-keeper process is from another version, and lacks {missing:?}: end that \
             process, which reboots every node"
        ))),
    }
}

fn base_holder_capabilities() -> Capabilities {
    Capabilities::new(BASE_HOLDER_CAPABILITIES)
}

fn holder_record(folder: &Path) -> PathBuf {
    folder.join("keeper")
}

fn find_holder(folder: &Path) -> Result<Option<Process>> {
    let Some(HolderRecord { identity, .. }) = record::read(&holder_record(folder))? else {
        return Ok(None);
    };
    Process::find(&identity).doing("look for the keeper")
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::golden::assert_format;

    #[test]
    fn a_released_holder_has_the_base_capabilities() {
        let mut stored = json!({"pid": 7, "started": 5150, "host_boot": "b"});
        let record: HolderRecord = from_value(stored.clone()).unwrap();
        check_holder(&record.capabilities).unwrap();

        stored["capabilities"] = json!(["network-namespace", "pid-namespace"]);
        assert_eq!(json!(record), stored);
        assert_format::<HolderRecord>(stored);
    }

    #[test]
    fn a_holder_that_lacks_a_capability_is_refused_by_name() {
        let refusal = check_holder(&Capabilities::new(&["network-namespace"])).unwrap_err();
        assert!(
            refusal.to_string().contains("\"pid-namespace\""),
            "{refusal}"
        );
    }
}
