//! The server's hold on one member's switch.
//!
//! The engine changes an instance for one caller at a time. So edits to the ports wait together,
//! and whoever's turn comes makes them all in one call.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tessera_model::ids::{NodeRef, SliverId};
use tessera_network::capabilities::Capabilities;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::{sleep, timeout};

use super::install;
use super::orders::{Order, Survey, announced_capabilities};
use super::ports::{self, Edits, Owners};
use crate::DriverError;
use crate::error::{Context, Result};
use crate::lxd::door::Door;
use crate::lxd::exits::Exits;
use crate::lxd::instance::{Instance, Power};
use crate::lxd::project::Project;
use crate::lxd::short_digest;

const ANSWER_WITHIN: Duration = Duration::from_secs(60);
const MAX_ANSWER: u64 = 1 << 20;
const LOOK_AGAIN: Duration = Duration::from_secs(1);

pub type Connection = BufReader<UnixStream>;

pub struct Switch {
    pub project: Arc<Project>,
    pub member: String,
    name: String,
    exits: Arc<Exits>,
    /// All the ports that it may have. `None` until the engine has been asked.
    owners: Mutex<Option<Owners>>,
    waiting: Mutex<Edits>,
    /// Held while the instance is started or changed.
    turn: tokio::sync::Mutex<()>,
    watched: Mutex<Weak<Door>>,
    /// What the switch last announced, with the boot in which it did.
    capabilities: Mutex<Option<(u64, Arc<Capabilities>)>>,
}

impl Switch {
    pub fn new(project: Arc<Project>, exits: Arc<Exits>, member: &str) -> Self {
        Self {
            name: Self::name(&project, member),
            project,
            member: member.to_owned(),
            exits,
            owners: Mutex::default(),
            waiting: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
            watched: Mutex::default(),
            capabilities: Mutex::default(),
        }
    }

    /// A member's name need not be fit for an instance. The site is in it because the engine allows
    /// a name once on a network, whatever the project. It sorts before the nodes' names: the engine
    /// restores an evacuated member in that order, and a node cannot start without its ports.
    pub fn name(project: &Project, member: &str) -> String {
        let site = &project.settings.site;
        format!("link-switch-{}", short_digest(&format!("{site} {member}")))
    }

    pub async fn owners(&self) -> Result<Owners> {
        self.read_owners(Owners::clone).await
    }

    pub async fn ports_of(&self, node: NodeRef) -> Result<BTreeSet<SliverId>> {
        let of_node = |(port, owner): (&SliverId, &NodeRef)| (*owner == node).then_some(*port);
        self.read_owners(|all| all.iter().filter_map(of_node).collect())
            .await
    }

    /// Makes sure that the engine can give a node these ports, and take its others away.
    ///
    /// It takes a device from a running node only if it then finds it on the member, and a node's
    /// root may have deleted or hidden it. So a port that is to go is first made afresh, as is one
    /// that has gone.
    pub async fn provide(self: &Arc<Self>, node: NodeRef, wanted: &[SliverId]) -> Result<Survey> {
        self.wake().await?;
        let survey = || self.ask::<Survey>(Order::Survey(wanted.to_vec()));
        let (had, found) = (self.ports_of(node).await?, survey().await?);
        let is_sound = |port: &SliverId| had.contains(port) && found.ports.contains_key(port);
        let ports = had.iter().chain(wanted).filter(|port| !is_sound(port));
        let edits = Edits::from_iter(ports.map(|port| (*port, Some(node))));
        if edits.is_empty() {
            return Ok(found);
        }
        let mut stale = edits.keys();
        if stale.any(|port| had.contains(port) || found.ports.contains_key(port)) {
            self.ask::<()>(Order::Remove(edits.keys().copied().collect()))
                .await?;
        }
        self.edit(edits).await?;
        survey().await
    }

    /// Removes all of a node's ports but these.
    pub async fn keep_only(&self, node: NodeRef, wanted: &[SliverId]) -> Result<()> {
        let mut ports = self.ports_of(node).await?;
        ports.retain(|port| !wanted.contains(port));
        if ports.is_empty() {
            return Ok(());
        }
        let edits = ports.iter().map(|port| (*port, None)).collect();
        self.tell(Order::Remove(Vec::from_iter(ports))).await?;
        self.edit(edits).await
    }

    /// Gives an order that a switch which is not running has no need of.
    pub async fn tell(&self, order: Order) -> Result<()> {
        match self.ask::<()>(order).await {
            Err(error) if self.is_running().await? => Err(error),
            _ => Ok(()),
        }
    }

    pub async fn ask<T: DeserializeOwned>(&self, order: Order) -> Result<T> {
        Ok(self.converse(order).await?.0)
    }

    /// Gives an order, and keeps the connection for what follows the answer.
    pub async fn converse<T: DeserializeOwned>(&self, order: Order) -> Result<(T, Connection)> {
        let converse = async {
            let door = self.project.doors.open(&self.name).await?;
            let remedy = format!(
                "stop the instance {}, and the server replaces it",
                self.name
            );
            let capabilities = self.capabilities(&door).await?;
            let request = capabilities.encode(&order, "the switch", &remedy)?;
            let (line, connection) = exchange(&door, &request).await?;
            let answer: std::result::Result<T, String> = serde_json::from_str(&line)?;
            io::Result::Ok((answer.map_err(io::Error::other)?, connection))
        };
        let action = format!("use the switch on {}", self.member);
        timeout(ANSWER_WITHIN, converse)
            .await
            .doing(&action)?
            .doing(&action)
    }

    /// Asks once for each boot of the switch.
    async fn capabilities(&self, door: &Door) -> io::Result<Arc<Capabilities>> {
        let known = self.capabilities.lock().clone();
        if let Some((_, known)) = known.filter(|(boot, _)| *boot == door.boot) {
            return Ok(known);
        }
        let request = serde_json::to_string(&Order::Capabilities)? + "\n";
        let announced = Arc::new(announced_capabilities(&exchange(door, &request).await?.0)?);
        *self.capabilities.lock() = Some((door.boot, Arc::clone(&announced)));
        Ok(announced)
    }

    pub async fn remove(&self) -> Result<()> {
        let _turn = self.turn.lock().await;
        self.instance().remove().await
    }

    async fn read_owners<T>(&self, read: impl FnOnce(&Owners) -> T) -> Result<T> {
        if self.owners.lock().is_none() {
            let _turn = self.turn.lock().await;
            if self.owners.lock().is_none() {
                let found = self.instance().find().await?;
                let owners = found.map(|found| ports::owners(&found.devices));
                *self.owners.lock() = Some(owners.unwrap_or_default());
            }
        }
        Ok(read(self.owners.lock().get_or_insert_default()))
    }

    /// Edits that fail go on waiting, so that none is left half done.
    async fn edit(&self, edits: Edits) -> Result<()> {
        self.waiting.lock().extend(&edits);
        let _turn = self.turn.lock().await;
        if !edits
            .keys()
            .any(|port| self.waiting.lock().contains_key(port))
        {
            return Ok(());
        }
        let instance = self.instance();
        let found = instance.find().await?;
        let batch = self.waiting.lock().clone();
        let made = batch
            .iter()
            .filter_map(|(port, owner)| Some((*port, (*owner)?)));
        self.owners.lock().get_or_insert_default().extend(made);
        let mut owners = Owners::new();
        if let Some(mut found) = found {
            ports::edit(&mut found.devices, &batch, &self.project.settings.site);
            instance.update(&found).await?;
            owners = ports::owners(&found.devices);
        }
        *self.owners.lock() = Some(owners);
        self.waiting
            .lock()
            .retain(|port, edit| batch.get(port) != Some(edit));
        Ok(())
    }

    /// Has the switch running and watched.
    async fn wake(self: &Arc<Self>) -> Result<()> {
        let is_awake = || {
            self.watched
                .lock()
                .upgrade()
                .is_some_and(|door| door.is_open())
        };
        if is_awake() {
            return Ok(());
        }
        let _turn = self.turn.lock().await;
        if !is_awake() {
            install::start(&self.instance(), &self.project, &self.member).await?;
            self.watch().await?;
        }
        Ok(())
    }

    /// Returns the number of the switch's boot.
    async fn watch(self: &Arc<Self>) -> Result<u64> {
        let door = self.project.doors.open(&self.name).await;
        let door = door.doing(format_args!("reach the switch on {}", self.member))?;
        let before = std::mem::replace(&mut *self.watched.lock(), Arc::downgrade(&door));
        if !before.ptr_eq(&Arc::downgrade(&door)) {
            self.outlive(Arc::clone(&door));
        }
        Ok(door.boot)
    }

    /// A switch that ends takes its nodes' interfaces with it, so they must be seen to again.
    /// When a member or the engine returns, all are anyway.
    fn outlive(self: &Arc<Self>, door: Arc<Door>) {
        let switch = Arc::clone(self);
        tokio::spawn(async move {
            door.closed().await;
            let owners = switch.owners.lock().clone().unwrap_or_default();
            while !owners.is_empty() {
                sleep(LOOK_AGAIN).await;
                let runs_on =
                    async { Ok(switch.is_running().await? && switch.watch().await? == door.boot) };
                match switch.project.needing(&switch.member, runs_on).await {
                    Err(DriverError::System { .. }) => continue,
                    Ok(false) => owners.values().for_each(|node| switch.exits.report(*node)),
                    Ok(true) | Err(_) => {}
                }
                return;
            }
        });
    }

    pub async fn is_running(&self) -> Result<bool> {
        let found = self.instance().find().await?;
        Ok(found.is_some_and(|found| found.power() == Power::Running))
    }

    fn instance(&self) -> Instance<'_> {
        Instance::new(&self.project, self.name.clone())
    }
}

/// Sends a line on a new connection, and reads the line that answers it.
async fn exchange(door: &Door, request: &str) -> io::Result<(String, Connection)> {
    let (mut connection, mut reply) = (BufReader::new(door.connect()?), String::new());
    connection.write_all(request.as_bytes()).await?;
    (&mut connection)
        .take(MAX_ANSWER)
        .read_line(&mut reply)
        .await?;
    Ok((reply, connection))
}
