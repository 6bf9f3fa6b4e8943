//! Implements a service's [`Fleet`] on the draft of its slice and the reconciler's report.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use tessera_model::account::{Account, Login};
use tessera_model::disk::SnapshotStatus;
use tessera_model::ids::SliverId;
use tessera_model::ownership::Right;
use tessera_model::service::{
    Fleet, NodeCommand, NodeObservation, NodeState, NodeTemplate, Service,
};
use tessera_model::slice::{Action, Selection};
use tessera_model::sliver::{Part, Power, Sliver, Stage, Suspension};
use tessera_model::status::{Condition, Report, Status};
use tessera_model::time::NEVER;
use tessera_model::topology::{LinkEnd, LinkSpec, NodeSpec, Topology};
use tessera_model::user::User;

use super::Services;
use super::documents::{Document, find};
use crate::access::{Permit, Principal, Resource, SignIn, authorize};
use crate::site::capacity;
use crate::site::draft::Draft;
use crate::slices::snapshots::drop_snapshot;
use crate::{Error, Invalid, Missing, Result};

pub(super) struct SliceFleet<'a, 't, 's> {
    services: &'a Services,
    draft: &'a mut Draft<'t, 's>,
    /// `None` is the operator.
    owner: Option<Arc<User>>,
    sights: HashMap<SliverId, NodeObservation>,
    /// The state to report for a node that is no longer in the slice.
    removed: NodeState,
}

impl<'a, 't, 's> SliceFleet<'a, 't, 's> {
    pub(super) fn open(
        services: &'a Services,
        draft: &'a mut Draft<'t, 's>,
        service: &Service,
    ) -> Result<Self> {
        let owner = &service.header.owner.urn;
        let revision = if draft.is_known() {
            draft.slice.revision
        } else {
            u64::MAX
        };
        let watch = service
            .slice
            .and_then(|slice| services.site.status_cache.watch(slice));
        let (sights, removed) = match watch.as_ref().map(|watch| watch.borrow()) {
            None => (HashMap::new(), NodeState::Gone),
            Some(report) => {
                let nodes = draft.slice.nodes(Stage::Held);
                let sights = nodes.map(|(node, _)| (node.id, sight(&report, node)));
                let removed = match report.applied_revision >= revision {
                    false => NodeState::Changing,
                    true if report.has_leftovers => NodeState::Stuck,
                    true => NodeState::Gone,
                };
                (sights.collect(), removed)
            }
        };
        let mut fleet = Self {
            services,
            owner: draft.txn.get::<User>(&owner.key())?,
            draft,
            sights,
            removed,
        };
        // There is no report until the server has resumed, and that must not look like lost nodes.
        for (node, _) in fleet.draft.slice.nodes(Stage::Held) {
            fleet
                .sights
                .entry(node.id)
                .or_insert(NodeState::Changing.into());
        }
        if fleet.draft.slice.owner != *owner {
            fleet.draft.slice.owner = owner.clone();
            capacity::check_transfer(
                fleet.draft.txn,
                &services.site,
                fleet.draft.settings,
                &fleet.draft.slice,
            )?;
        }
        Ok(fleet)
    }

    /// Drops the links that have no nodes, and leaves only the owner's keys on the nodes.
    pub(super) fn close(self) -> Result<()> {
        let slice = &mut self.draft.slice;
        slice.prune();
        let is_bare = |it: &Sliver| {
            it.spec
                .part
                .link()
                .is_some_and(|link| link.members.is_empty())
        };
        slice.slivers.retain(|sliver| !is_bare(sliver));
        slice
            .slivers
            .iter_mut()
            .for_each(|sliver| sliver.renew(NEVER));
        slice
            .accounts
            .iter_mut()
            .for_each(|account| account.keys.clear());
        let account = self
            .owner
            .filter(|_| !slice.slivers.is_empty())
            .map(|owner| Account {
                login: Login::for_user(&owner.urn),
                user: Some(owner.urn.clone()),
                keys: owner.keys.clone(),
            });
        slice.set_accounts(Vec::from_iter(account));
        Ok(())
    }

    /// Leaves the slice as it was if `change` is refused.
    fn attempt<T>(&mut self, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T, String> {
        let before = self.draft.slice.clone();
        change(self).map_err(|refusal| {
            self.draft.slice = before;
            refusal.to_string()
        })
    }

    fn add(&mut self, nodes: Vec<NodeSpec>) -> Result<Vec<SliverId>> {
        let names = Vec::from_iter(nodes.iter().map(|node| node.name.clone()));
        let links = self.join_links(&nodes);
        let slice = &self.draft.slice;
        let permit = Permit::managed(slice.urn.clone(), slice.owner.clone(), NEVER);
        let (request, nothing) = (
            Topology { nodes, links }.into(),
            Selection::Only(BTreeSet::new()),
        );
        refuse_substitutes(
            self.services
                .slices
                .provision_managed(self.draft, &permit, request, &nothing)?,
        )?;

        let slice = &mut self.draft.slice;
        let stopped = slice
            .links(Stage::Held)
            .filter(|(link, _)| !link.is_started());
        slice.apply_action(
            Action::Start,
            &Selection::Only(stopped.map(|(link, _)| link.id).collect()),
        );
        let ids: HashMap<&str, SliverId> = slice
            .nodes(Stage::Held)
            .map(|(node, _)| (node.name(), node.id))
            .collect();
        let made = Vec::from_iter(
            names
                .iter()
                .filter_map(|name| ids.get(name.as_str()).copied()),
        );
        self.sights
            .extend(made.iter().map(|id| (*id, NodeState::Down.into())));
        Ok(made)
    }

    fn replace(&mut self, nodes: &[SliverId]) -> Result<Vec<SliverId>> {
        let mut specs = Vec::new();
        for &node in nodes {
            specs.extend(
                self.sliver(node)?
                    .spec
                    .part
                    .node()
                    .map(|it| it.spec.clone()),
            );
            self.remove(node);
        }
        self.draft.slice.prune();
        self.add(specs)
    }

    /// Attaches the nodes' interfaces to existing links, and returns the links that must be
    /// created.
    fn join_links(&mut self, nodes: &[NodeSpec]) -> Vec<LinkSpec> {
        let mut members: Vec<(&String, Vec<LinkEnd>)> = Vec::new();
        for (node, interface) in nodes
            .iter()
            .flat_map(|n| n.interfaces.iter().map(move |i| (n, i)))
        {
            let member = LinkEnd {
                node: node.name.clone(),
                interface: interface.name.clone(),
                ..LinkEnd::default()
            };
            match members
                .iter_mut()
                .find(|(link, _)| **link == interface.name)
            {
                Some((_, members)) => members.push(member),
                None => members.push((&interface.name, vec![member])),
            }
        }
        for sliver in &mut self.draft.slice.slivers {
            if let Part::Link(link) = &mut sliver.spec.part {
                let joining = members.extract_if(.., |(name, _)| **name == link.name);
                let joining = Vec::from_iter(joining.flat_map(|(_, members)| members));
                link.members.extend(joining);
            }
        }
        let new = members.into_iter().map(|(name, members)| LinkSpec {
            name: name.clone(),
            members,
            ..LinkSpec::default()
        });
        new.collect()
    }

    fn sliver(&mut self, node: SliverId) -> Result<&mut Sliver> {
        let found = self.draft.slice.slivers.iter_mut().find(|it| it.id == node);
        Ok(found.ok_or_else(|| Missing::Sliver(self.services.site.sliver_urn(node).into()))?)
    }

    fn remove(&mut self, node: SliverId) {
        self.draft.slice.slivers.retain(|sliver| sliver.id != node);
        self.sights.insert(node, NodeState::Changing.into());
    }

    fn power(&mut self, node: SliverId, order: &NodeCommand) -> Result<()> {
        let revision = self.draft.slice.revision + 1;
        let Some(held) = self.sliver(node)?.held_mut() else {
            return Ok(());
        };
        let (before, booted) = (held.clone(), Power::Started { boot: revision });
        (held.power, held.suspension) = match (order, held.power) {
            (NodeCommand::Pause, power) => (power, Some(Suspension::Paused)),
            (NodeCommand::Park, _) => (Power::Stopped, Some(Suspension::Parked)),
            (NodeCommand::Stop, _) => (Power::Stopped, None),
            (NodeCommand::Start, started @ Power::Started { .. }) => (started, None),
            _ => (booted, None),
        };
        held.power_revision = revision;
        if [before.suspension, held.suspension].contains(&Some(Suspension::Parked))
            && let Err(shortage) = self.check_capacity()
        {
            self.sliver(node)?
                .held_mut()
                .into_iter()
                .for_each(|held| *held = before.clone());
            return Err(shortage);
        }
        self.sights.insert(node, NodeState::Changing.into());
        Ok(())
    }

    fn save(&mut self, node: SliverId, name: &str) -> Result<()> {
        let node_name = self.sliver(node)?.name().to_owned();
        self.services
            .slices
            .add_snapshot(self.draft, &node_name, Some(name), None)?;
        self.sights
            .entry(node)
            .and_modify(|sight| sight.is_saving = true);
        Ok(())
    }

    fn revert(&mut self, node: SliverId, key: &str) -> Result<()> {
        let (node_name, name) = self.snapshot(node, key)?;
        self.services
            .slices
            .revert_to(self.draft, &node_name, &name)?;
        self.sights.insert(node, NodeState::Changing.into());
        Ok(())
    }

    /// The names of a node, and of its newest snapshot that `key` stands for.
    fn snapshot(&mut self, node: SliverId, key: &str) -> Result<(String, String)> {
        let sliver = self.sliver(node)?;
        let snapshots = sliver.lineage().into_iter().flat_map(|it| &it.snapshots);
        let is_selected =
            |name: &&String| *name == key || name.splitn(2, '-').any(|part| part == key);
        let found = snapshots.map(|it| &it.name).rfind(is_selected);
        Ok((
            sliver.name().to_owned(),
            found.map_or(key, String::as_str).to_owned(),
        ))
    }

    fn check_capacity(&self) -> Result<()> {
        let (draft, services) = (&self.draft, self.services);
        let (old, new) = (draft.usage_before(), draft.slice.usage());
        capacity::check(
            draft.txn,
            &services.site,
            draft.settings,
            &draft.slice,
            old,
            new,
        )?;
        services
            .site
            .check_machines(draft.txn, draft.settings, draft.before(), &draft.slice)
    }
}

impl Fleet for SliceFleet<'_, '_, '_> {
    fn limit(&self) -> usize {
        self.draft
            .settings
            .limits
            .nodes_per_slice
            .try_into()
            .unwrap_or(usize::MAX)
    }

    fn template(&self, id: u64) -> Result<Arc<NodeTemplate>, String> {
        let template = find::<NodeTemplate>(&self.services.site, self.draft.txn, id);
        let template = template.map_err(|error| error.to_string())?;
        if let Some(owner) = self.owner.clone() {
            let (owner, resource) = (
                Principal::of(owner, SignIn::Service),
                Resource::Document(NodeTemplate::KIND, &template.header),
            );
            authorize(&owner, Right::Use.into(), resource)
                .map_err(|refusal| refusal.to_string())?;
        }
        Ok(template)
    }

    fn create(&mut self, nodes: Vec<NodeSpec>) -> Result<Vec<SliverId>, String> {
        self.attempt(|fleet| fleet.add(nodes))
    }

    fn recreate(&mut self, node: SliverId) -> Result<SliverId, String> {
        self.attempt(|fleet| {
            let made = fleet.replace(&[node])?.pop();
            made.ok_or_else(|| Error::internal("a node that was remade is not in its slice"))
        })
    }

    fn should_replace(&mut self, lost: &[SliverId]) -> Result<bool, String> {
        let before = (self.draft.slice.clone(), self.sights.clone());
        let trial = self.replace(lost);
        (self.draft.slice, self.sights) = before;
        // This is checked after the trial, which may have found room only because the lost machine
        // is back.
        let (cluster, mut nodes) = (
            self.services.site.cluster(),
            self.draft.slice.nodes(Stage::Held),
        );
        if nodes.any(|(it, node)| {
            lost.contains(&it.id) && cluster.offline_reason(&node.component).is_none()
        }) {
            return Ok(false);
        }
        trial.map(|_| true).map_err(|refusal| refusal.to_string())
    }

    fn command(&mut self, node: SliverId, order: NodeCommand) -> Result<(), String> {
        match order {
            NodeCommand::Remove => {
                self.remove(node);
                Ok(())
            }
            NodeCommand::CreateSnapshot(name) => self.save(node, &name),
            NodeCommand::Revert(key) => self.revert(node, &key),
            NodeCommand::DeleteSnapshot(key) => self
                .snapshot(node, &key)
                .and_then(|(node, name)| drop_snapshot(self.draft, &node, &name)),
            _ => self.power(node, &order),
        }
        .map_err(|refusal| refusal.to_string())
    }

    fn observe(&self, node: SliverId) -> NodeObservation {
        let sight = self.sights.get(&node).cloned();
        sight.unwrap_or_else(|| self.removed.clone().into())
    }
}

/// Refuses any substitution. Unlike an RSpec, a node template must name what this site has.
pub(super) fn refuse_substitutes(
    substitutions: impl IntoIterator<Item = String>,
) -> Result<(), Invalid> {
    match substitutions.into_iter().next() {
        Some(text) => {
            let lacking = text
                .rsplit_once(": using")
                .map_or(&*text, |(lacking, _)| lacking);
            Err(Invalid::NotOffered(lacking.to_owned()))
        }
        None => Ok(()),
    }
}

fn sight(report: &Report, node: &Sliver) -> NodeObservation {
    let seen = match report.status(node) {
        Status::Changing => NodeState::Changing,
        Status::Ready => NodeState::Up,
        Status::NotReady => NodeState::Down,
        Status::Failed => NodeState::Failed(report.error(node).unwrap_or_default().to_owned()),
    };
    let snapshots = node.lineage().into_iter().flat_map(|it| &it.snapshots);
    let snapshots = snapshots.map(|it| report.snapshots.get(&it.id));
    NodeObservation {
        state: seen,
        is_saving: snapshots
            .clone()
            .any(|it| matches!(it, None | Some(SnapshotStatus::Taking))),
        snapshot_failure: snapshots.clone().find_map(|it| match it? {
            SnapshotStatus::Failed(cause) => Some(format!("cannot take a snapshot: {cause}")),
            _ => None,
        }),
        is_on_lost_machine: matches!(
            report.conditions.get(&node.id),
            Some(Condition::MachineLost(_))
        ),
        died: report.deaths.get(&node.id).copied(),
        script_failure: report.startup(node).and_then(|it| it.failure.clone()),
    }
}
