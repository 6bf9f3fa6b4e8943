//! Turns certificates, credentials and principals into the proofs that operations demand.

use std::marker::PhantomData;
use std::sync::Arc;

use tessera_model::ids::SliverId;
use tessera_model::index::SliverHolder;
use tessera_model::registration::Registration;
use tessera_model::slice::{Selection, Slice};
use tessera_model::status::common;
use tessera_model::urn::Urn;
use tessera_model::user::User;
use tessera_store::{View, number_key};
use tessera_support::telemetry::call;
use tessera_trust::{Any, Chain, Grant, Need, Peer, Target};

use super::Authority;
use crate::access::{
    CallerCredentials, ClearinghousePermit, Permit, Principal, Resource, SignIn, SliceNeed,
    authorize, expect_kind,
};
use crate::site::slices::{slice_named, slice_numbered};
use crate::{Denied, Invalid, Missing, Result};

impl Authority {
    /// Verifies a TLS client's chain on every call, so that a change of trust affects open
    /// connections.
    pub fn authenticate(&self, certificates: &[Vec<u8>]) -> Result<Peer> {
        let chain = Chain::from_der(certificates).map_err(Denied::from)?;
        Ok(self
            .roots()
            .authenticate(&chain, self.site.now())
            .map_err(Denied::from)?)
    }

    /// Checks for a valid credential of any kind.
    pub fn any_grant(&self, presented: &CallerCredentials) -> Result<Grant<Any>> {
        self.grant(presented, Target::Any)
    }

    /// Accepts the slice's credential, or that of its top-level sliver.
    pub fn permit<P: SliceNeed>(
        &self,
        presented: &CallerCredentials,
        slice: &Urn,
    ) -> Result<Permit<P>> {
        expect_kind(slice, "slice")?;
        let held = self.site.store.read(|view| slice_named(view, slice))?;
        let top = held
            .as_ref()
            .and_then(|held| held.top)
            .map(|id| self.site.sliver_urn(id));
        let targets: Vec<Urn> = std::iter::once(slice.clone()).chain(top).collect();
        let grant = self.grant::<P>(presented, Target::OneOf(&targets))?;

        let target = grant.target().leaf();
        let (slice, uuid, certificate) = match held {
            Some(held) if target.urn() != slice => {
                (held.urn.clone(), held.uuid, held.certificate.clone())
            }
            _ => (target.urn().clone(), target.uuid(), Some(target.gid())),
        };
        // A restored site may have registered the name again while this credential is still valid.
        if (self.live_registration(&slice)?).is_some_and(|found| Some(found.uuid) != uuid) {
            return Err(Invalid::SliceReused(slice.into()).into());
        }
        if let Some(tool) = grant.tool() {
            tracing::info!(%tool, user = %grant.user().urn(), %slice, "a tool speaks for a user");
        }
        Ok(Permit {
            slice,
            uuid,
            certificate,
            user: grant.user().urn().clone(),
            holder: Some((grant.user().chain().clone(), grant.privileges().to_vec())),
            expires: grant.expires(),
            need: PhantomData,
        })
    }

    /// A permit for what `urns` name: one slice, or slivers of one slice.
    pub fn permit_for<P: SliceNeed>(
        &self,
        presented: &CallerCredentials,
        urns: &[Urn],
    ) -> Result<(Permit<P>, Selection)> {
        match urns {
            [slice] if slice.is("slice") => Ok((self.permit(presented, slice)?, Selection::All)),
            [_, ..] if urns.iter().all(|urn| urn.is("sliver")) => {
                let found = self.site.store.read(|view| self.find_slivers(view, urns));
                // Only a caller with some valid credential may learn which slivers exist.
                let (slice, selection) =
                    found.or_else(|error| self.any_grant(presented).and(Err(error)))?;
                Ok((self.permit(presented, &slice)?, selection))
            }
            _ => Err(Invalid::Subject.into()),
        }
    }

    /// A permit for a slice's owner, its members at the built-in authority, or an administrator.
    pub fn permit_as<P: SliceNeed>(&self, principal: &Principal, slice: &Urn) -> Result<Permit<P>> {
        let held = self.site.store.read(|view| slice_named(view, slice))?;
        let held = held.ok_or_else(|| Missing::Slice(slice.clone().into()))?;
        let registration = self.registration_of(&held)?;
        authorize(
            principal,
            P::ACTION,
            Resource::Slice(&held, registration.as_deref()),
        )?;
        Ok(Permit {
            slice: held.urn.clone(),
            uuid: held.uuid,
            certificate: held.certificate.clone(),
            user: principal.urn().clone(),
            holder: None,
            expires: registration
                .map(|found| found.expires)
                .or(held.expires())
                .unwrap_or(self.site.now()),
            need: PhantomData,
        })
    }

    /// The slice's live registration, unless that belongs to a later slice of the same name.
    pub(crate) fn registration_of(&self, slice: &Slice) -> Result<Option<Arc<Registration>>> {
        let found = self.live_registration(&slice.urn)?;
        Ok(found.filter(|found| Some(found.uuid) == slice.uuid))
    }

    /// The enrolled user that a certificate identifies. Only this site's own root can certify one.
    pub fn principal(&self, peer: &Peer) -> Result<Principal> {
        let user = self
            .site
            .store
            .read(|view| view.get::<User>(&peer.urn().key()))?;
        let user = user.filter(|user| peer.is_local() && user.revoked.is_none());
        let user = user.ok_or_else(|| Denied::NotEnrolled(peer.urn().clone().into()))?;
        Ok(Principal::of(user, SignIn::Certificate))
    }

    pub fn clearinghouse(&self, presented: &CallerCredentials) -> Result<ClearinghousePermit> {
        let urn = self.any_grant(presented)?.user().urn().clone();
        if urn == *self.keys.clearinghouse().urn()
            || self.site.settings().trust.clearinghouses.contains(&urn)
        {
            Ok(ClearinghousePermit(urn))
        } else {
            Err(Denied::NotClearinghouse.into())
        }
    }

    pub(crate) fn grant<P: Need>(
        &self,
        presented: &CallerCredentials,
        target: Target<'_>,
    ) -> Result<Grant<P>> {
        let CallerCredentials {
            peer,
            credentials,
            speaking_for,
        } = presented;
        let roots = self.roots();
        let grant: Grant<P> = roots.authorize(
            peer,
            credentials,
            speaking_for.as_ref(),
            target,
            self.site.now(),
        )?;
        call::record_user(grant.user().urn());
        Ok(grant)
    }

    fn find_slivers(&self, view: &View<'_>, urns: &[Urn]) -> Result<(Urn, Selection)> {
        let mut holders = Vec::new();
        for urn in urns {
            let id = urn
                .name()
                .parse()
                .ok()
                .filter(|id| self.site.sliver_urn(*id) == *urn);
            let holder = id
                .map(|id: SliverId| view.get::<SliverHolder>(&number_key(id.0)))
                .transpose()?;
            holders.push(
                holder
                    .flatten()
                    .ok_or_else(|| Missing::Sliver(urn.clone().into()))?,
            );
        }
        let id = common(holders.iter().map(|holder| holder.slice));
        let slice = id
            .map(|id| slice_numbered(view, id))
            .transpose()?
            .flatten()
            .ok_or(Invalid::Subject)?;
        let selection = if holders
            .iter()
            .any(|holder| Some(holder.sliver) == slice.top)
        {
            Selection::All
        } else {
            Selection::Only(holders.iter().map(|holder| holder.sliver).collect())
        };
        Ok((slice.urn.clone(), selection))
    }
}
