//! From a slice's record to what each of its nodes and links should be. A pure function.

use std::collections::{BTreeMap, HashMap};

use tessera_model::ids::{NodeRef, SliverId};
use tessera_model::plan::{InterfacePlan, LinkPlan, Mac, NodePlan, Run};
use tessera_model::routing::{self, host_name};
use tessera_model::slice::Slice;
use tessera_model::sliver::{Node, Power, Rest, Sliver, Stage};
use tessera_model::topology::{LinkEnd, LinkSpec};

#[derive(Default)]
pub(super) struct SlicePlan {
    pub(super) nodes: BTreeMap<SliverId, PlannedNode>,
    /// Only started links: a stopped one does not exist.
    pub(super) links: BTreeMap<SliverId, LinkPlan>,
}

#[derive(PartialEq)]
pub(super) struct PlannedNode {
    pub(super) plan: NodePlan,
    /// Where the gateway listens for it.
    pub(super) port: u16,
}

/// Each wired interface's link, by the names of its node and itself.
type Wiring<'a> = HashMap<(&'a str, &'a str), (SliverId, &'a LinkSpec, &'a LinkEnd)>;

pub(super) fn plan(slice: &Slice, egress: bool) -> SlicePlan {
    let mut topology = slice.topology(Stage::Held);
    let links = slice
        .links(Stage::Held)
        .map(|(sliver, _)| sliver)
        .zip(std::mem::take(&mut topology.links));
    let ids: Vec<SliverId>;
    (ids, topology.links) = links
        .filter(|(sliver, _)| sliver.is_started())
        .map(|(sliver, link)| (sliver.id, link))
        .unzip();
    let links = || ids.iter().copied().zip(&topology.links);

    let wiring: Wiring<'_> = links()
        .flat_map(|(id, link)| {
            link.members
                .iter()
                .map(move |member| (member.end(), (id, link, member)))
        })
        .collect();
    let nodes = slice
        .nodes(Stage::Held)
        .zip(routing::compute(&topology))
        .map(|((sliver, node), network)| {
            let plan = NodePlan {
                at: NodeRef {
                    slice: slice.id,
                    node: sliver.id,
                },
                member: node.component.clone(),
                hostname: host_name(&node.spec.name),
                image: node.image.clone(),
                size: node.size,
                run: run(slice, sliver),
                interfaces: interfaces(node, &wiring),
                routes: network.routes,
                forwarding: network.forwarding,
                egress,
                hosts: network.hosts,
                environment: node.spec.environment.clone(),
                logins: slice
                    .accounts
                    .iter()
                    .map(|account| account.login.clone())
                    .collect(),
                services: node.spec.services.clone(),
                mounts: node.mounts().collect(),
            };
            (
                sliver.id,
                PlannedNode {
                    plan,
                    port: node.port,
                },
            )
        });
    let places: HashMap<&str, &str> = slice
        .nodes(Stage::Held)
        .map(|(sliver, node)| (sliver.name(), node.component.as_str()))
        .collect();
    let link_plans = links().map(|(id, link)| {
        let ends = link.members.iter();
        let spans = ends.filter_map(|end| places.get(end.node.as_str()).copied());
        let plan = LinkPlan {
            slice: slice.id,
            id,
            members: link.members.len(),
            spans: spans.map(str::to_owned).collect(),
            flood: link.flood,
            shared_vlan: link.shared_vlan.clone(),
        };
        (id, plan)
    });
    SlicePlan {
        nodes: nodes.collect(),
        links: link_plans.collect(),
    }
}

fn run(slice: &Slice, sliver: &Sliver) -> Run {
    match sliver.held().map(|held| held.power) {
        Some(Power::Started { boot })
            if slice.shutdown.is_some() || sliver.rest() == Some(Rest::Paused) =>
        {
            Run::Frozen { boot }
        }
        Some(Power::Started { boot }) => Run::Running { boot },
        Some(Power::Stopped) | None => Run::Stopped,
    }
}

fn interfaces(node: &Node, wiring: &Wiring<'_>) -> Vec<InterfacePlan> {
    let wired = node.interfaces().filter_map(|(spec, granted)| {
        let (id, link, member) = wiring.get(&(node.spec.name.as_str(), spec.name.as_str()))?;
        Some(InterfacePlan {
            id: granted.id,
            number: granted.number,
            mac: Mac::of(granted.id),
            address: spec.fixed_address(),
            link: *id,
            outbound: member.outbound,
            inbound: member.inbound,
            carrier: !link.down,
        })
    });
    wired.collect()
}
