//! Links, LANs and egress across the members of a cluster.
//!
//! The engine makes, changes and deletes no network while any member is lost, and each of its
//! networks costs a call for every member. So a link is not an engine network. Instead each member
//! has one instance that is the site's software switch, with the same fabric as the local driver's.
//! One network of the engine joins the switches, and a link is a VXLAN on it:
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
mod ports;
mod probe;
mod protocol;
mod switch;
mod switch_client;
mod uplinks;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream::{BoxStream, StreamExt};
use parking_lot::Mutex;
use tessera_model::cluster::ProbeOutcome;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::{LinkPlan, NodePlan};
use tessera_network::egress;
use tokio::sync::OnceCell;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::protocol::{PortList, SwitchRequest};
pub use self::switch::reenter;
use self::switch_client::SwitchClient;
use self::uplinks::Uplinks;
use super::engine::Devices;
use super::exits::ExitWatcher;
use super::project::Project;
use crate::DriverError;
use crate::error::{Context, Result};
use crate::links::{End, LinkTable};
use crate::node_network::{UPLINK, interface_name};

const ETHERNET_MTU: u32 = 1500;

pub struct Network {
    project: Arc<Project>,
    exits: Arc<ExitWatcher>,
    /// Each member's switch and NAT, by the member's name.
    members: Mutex<HashMap<String, Arc<MemberNetwork>>>,
    pub links: LinkTable,
    /// For each link that has been captured, what ends its captures when the link is removed.
    captures: Mutex<HashMap<(SliceId, SliverId), DropGuard>>,
}

/// The site's switch on one member, and the NAT for that member's nodes.
struct MemberNetwork {
    switch: Arc<SwitchClient>,
    uplinks: OnceCell<Uplinks>,
}

impl Network {
    pub fn new(project: Arc<Project>, exits: Arc<ExitWatcher>) -> Self {
        Self {
            project,
            exits,
            members: Mutex::default(),
            links: LinkTable::default(),
            captures: Mutex::default(),
        }
    }

    /// The nodes that have ports on a member, if `instance` is its switch.
    pub async fn take_inventory(&self, instance: &str, member: &str) -> Result<Vec<NodeRef>> {
        if instance != SwitchClient::name(&self.project, member) {
            return Ok(Vec::new());
        }
        let on_member = self.on_member(member);
        let owners = unless_lost(
            self.project
                .while_online(member, on_member.switch.owners())
                .await,
        )?;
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
            changes.push((self.project).while_online(member, self.configure_ends(member, ends)));
        }
        (join_all(changes).await.into_iter()).try_for_each(unless_lost)?;
        update.finish();
        Ok(())
    }

    async fn configure_ends(&self, member: &str, ends: &[&End]) -> Result<()> {
        let switch = &self.on_member(member).switch;
        // A node's root can delete its interface, and a switch that is not running has no ports.
        let ids = ends.iter().map(|end| end.port.id).collect();
        let port_list = match switch
            .request::<PortList>(SwitchRequest::ListPorts(ids))
            .await
        {
            Err(_) if !switch.is_running().await? => return Ok(()),
            port_list => port_list?,
        };
        let ports = ends.iter().map(|end| &end.port);
        let present = ports.filter(|port| port_list.ports.contains_key(&port.id));
        switch
            .request_if_running(SwitchRequest::ConfigurePorts(present.cloned().collect()))
            .await?;
        // A node may have been halted meanwhile.
        let halted = ends.iter().filter(|end| !self.links.is_connected(end.node));
        let halted = Vec::from_iter(halted.map(|end| end.port.id));
        if halted.is_empty() {
            return Ok(());
        }
        switch
            .request_if_running(SwitchRequest::DisablePorts(halted))
            .await
    }

    /// A switch deletes the link's bridge when its last port there is removed.
    pub fn remove_link(&self, slice: SliceId, link: SliverId) {
        self.links.remove_link(slice, link);
        self.captures.lock().remove(&(slice, link));
    }

    pub fn remove_slice(&self, slice: SliceId) {
        self.links.remove_slice(slice);
        self.captures.lock().retain(|(of, _), _| *of != slice);
    }

    /// Makes a node's ports, and returns the devices by which its instance takes their other ends.
    /// The ports lead nowhere until the node is [connected](Self::connect).
    pub async fn attach(&self, plan: &NodePlan) -> Result<Devices> {
        let (on_member, wanted) = (self.on_member(&plan.member), ports_of(plan));
        let mut devices = Devices::new();
        if wanted.is_empty() && on_member.switch.ports_of(plan.at).await?.is_empty() {
            return Ok(devices);
        }
        let port_list = on_member.switch.ensure_ports(plan.at, &wanted).await?;
        let mut add = |id, name: &str, mac, mtu: u32| {
            let generation = port_list.ports.get(&id).ok_or(std::io::ErrorKind::NotFound);
            let generation = generation.doing(format_args!("make {name}"))?;
            let mut device = ports::node_end(&self.project.settings.site, id, name, mac);
            device.extend((mtu != ETHERNET_MTU).then(|| ("mtu".to_owned(), mtu.to_string())));
            // A new device name makes the engine give a running node the interface again.
            devices.insert(format!("{name}-{generation}"), device);
            Result::Ok(())
        };
        let mtu = port_list.mtu.unwrap_or(ETHERNET_MTU).min(ETHERNET_MTU);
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
        let on_member = self.on_member(&plan.member);
        let connecting = self.links.connect(plan).await?;
        if !connecting.ports.is_empty() {
            let join = SwitchRequest::ConfigurePorts(connecting.ports.clone());
            on_member.switch.request::<()>(join).await?;
        }
        drop(connecting);
        if plan.egress {
            let start = || Uplinks::start(Arc::clone(&on_member.switch));
            let uplinks = on_member.uplinks.get_or_try_init(start).await?;
            let device = on_member
                .switch
                .request(SwitchRequest::EnableUplink(plan.at.node))
                .await?;
            uplinks.nat.attach(plan.at, device);
        } else {
            on_member.end_egress(plan.at);
        }
        on_member.switch.keep_only(plan.at, &ports_of(plan)).await
    }

    /// Stops a node's packets, until it is connected again.
    pub async fn disconnect(&self, at: NodeRef, member: &str) -> Result<()> {
        self.links.disconnect(at);
        let on_member = self.on_member(member);
        on_member.end_egress(at);
        let ports = Vec::from_iter(on_member.switch.ports_of(at).await?);
        if ports.is_empty() {
            return Ok(());
        }
        on_member
            .switch
            .request_if_running(SwitchRequest::DisablePorts(ports))
            .await
    }

    /// Removes a node's ports. Call this once the node's instance is gone.
    pub async fn release(&self, at: NodeRef, member: &str) -> Result<()> {
        self.links.disconnect(at);
        let on_member = self.on_member(member);
        on_member.end_egress(at);
        on_member.switch.keep_only(at, &[]).await
    }

    /// Captures a link on every member that it spans, except those that are lost.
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
            let switch = Arc::clone(&self.on_member(member).switch);
            if unless_lost(self.project.while_online(member, switch.is_running()).await)? {
                switches.push(switch);
            }
        }
        let frames = capture::stream(switches, link).await?;
        Ok(Some(frames.take_until(removed.cancelled_owned()).boxed()))
    }

    /// Sends test frames between the members that are online, and starts their switches for that.
    pub async fn probe(&self) -> BTreeMap<String, ProbeOutcome> {
        let cluster = self.project.cluster.borrow().clone();
        let online = (cluster.members.keys()).filter(|it| cluster.offline_reason(it).is_none());
        let switches = Vec::from_iter(online.map(|it| Arc::clone(&self.on_member(it).switch)));
        match &self.project.settings.network {
            Some(network) if switches.len() > 1 => probe::run(network, switches).await,
            _ => BTreeMap::new(),
        }
    }

    pub async fn dismantle(&self) -> Result<()> {
        let members = Vec::from_iter(self.project.cluster.borrow().members.keys().cloned());
        for member in &members {
            let on_member = self.on_member(member);
            self.members.lock().remove(member);
            self.project
                .while_online(member, on_member.switch.remove())
                .await?;
        }
        Ok(())
    }

    fn on_member(&self, member: &str) -> Arc<MemberNetwork> {
        let new = || {
            let (project, exits) = (Arc::clone(&self.project), Arc::clone(&self.exits));
            Arc::new(MemberNetwork {
                switch: Arc::new(SwitchClient::new(project, exits, member)),
                uplinks: OnceCell::new(),
            })
        };
        Arc::clone(
            self.members
                .lock()
                .entry(member.to_owned())
                .or_insert_with(new),
        )
    }
}

impl MemberNetwork {
    fn end_egress(&self, at: NodeRef) {
        if let Some(uplinks) = self.uplinks.get() {
            uplinks.nat.detach(at);
        }
    }
}

/// The port of `eth0` has the id of the node itself.
fn ports_of(plan: &NodePlan) -> Vec<SliverId> {
    let interfaces = plan.interfaces.iter().map(|it| it.id);
    interfaces
        .chain(plan.egress.then_some(plan.at.node))
        .collect()
}

/// Ignores the loss of a member, for work that is repeated anyway when the member returns.
fn unless_lost<T: Default>(outcome: Result<T>) -> Result<T> {
    match outcome {
        Err(DriverError::MemberLost { .. }) => Ok(T::default()),
        outcome => outcome,
    }
}
