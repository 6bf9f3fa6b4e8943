//! Turns a request into reserved slivers and pending changes. Every API's requests go through here.
//!
//! A request is the desired state of the slivers that it replaces, which are matched by name. A
//! sliver that stays keeps its id, port, interface numbers and addresses, so the reconciler can
//! leave it running.

use std::collections::{HashMap, HashSet};

use tessera_model::addressing;
use tessera_model::history::{TicketEnd, TicketRecord};
use tessera_model::slice::{Document, Selection, Slice, Ticket};
use tessera_model::sliver::{AllocationState, Interface, Node, Part, Sliver, SliverSpec, Stage};
use tessera_model::time::Timestamp;
use tessera_model::topology::{NodeSpec, Topology};
use tessera_model::urn::Urn;
use tessera_model::volume::Disk;
use tessera_trust::Control;
use uuid::Uuid;

use super::placement::UnplacedNodes;
use super::request::Source;
use super::{Slices, interfaces};
use crate::access::Permit;
use crate::catalog::offer::{Choice, Offer};
use crate::catalog::substitutions::Substitutions;
use crate::site::draft::Draft;
use crate::site::history::MAX_KEPT_RSPEC;
use crate::site::{capacity, history};
use crate::volumes::grant_mounts;
use crate::{Conflict, Invalid, Request, Result, Shortage};

/// The port of a node that has yet to be given one.
const NO_PORT: u16 = 0;
/// Limits the RSpecs that a slice stores, because every manifest parses all of them.
const MAX_DOCUMENTS_MIB: usize = 16;

impl Slices {
    /// Reserves `request` in place of the `replaced` slivers, under a new ticket. Returns warnings
    /// about what was substituted or ignored.
    pub(super) fn reserve(
        &self,
        draft: &mut Draft<'_, '_>,
        permit: &Permit<Control>,
        mut request: Request,
        replaced: &Selection,
    ) -> Result<Vec<String>> {
        let requested_end = draft
            .lease_limits(permit)
            .requested_end(&draft.slice, &mut request)?;
        let warnings = self.admit(draft, permit, request, replaced)?;
        self.issue_ticket(draft, permit, requested_end)?;
        Ok(warnings)
    }

    /// Provisions `request` at once, with no ticket, in a slice that the aggregate runs itself. New
    /// slivers are stopped, and last as long as the permit, whatever the site's limit on leases.
    pub(crate) fn provision_managed(
        &self,
        draft: &mut Draft<'_, '_>,
        permit: &Permit<Control>,
        request: Request,
        replaced: &Selection,
    ) -> Result<Vec<String>> {
        let warnings = self.admit(draft, permit, request, replaced)?;
        draft.commit(&Selection::All, permit.expires)?;
        Ok(warnings)
    }

    fn admit(
        &self,
        draft: &mut Draft<'_, '_>,
        permit: &Permit<Control>,
        request: Request,
        replaced: &Selection,
    ) -> Result<Vec<String>> {
        let Request {
            mut topology,
            source,
            mut warnings,
            egress,
            skip_services,
            ..
        } = request;
        if topology.nodes.is_empty() {
            return Err(Invalid::NothingRequested(self.site.urn().clone().into()).into());
        }
        check_names(&draft.slice, &topology, replaced)?;

        // Both options persist until the slice is empty, because an update may resend the manifest
        // without them.
        let slice = &mut draft.slice;
        slice.egress = egress || slice.egress && !slice.slivers.is_empty();
        slice.skips_services = skip_services || slice.skips_services && !slice.slivers.is_empty();
        if slice.skips_services {
            topology
                .nodes
                .iter_mut()
                .for_each(|node| node.services.clear());
        }
        addressing::assign(&mut topology, &draft.slice.topology(Stage::Wanted))
            .map_err(Invalid::from)?;

        let names: HashSet<String> = topology.nodes.iter().map(|it| it.name.clone()).collect();

        let offer = self
            .catalog
            .offer(draft.txn, draft.settings, &permit.user)?;
        let parts = self.grant_parts(
            draft,
            &offer,
            &permit.user,
            topology,
            replaced,
            &mut warnings,
        )?;

        let document = source.map(|source| keep_document(&mut draft.slice, source));
        let mut until = draft.lease_limits(permit).ticket_end();
        // A pending change, with everything that it adds, expires no later than the slivers that it
        // changes.
        for held in draft.slice.selected(replaced).filter_map(Sliver::held) {
            until = until.min(held.expires);
        }
        replace(
            draft,
            replaced,
            parts
                .into_iter()
                .map(|part| SliverSpec { part, document })
                .collect(),
            until,
        )?;
        check_documents(&draft.slice)?;
        warnings.extend(interfaces::granted_mac_warnings(&draft.slice));
        let unplaced = UnplacedNodes::among(&draft.slice, |name| names.contains(name));
        unplaced.require_reachable(offer.cluster())?;
        // Saving checks this too, but a lack of machines or ports would be reported first and hide
        // the real shortage.
        capacity::check(
            draft.txn,
            &self.site,
            draft.settings,
            &draft.slice,
            draft.usage_before(),
            draft.slice.usage(),
        )?;
        self.place(draft, offer.cluster(), unplaced)?;
        self.assign_ports(draft)?;
        Ok(warnings)
    }

    /// Puts what is pending under a new ticket, which ends any earlier one.
    pub(super) fn issue_ticket(
        &self,
        draft: &mut Draft<'_, '_>,
        permit: &Permit<Control>,
        requested_end: Option<Timestamp>,
    ) -> Result<()> {
        draft.end_ticket(TicketEnd::Released)?;
        let serial = draft.txn.next("ticket")?;
        let rspec = draft
            .slice
            .documents
            .last()
            .filter(|document| document.text.len() <= MAX_KEPT_RSPEC);
        let record = TicketRecord {
            serial,
            slice: draft.slice.urn.clone(),
            holder: permit.user.clone(),
            issued: draft.now,
            rspec: rspec.map(|document| document.text.to_string()),
            end: None,
        };
        history::open(draft.txn, &draft.settings.history, record)?;
        let holder = permit.holder.as_ref().map(|(chain, _)| chain.to_pem());
        draft.slice.ticket = Some(Ticket {
            serial,
            uuid: Uuid::new_v4(),
            holder,
            issued: draft.now,
            requested_expiry: requested_end,
        });
        Ok(())
    }

    fn grant_parts(
        &self,
        draft: &mut Draft<'_, '_>,
        offer: &Offer<'_>,
        user: &Urn,
        topology: Topology,
        replaced: &Selection,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<Part>> {
        let earlier = draft.slice.selected(replaced).filter_map(|sliver| {
            let node = sliver.spec.part.node()?.clone();
            Some((
                sliver.name().to_owned(),
                Earlier {
                    node,
                    exists: sliver.held().is_some(),
                },
            ))
        });
        let mut earlier: HashMap<String, Earlier> = earlier.collect();
        let (mut parts, mut substitutions) = (Vec::new(), Substitutions::default());
        let macs = interfaces::requested_macs(&topology);
        for mut spec in topology.nodes {
            let earlier = earlier.remove(&spec.name);
            let existing = earlier.as_ref().filter(|earlier| earlier.exists);
            if let Some(existing) = existing {
                interfaces::keep_existing(&mut spec, &existing.node, warnings);
            }
            let had = earlier.as_ref().map(|earlier| &earlier.node);
            let disks = grant_mounts(draft.txn, user, &spec.mounts, had)?;
            let interfaces = interfaces::grant(draft, &spec, had, existing.is_some(), &macs)?;
            let node =
                self.grant_node(offer, spec, interfaces, disks, earlier, &mut substitutions)?;
            parts.push(Part::Node(node.into()));
        }
        warnings.extend(offer.allow(substitutions)?);
        parts.extend(topology.links.into_iter().map(Part::Link));
        Ok(parts)
    }

    fn grant_node(
        &self,
        offer: &Offer<'_>,
        spec: NodeSpec,
        interfaces: Vec<Interface>,
        disks: Vec<Disk>,
        earlier: Option<Earlier>,
        substitutions: &mut Substitutions,
    ) -> Result<Node> {
        let port = earlier
            .as_ref()
            .map_or(NO_PORT, |earlier| earlier.node.port);
        let existing = earlier
            .filter(|earlier| earlier.exists)
            .map(|earlier| earlier.node);
        if let Some(node) = existing
            .as_ref()
            .filter(|node| self.catalog.is_same_request(&spec.requirements, node))
        {
            // What the site offers may have changed since, and must not change a running node.
            let spec = NodeSpec {
                requirements: node.spec.requirements.clone(),
                ..spec
            };
            return Ok(Node {
                spec,
                interfaces,
                disks,
                ..node.clone()
            });
        }
        let mut requirements = spec.requirements.clone();
        if let Some(node) = existing
            .as_ref()
            .filter(|it| it.spec.requirements.image == requirements.image)
        {
            // A new default image must not change a running node either.
            requirements.image = Some(node.image.clone());
        }
        let home = existing.as_ref().map(|node| node.component.as_str());
        let choice = offer.choose(&requirements, home)?;
        if existing
            .as_ref()
            .is_some_and(|node| node.image != choice.image)
        {
            return Err(Invalid::ImageChange(spec.name).into());
        }
        let Choice {
            sliver_type,
            image,
            size,
            component,
            exclusive,
            substituted,
        } = choice;
        substitutions.add(&spec.name, substituted);
        let component = match (existing.map(|node| node.component), component) {
            (Some(machine), Some(asked)) if asked != machine => {
                let node = spec.name;
                return Err(Invalid::MachineChange { node, machine }.into());
            }
            (had, asked) => had.or(asked).unwrap_or_default(),
        };
        Ok(Node {
            spec,
            sliver_type,
            image,
            size,
            component,
            exclusive,
            port,
            interfaces,
            disks,
        })
    }

    fn assign_ports(&self, draft: &mut Draft<'_, '_>) -> Result<()> {
        let mut chosen = draft.slice.ports().collect();
        for sliver in &mut draft.slice.slivers {
            if let Part::Node(node) = &mut sliver.spec.part
                && node.port == NO_PORT
            {
                node.port =
                    self.choose_port(draft.txn, draft.settings, draft.slice.id, &mut chosen)?;
            }
        }
        Ok(())
    }
}

/// The node that a request's node of the same name takes the place of.
struct Earlier {
    node: Node,
    /// False if it was only reserved.
    exists: bool,
}

/// Refuses a name that a sliver outside the replaced ones already has.
fn check_names(slice: &Slice, topology: &Topology, replaced: &Selection) -> Result<()> {
    let staying = slice.slivers.iter().filter(|sliver| !replaced.has(sliver));
    let taken: HashSet<(bool, String)> = staying
        .map(|sliver| (sliver.is_node(), sliver.name().to_lowercase()))
        .collect();
    let nodes = topology.nodes.iter().map(|node| (true, &node.name));
    let mut names = nodes.chain(topology.links.iter().map(|link| (false, &link.name)));
    match names.find(|(is_node, name)| taken.contains(&(*is_node, name.to_lowercase()))) {
        Some((_, name)) => Err(Conflict::NameTaken(name.clone()).into()),
        None => Ok(()),
    }
}

fn check_documents(slice: &Slice) -> Result<(), Shortage> {
    let kept = slice.documents_at(Stage::Wanted);
    if kept.map(|it| it.text.len()).sum::<usize>() > MAX_DOCUMENTS_MIB << 20 {
        let (what, limit) = ("MiB of RSpecs behind a slice's slivers", MAX_DOCUMENTS_MIB);
        return Err(Shortage::Count { what, limit });
    }
    Ok(())
}

fn keep_document(slice: &mut Slice, source: Source) -> u64 {
    let id = slice.revision + 1;
    let Source {
        text,
        version,
        adopted,
    } = source;
    slice.documents.push(Document {
        id,
        text,
        version: version.to_string(),
        adopted,
    });
    id
}

/// Gives each replaced sliver a pending change: to the spec of the same name in `wanted`, or else
/// its removal. The remaining specs become reserved slivers.
fn replace(
    draft: &mut Draft<'_, '_>,
    replaced: &Selection,
    wanted: Vec<SliverSpec>,
    until: Timestamp,
) -> Result<()> {
    let key = |part: &Part| (part.node().is_some(), part.name().to_owned());
    let places: HashMap<_, usize> = wanted
        .iter()
        .enumerate()
        .map(|(place, spec)| (key(&spec.part), place))
        .collect();
    let mut wanted: Vec<Option<SliverSpec>> = wanted.into_iter().map(Some).collect();
    draft.slice.update(replaced, |sliver| {
        let next = places
            .get(&key(&sliver.spec.part))
            .and_then(|place| wanted.get_mut(*place)?.take());
        sliver.propose(next, until)
    });
    for spec in wanted.into_iter().flatten() {
        let id = draft.new_sliver_id()?;
        draft.slice.slivers.push(Sliver {
            id,
            spec,
            allocation: AllocationState::Reserved { until },
        });
    }
    Ok(())
}
