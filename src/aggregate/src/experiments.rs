//! An enrolled user's experiment, without credentials. Each operation here takes in one go the
//! steps that a federated client takes at the authority and then at the aggregate.

use tessera_model::account::{Login, UserKeys, accounts_for};
use tessera_model::ids::NodeRef;
use tessera_model::registration::Description;
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use tessera_trust::{Control, Read};
use uuid::Uuid;

use super::access::{Permit, Principal};
use super::draft::require_node;
use super::{Aggregate, Conflict, Denied, Effect, Error, Request, Reserved, Result};

impl Aggregate {
    /// What [`Self::launch`] would build now, or why it would not. Nothing is kept.
    pub async fn dry_run(&self, by: &Principal, request: Request) -> Result<Reserved> {
        let slice = self.managed_slice_urn(&Uuid::new_v4().simple().to_string())?;
        let end = self.now() + self.settings.leases.slice();
        let permit = Permit::managed(slice, by.urn().clone(), end);
        self.create_sliver(&permit, request, Vec::new(), Effect::DryRun)
            .await
    }

    /// Registers a slice, or takes up an empty one of the caller's, and starts a request in it.
    pub async fn launch(&self, by: &Principal, slice: &Urn, request: Request) -> Result<Reserved> {
        match self.register(by, slice, None, Description::default()).await {
            Err(Error::Conflict(Conflict::SliceExists(_))) if !self.holds_anything(slice)? => {
                let usual = self.now() + self.settings.leases.slice();
                self.register_until(by, slice, usual).await?;
            }
            registered => drop(registered?),
        }
        let own = by.user().map(|user| UserKeys {
            user: user.urn.clone(),
            keys: user.keys.clone(),
        });
        let accounts = accounts_for(own.into_iter().collect(), &[]);
        let permit = self.permit_of_member(by, slice)?;
        self.create_sliver(&permit, request, accounts, Effect::Real)
            .await
    }

    /// Moves the end of a slice's slivers, and first of the slice itself if that is in the way.
    /// Only for a slice of the built-in authority: a pool or a service keeps its own time.
    pub async fn prolong(&self, by: &Principal, slice: &Urn, to: Timestamp) -> Result<()> {
        self.permit_as::<Control>(by, slice)?;
        self.register_until(by, slice, to).await?;
        self.renew_slice(&self.permit_as(by, slice)?, Some(to), Effect::Real)
            .await
    }

    /// The node that a slice's users know by `name`.
    pub fn node_called<P>(&self, permit: &Permit<P>, name: &str) -> Result<NodeRef> {
        let slice = self.slice_with_sliver(permit)?;
        Ok(NodeRef {
            slice: slice.id,
            node: require_node(&slice, name)?.id,
        })
    }

    /// The login that the SSH gateway would give the caller on a node now. Being an administrator
    /// gives none.
    pub fn own_login(&self, by: &Principal, slice: &Urn, node: &str) -> Result<(NodeRef, Login)> {
        let permit = self.permit_as::<Read>(by, slice)?;
        let (slice, found) = (self.slice(&permit)?, self.node_called(&permit, node)?);
        let mut accounts = self.admitted_accounts(&slice).into_iter();
        let own = accounts.find(|it| it.user.as_ref() == Some(by.urn()) && !it.keys.is_empty());
        let own = own.ok_or_else(|| Denied::NoLogin(slice.urn.name().to_owned()))?;
        let mut slivers = slice.slivers.iter();
        if slice.shutdown.is_some() || !slivers.any(|it| it.id == found.node && it.is_started()) {
            return Err(Conflict::TakesNoLogins(node.to_owned()).into());
        }
        Ok((found, own.login))
    }

    async fn register_until(&self, by: &Principal, slice: &Urn, end: Timestamp) -> Result<()> {
        if self.registration(by, slice)?.expires < end {
            self.renew_registration(by, slice, end).await?;
        }
        Ok(())
    }
}
