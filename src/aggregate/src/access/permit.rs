//! Proofs that concern one slice, or one node or link of it.

use std::marker::PhantomData;

use tessera_model::account::Login;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::registration::Registration;
use tessera_model::slice::Slice;
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use tessera_trust::{Chain, Control, Need, Peer, Privilege, Read};
use uuid::Uuid;

use super::policy::Action;
use crate::{Denied, Error, Invalid, Result};

/// The certificate and credentials that a federated caller sends with a call.
pub struct CallerCredentials {
    pub peer: Peer,
    pub credentials: Vec<String>,
    pub speaking_for: Option<Urn>,
}

/// Permission to act on one slice with the need `P`.
pub struct Permit<P> {
    pub(crate) slice: Urn,
    pub(crate) uuid: Option<Uuid>,
    pub(crate) certificate: Option<String>,
    pub(crate) user: Urn,
    /// The user's certificate and privileges, if the permit came from a credential.
    pub(crate) holder: Option<(Chain, Vec<Privilege>)>,
    /// No lease that is granted under the permit ends later than this.
    pub(crate) expires: Timestamp,
    pub(crate) need: PhantomData<P>,
}

/// The level of access that a permit gives. It maps to a credential's privilege and to a
/// principal's action.
pub trait SliceNeed: Need {
    const ACTION: Action;
}

impl SliceNeed for Read {
    const ACTION: Action = Action::Read;
}

impl SliceNeed for Control {
    const ACTION: Action = Action::Control;
}

/// Permission to see what one node uses.
pub struct NodePermit(pub(crate) NodeRef);

/// Permission to connect to one node, as one login.
#[derive(Clone, PartialEq)]
pub struct LoginPermit {
    pub(crate) node: NodeRef,
    pub(crate) login: Login,
}

/// Permission to see the frames on one link.
#[derive(PartialEq)]
pub struct CapturePermit(pub(crate) SliceId, pub(crate) SliverId);

impl<P> Permit<P> {
    pub fn slice(&self) -> &Urn {
        &self.slice
    }

    /// Makes a permit for a slice that the aggregate runs itself. The caller has already authorised
    /// `user`.
    pub(crate) fn managed(slice: Urn, user: Urn, expires: Timestamp) -> Self {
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

    /// Refuses a slice other than the permit's, for operations that are handed the record.
    pub(crate) fn require_for(&self, slice: &Slice) -> Result<()> {
        if slice.urn != self.slice {
            return Err(Denied::NotMember(slice.urn.clone().into()).into());
        }
        self.covers(slice)
    }

    /// Refuses a record that belongs to an earlier slice of the same name and still has slivers.
    pub(crate) fn covers(&self, slice: &Slice) -> Result<()> {
        if slice.uuid == self.uuid || slice.slivers.is_empty() {
            Ok(())
        } else {
            Err(Invalid::SliceReused(slice.urn.clone().into()).into())
        }
    }
}

impl Permit<Control> {
    /// Makes the permit that the built-in authority's slice credential would give a member.
    pub(crate) fn of_member(registration: &Registration, member: Urn) -> Result<Self> {
        let chain = Chain::parse(&registration.certificate).map_err(Error::internal)?;
        Ok(Self {
            uuid: Some(registration.uuid),
            certificate: Some(chain.leaf().gid()),
            ..Self::managed(registration.urn.clone(), member, registration.expires)
        })
    }
}

impl NodePermit {
    pub fn node(&self) -> NodeRef {
        self.0
    }
}

impl LoginPermit {
    pub fn node(&self) -> NodeRef {
        self.node
    }

    pub fn login(&self) -> &Login {
        &self.login
    }
}

impl CapturePermit {
    pub fn link(&self) -> (SliceId, SliverId) {
        (self.0, self.1)
    }
}

pub(crate) fn expect_kind(urn: &Urn, expected: &'static str) -> Result<()> {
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
