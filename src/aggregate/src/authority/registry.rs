//! The built-in Slice Authority: names for slices, their members, and their credentials.

use std::sync::Arc;

use chrono::TimeDelta;
use tessera_model::index::{Deadline, Due, Membership};
use tessera_model::ledger::{Scope, Usage};
use tessera_model::registration::{Description, Registration, is_slice_name};
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use tessera_store::{Record, Txn, View};
use tessera_support::blocking;
use tessera_support::config::Leases;
use tessera_trust::{Chain, Control, Peer, Privilege, Target};
use uuid::Uuid;

use super::Authority;
use crate::access::{Action, CallerCredentials, Principal, Resource, authorize, expect_kind};
use crate::site::capacity;
use crate::site::names::service_id;
use crate::site::slices::slice_named;
use crate::{Conflict, Denied, Error, Invalid, LeaseError, Missing, Result};

const SELF_CREDENTIAL_LIFE: TimeDelta = TimeDelta::hours(24);
/// How long an expired slice's record stays, unless it is removed or its name is used again.
const RETENTION: TimeDelta = TimeDelta::days(1);

impl Authority {
    /// Issues a credential that only identifies its owner, to an enrolled user or the
    /// Clearinghouse. Its target must be the caller or an authority.
    pub fn self_credential(&self, peer: &Peer, target: &Chain) -> Result<String> {
        if peer.urn() != self.keys.clearinghouse().urn() {
            self.principal(peer)?;
        }
        let subject = target.leaf().urn();
        if subject != peer.urn() && !subject.is("authority") {
            return Err(Denied::OtherUser(subject.clone().into()).into());
        }
        self.sign(peer.chain(), target, self.site.now() + SELF_CREDENTIAL_LIFE)
    }

    /// The enrolled user that presents a credential of this authority's.
    pub fn principal_from_credential(&self, presented: &CallerCredentials) -> Result<Principal> {
        let grant = self.any_grant(presented)?;
        if grant.signer() != self.keys.slice_authority().urn() {
            return Err(Denied::ForeignCredential(grant.signer().clone().into()).into());
        }
        self.principal(grant.user())
    }

    /// The live slice that a presented slice credential gives control of.
    pub fn registration_from_credential(
        &self,
        presented: &CallerCredentials,
    ) -> Result<Arc<Registration>> {
        let grant = self.grant::<Control>(presented, Target::Any)?;
        let target = grant.target().leaf();
        expect_kind(target.urn(), "slice")?;
        let found = self
            .live_registration(target.urn())?
            .filter(|found| Some(found.uuid) == target.uuid());
        found.ok_or_else(|| unregistered(target.urn()))
    }

    pub async fn register(
        &self,
        creator: &Principal,
        urn: &Urn,
        expires: Option<Timestamp>,
        description: Description,
    ) -> Result<Arc<Registration>> {
        let registration = self.new_registration(creator, urn, expires, description)?;
        self.site
            .commit(|txn| self.insert_registration(txn, registration))
            .await
    }

    /// Checks the name and signs its certificate, which is too slow to do in a transaction.
    pub(crate) fn new_registration(
        &self,
        creator: &Principal,
        urn: &Urn,
        expires: Option<Timestamp>,
        description: Description,
    ) -> Result<Registration> {
        let authority = self.keys.slice_authority();
        expect_kind(urn, "slice")?;
        if !authority.urn().is_authority_over(urn)
            || self.site.managed_slice_urn("any")?.namespace_holds(urn)
        {
            return Err(Invalid::ForeignName(urn.clone().into()).into());
        }
        if !is_slice_name(urn.name()) {
            return Err(Invalid::SliceName(urn.name().to_owned()).into());
        }
        let (now, settings) = (self.site.now(), self.site.settings());
        let expires = expires.unwrap_or(now + settings.leases.slice());
        check_slice_end(&settings.leases, now, expires)?;

        let uuid = Uuid::new_v4();
        let registration = Registration {
            urn: urn.clone(),
            uuid,
            certificate: blocking(|| authority.name(urn, uuid, now))?.to_pem(),
            creator: creator.urn().clone(),
            members: vec![creator.urn().clone()],
            created: now,
            expires,
            description,
        };
        Ok(registration)
    }

    /// Stores a new registration. If the name is registered already, the new one's creator must be
    /// a member, and the old one is kept and made to last at least as long.
    pub(crate) fn register_or_extend(
        &self,
        txn: &mut Txn<'_>,
        by: &Principal,
        new: Registration,
    ) -> Result<Arc<Registration>> {
        let Some(known) = live(txn, &new.urn, self.site.now())? else {
            return self.insert_registration(txn, new);
        };
        authorize(by, Action::ActAsOwner, Resource::Registration(&known))?;
        if known.expires >= new.expires {
            return Ok(known);
        }
        save(
            txn,
            Registration {
                expires: new.expires,
                ..Arc::unwrap_or_clone(known)
            },
        )
    }

    fn insert_registration(
        &self,
        txn: &mut Txn<'_>,
        new: Registration,
    ) -> Result<Arc<Registration>> {
        if live(txn, &new.urn, self.site.now())?.is_some() {
            return Err(Conflict::SliceExists(new.urn.into()).into());
        }
        self.require_unclaimed(txn, &new.urn)?;
        forget(txn, &new.urn)?;
        let (scopes, usage) = charge(&new);
        capacity::take(txn, &self.site, scopes, usage)?;
        save(txn, new)
    }

    pub fn registration(&self, _: &Principal, urn: &Urn) -> Result<Arc<Registration>> {
        self.live_registration(urn)?
            .ok_or_else(|| unregistered(urn))
    }

    /// The live slices that a user is a member of.
    pub fn registrations_of(&self, _: &Principal, user: &Urn) -> Result<Vec<Arc<Registration>>> {
        self.site.store.read(|view| {
            let memberships = view.scan::<Membership>(&format!("{} ", user.key()))?;
            memberships
                .iter()
                .filter_map(|member| live(view, &member.slice, self.site.now()).transpose())
                .collect()
        })
    }

    /// Issues a slice's credential to one of its members.
    pub fn slice_credential(&self, peer: &Peer, urn: &Urn) -> Result<String> {
        let principal = self.principal(peer)?;
        let slice = self.registration(&principal, urn)?;
        authorize(
            &principal,
            Action::ActAsOwner,
            Resource::Registration(&slice),
        )?;
        let target = Chain::parse(&slice.certificate).map_err(Error::internal)?;
        self.sign(peer.chain(), &target, slice.expires)
    }

    /// The credential for a slice, or for the caller themselves, as the type of `urn` says.
    pub fn credential_for(&self, peer: &Peer, urn: &Urn) -> Result<String> {
        if !urn.is("user") {
            self.slice_credential(peer, urn)
        } else if urn == peer.urn() {
            self.self_credential(peer, peer.chain())
        } else {
            Err(Denied::OtherUser(urn.clone().into()).into())
        }
    }

    /// Extends a slice's registration. It cannot be shortened, because its credentials cannot be
    /// revoked.
    pub async fn renew_registration(
        &self,
        member: &Principal,
        urn: &Urn,
        to: Timestamp,
    ) -> Result<()> {
        self.edit_registration(member, urn, |slice| {
            if to < slice.expires {
                return Err(LeaseError::Shortening {
                    current: slice.expires,
                }
                .into());
            }
            check_slice_end(&self.site.settings().leases, self.site.now(), to)?;
            slice.expires = to;
            Ok(())
        })
        .await
    }

    /// Forgets a slice that has expired.
    pub async fn unregister(&self, member: &Principal, urn: &Urn) -> Result<()> {
        self.site
            .commit(|txn| {
                let slice = txn
                    .get::<Registration>(&urn.key())?
                    .ok_or_else(|| unregistered(urn))?;
                authorize(member, Action::ActAsOwner, Resource::Registration(&slice))?;
                if slice.expires > self.site.now() {
                    return Err(Conflict::SliceLive(slice.expires).into());
                }
                forget(txn, urn)
            })
            .await
    }

    pub(super) fn live_registration(&self, urn: &Urn) -> Result<Option<Arc<Registration>>> {
        self.site
            .store
            .read(|view| live(view, urn, self.site.now()))
    }

    pub(super) async fn edit_registration(
        &self,
        member: &Principal,
        urn: &Urn,
        edit: impl FnOnce(&mut Registration) -> Result<()>,
    ) -> Result<()> {
        self.site
            .commit(|txn| {
                let mut slice = Arc::unwrap_or_clone(
                    live(txn, urn, self.site.now())?.ok_or_else(|| unregistered(urn))?,
                );
                authorize(member, Action::ActAsOwner, Resource::Registration(&slice))?;
                edit(&mut slice)?;
                save(txn, slice).map(drop)
            })
            .await
    }

    /// Refuses a name that belongs to a service, to a pool's VM, or to an earlier slice that was
    /// forcibly shut down and is kept as evidence.
    fn require_unclaimed(&self, view: &View<'_>, urn: &Urn) -> Result<()> {
        let managed = self.site.managed_slice_urn(urn.name())?;
        if service_id(urn.name()).is_some() || slice_named(view, &managed)?.is_some() {
            Err(Conflict::NameReserved(urn.name().to_owned()).into())
        } else if slice_named(view, urn)?.is_some_and(|slice| slice.has_imposed_shutdown()) {
            Err(Conflict::NameShutDown(urn.clone().into()).into())
        } else {
            Ok(())
        }
    }

    fn sign(&self, owner: &Chain, target: &Chain, expires: Timestamp) -> Result<String> {
        let signer = self.keys.slice_authority();
        Ok(blocking(|| {
            signer.credential(owner, target, &[Privilege::all()], expires)
        })?)
    }
}

/// Removes a slice's record, which then no longer counts against its creator.
pub(crate) fn forget(txn: &mut Txn<'_>, urn: &Urn) -> Result<()> {
    let Some(old) = remove(txn, urn)? else {
        return Ok(());
    };
    let (scopes, usage) = charge(&old);
    capacity::release(txn, scopes, usage)
}

fn charge(slice: &Registration) -> (Vec<Scope>, Usage) {
    let usage = Usage {
        slices: 1,
        ..Usage::default()
    };
    (vec![Scope::Creator(slice.creator.clone())], usage)
}

/// Deletes a slice's record and its index entries.
fn remove(txn: &mut Txn<'_>, urn: &Urn) -> Result<Option<Arc<Registration>>> {
    let found = txn.get::<Registration>(&urn.key())?;
    if let Some(old) = &found {
        memberships(old).for_each(|membership| txn.delete::<Membership>(&membership.key()));
        txn.delete::<Deadline>(&deadline(old).key());
        txn.delete::<Registration>(&urn.key());
    }
    Ok(found)
}

fn save(txn: &mut Txn<'_>, slice: Registration) -> Result<Arc<Registration>> {
    remove(txn, &slice.urn)?;
    for membership in memberships(&slice) {
        txn.put(membership)?;
    }
    txn.put(deadline(&slice))?;
    Ok(txn.put(slice)?)
}

fn memberships(slice: &Registration) -> impl Iterator<Item = Membership> {
    slice.members.iter().map(|user| Membership {
        user: user.clone(),
        slice: slice.urn.clone(),
    })
}

fn deadline(slice: &Registration) -> Deadline {
    Deadline {
        at: slice.expires + RETENTION,
        due: Due::Registration(slice.urn.clone()),
    }
}

fn live(view: &View<'_>, urn: &Urn, now: Timestamp) -> Result<Option<Arc<Registration>>> {
    Ok(view
        .get::<Registration>(&urn.key())?
        .filter(|slice| slice.expires > now))
}

fn unregistered(urn: &Urn) -> Error {
    Missing::Registration(urn.name().to_owned()).into()
}

fn check_slice_end(leases: &Leases, now: Timestamp, end: Timestamp) -> Result<(), LeaseError> {
    let (earliest, latest) = (
        now + leases.min().max(TimeDelta::seconds(1)),
        now + leases.max(),
    );
    if end < earliest {
        Err(LeaseError::TooSoon { earliest })
    } else if end > latest {
        Err(LeaseError::PastLimit { latest })
    } else {
        Ok(())
    }
}
