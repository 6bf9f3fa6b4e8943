//! Links: who may share one, and changing one while it is in use.

use super::{Aggregate, Invalid, Result};
use crate::model::topology::Topology;

impl Aggregate {
    pub(super) fn check_shared_vlans(&self, topology: &Topology) -> Result<()> {
        for link in &topology.links {
            if let Some(vlan) = &link.shared_vlan
                && !self.settings.links.shared_vlans.contains(vlan)
            {
                let (link, vlan) = (link.name.clone(), vlan.clone());
                return Err(Invalid::SharedVlan { link, vlan }.into());
            }
        }
        Ok(())
    }
}
