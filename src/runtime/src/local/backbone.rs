//! The server's hold on the keeper, the spawner and the fabric.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::Pid;
use serde::Serialize;
use tessera_network::fabric::netlink::Netlink;
use tessera_network::fabric::{Fabric, RELAY_SOCKET, Relay};

use super::cgroup::Entrances;
use super::channel::Channel;
use super::crew::Crew;
use super::error::{Context, Result};
use super::helper::{self, Boot, Role, Share, Task};
use super::ids::Ids;
use super::process::{Identity, Process};
use super::{priority, record};

pub struct Backbone {
    pub fabric: Arc<Fabric>,
    pub relay: Arc<Relay>,
    keeper: Process,
    spawner: Arc<Channel>,
}

/// A node's first process, which goes no further until it is released, and ends if it never is.
pub struct Newborn {
    pub init: Process,
    channel: Channel,
}

impl Newborn {
    /// Lets it go on, and waits for a socket in its network.
    pub fn release(&self) -> Result<Netlink> {
        self.channel.release()?;
        let [socket] = self.channel.answered()?;
        Ok(Netlink::new(socket))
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
        Ok(Self {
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
        record::write(&keeper_record(folder), keeper.identity())?;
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

    /// A socket in a running node's network, whose forwarding is set on the way, if given.
    pub fn open_network(&self, init: &Process, forwarding: Option<bool>) -> Result<Netlink> {
        let [socket] = self
            .ask(&Task::OpenNetwork { forwarding }, [init.as_fd()])?
            .answered()?;
        Ok(Netlink::new(socket))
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

fn keeper_record(folder: &Path) -> PathBuf {
    folder.join("keeper")
}

fn find_keeper(folder: &Path) -> Result<Option<Process>> {
    let Some(identity) = record::read(&keeper_record(folder))? else {
        return Ok(None);
    };
    Process::find(&identity).doing("look for the keeper")
}
