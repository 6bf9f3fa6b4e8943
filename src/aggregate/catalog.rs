//! What this site has to offer, and what it gives for the names of other testbeds.

use std::collections::BTreeSet;

use super::Aggregate;
use crate::model::plan::{BUILT_IN_IMAGE, Size};
use crate::model::sliver::Node;
use crate::model::topology::Wishes;
use crate::model::urn::Urn;

/// The name of this machine as a component.
pub(super) const LOCAL_COMPONENT: &str = "local";
/// The name that GENI racks and geni-lib use for whatever a site's usual node is.
pub(super) const DEFAULT_SLIVER_TYPE: &str = "default-vm";

/// What a node gets for its wishes.
pub(super) struct Choice {
    pub(super) sliver_type: String,
    pub(super) image: String,
    pub(super) size: Size,
    pub(super) component: String,
}

/// Sentences that each say what was given in place of what, however many nodes it applies to.
pub(super) type Substitutions = BTreeSet<String>;

impl Aggregate {
    pub fn component_urn(&self, name: &str) -> Urn {
        self.urn().sibling("node", name)
    }

    pub(super) fn image_urn(&self, name: &str) -> Urn {
        self.urn().sibling("image", name)
    }

    /// Whether `wishes` are those that a node was made from, or name what it was given, as its
    /// manifest does.
    pub(super) fn asks_for_the_same(&self, wishes: &Wishes, node: &Node) -> bool {
        let granted = Wishes {
            sliver_type: Some(node.sliver_type.clone()),
            image: Some(self.image_urn(&node.image).into()),
            component: Some(self.component_urn(&node.component).into()),
            exclusive: false,
            ..node.spec.wishes.clone()
        };
        *wishes == node.spec.wishes || *wishes == granted
    }

    pub(super) fn choose(&self, wishes: &Wishes, substitutions: &mut Substitutions) -> Choice {
        let mut give = |what: &str, asked: &Option<String>, given: &str, urn: Option<Urn>| {
            let is_given =
                |asked: &&String| *asked == given || (urn.is_some() && asked.parse().ok() == urn);
            if let Some(asked) = asked.as_ref().filter(|asked| !is_given(asked)) {
                substitutions.insert(format!(
                    "{what} {asked:?} is not offered here: using {given:?}"
                ));
            }
            given.to_owned()
        };
        give("hardware type", &wishes.hardware_type, "pcvm", None);
        let choice = Choice {
            sliver_type: give(
                "sliver type",
                &wishes.sliver_type,
                DEFAULT_SLIVER_TYPE,
                None,
            ),
            image: give(
                "image",
                &wishes.image,
                BUILT_IN_IMAGE,
                Some(self.image_urn(BUILT_IN_IMAGE)),
            ),
            component: give(
                "machine",
                &wishes.component,
                LOCAL_COMPONENT,
                Some(self.component_urn(LOCAL_COMPONENT)),
            ),
            size: resized(self.settings.nodes.size(), wishes),
        };
        if wishes.exclusive {
            substitutions.insert(
                "whole machines are not offered here: exclusive nodes share one".to_owned(),
            );
        }
        choice
    }
}

fn resized(size: Size, wishes: &Wishes) -> Size {
    Size {
        memory_mib: wishes.memory_mib.unwrap_or(size.memory_mib),
        cpu_percent: wishes
            .cores
            .map(|cores| cores.saturating_mul(100))
            .or(size.cpu_percent),
        disk_mib: wishes.disk_mib.unwrap_or(size.disk_mib),
        ..size
    }
}
