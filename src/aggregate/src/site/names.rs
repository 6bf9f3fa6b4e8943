//! The URNs and host names that this site gives out.

use tessera_model::ids::SliverId;
use tessera_model::urn::Urn;

use super::Site;
use crate::Result;

/// The sub-authority of slices that no authority issued: those of pools and services.
const MANAGED: &str = "managed";

impl Site {
    /// The name of a slice that the aggregate runs itself, in a namespace closed to registration.
    pub(crate) fn managed_slice_urn(&self, name: &str) -> Result<Urn> {
        let authority = format!("{}:{MANAGED}", self.urns.slice_authority.authority());
        Urn::new(&authority, "slice", name).map_err(crate::Error::internal)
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

    /// What the host names of this site's nodes end in.
    pub fn domain(&self) -> String {
        self.urn()
            .authority()
            .split(':')
            .next()
            .unwrap_or_default()
            .to_ascii_lowercase()
    }
}
