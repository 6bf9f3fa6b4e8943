//! Proof of who may do what. Only this module can make the values that operations ask for.
//!
//! | Proof | Made from | Good for |
//! |---|---|---|
//! | [`Permit`] | a credential, or being one of a slice's own users | one slice |
//! | [`Principal`] | an enrolled user's certificate, password or token, or the control socket | the built-in authority and the JSON APIs |
//! | [`Admin`] | a principal who is an administrator | the site |
//! | [`Overseer`] | a Clearinghouse's credential, or an administrator | usage, history and shutdown |

use std::marker::PhantomData;
use std::sync::Arc;

use tessera_model::ids::{SliceId, SliverId};
use tessera_model::index::{SliceName, SliverHolder};
use tessera_model::registration::Registration;
use tessera_model::slice::{Selection, Slice};
use tessera_model::time::Timestamp;
use tessera_model::token::TokenId;
use tessera_model::urn::Urn;
use tessera_model::user::User;
use tessera_store::{View, number_key};
use tessera_support::telemetry::call;
use tessera_trust::{Any, Chain, Control, Grant, Need, Peer, Privilege, Target};
use uuid::Uuid;

use super::{Aggregate, Denied, Invalid, Missing, Result};

/// The sub-authority of slices that no authority issued: those of pools and services.
const MANAGED: &str = "managed";

/// What a federated caller brings to a call.
pub struct Presented {
    pub peer: Peer,
    pub credentials: Vec<String>,
    pub speaking_for: Option<Urn>,
}

/// Leave to act on one slice with the need `P`.
pub struct Permit<P> {
    pub(super) slice: Urn,
    pub(super) uuid: Option<Uuid>,
    pub(super) certificate: Option<String>,
    pub(super) user: Urn,
    /// The user's certificate and privileges, if the permit came from a credential.
    pub(super) holder: Option<(Chain, Vec<Privilege>)>,
    /// Nothing granted under the permit outlasts this.
    pub(super) expires: Timestamp,
    need: PhantomData<P>,
}

/// Someone that this site knows.
#[derive(Clone)]
pub struct Principal(Identity, SignIn);

/// How a principal proved who they are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SignIn {
    Certificate,
    Password,
    Token(TokenId),
    /// By a session of the console's, which can do what a token can.
    Session,
    /// By opening the data folder, or the control socket in it.
    DataFolder,
}

#[derive(Clone)]
enum Identity {
    User(Arc<User>),
    /// Whoever can open the data folder.
    Operator(Urn),
}

pub struct Admin(Urn, SignIn);

pub struct Overseer(Urn);

impl Aggregate {
    /// Judges a TLS client's chain afresh, so that a change of trust reaches open connections.
    pub fn authenticate(&self, certificates: &[Vec<u8>]) -> Result<Peer> {
        let chain = Chain::from_der(certificates).map_err(Denied::from)?;
        Ok(self
            .roots()
            .authenticate(&chain, self.now())
            .map_err(Denied::from)?)
    }

    /// Checks for a valid credential of any kind.
    pub fn any_grant(&self, presented: &Presented) -> Result<Grant<Any>> {
        self.grant(presented, Target::Any)
    }

    /// Accepts the slice's credential, or that of its top-level sliver.
    pub fn permit<P: Need>(&self, presented: &Presented, slice: &Urn) -> Result<Permit<P>> {
        expect_kind(slice, "slice")?;
        let held = self.store.read(|view| slice_named(view, slice))?;
        let top = held
            .as_ref()
            .and_then(|held| held.top)
            .map(|id| self.sliver_urn(id));
        let targets: Vec<Urn> = std::iter::once(slice.clone()).chain(top).collect();
        let grant = self.grant::<P>(presented, Target::OneOf(&targets))?;

        let target = grant.target().leaf();
        let (slice, uuid, certificate) = match held {
            Some(held) if target.urn() != slice => {
                (held.urn.clone(), held.uuid, held.certificate.clone())
            }
            _ => (target.urn().clone(), target.uuid(), Some(target.gid())),
        };
        // A restored site may have given the name out again while this credential still runs.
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
    pub fn permit_for<P: Need>(
        &self,
        presented: &Presented,
        urns: &[Urn],
    ) -> Result<(Permit<P>, Selection)> {
        match urns {
            [slice] if slice.is("slice") => Ok((self.permit(presented, slice)?, Selection::All)),
            [_, ..] if urns.iter().all(|urn| urn.is("sliver")) => {
                let found = self.store.read(|view| self.find_slivers(view, urns));
                // Which slivers exist is only told to those with some valid credential.
                let (slice, selection) =
                    found.or_else(|error| self.any_grant(presented).and(Err(error)))?;
                Ok((self.permit(presented, &slice)?, selection))
            }
            _ => Err(Invalid::Subject.into()),
        }
    }

    /// A permit for a slice's owner, its members at the built-in authority, or an administrator.
    pub fn permit_as<P: Need>(&self, principal: &Principal, slice: &Urn) -> Result<Permit<P>> {
        let held = self.store.read(|view| slice_named(view, slice))?;
        let held = held.ok_or_else(|| Missing::Slice(slice.clone().into()))?;
        let registration = self.registration_behind(&held)?;
        if !principal.may_use(&held, registration.as_deref()) {
            return Err(Denied::NotMember(slice.clone().into()).into());
        }
        Ok(Permit {
            slice: held.urn.clone(),
            uuid: held.uuid,
            certificate: held.certificate.clone(),
            user: principal.urn().clone(),
            holder: None,
            expires: registration
                .map(|found| found.expires)
                .or(held.expires())
                .unwrap_or(self.now()),
            need: PhantomData,
        })
    }

    /// The live registration of this very slice, and not of a later one of its name.
    pub(super) fn registration_behind(&self, slice: &Slice) -> Result<Option<Arc<Registration>>> {
        let found = self.live_registration(&slice.urn)?;
        Ok(found.filter(|found| Some(found.uuid) == slice.uuid))
    }

    /// What the built-in authority's credential for a slice would give one of its members.
    pub(super) fn permit_of_member(
        &self,
        member: &Principal,
        slice: &Urn,
    ) -> Result<Permit<Control>> {
        let found = self.registration(member, slice)?;
        if !found.members.contains(member.urn()) {
            return Err(Denied::NotMember(slice.clone().into()).into());
        }
        let chain = Chain::parse(&found.certificate).map_err(super::Error::internal)?;
        Ok(Permit {
            slice: found.urn.clone(),
            uuid: Some(found.uuid),
            certificate: Some(chain.leaf().gid()),
            user: member.urn().clone(),
            holder: None,
            expires: found.expires,
            need: PhantomData,
        })
    }

    /// The enrolled user that a certificate stands for. No outside root can vouch for one.
    pub fn principal(&self, peer: &Peer) -> Result<Principal> {
        let user = self
            .store
            .read(|view| view.get::<User>(&peer.urn().key()))?;
        let user = user.filter(|user| peer.is_local() && user.revoked.is_none());
        let user = user.ok_or_else(|| Denied::NotEnrolled(peer.urn().clone().into()))?;
        Ok(Principal::of(user, SignIn::Certificate))
    }

    /// The principal of a call that came by the control socket, or from this very process.
    pub fn operator(&self) -> Principal {
        Principal(
            Identity::Operator(self.site.root().urn().clone()),
            SignIn::DataFolder,
        )
    }

    pub fn clearinghouse(&self, presented: &Presented) -> Result<Overseer> {
        let urn = self.any_grant(presented)?.user().urn().clone();
        if urn == *self.site.clearinghouse().urn()
            || self.settings.trust.clearinghouses.contains(&urn)
        {
            Ok(Overseer(urn))
        } else {
            Err(Denied::NotClearinghouse.into())
        }
    }

    pub(super) fn grant<P: Need>(
        &self,
        presented: &Presented,
        target: Target<'_>,
    ) -> Result<Grant<P>> {
        let Presented {
            peer,
            credentials,
            speaking_for,
        } = presented;
        let roots = self.roots();
        let grant: Grant<P> =
            roots.authorize(peer, credentials, speaking_for.as_ref(), target, self.now())?;
        call::note_user(grant.user().urn());
        Ok(grant)
    }

    /// The name of a slice that the aggregate runs itself, in a namespace closed to registration.
    pub(super) fn managed_slice_urn(&self, name: &str) -> Result<Urn> {
        let authority = format!(
            "{}:{MANAGED}",
            self.site.slice_authority().urn().authority()
        );
        Urn::new(&authority, "slice", name).map_err(super::Error::internal)
    }

    pub fn sliver_urn(&self, id: SliverId) -> Urn {
        self.urn().sibling("sliver", id)
    }

    fn find_slivers(&self, view: &View<'_>, urns: &[Urn]) -> Result<(Urn, Selection)> {
        let mut holders = Vec::new();
        for urn in urns {
            let id = urn
                .name()
                .parse()
                .ok()
                .filter(|id| self.sliver_urn(*id) == *urn);
            let holder = id
                .map(|id: SliverId| view.get::<SliverHolder>(&number_key(id.0)))
                .transpose()?;
            holders.push(
                holder
                    .flatten()
                    .ok_or_else(|| Missing::Sliver(urn.clone().into()))?,
            );
        }
        let id = tessera_model::status::common(holders.iter().map(|holder| holder.slice));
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

impl<P> Permit<P> {
    pub fn slice(&self) -> &Urn {
        &self.slice
    }

    /// For a slice that the aggregate runs itself, whose own rules have already let `user` in.
    pub(super) fn managed(slice: Urn, user: Urn, expires: Timestamp) -> Self {
        Self {
            slice,
            uuid: None,
            certificate: None,
            user,
            holder: None,
            expires,
            need: PhantomData,
        }
    }

    pub fn user(&self) -> &Urn {
        &self.user
    }

    /// Refuses a record that a different slice of the same name left behind.
    pub(super) fn covers(&self, slice: &Slice) -> Result<()> {
        if slice.uuid == self.uuid || slice.slivers.is_empty() {
            Ok(())
        } else {
            Err(Invalid::SliceReused(slice.urn.clone().into()).into())
        }
    }
}

impl Principal {
    pub(super) fn of(user: Arc<User>, sign_in: SignIn) -> Self {
        Self(Identity::User(user), sign_in)
    }

    pub fn sign_in(&self) -> &SignIn {
        &self.1
    }

    pub fn urn(&self) -> &Urn {
        match &self.0 {
            Identity::User(user) => &user.urn,
            Identity::Operator(urn) => urn,
        }
    }

    pub fn user(&self) -> Option<&Arc<User>> {
        match &self.0 {
            Identity::User(user) => Some(user),
            Identity::Operator(_) => None,
        }
    }

    pub fn is_admin(&self) -> bool {
        self.user().is_none_or(|user| user.admin)
    }

    pub fn admin(&self) -> Result<Admin> {
        if self.is_admin() {
            Ok(Admin(self.urn().clone(), self.1.clone()))
        } else {
            Err(Denied::NotAdministrator.into())
        }
    }

    /// The member who brought a slice here can be removed from it like any other.
    pub(super) fn may_use(&self, slice: &Slice, registration: Option<&Registration>) -> bool {
        let is_member = |found: &Registration| found.members.contains(self.urn());
        self.is_admin() || registration.map_or(slice.owner == *self.urn(), is_member)
    }
}

impl SignIn {
    /// Guards whatever hands out a new way to sign in, which would outlive the token.
    pub(super) fn require_no_token(&self) -> Result<()> {
        match self {
            Self::Token(_) | Self::Session => Err(Denied::TokenNotEnough.into()),
            _ => Ok(()),
        }
    }
}

impl Admin {
    pub(super) fn sign_in(&self) -> &SignIn {
        &self.1
    }

    pub fn urn(&self) -> &Urn {
        &self.0
    }

    pub fn overseer(self) -> Overseer {
        Overseer(self.0)
    }
}

impl Overseer {
    pub fn urn(&self) -> &Urn {
        &self.0
    }
}

pub(super) fn expect_kind(urn: &Urn, expected: &'static str) -> Result<()> {
    if urn.is(expected) {
        Ok(())
    } else {
        Err(Invalid::UrnType {
            urn: urn.clone().into(),
            expected,
        }
        .into())
    }
}

pub(super) fn slice_named(view: &View<'_>, urn: &Urn) -> Result<Option<Arc<Slice>>> {
    match view.get::<SliceName>(&urn.key())? {
        Some(name) => slice_numbered(view, name.slice),
        None => Ok(None),
    }
}

pub(super) fn slice_numbered(view: &View<'_>, id: SliceId) -> Result<Option<Arc<Slice>>> {
    Ok(view.get(&number_key(id.0))?)
}
