//! The server's hold on the keeper, the spawner and the fabric.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::Pid;
use serde::{Deserialize, Serialize};
use tessera_guest::network::Applied;
use tessera_guest::protocol::Network;
use tessera_network::capabilities::Capabilities;
use tessera_network::fabric::{Fabric, RELAY_SOCKET, Relay};

use super::cgroup::Entrances;
use super::channel::Channel;
use super::crew::Crew;
use super::error::{Context, Result};
use super::helper::{self, Boot, Role, Share, Task, legacy};
use super::ids::Ids;
use super::process::{Identity, Process};
use super::{priority, record};
use crate::DriverError;

/// What the namespace holder of this version provides, all of which a new node needs.
const HOLDER_CAPABILITIES: &[&str] = BASE_HOLDER_CAPABILITIES;
/// What the namespace holder of the first release provides. Its record lists nothing.
const BASE_HOLDER_CAPABILITIES: &[&str] = &["network-namespace", "pid-namespace"];

pub struct Backbone {
    pub fabric: Arc<Fabric>,
    pub relay: Arc<Relay>,
    keeper: Process,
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

/// A node's first process, which goes no further until it is released, and ends if it never is.
pub struct Newborn {
    pub init: Process,
    channel: Channel,
}

impl Newborn {
    /// Lets the process go on to become the node's init.
    pub fn release(&self) -> Result<()> {
        self.channel.release()
    }

    /// Waits until it has become the node's init.
    pub fn started(self) -> Result<Process> {
        self.channel.answered_or_closed().map(|_| self.init)
    }
}

impl Backbone {
    pub fn live_keeper(folder: &Path) -> Result<Option<Process>> {
        let Some(keeper) = find_keeper(folder)? else {
            return Ok(None);
        };
        Ok(keeper
            .is_alive()
            .doing("look at the keeper")?
            .then_some(keeper))
    }

    /// Starts a spawner in the namespaces of a keeper, which may be an earlier server's.
    ///
    /// `open_pool` is called while the spawner puts the image together.
    pub fn join(
        keeper: Process,
        folder: &Path,
        ids: Ids,
        open_pool: impl FnOnce() -> Result<()>,
    ) -> Result<Self> {
        let spawner = helper::launch(Role::Spawner, ids, folder, &[keeper.as_fd()])?;
        open_pool()?;
        // A spawner that has failed is gone already, and its answer says why.
        spawner.release().ok();
        let fabric = Fabric::new(spawner.answered()?).doing("open the fabric")?;
        let (fabric, spawner) = (Arc::new(fabric), Arc::new(spawner));
        let starter = Arc::clone(&spawner);
        let start = move |listener: OwnedFd| {
            let asked = ask(&starter, &Task::StartRelay, [listener.as_fd()]);
            let started = asked.and_then(|channel| channel.answered());
            started.map(|[]| ()).map_err(io::Error::other)
        };
        let relay = Relay::adopt(folder, Arc::clone(&fabric), Box::new(start));
        let record: Option<HolderRecord> = record::read(&keeper_record(folder))?;
        Ok(Self {
            holder_capabilities: record.map_or_else(base_holder_capabilities, |it| it.capabilities),
            relay: relay.doing("take charge of the relay")?,
            fabric,
            keeper,
            spawner,
        })
    }

    /// Starts a new keeper, with an empty fabric.
    pub fn start_keeper(folder: &Path, ids: Ids) -> Result<Process> {
        if let Some(dying) = find_keeper(folder)? {
            // It cannot end before its frozen nodes are thawed, so it is not waited for here.
            std::thread::Builder::new()
                .spawn(move || dying.wait())
                .doing("reap the keeper")?;
        }
        let channel = helper::launch(Role::Keeper, ids, folder, &[])?;
        let [pidfd] = channel.answered()?;
        let keeper = Process::from_pidfd(pidfd).doing("find the new keeper")?;
        let record = HolderRecord {
            identity: keeper.identity().clone(),
            capabilities: Capabilities::new(HOLDER_CAPABILITIES),
        };
        record::write(&keeper_record(folder), &record)?;
        channel.release().map(|()| keeper)
    }

    /// Ends the keeper, and with it the spawner, the fabric and any node.
    pub fn end(folder: &Path) -> Result<()> {
        if let Some(keeper) = find_keeper(folder)? {
            keeper
                .kill()
                .and_then(|()| keeper.wait())
                .doing("end the keeper")?;
        }
        record::remove(&folder.join(RELAY_SOCKET))?;
        record::remove(&keeper_record(folder))
    }

    pub fn keeper(&self) -> &Identity {
        self.keeper.identity()
    }

    pub fn is_intact(&self) -> Result<bool> {
        Ok(!self.spawner.is_closed() && self.keeper.is_alive().doing("look at the keeper")?)
    }

    pub fn boot(&self, crew: &Crew, order: &Boot, cgroups: &Entrances) -> Result<Newborn> {
        check_holder(&self.holder_capabilities)?;
        let worker = match crew.take_worker(self.keeper()) {
            Some(worker) => worker,
            None => self.ask(&Task::Boots, [])?,
        };
        let entrances = cgroups.tasks.iter().chain(&cgroups.unified);
        let asked = ask(&worker, order, entrances.map(AsFd::as_fd));
        let answered = asked.and_then(|channel| Ok((channel.answered::<1>()?, channel)));
        // A worker that could not start at all says why on its own channel.
        if answered.is_err() && worker.is_closed() {
            worker.answered_or_closed()?;
        }
        let ([pidfd], channel) = answered?;
        crew.return_worker(self.keeper(), worker);
        let init = Process::from_pidfd(pidfd).doing("find the new node")?;
        priority::restore(Pid::from_raw(init.pid())).doing("give the node its priority")?;
        Ok(Newborn { init, channel })
    }

    /// See [`legacy`].
    pub fn rewire_legacy(&self, init: &Process, last: Applied, wanted: Network) -> Result<()> {
        let change = legacy::encode_change(last, wanted).doing("describe the node's network")?;
        let channel = self.ask(&Task::RewireLegacy, [init.as_fd(), change.as_fd()])?;
        channel.answered().map(|[]| ())
    }

    /// A packet socket of the fabric.
    pub fn packet_socket(&self) -> Result<OwnedFd> {
        let [socket] = self.ask(&Task::OpenPacketSocket, [])?.answered()?;
        Ok(socket)
    }

    pub fn mount(&self, init: &Process, share: Share) -> Result<()> {
        let channel = self.ask(&Task::Mount(share), [init.as_fd()])?;
        channel.answered().map(|[]| ())
    }

    pub fn unmount(&self, init: &Process, share: Share) -> Result<()> {
        let channel = self.ask(&Task::Unmount(share), [init.as_fd()])?;
        channel.answered().map(|[]| ())
    }

    fn ask<'a>(
        &self,
        task: &Task,
        with: impl IntoIterator<Item = BorrowedFd<'a>>,
    ) -> Result<Channel> {
        ask(&self.spawner, task, with)
    }
}

fn ask<'a>(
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

fn keeper_record(folder: &Path) -> PathBuf {
    folder.join("keeper")
}

fn find_keeper(folder: &Path) -> Result<Option<Process>> {
    let Some(HolderRecord { identity, .. }) = record::read(&keeper_record(folder))? else {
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
