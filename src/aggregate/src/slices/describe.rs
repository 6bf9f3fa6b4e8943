//! Renders slices as manifests, and the site as an advertisement.

use std::sync::Arc;

use chrono::TimeDelta;
use tessera_model::ids::SliceId;
use tessera_model::routing::host_name;
use tessera_model::slice::{Selection, Slice};
use tessera_model::sliver::{Node, Sliver, Stage};
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use tessera_rspec as rspec;
use tessera_rspec::{InterfaceView, LinkView, LoginView, NodeView, Version};
use tessera_support::blocking;
use tessera_trust::{Any, Grant};

use super::Slices;
use crate::catalog::offer::DEFAULT_SLIVER_TYPE;
use crate::{Missing, Phase, Result};

/// How long an advertisement claims to be current.
const ADVERTISEMENT_LIFE: TimeDelta = TimeDelta::minutes(10);

#[derive(Clone, Copy, Debug)]
pub struct AdvertisementOptions {
    pub version: Version,
    pub only_available: bool,
    /// Describe the GENI API's operational states.
    pub opstate: bool,
}

impl Slices {
    /// The manifest of the selected slivers as they are now, in the RSpec version of the newest
    /// request behind them.
    pub fn held_manifest(&self, slice: &Slice, selection: &Selection) -> String {
        self.manifest(
            slice,
            selection,
            Stage::Held,
            request_version(slice, Stage::Held),
        )
    }

    pub fn manifest(
        &self,
        slice: &Slice,
        selection: &Selection,
        stage: Stage,
        version: Version,
    ) -> String {
        blocking(|| rspec::manifest(version, &self.manifest_view(slice, selection, stage)))
    }

    /// The manifest of the selected slivers with their pending changes, and with each node's phase
    /// as `word` names it.
    pub fn manifest_with_states(
        &self,
        slice: &Slice,
        selection: &Selection,
        version: Version,
        word: fn(Phase) -> &'static str,
    ) -> String {
        let phases = self.phases(slice);
        let mut manifest_view = self.manifest_view(slice, selection, Stage::Wanted);
        let slivers = slice
            .nodes(Stage::Wanted)
            .filter(|(sliver, _)| selection.has(sliver));
        for (view, (sliver, _)) in manifest_view.nodes.iter_mut().zip(slivers) {
            view.state = phases.get(&sliver.id).map(|(phase, _)| word(*phase));
        }
        blocking(|| rspec::manifest(version, &manifest_view))
    }

    /// The manifest of a slice that has nothing here.
    pub fn empty_manifest(&self, version: Version) -> String {
        let nothing = Slice::new(
            SliceId(0),
            self.site.urn().clone(),
            self.site.urn().clone(),
            self.site.now(),
        );
        self.manifest(&nothing, &Selection::All, Stage::Held, version)
    }

    /// The RSpec in a ticket. It depends on nothing that can change while the ticket is valid.
    pub(super) fn ticket_rspec(
        &self,
        slice: &Slice,
        issued: Timestamp,
        expires: Timestamp,
    ) -> String {
        let mut manifest_view = rspec::Manifest {
            generated: issued,
            expires,
            ..self.manifest_view(slice, &Selection::All, Stage::Wanted)
        };
        manifest_view
            .nodes
            .iter_mut()
            .for_each(|node| node.logins.clear());
        blocking(|| rspec::manifest(request_version(slice, Stage::Wanted), &manifest_view))
    }

    pub fn advertisement(
        &self,
        grant: &Grant<Any>,
        options: AdvertisementOptions,
    ) -> Result<String> {
        let mut components = self.components(grant.user().urn())?;
        components.retain(|component| component.available || !options.only_available);
        Ok(self.advertise(components, options))
    }

    pub fn component_advertisement(
        &self,
        grant: &Grant<Any>,
        urn: &Urn,
        options: AdvertisementOptions,
    ) -> Result<String> {
        let component = self
            .components(grant.user().urn())?
            .into_iter()
            .find(|component| component.urn == *urn);
        Ok(self.advertise(
            vec![component.ok_or_else(|| Missing::Component(urn.clone().into()))?],
            options,
        ))
    }

    /// A name for a node that is unique at this site: `<node>.<slice>-<slice id>.<authority>`.
    pub fn node_hostname(&self, slice: &Slice, node: &Node) -> String {
        let domain = self.site.domain();
        format!(
            "{}.{}-{}.{domain}",
            host_name(&node.spec.name),
            host_name(slice.urn.name()),
            slice.id
        )
    }

    fn manifest_view<'a>(
        &'a self,
        slice: &'a Slice,
        selection: &Selection,
        stage: Stage,
    ) -> rspec::Manifest<'a> {
        let nodes = slice
            .nodes(stage)
            .filter(|(sliver, _)| selection.has(sliver));
        let links = slice
            .links(stage)
            .filter(|(sliver, _)| selection.has(sliver));
        let ends = slice
            .selected(selection)
            .filter(|sliver| sliver.spec_at(stage).is_some())
            .map(Sliver::expires);
        let documents = slice.documents_at(stage).map(|document| rspec::Document {
            text: &document.text,
            adopt: document.adopted,
        });
        let now = self.site.now();
        rspec::Manifest {
            aggregate: self.site.urn(),
            documents: documents.collect(),
            generated: now,
            expires: ends.min().unwrap_or(now),
            nodes: nodes
                .map(|(sliver, node)| self.node_view(slice, sliver, node))
                .collect(),
            links: links
                .map(|(sliver, spec)| LinkView {
                    spec,
                    sliver: self.site.sliver_urn(sliver.id),
                    vlantag: vlan_tag(sliver).to_string(),
                })
                .collect(),
        }
    }

    fn node_view<'a>(&self, slice: &Slice, sliver: &Sliver, node: &'a Node) -> NodeView<'a> {
        let accounts = slice
            .accounts
            .iter()
            .filter(|account| !account.keys.is_empty() && sliver.held().is_some());
        let logins = accounts.map(|account| LoginView {
            hostname: self.site.address().hostname.clone(),
            port: node.port,
            username: account.login.to_string(),
            user: account.user.clone(),
            keys: account
                .keys
                .iter()
                .map(|key| key.as_str().to_owned())
                .collect(),
        });
        let interfaces = node.interfaces().map(|(spec, granted)| InterfaceView {
            name: spec.name.clone(),
            sliver: self.site.sliver_urn(granted.id),
            component: self.site.urn().sibling(
                "interface",
                format_args!("{}:eth{}", node.component, granted.number),
            ),
            mac: granted.mac(spec),
            address: spec.fixed_address(),
        });
        NodeView {
            spec: &node.spec,
            sliver: self.site.sliver_urn(sliver.id),
            component: self.site.component_urn(&node.component),
            sliver_type: node.sliver_type.clone(),
            image: Some(self.site.image_urn(&node.image)),
            exclusive: node.exclusive,
            host_name: self.node_hostname(slice, node),
            state: None,
            logins: logins.collect(),
            interfaces: interfaces.collect(),
        }
    }

    fn components(&self, user: &Urn) -> Result<Vec<rspec::Component>> {
        let settings = self.site.settings();
        let usual = self.catalog.sliver_type(user, DEFAULT_SLIVER_TYPE)?;
        let cluster = self.site.cluster();
        let machines = self
            .site
            .store
            .read(|view| self.site.machines(view, &cluster))?;
        let (free_ports, ports) = self
            .site
            .store
            .read(|view| self.port_slots(view, &settings))?;

        let offer = self
            .site
            .store
            .read(|view| self.catalog.offer(view, &settings, user))?;
        let images = self.catalog.advertised_images()?;
        let sliver_types = offer.sliver_types().map(|kind| rspec::SliverType {
            images: if kind.takes_images() {
                images.clone()
            } else {
                Vec::new()
            },
            name: kind.name,
        });
        let sliver_types: Arc<[_]> = sliver_types.collect();
        let components = machines.into_iter().map(|machine| {
            let (free, total) = machine.slots(usual.size.memory_mib);
            let free_slots = match cluster.outage {
                Some(_) => 0,
                None => free.min(free_ports),
            };
            rspec::Component {
                urn: self.site.component_urn(&machine.name),
                available: free_slots > 0,
                exclusive: machine.is_offered_whole && machine.held.nodes <= machine.held.exclusive,
                free_slots,
                total_slots: total.min(ports),
                sliver_types: Arc::clone(&sliver_types),
                name: machine.name,
                hardware: machine.member,
            }
        });
        Ok(components.collect())
    }

    fn advertise(
        &self,
        components: Vec<rspec::Component>,
        options: AdvertisementOptions,
    ) -> String {
        let generated = self.site.now();
        let expires = generated + ADVERTISEMENT_LIFE;
        let offer = rspec::Advertisement {
            aggregate: self.site.urn(),
            components,
            generated,
            expires,
            opstate: options.opstate,
        };
        blocking(|| rspec::advertisement(options.version, &offer))
    }
}

fn request_version(slice: &Slice, stage: Stage) -> Version {
    slice
        .documents_at(stage)
        .last()
        .and_then(|document| document.version.parse().ok())
        .unwrap_or(Version::V3)
}

/// Links are not VLANs here, but the schemas demand a tag, and some clients one in this range.
fn vlan_tag(link: &Sliver) -> u64 {
    2 + link.id.0 % 4093
}
