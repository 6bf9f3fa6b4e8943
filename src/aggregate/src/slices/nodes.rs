//! Issues the permits for measuring a running node and for connecting to it.

use tessera_model::ids::NodeRef;
use tessera_model::urn::Urn;
use tessera_trust::Read;

use super::Slices;
use crate::access::{LoginPermit, NodePermit, Permit, Principal};
use crate::site::draft::require_node;
use crate::{Conflict, Denied, Result};

impl Slices {
    /// The node that a slice's users know by `name`.
    pub fn node_permit<P>(&self, permit: &Permit<P>, name: &str) -> Result<NodePermit> {
        let slice = self.slice_with_sliver(permit)?;
        Ok(NodePermit(NodeRef {
            slice: slice.id,
            node: require_node(&slice, name)?.id,
        }))
    }

    /// The login that the SSH gateway would give the caller on a node now. Being an administrator
    /// gives none.
    pub fn own_login(&self, by: &Principal, slice: &Urn, node: &str) -> Result<LoginPermit> {
        let permit = self.authority.permit_as::<Read>(by, slice)?;
        let (slice, found) = (
            self.slice(&permit)?,
            self.node_permit(&permit, node)?.node(),
        );
        let mut accounts = self.authority.admitted_accounts(&slice).into_iter();
        let own = accounts.find(|it| it.user.as_ref() == Some(by.urn()) && !it.keys.is_empty());
        let own = own.ok_or_else(|| Denied::NoLogin(slice.urn.name().to_owned()))?;
        let mut slivers = slice.slivers.iter();
        if slice.shutdown.is_some() || !slivers.any(|it| it.id == found.node && it.is_started()) {
            return Err(Conflict::TakesNoLogins(node.to_owned()).into());
        }
        Ok(LoginPermit {
            node: found,
            login: own.login,
        })
    }
}
