//! A request for nodes and links, read and ready for admission.

use std::collections::HashMap;
use std::sync::Arc;

use tessera_model::time::Timestamp;
use tessera_model::topology::{LinkSpec, Topology};
use tessera_model::urn::Urn;
use tessera_rspec as rspec;
use tessera_rspec::Version;
use tessera_support::blocking;
use tessera_support::config::Settings;
use tessera_support::kernel::NeighbourTable;

use super::Slices;
use super::interfaces::requested_mac_warnings;
use crate::catalog::offer::preview_substitutions;
use crate::{Invalid, Result};

pub struct Request {
    pub(crate) topology: Topology,
    /// The RSpec that it came from, if any.
    pub(crate) source: Option<Source>,
    pub(super) requested_end: Option<Timestamp>,
    pub(super) warnings: Vec<String>,
    /// See [`Slices::with_egress`].
    pub(crate) egress: bool,
    pub(super) skip_services: bool,
}

pub(crate) struct Source {
    pub(crate) text: Arc<str>,
    pub(super) version: Version,
    pub(super) adopted: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ReadOptions {
    /// Build the nodes that name other aggregates too.
    pub adopt: bool,
    pub skip_services: bool,
}

/// Makes a request for the APIs that do not use RSpecs.
impl From<Topology> for Request {
    fn from(topology: Topology) -> Self {
        Self {
            topology,
            source: None,
            requested_end: None,
            warnings: Vec::new(),
            egress: false,
            skip_services: false,
        }
    }
}

impl Slices {
    pub fn read_request(&self, text: &str, options: ReadOptions) -> Result<Request> {
        let settings = self.site.settings();
        let adopted = options.adopt || settings.rspec.adopt;
        let reading = rspec::Options {
            aggregate: self.site.urn(),
            adopt: adopted,
        };
        let mut read = blocking(|| rspec::parse(text, &reading))?;
        let mut notes = review(&settings, &mut read, adopted)?;
        notes.extend(self.neighbour_warning(&read.topology));
        let warnings = read.warnings.iter().map(ToString::to_string);
        let source = Source {
            text: text.into(),
            version: read.version,
            adopted,
        };
        Ok(Request {
            topology: read.topology,
            source: Some(source),
            requested_end: read.expires,
            egress: false,
            skip_services: options.skip_services,
            warnings: warnings.chain(notes).collect(),
        })
    }

    /// Warns of a lab whose nodes could not all talk to their neighbours at once.
    fn neighbour_warning(&self, topology: &Topology) -> Option<String> {
        let members = topology.links.iter().map(|link| link.members.len() as u64);
        let needed: u64 = members.map(|count| count * count.saturating_sub(1)).sum();
        let limit = self.site.host.get()?.neighbour_limit()?;
        (needed > limit).then(|| {
            format!(
                "these nodes have {needed} neighbours between them, and the server's machine can \
                 know {limit} at once, so sending can fail with \"No buffer space available\": \
                 run `{}` there",
                NeighbourTable::IPV4.remedy()
            )
        })
    }
}

/// What a site with these settings would change in an adopted request, beyond the request's own
/// warnings, or why it would refuse it. It needs no store.
pub fn preview_request(
    aggregate: &Urn,
    settings: &Settings,
    request: &mut rspec::Request,
) -> Result<Vec<String>> {
    let mut notes = review(settings, request, true)?;
    notes.extend(preview_substitutions(
        aggregate,
        settings,
        &request.topology,
    )?);
    notes.extend(requested_mac_warnings(&request.topology));
    Ok(notes)
}

/// Checks a request against the settings, and returns a note for each change made to fit them.
fn review(settings: &Settings, request: &mut rspec::Request, adopted: bool) -> Result<Vec<String>> {
    let is_strict = settings.rspec.strict;
    if let Some(warning) = request
        .warnings
        .iter()
        .find(|it| is_strict && it.fails_strict())
    {
        return Err(Invalid::Strict(warning.to_string()).into());
    }
    let offered = &settings.links.shared_vlans;
    let unlisted = |link: &LinkSpec| link.shared_vlan.clone().filter(|it| !offered.contains(it));
    let links = &mut request.topology.links;
    if (is_strict || !adopted)
        && let Some((link, vlan)) = links.iter().find_map(|it| Some((it, unlisted(it)?)))
    {
        let link = link.name.clone();
        return Err(Invalid::SharedVlan { link, vlan }.into());
    }
    Ok(make_vlans_private(links, unlisted))
}

/// Makes one ordinary link of all the links on each unlisted VLAN, so that their members still
/// reach each other. Returns a note for each of those links.
fn make_vlans_private(
    links: &mut Vec<LinkSpec>,
    unlisted: impl Fn(&LinkSpec) -> Option<String>,
) -> Vec<String> {
    let (mut notes, mut places) = (Vec::new(), HashMap::new());
    for mut link in std::mem::take(links) {
        let Some(vlan) = unlisted(&link) else {
            links.push(link);
            continue;
        };
        link.shared_vlan = None;
        let note = format!(
            "the shared VLAN {vlan:?} is not in the setting links.shared_vlans, so link {:?} is private",
            link.name
        );
        let place = *places.entry(vlan).or_insert(links.len());
        if let Some(first) = links.get_mut(place) {
            notes.push(format!("{note}, and is part of link {:?}", first.name));
            first.absorb(link);
        } else {
            notes.push(note);
            links.push(link);
        }
    }
    notes
}
