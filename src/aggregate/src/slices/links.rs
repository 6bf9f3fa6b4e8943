//! Changes and captures running links, and decides who may have egress.

use std::sync::Arc;
use std::time::Duration;

use tessera_model::cluster::Feature;
use tessera_model::link::LinkChange;
use tessera_model::slice::Slice;
use tessera_model::sliver::{Part, Sliver, Stage};
use tessera_trust::Control;
use tokio::time::timeout;

use super::Slices;
use crate::access::{Action, CallerCredentials, CapturePermit, Permit, Principal, Resource};
use crate::site::draft::{Draft, Effect};
use crate::{Conflict, Denied, Invalid, Missing, Request, Result};

/// How long a reply waits for a change to take effect. The change is kept even if this runs out.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

impl Slices {
    /// Changes a provisioned link. The change lasts until the slice is next updated from a request.
    pub async fn change_link(
        &self,
        permit: &Permit<Control>,
        name: &str,
        change: &LinkChange,
    ) -> Result<Arc<Slice>> {
        let edit = |draft: &mut Draft<'_, '_>| {
            let id = link_named(&draft.slice, name)?.id;
            for sliver in draft.slice.slivers.iter_mut().filter(|it| it.id == id) {
                if let Part::Link(link) = &mut sliver.spec.part {
                    change.apply(link).map_err(Invalid::from)?;
                }
            }
            Ok(())
        };
        let (slice, ()) = self.site.change(permit, Effect::Real, edit).await?;
        let applied = self.site.status_cache.settled(slice.id, slice.revision);
        self.site
            .until_stopping(timeout(CHANGE_TIMEOUT, applied))
            .await;
        Ok(slice)
    }

    /// Permits capture on a running link. This needs `Control`, because frames are as private as a
    /// login.
    pub fn link_to_capture(&self, permit: &Permit<Control>, name: &str) -> Result<CapturePermit> {
        let slice = self.slice_with_sliver(permit)?;
        if let Some(shutdown) = &slice.shutdown {
            return Err(Denied::ShutDown(shutdown.at).into());
        }
        let link = link_named(&slice, name)?;
        if !link.is_started() {
            return Err(Conflict::LinkStopped(link.name().to_owned()).into());
        }
        Ok(CapturePermit(slice.id, link.id))
    }

    /// Asks for egress along with a request.
    pub fn with_egress(&self, request: Request, presented: &CallerCredentials) -> Result<Request> {
        let principal = self
            .authority
            .principal(self.authority.any_grant(presented)?.user());
        self.grant_egress(request, principal.ok().as_ref())
    }

    /// An administrator's slice keeps its egress whatever the site's setting. Anyone else's has it
    /// only while that setting is on.
    pub(super) fn grant_egress(&self, request: Request, by: Option<&Principal>) -> Result<Request> {
        self.site.require(Feature::Egress)?;
        let egress = by.is_some_and(|by| by.may(Action::Control, Resource::Site));
        if !egress && !self.site.settings().egress.enabled {
            return Err(Denied::Egress.into());
        }
        Ok(Request { egress, ..request })
    }

    pub fn has_egress(&self, slice: &Slice) -> bool {
        (self.site.settings().egress.enabled || slice.egress)
            && self.site.require(Feature::Egress).is_ok()
    }
}

fn link_named<'a>(slice: &'a Slice, name: &str) -> Result<&'a Sliver, Missing> {
    let mut links = slice.links(Stage::Held).map(|(sliver, _)| sliver);
    let found = links.find(|link| link.name().to_lowercase() == name.to_lowercase());
    found.ok_or_else(|| Missing::Link(name.to_owned()))
}
