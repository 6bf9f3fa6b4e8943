//! Links, LANs and egress across the members of a cluster.
//!
//! The engine makes, changes and deletes no network while any member is lost, and each of its
//! networks costs a call for every member. So a link is not one of them. Each member has one relay
//! instance for the site, its switch, with the same fabric as the local driver's. One network of
//! the engine joins the switches, and a link is a VXLAN on it:
//!
//! ```text
//! node --- port | bridge --- tunnel | === lxd.network === | tunnel --- bridge | port --- node
//!               |      switch       |                     |      switch       |
//! ```
//!
//! No node is on a bridge of a member's own, so none can reach a member. A link costs no call to
//! the engine, and leaves no trace but its nodes' ports.

mod capture;
mod frames;
mod install;
mod orders;
mod ports;
mod program;
mod switch;
mod uplinks;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream::{BoxStream, StreamExt};
use parking_lot::Mutex;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::{LinkPlan, NodePlan};
use tessera_network::egress;
use tokio::sync::OnceCell;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::orders::{Order, Survey};
pub use self::program::reenter;
use self::switch::Switch;
use self::uplinks::Uplinks;
use super::engine::Devices;
use super::exits::Exits;
use super::project::Project;
use crate::DriverError;
use crate::error::{Context, Result};
use crate::links::{End, LinkTable};
use crate::node_network::{UPLINK, interface_name};

const ETHERNET_MTU: u32 = 1500;

pub struct Network {
    project: Arc<Project>,
    exits: Arc<Exits>,
    /// By member.
    posts: Mutex<HashMap<String, Arc<Post>>>,
    pub links: LinkTable,
    /// For each link that has been captured, what ends its captures when the link is removed.
    captures: Mutex<HashMap<(SliceId, SliverId), DropGuard>>,
}

/// What the site has on one member.
struct Post {
    switch: Arc<Switch>,
    uplinks: OnceCell<Uplinks>,
}

impl Network {
    pub fn new(project: Arc<Project>, exits: Arc<Exits>) -> Self {
        Self {
            project,
            exits,
            posts: Mutex::default(),
            links: LinkTable::default(),
            captures: Mutex::default(),
        }
    }

    /// The nodes that have ports on a member, if `instance` is its switch.
    pub async fn take_stock(&self, instance: &str, member: &str) -> Result<Vec<NodeRef>> {
        if instance != Switch::name(&self.project, member) {
            return Ok(Vec::new());
        }
        let post = self.post(member);
        let owners = unless_lost(self.project.needing(member, post.switch.owners()).await)?;
        Ok(owners.into_values().collect())
    }

    /// A switch learns of a link from its ports, so only switches with a changed port are told.
    /// The nodes of a lost member are connected again when it returns.
    pub async fn apply_link(&self, plan: &LinkPlan) -> Result<()> {
        let update = self.links.update(plan).await;
        let mut by_member = BTreeMap::<&str, Vec<&End>>::new();
        for end in &update.changed {
            by_member.entry(&end.member).or_default().push(end);
        }
        let mut changes = Vec::new();
        for (member, ends) in &by_member {
            changes.push((self.project).needing(member, self.configure_ends(member, ends)));
        }
        (join_all(changes).await.into_iter()).try_for_each(unless_lost)?;
        update.finish();
        Ok(())
    }

    async fn configure_ends(&self, member: &str, ends: &[&End]) -> Result<()> {
        let switch = &self.post(member).switch;
        // A node's root can delete its interface, and a switch that is not running has no ports.
        let ids = ends.iter().map(|end| end.port.id).collect();
        let survey = match switch.ask::<Survey>(Order::Survey(ids)).await {
            Err(_) if !switch.is_running().await? => return Ok(()),
            survey => survey?,
        };
        let ports = ends.iter().map(|end| &end.port);
        let present = ports.filter(|port| survey.ports.contains_key(&port.id));
        switch.tell(Order::Join(present.cloned().collect())).await?;
        // A node may have been halted meanwhile.
        let halted = ends.iter().filter(|end| !self.links.is_connected(end.node));
        let halted = Vec::from_iter(halted.map(|end| end.port.id));
        if halted.is_empty() {
            return Ok(());
        }
        switch.tell(Order::Cut(halted)).await
    }

    /// Its bridges go with their last ports.
    pub fn forget_link(&self, slice: SliceId, link: SliverId) {
        self.links.remove_link(slice, link);
        self.captures.lock().remove(&(slice, link));
    }

    pub fn forget_slice(&self, slice: SliceId) {
        self.links.remove_slice(slice);
        self.captures.lock().retain(|(of, _), _| *of != slice);
    }

    /// Makes a node's ports, and returns the devices by which its instance takes their other ends.
    /// The ports lead nowhere until the node is [connected](Self::connect).
    pub async fn attach(&self, plan: &NodePlan) -> Result<Devices> {
        let (post, wanted) = (self.post(&plan.member), ports_of(plan));
        let mut devices = Devices::new();
        if wanted.is_empty() && post.switch.ports_of(plan.at).await?.is_empty() {
            return Ok(devices);
        }
        let survey = post.switch.provide(plan.at, &wanted).await?;
        let mut add = |id, name: &str, mac, mtu: u32| {
            let generation = survey.ports.get(&id).ok_or(std::io::ErrorKind::NotFound);
            let generation = generation.doing(format_args!("make {name}"))?;
            let mut device = ports::node_end(&self.project.settings.site, id, name, mac);
            device.extend((mtu != ETHERNET_MTU).then(|| ("mtu".to_owned(), mtu.to_string())));
            // A new device name makes the engine give a running node the interface again.
            devices.insert(format!("{name}-{generation}"), device);
            Result::Ok(())
        };
        let mtu = survey.mtu.unwrap_or(ETHERNET_MTU).min(ETHERNET_MTU);
        for it in &plan.interfaces {
            add(it.id, &interface_name(it.number), it.mac.0, mtu)?;
        }
        if plan.egress {
            // The agent raises its MTU.
            add(plan.at.node, UPLINK, egress::MAC, ETHERNET_MTU)?;
        }
        Ok(devices)
    }

    /// Joins a running node's ports to their links, and removes those that it no longer has.
    pub async fn connect(&self, plan: &NodePlan) -> Result<()> {
        let post = self.post(&plan.member);
        let connecting = self.links.connect(plan).await?;
        if !connecting.ports.is_empty() {
            let join = Order::Join(connecting.ports.clone());
            post.switch.ask::<()>(join).await?;
        }
        drop(connecting);
        if plan.egress {
            let start = || Uplinks::start(Arc::clone(&post.switch));
            let uplinks = post.uplinks.get_or_try_init(start).await?;
            let device = post.switch.ask(Order::Raise(plan.at.node)).await?;
            uplinks.nat.attach(plan.at, device);
        } else {
            post.end_egress(plan.at);
        }
        post.switch.keep_only(plan.at, &ports_of(plan)).await
    }

    /// Stops a node's packets, until it is connected again.
    pub async fn cut(&self, at: NodeRef, member: &str) -> Result<()> {
        self.links.disconnect(at);
        let post = self.post(member);
        post.end_egress(at);
        let ports = Vec::from_iter(post.switch.ports_of(at).await?);
        if ports.is_empty() {
            return Ok(());
        }
        post.switch.tell(Order::Cut(ports)).await
    }

    /// Call once the node's instance is gone.
    pub async fn release(&self, at: NodeRef, member: &str) -> Result<()> {
        self.links.disconnect(at);
        let post = self.post(member);
        post.end_egress(at);
        post.switch.keep_only(at, &[]).await
    }

    /// Leaves out a member that is lost.
    pub async fn tap(
        &self,
        slice: SliceId,
        link: SliverId,
    ) -> Result<Option<BoxStream<'static, Bytes>>> {
        let Some(spans) = self.links.members(slice, link).await else {
            return Ok(None);
        };
        let removed = (self.captures.lock().entry((slice, link)))
            .or_insert_with(|| CancellationToken::new().drop_guard())
            .token()
            .clone();
        let mut switches = Vec::new();
        for member in &spans {
            let switch = Arc::clone(&self.post(member).switch);
            if unless_lost(self.project.needing(member, switch.is_running()).await)? {
                switches.push(switch);
            }
        }
        let frames = capture::stream(switches, link).await?;
        Ok(Some(frames.take_until(removed.cancelled_owned()).boxed()))
    }

    pub async fn dismantle(&self) -> Result<()> {
        let members = Vec::from_iter(self.project.cluster.borrow().members.keys().cloned());
        for member in &members {
            let post = self.post(member);
            self.posts.lock().remove(member);
            self.project.needing(member, post.switch.remove()).await?;
        }
        Ok(())
    }

    fn post(&self, member: &str) -> Arc<Post> {
        let new = || {
            let (project, exits) = (Arc::clone(&self.project), Arc::clone(&self.exits));
            Arc::new(Post {
                switch: Arc::new(Switch::new(project, exits, member)),
                uplinks: OnceCell::new(),
            })
        };
        Arc::clone(
            self.posts
                .lock()
                .entry(member.to_owned())
                .or_insert_with(new),
        )
    }
}

impl Post {
    fn end_egress(&self, at: NodeRef) {
        if let Some(uplinks) = self.uplinks.get() {
            uplinks.nat.detach(at);
        }
    }
}

/// The port of `eth0` goes by the id of the node itself.
fn ports_of(plan: &NodePlan) -> Vec<SliverId> {
    let interfaces = plan.interfaces.iter().map(|it| it.id);
    interfaces
        .chain(plan.egress.then_some(plan.at.node))
        .collect()
}

/// For what is seen to anyway when a lost member returns.
fn unless_lost<T: Default>(outcome: Result<T>) -> Result<T> {
    match outcome {
        Err(DriverError::MemberLost { .. }) => Ok(T::default()),
        outcome => outcome,
    }
}
