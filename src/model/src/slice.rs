//! What one slice holds at this aggregate.
//!
//! A slice is one record, so any change to it is atomic and one version of it is one plan.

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
    /// Tells this slice from an earlier or later one of the same name.
    pub uuid: Option<Uuid>,
    /// The slice's certificate, as bare base64.
    pub certificate: Option<String>,
    /// Whose limits the slice counts against: the user who brought it here.
    pub owner: Urn,
    pub created: Timestamp,
    /// Raised by every change.
    pub revision: u64,
    /// The sliver that stands for all the held ones. It exists while any does.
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
    /// An administrator has given it egress, whatever the site's setting.
    #[serde(default)]
    pub egress: bool,
    /// Its user declined the start-up services in its requests.
    #[serde(default)]
    pub skips_services: bool,
    /// When the record goes, once it holds nothing.
    pub forget_at: Option<Timestamp>,
}

/// A request RSpec, kept so that manifests can be the request annotated.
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
    /// When the request wants its slivers to end.
    pub lease_wish: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shutdown {
    pub at: Timestamp,
    pub by: Urn,
    /// Made by a Clearinghouse or an administrator. The slice's own users cannot clear it, and
    /// nothing expires meanwhile, so the evidence stays.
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
            .filter_map(move |s| Some((s, s.terms_at(stage)?.part.node()?)))
    }

    pub fn links(&self, stage: Stage) -> impl Iterator<Item = (&Sliver, &LinkSpec)> {
        self.slivers
            .iter()
            .filter_map(move |s| Some((s, s.terms_at(stage)?.part.link()?)))
    }

    /// A node by the name that its users know it by, in any case.
    pub fn node_called(&self, name: &str) -> Option<&Sliver> {
        let mut nodes = self.slivers.iter().filter(|sliver| sliver.is_node());
        nodes.find(|node| node.name().eq_ignore_ascii_case(name))
    }

    /// The network at one stage, in the order of [`Slice::nodes`] and [`Slice::links`].
    ///
    /// Slivers can come and go one by one, so a link may name interfaces that are not there.
    /// Those members are left out.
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
            .filter_map(|sliver| sliver.terms_at(stage)?.document)
            .collect();
        self.documents
            .iter()
            .filter(move |document| used.contains(&document.id))
    }

    /// The same selection, with the node of each interface that it names.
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
            .filter_map(|sliver| Some(sliver.terms.part.node()?.port))
    }

    pub fn usage(&self) -> Usage {
        let slices = u64::from(!self.slivers.is_empty());
        Usage {
            slices,
            ..self.slivers.iter().map(Sliver::usage).sum()
        }
    }

    /// What the slice takes of each machine that it is on.
    pub fn loads(&self) -> BTreeMap<&str, Load> {
        let mut loads = BTreeMap::<_, Load>::new();
        for (member, load) in self.slivers.iter().filter_map(Sliver::load) {
            let sum = loads.entry(member).or_default();
            *sum = *sum + load;
        }
        loads
    }

    /// When the first held sliver runs out.
    pub fn expires(&self) -> Option<Timestamp> {
        self.slivers
            .iter()
            .filter_map(Sliver::held)
            .map(|held| held.expires)
            .min()
    }

    /// When the first pending reservation or change lapses.
    pub fn ticket_expires(&self) -> Option<Timestamp> {
        self.slivers.iter().filter_map(Sliver::pending_until).min()
    }

    /// When [`Slice::expire`] next has something to do, or the record is to go.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        if self.is_impounded() {
            return None;
        }
        [self.expires(), self.ticket_expires(), self.forget_at]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn is_impounded(&self) -> bool {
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

    /// Drops the slivers, reservations and changes that have run out.
    pub fn expire(&mut self, now: Timestamp) {
        if self.is_impounded() {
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
    /// Starting a node starts its links. Stopping one leaves them, and a restart never bounces
    /// one. If anything changes, every sliver of the order is marked, so that they leave their
    /// transition together. So they are after an update, which is then carried out when they do.
    pub fn order(&mut self, action: Action, selection: &Selection) {
        let revision = self.revision + 1;
        let nodes: HashSet<String> = self
            .selected(selection)
            .filter(|s| s.is_node())
            .map(|s| s.name().to_owned())
            .collect();
        let is_ordered = |sliver: &Sliver| {
            let serves_one = |link: &LinkSpec| link.members.iter().any(|m| nodes.contains(&m.node));
            let is_needed =
                action != Action::Stop && sliver.terms.part.link().is_some_and(serves_one);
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
            held.ordered = revision;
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

    /// Adds logins, and keys to logins, taking none away.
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

    /// Drops whatever only served slivers that are gone.
    pub fn tidy(&mut self) {
        if self.expires().is_none() {
            self.top = None;
        }
        if self.ticket_expires().is_none() {
            self.ticket = None;
        }
        if self.slivers.is_empty() {
            self.accounts.clear();
        }

        let terms =
            |s: &Sliver| [Stage::Held, Stage::Wanted].map(|stage| s.terms_at(stage)?.document);
        let used: HashSet<u64> = self.slivers.iter().flat_map(terms).flatten().collect();
        self.documents
            .retain(|document| used.contains(&document.id));

        // A later node of the same name must not find itself on a link that it did not ask for.
        let nodes: HashSet<String> = self
            .slivers
            .iter()
            .filter(|s| s.is_node())
            .map(|s| s.name().to_owned())
            .collect();
        for sliver in &mut self.slivers {
            if let Part::Link(link) = &mut sliver.terms.part {
                link.members.retain(|member| nodes.contains(&member.node));
            }
        }
    }
}
