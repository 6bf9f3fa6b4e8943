//! The URNs and host names that this site gives out.

use tessera_model::ids::SliverId;
use tessera_model::urn::Urn;

use super::Site;
use crate::{Error, Result};

/// The sub-authority of slices that no authority issued: those of pools and services.
const MANAGED: &str = "managed";
/// A service's slice is named this, followed by the service's id.
const SERVICE_PREFIX: &str = "service-";

impl Site {
    /// The name of a slice that the aggregate runs itself, in a namespace closed to registration.
    pub(crate) fn managed_slice_urn(&self, name: &str) -> Result<Urn> {
        let authority = format!("{}:{MANAGED}", self.urns.slice_authority.authority());
        Urn::new(&authority, "slice", name).map_err(Error::internal)
    }

    pub(crate) fn service_slice_urn(&self, service: u64) -> Result<Urn> {
        self.managed_slice_urn(&format!("{SERVICE_PREFIX}{service}"))
    }

    pub fn sliver_urn(&self, id: SliverId) -> Urn {
        self.urn().sibling("sliver", id)
    }

    pub fn component_urn(&self, name: &str) -> Urn {
        self.urn().sibling("node", name)
    }

    pub fn image_urn(&self, name: &str) -> Urn {
        self.urn().sibling("image", name)
    }

    /// The domain that ends the host names of this site's nodes.
    pub fn domain(&self) -> String {
        self.urn()
            .authority()
            .split(':')
            .next()
            .unwrap_or_default()
            .to_ascii_lowercase()
    }
}

/// The id of the service, existing or not, whose slice would have this name.
pub(crate) fn service_id(slice_name: &str) -> Option<u64> {
    let name = slice_name.to_ascii_lowercase();
    name.strip_prefix(SERVICE_PREFIX)?.parse().ok()
}
