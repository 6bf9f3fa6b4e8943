//! Converts a slice and its status to the wire types.

use std::sync::Arc;

use tessera_aggregate::{Aggregate, SliceStatus};
use tessera_model::slice::Slice;
use tessera_model::sliver::Node;
use tessera_model::status::Status;
use tessera_model::topology::{LinkSpec, Shaping};

use super::wire;

pub(super) fn slice(aggregate: &Aggregate, slice: Arc<Slice>) -> wire::Slice {
    let status = aggregate.slices.status_of(slice);
    let slice = &status.slice;
    let nodes = status.held().filter_map(|(sliver, own)| {
        let node = sliver.spec.part.node()?;
        Some(wire::Node {
            id: sliver.name().to_owned(),
            status: status_name(Some(own.status)).to_owned(),
            booted: own.started && own.caught_up,
            services: node.spec.services.len(),
            services_running: own.services_running,
            error: own.error.clone(),
            machine: node.component.clone(),
            port: node.port,
            hostname: aggregate.slices.node_hostname(slice, node),
            interfaces: interfaces(node),
        })
    });
    let links = status.held().filter_map(|(sliver, own)| {
        let link = sliver.spec.part.link()?;
        Some(describe_link(
            link,
            status_name(Some(own.status)),
            own.error.clone(),
        ))
    });
    wire::Slice {
        name: slice.urn.name().to_owned(),
        urn: slice.urn.clone(),
        owner: slice.owner.clone(),
        status: summary(&status).to_owned(),
        expires: slice.expires().or(slice.ticket_expires()),
        egress: aggregate.slices.has_egress(slice),
        nodes: nodes.collect(),
        links: links.collect(),
    }
}

fn describe_link(link: &LinkSpec, status: &str, error: Option<String>) -> wire::Link {
    let ends = link.members.iter().map(|member| wire::LinkEnd {
        node: member.node.clone(),
        interface: member.interface.clone(),
        outbound: member.outbound.into(),
        inbound: member.inbound.into(),
    });
    wire::Link {
        id: link.name.clone(),
        members: link.members.iter().map(|it| it.node.clone()).collect(),
        status: status.to_owned(),
        error,
        down: link.down,
        shaping: ends.collect(),
    }
}

fn interfaces(node: &Node) -> Vec<wire::Interface> {
    node.interfaces()
        .map(|(spec, granted)| wire::Interface {
            id: spec.name.clone(),
            device: format!("eth{}", granted.number),
            address: spec.fixed_address().map(|address| address.to_string()),
        })
        .collect()
}

fn summary(status: &SliceStatus) -> &'static str {
    match &*status.slice {
        Slice {
            shutdown: Some(_), ..
        } => "shutdown",
        Slice { top: None, .. } => "reserved",
        _ => status_name(status.summary()),
    }
}

fn status_name(status: Option<Status>) -> &'static str {
    match status {
        Some(Status::Changing) => "changing",
        Some(Status::Ready) => "ready",
        Some(Status::NotReady) => "stopped",
        Some(Status::Failed) => "failed",
        None => "mixed",
    }
}

impl From<Shaping> for wire::Shaping {
    fn from(shaping: Shaping) -> Self {
        Self {
            capacity_kbit: shaping.capacity_kbit,
            latency_us: shaping.latency_us,
            loss: shaping.loss,
        }
    }
}
