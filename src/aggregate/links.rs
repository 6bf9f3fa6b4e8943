//! Links: who may share one, and changing one while it is in use.

use super::{Aggregate, Invalid, Result};
use crate::model::topology::Topology;

impl Aggregate {
    /// For a request that was written for another site. Returns a note for each link.
    pub(super) fn make_unknown_vlans_private(&self, topology: &mut Topology) -> Vec<String> {
        let offered = &self.settings.links.shared_vlans;
        let notes = topology.links.iter_mut().filter_map(|link| {
            let vlan = link.shared_vlan.take_if(|vlan| !offered.contains(vlan))?;
            Some(format!(
                "the shared VLAN {vlan:?} is not in the setting links.shared_vlans, so link {:?} is private",
                link.name
            ))
        });
        notes.collect()
    }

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
