//! Computes the plan of each node and link from a slice's record, without side effects.

use std::collections::{BTreeMap, HashMap};

use tessera_model::ids::{NodeRef, SliverId};
use tessera_model::plan::{EndPlan, Endpoint, InterfacePlan, LinkPlan, NodePlan, Run, RuntimeKind};
use tessera_model::routing::{self, host_name};
use tessera_model::slice::Slice;
use tessera_model::sliver::{Node, Power, Sliver, Stage, Suspension};
use tessera_model::topology::LinkSpec;

#[derive(Default)]
pub(super) struct SlicePlan {
    pub(super) nodes: BTreeMap<SliverId, PlannedNode>,
    /// The started links. A stopped link does not exist on the machines.
    pub(super) links: BTreeMap<SliverId, LinkPlan>,
}

#[derive(PartialEq)]
pub(super) struct PlannedNode {
    pub(super) plan: NodePlan,
    /// The port on which the SSH gateway listens for the node.
    pub(super) port: u16,
}

/// An interface, by its node's name and its own.
type InterfaceName<'a> = (&'a str, &'a str);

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

    let link_of: HashMap<InterfaceName<'_>, SliverId> = links()
        .flat_map(|(id, link)| link.members.iter().map(move |end| (end.end(), id)))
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
                runtime: runtime_of(slice, sliver.id),
                member: node.component.clone(),
                hostname: host_name(&node.spec.name),
                image: node.image.clone(),
                size: node.size,
                run: run(slice, sliver),
                interfaces: interfaces(node, &link_of),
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
            let port = node.port;
            (sliver.id, PlannedNode { plan, port })
        });
    let endpoints = endpoints(slice);
    let link_plans = links().map(|(id, link)| {
        let plan = LinkPlan {
            slice: slice.id,
            id,
            ends: ends(link, &endpoints),
            carrier: !link.down,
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

/// The runtime that runs a node and keeps its disk. Every sliver type is a container.
pub(super) fn runtime_of(_slice: &Slice, _node: SliverId) -> RuntimeKind {
    RuntimeKind::Container
}

fn run(slice: &Slice, sliver: &Sliver) -> Run {
    match sliver.held().map(|held| held.power) {
        Some(Power::Started { boot })
            if slice.shutdown.is_some() || sliver.suspension() == Some(Suspension::Paused) =>
        {
            Run::Frozen { boot }
        }
        Some(Power::Started { boot }) => Run::Running { boot },
        Some(Power::Stopped) | None => Run::Stopped,
    }
}

fn interfaces(node: &Node, link_of: &HashMap<InterfaceName<'_>, SliverId>) -> Vec<InterfacePlan> {
    let wired = node.interfaces().filter_map(|(spec, granted)| {
        Some(InterfacePlan {
            id: granted.id,
            number: granted.number,
            mac: granted.mac(spec),
            address: spec.fixed_address(),
            link: *link_of.get(&(node.spec.name.as_str(), spec.name.as_str()))?,
        })
    });
    wired.collect()
}

fn endpoints(slice: &Slice) -> HashMap<InterfaceName<'_>, Endpoint> {
    let mut endpoints = HashMap::new();
    for (sliver, node) in slice.nodes(Stage::Held) {
        for (spec, granted) in node.interfaces() {
            let endpoint = Endpoint::Node {
                node: sliver.id,
                interface: granted.id,
                member: node.component.clone(),
            };
            endpoints.insert((node.spec.name.as_str(), spec.name.as_str()), endpoint);
        }
    }
    endpoints
}

fn ends(link: &LinkSpec, endpoints: &HashMap<InterfaceName<'_>, Endpoint>) -> Vec<EndPlan> {
    let ends = link.members.iter().filter_map(|end| {
        Some(EndPlan {
            endpoint: endpoints.get(&end.end())?.clone(),
            outbound: end.outbound,
            inbound: end.inbound,
        })
    });
    ends.collect()
}
