//! What one slice holds at this aggregate.
//!
//! A slice is one record, so every change to it is atomic, and each revision yields one plan.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::account::Account;
use super::ids::{SliceId, SliverId};
use super::ledger::{Load, Usage};
use super::sliver::{Node, Part, Power, Sliver, Stage};
use super::time::Timestamp;
use super::topology::{LinkSpec, Topology};
use super::urn::Urn;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Slice {
    pub id: SliceId,
    pub urn: Urn,
    /// Distinguishes this slice from an earlier or later one of the same name.
    pub uuid: Option<Uuid>,
    /// The slice's certificate, as bare base64.
    pub certificate: Option<String>,
    /// The user who first used the slice here. It counts against that user's limits.
    pub owner: Urn,
    pub created: Timestamp,
    /// Incremented by every change.
    pub revision: u64,
    /// The top-level sliver, which represents all held slivers. It exists while any is held.
    pub top: Option<SliverId>,
    pub slivers: Vec<Sliver>,
    /// The requests that slivers still refer to, oldest first.
    pub documents: Vec<Document>,
    /// Exists while any sliver is reserved or has a change pending.
    pub ticket: Option<Ticket>,
    pub accounts: Vec<Account>,
    /// The revision at which users' keys were last replaced.
    #[serde(default)]
    pub accounts_changed: u64,
    /// Held slivers have been changed or removed since the last start, stop or restart.
    #[serde(default)]
    pub is_updated: bool,
    pub shutdown: Option<Shutdown>,
    /// An administrator has given the slice egress, whatever the site's setting.
    #[serde(default)]
    pub egress: bool,
    /// The user declined the start-up services in the slice's requests.
    #[serde(default)]
    pub skips_services: bool,
    /// When the record is deleted, if the slice holds nothing.
    pub forget_at: Option<Timestamp>,
}

/// A request RSpec. It is kept because a manifest is the request with annotations.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Document {
    pub id: u64,
    pub text: Arc<str>,
    /// The RSpec version, as `GetVersion` names it.
    pub version: String,
    /// Whether nodes written for other aggregates were built here.
    pub adopted: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ticket {
    pub serial: u64,
    pub uuid: Uuid,
    /// The certificate chain of the user who asked for it, as PEM.
    pub holder: Option<String>,
    pub issued: Timestamp,
    /// The expiry that the request asked for.
    #[serde(rename = "lease_wish")]
    pub requested_expiry: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shutdown {
    pub at: Timestamp,
    pub by: Urn,
    /// A Clearinghouse or an administrator made the shutdown. The slice's own users cannot clear
    /// it, and nothing expires meanwhile, so the evidence is preserved.
    pub imposed: bool,
}

/// Some or all of a slice's slivers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    All,
    Only(BTreeSet<SliverId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Start,
    Stop,
    Restart,
}

impl Selection {
    pub fn has(&self, sliver: &Sliver) -> bool {
        match self {
            Self::All => true,
            Self::Only(ids) => ids.contains(&sliver.id),
        }
    }
}

impl Slice {
    pub fn new(id: SliceId, urn: Urn, owner: Urn, now: Timestamp) -> Self {
        Self {
            id,
            urn,
            uuid: None,
            certificate: None,
            owner,
            created: now,
            revision: 0,
            top: None,
            slivers: Vec::new(),
            documents: Vec::new(),
            ticket: None,
            accounts: Vec::new(),
            accounts_changed: 0,
            is_updated: false,
            shutdown: None,
            egress: false,
            skips_services: false,
            forget_at: None,
        }
    }

    pub fn selected<'a>(&'a self, selection: &'a Selection) -> impl Iterator<Item = &'a Sliver> {
        self.slivers.iter().filter(|sliver| selection.has(sliver))
    }

    pub fn nodes(&self, stage: Stage) -> impl Iterator<Item = (&Sliver, &Node)> {
        self.slivers
            .iter()
            .filter_map(move |s| Some((s, s.spec_at(stage)?.part.node()?)))
    }

    pub fn links(&self, stage: Stage) -> impl Iterator<Item = (&Sliver, &LinkSpec)> {
        self.slivers
            .iter()
            .filter_map(move |s| Some((s, s.spec_at(stage)?.part.link()?)))
    }

    /// Finds a node by the name that its user gave it, ignoring case.
    pub fn node_called(&self, name: &str) -> Option<&Sliver> {
        let mut nodes = self.slivers.iter().filter(|sliver| sliver.is_node());
        nodes.find(|node| node.name().eq_ignore_ascii_case(name))
    }

    /// The network at one stage, in the order of [`Slice::nodes`] and [`Slice::links`].
    ///
    /// Slivers can be added and removed one at a time, so a link may name interfaces that do not
    /// exist. Those members are left out.
    pub fn topology(&self, stage: Stage) -> Topology {
        let nodes: Vec<_> = self
            .nodes(stage)
            .map(|(_, node)| node.spec.clone())
            .collect();
        let mut free: HashSet<(String, String)> = nodes
            .iter()
            .flat_map(|node| {
                node.interfaces
                    .iter()
                    .map(|i| (node.name.clone(), i.name.clone()))
            })
            .collect();
        let mut links: Vec<_> = self.links(stage).map(|(_, link)| link.clone()).collect();
        for link in &mut links {
            link.members
                .retain(|m| free.remove(&(m.node.clone(), m.interface.clone())));
        }
        Topology { nodes, links }
    }

    /// The requests that describe the slivers at one stage, oldest first.
    pub fn documents_at(&self, stage: Stage) -> impl Iterator<Item = &Document> {
        let used: HashSet<u64> = self
            .slivers
            .iter()
            .filter_map(|sliver| sliver.spec_at(stage)?.document)
            .collect();
        self.documents
            .iter()
            .filter(move |document| used.contains(&document.id))
    }

    /// Adds to the selection the node of each interface that it names.
    pub fn with_interfaces_as_nodes(&self, mut selection: Selection) -> Selection {
        if let Selection::Only(ids) = &mut selection {
            for (sliver, node) in self.nodes(Stage::Held) {
                if node
                    .interfaces
                    .iter()
                    .any(|interface| ids.contains(&interface.id))
                {
                    ids.insert(sliver.id);
                }
            }
        }
        selection
    }

    /// The gateway ports of the slice's nodes, reserved ones included.
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        self.slivers
            .iter()
            .filter_map(|sliver| Some(sliver.spec.part.node()?.port))
    }

    pub fn usage(&self) -> Usage {
        let slices = u64::from(!self.slivers.is_empty());
        Usage {
            slices,
            ..self.slivers.iter().map(Sliver::usage).sum()
        }
    }

    /// The slice's load on each machine that it uses.
    pub fn loads(&self) -> BTreeMap<&str, Load> {
        let mut loads = BTreeMap::<_, Load>::new();
        for (member, load) in self.slivers.iter().filter_map(Sliver::load) {
            let sum = loads.entry(member).or_default();
            *sum = *sum + load;
        }
        loads
    }

    /// When the first held sliver expires.
    pub fn expires(&self) -> Option<Timestamp> {
        self.slivers
            .iter()
            .filter_map(Sliver::held)
            .map(|held| held.expires)
            .min()
    }

    /// When the first pending reservation or change expires.
    pub fn ticket_expires(&self) -> Option<Timestamp> {
        self.slivers.iter().filter_map(Sliver::pending_until).min()
    }

    /// When [`Slice::expire`] next has work to do, or the record is to be deleted.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        if self.has_imposed_shutdown() {
            return None;
        }
        [self.expires(), self.ticket_expires(), self.forget_at]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn has_imposed_shutdown(&self) -> bool {
        self.shutdown
            .as_ref()
            .is_some_and(|shutdown| shutdown.imposed)
    }

    /// Passes each selected sliver through `step`, dropping those for which it gives `None`.
    pub fn update(
        &mut self,
        selection: &Selection,
        mut step: impl FnMut(Sliver) -> Option<Sliver>,
    ) {
        let slivers = std::mem::take(&mut self.slivers).into_iter();
        self.slivers = slivers
            .filter_map(|s| if selection.has(&s) { step(s) } else { Some(s) })
            .collect();
    }

    /// Drops the slivers, reservations and changes that have expired.
    pub fn expire(&mut self, now: Timestamp) {
        if self.has_imposed_shutdown() {
            return;
        }
        self.update(&Selection::All, |sliver| match sliver.pending_until() {
            _ if sliver.expires() <= now => None,
            Some(until) if until <= now => sliver.cancel(),
            _ => Some(sliver),
        });
    }

    /// Starts, stops or restarts the selected held slivers, as of the slice's next revision.
    ///
    /// Starting a node starts its links. Stopping a node leaves its links up, and a restart never
    /// restarts a link. If anything changes, every affected sliver gets the new revision, so that
    /// they all finish their transition together. The same holds after an update of the slice,
    /// which is complete when they finish.
    pub fn apply_action(&mut self, action: Action, selection: &Selection) {
        let revision = self.revision + 1;
        let nodes: HashSet<String> = self
            .selected(selection)
            .filter(|s| s.is_node())
            .map(|s| s.name().to_owned())
            .collect();
        let is_ordered = |sliver: &Sliver| {
            let serves_one = |link: &LinkSpec| link.members.iter().any(|m| nodes.contains(&m.node));
            let is_needed =
                action != Action::Stop && sliver.spec.part.link().is_some_and(serves_one);
            selection.has(sliver) || is_needed
        };

        let mut changed = std::mem::take(&mut self.is_updated);
        let mut ordered = Vec::new();
        for sliver in self.slivers.iter_mut().filter(|sliver| is_ordered(sliver)) {
            let reboots = action == Action::Restart && sliver.is_node();
            let Some(held) = sliver.held_mut() else {
                continue;
            };
            let power = match (action, held.power) {
                (Action::Stop, _) => Power::Stopped,
                (_, started @ Power::Started { .. }) if !reboots => started,
                _ => Power::Started { boot: revision },
            };
            changed |= std::mem::replace(&mut held.power, power) != power;
            ordered.push(held);
        }
        for held in ordered.into_iter().filter(|_| changed) {
            held.power_revision = revision;
        }
    }

    /// Gives each listed login these keys, in place of any that it had.
    pub fn set_accounts(&mut self, accounts: Vec<Account>) {
        for account in accounts {
            match self
                .accounts
                .iter_mut()
                .find(|known| known.login == account.login)
            {
                Some(known) => *known = account,
                None => self.accounts.push(account),
            }
        }
    }

    /// Adds logins, and adds keys to existing logins. It removes nothing.
    pub fn add_accounts(&mut self, accounts: Vec<Account>) {
        for account in accounts {
            match self
                .accounts
                .iter_mut()
                .find(|known| known.login == account.login)
            {
                Some(known) => {
                    let had: Vec<_> = known.keys.iter().map(|key| key.blob()).collect();
                    known.keys.extend(
                        account
                            .keys
                            .into_iter()
                            .filter(|key| !had.contains(&key.blob())),
                    );
                }
                None => self.accounts.push(account),
            }
        }
    }

    /// Drops the data that only removed slivers needed.
    pub fn prune(&mut self) {
        if self.expires().is_none() {
            self.top = None;
        }
        if self.ticket_expires().is_none() {
            self.ticket = None;
        }
        if self.slivers.is_empty() {
            self.accounts.clear();
        }

        let spec =
            |s: &Sliver| [Stage::Held, Stage::Wanted].map(|stage| s.spec_at(stage)?.document);
        let used: HashSet<u64> = self.slivers.iter().flat_map(spec).flatten().collect();
        self.documents
            .retain(|document| used.contains(&document.id));

        // A later node with the same name must not join a link that it did not ask for.
        let nodes: HashSet<String> = self
            .slivers
            .iter()
            .filter(|s| s.is_node())
            .map(|s| s.name().to_owned())
            .collect();
        for sliver in &mut self.slivers {
            if let Part::Link(link) = &mut sliver.spec.part {
                link.members.retain(|member| nodes.contains(&member.node));
            }
        }
    }
}
