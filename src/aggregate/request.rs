//! A request for nodes and links, read and ready for admission.

use std::sync::Arc;

use super::{Aggregate, Invalid, Result};
use crate::config::Settings;
use crate::model::time::Timestamp;
use crate::model::topology::Topology;
use crate::rspec::{self, Version, Warning};

pub struct Request {
    pub(super) topology: Topology,
    /// The RSpec that it came from, if any.
    pub(super) source: Option<Source>,
    pub(super) lease_wish: Option<Timestamp>,
    pub(super) warnings: Vec<String>,
    /// See [`Aggregate::with_egress`].
    pub(super) egress: bool,
    pub(super) skip_services: bool,
}

pub(super) struct Source {
    pub(super) text: Arc<str>,
    pub(super) version: Version,
    pub(super) adopted: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ReadOptions {
    /// Build the nodes that name other aggregates too.
    pub adopt: bool,
    pub skip_services: bool,
}

/// For the APIs that do not speak in RSpecs.
impl From<Topology> for Request {
    fn from(topology: Topology) -> Self {
        Self {
            topology,
            source: None,
            lease_wish: None,
            warnings: Vec::new(),
            egress: false,
            skip_services: false,
        }
    }
}

impl Aggregate {
    pub fn read_request(&self, text: &str, options: ReadOptions) -> Result<Request> {
        let adopted = options.adopt || self.settings.rspec.adopt;
        let reading = rspec::Options {
            aggregate: self.urn(),
            adopt: adopted,
        };
        let rspec::Request {
            version,
            mut topology,
            expires,
            warnings,
        } = super::blocking(|| rspec::parse(text, &reading))?;
        check_strictly(&self.settings, &warnings)?;

        let mut warnings: Vec<String> = warnings.iter().map(ToString::to_string).collect();
        if adopted && !self.settings.rspec.strict {
            warnings.extend(self.make_unknown_vlans_private(&mut topology));
        }
        let source = Source {
            text: text.into(),
            version,
            adopted,
        };
        Ok(Request {
            topology,
            source: Some(source),
            lease_wish: expires,
            egress: false,
            skip_services: options.skip_services,
            warnings,
        })
    }
}

/// Refuses, if the site is strict, a request that was not read just as it is written.
pub fn check_strictly(settings: &Settings, warnings: &[Warning]) -> Result<()> {
    match warnings
        .iter()
        .find(|warning| settings.rspec.strict && warning.fails_strict())
    {
        Some(warning) => Err(Invalid::Strict(warning.to_string()).into()),
        None => Ok(()),
    }
}
