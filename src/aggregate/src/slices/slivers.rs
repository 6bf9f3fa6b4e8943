//! Creates, renews and deletes all of a slice's slivers at once, and adds accounts to them.

use tessera_model::account::Account;
use tessera_model::history::TicketEnd;
use tessera_model::ids::SliceId;
use tessera_model::slice::{Action, Selection, Slice};
use tessera_model::sliver::Sliver;
use tessera_model::time::Timestamp;
use tessera_support::blocking;
use tessera_trust::Control;
use uuid::Uuid;

use super::Slices;
use super::tickets::Reserved;
use crate::access::Permit;
use crate::limits::{MAX_KEYS, MAX_LOGINS};
use crate::site::draft::{Draft, Effect, require_sliver};
use crate::{Denied, Invalid, Request, Result};

impl Slices {
    /// Reserves, provisions and starts a request in one step.
    pub async fn create_sliver(
        &self,
        permit: &Permit<Control>,
        request: Request,
        accounts: Vec<Account>,
        effect: Effect,
    ) -> Result<Reserved> {
        let create = |draft: &mut Draft<'_, '_>| self.create_in(draft, permit, request, accounts);
        self.site
            .change_or_create(permit, effect, create)
            .await
            .map(Reserved::from)
    }

    /// Sets when all of a slice's held slivers end: at `to`, or as late as the permit allows.
    pub async fn renew_slice(
        &self,
        permit: &Permit<Control>,
        to: Option<Timestamp>,
        effect: Effect,
    ) -> Result<()> {
        let renew = |draft: &mut Draft<'_, '_>| {
            draft.require_sliver()?;
            let limits = draft.lease_limits(permit);
            let to = to.unwrap_or_else(|| limits.latest_end());
            limits.check(to)?;
            for sliver in draft
                .slice
                .slivers
                .iter_mut()
                .filter(|sliver| sliver.held().is_some())
            {
                sliver.renew(to);
            }
            Ok(())
        };
        self.site.change(permit, effect, renew).await.map(drop)
    }

    /// Puts more users' keys on a slice's nodes, running or not.
    pub async fn bind(
        &self,
        permit: &Permit<Control>,
        accounts: Vec<Account>,
        effect: Effect,
    ) -> Result<()> {
        let bind = |draft: &mut Draft<'_, '_>| {
            if draft.slice.slivers.is_empty() {
                draft.require_sliver()?;
            }
            draft.add_accounts(accounts)
        };
        self.site.change(permit, effect, bind).await.map(drop)
    }

    /// Frees all that a slice holds or was promised. Its users may do so after their own shutdown.
    ///
    /// Returns the id of the slice that is being taken down, unless this was a dry run.
    pub async fn delete_slice(
        &self,
        permit: &Permit<Control>,
        effect: Effect,
    ) -> Result<Option<SliceId>> {
        let delete = |draft: &mut Draft<'_, '_>| {
            draft.require_known()?;
            permit.covers(&draft.slice)?;
            draft.require_no_forced_shutdown()?;
            draft.erase();
            Ok(())
        };
        let (slice, ()) = self
            .site
            .edit(&permit.slice, &permit.user, effect, delete)
            .await?;
        Ok((effect == Effect::Real).then_some(slice.id))
    }

    /// A credential for the slice's top-level sliver, which grants no more than the permit did.
    pub fn sliver_credential<P>(&self, permit: &Permit<P>, slice: &Slice) -> Result<String> {
        permit.require_for(slice)?;
        let urn = self.site.sliver_urn(require_sliver(slice)?);
        let (owner, privileges) = permit
            .holder
            .as_ref()
            .ok_or_else(|| Denied::NotMember(slice.urn.clone().into()))?;
        let expires = slice
            .expires()
            .map_or(permit.expires, |end| end.min(permit.expires));
        let signer = self.authority.keys.aggregate();
        blocking(|| {
            let target = signer.name(&urn, Uuid::new_v4(), self.site.now())?;
            Ok(signer.credential(owner, &target, privileges, expires)?)
        })
    }

    pub(super) fn create_in(
        &self,
        draft: &mut Draft<'_, '_>,
        permit: &Permit<Control>,
        request: Request,
        accounts: Vec<Account>,
    ) -> Result<Vec<String>> {
        draft.require_no_sliver()?;
        draft.require_no_ticket()?;
        let warnings = self.reserve(draft, permit, request, &Selection::All)?;
        draft.add_accounts(accounts)?;
        self.provision_pending(draft, permit, &Selection::All, None)?;
        draft.slice.apply_action(Action::Start, &Selection::All);
        Ok(warnings)
    }

    /// Commits the selected slivers' pending changes. New slivers end at `requested_end`, or else
    /// when their request asked, or else as late as is allowed.
    pub(super) fn provision_pending(
        &self,
        draft: &mut Draft<'_, '_>,
        permit: &Permit<Control>,
        selection: &Selection,
        requested_end: Option<Timestamp>,
    ) -> Result<()> {
        let latest = draft.lease_limits(permit).latest_end();
        let asked = draft
            .slice
            .ticket
            .as_ref()
            .and_then(|ticket| ticket.requested_expiry);
        let expires = requested_end
            .or(asked)
            .filter(|requested_end| *requested_end > draft.now)
            .map_or(latest, |requested_end| requested_end.min(latest));
        draft.commit(selection, expires)
    }
}

impl Draft<'_, '_> {
    /// Commits the selected slivers' pending changes. New slivers end at `expires`.
    pub(super) fn commit(&mut self, selection: &Selection, expires: Timestamp) -> Result<()> {
        let has_change = |sliver: &Sliver| sliver.held().is_some_and(|it| it.change.is_some());
        let is_update = self.slice.selected(selection).any(has_change);
        self.slice.is_updated |= is_update;
        self.slice
            .update(selection, |sliver| sliver.commit(expires));
        if self.slice.top.is_none() {
            self.slice.top = Some(self.new_sliver_id()?);
        }
        self.tidy(TicketEnd::Redeemed)
    }

    pub(crate) fn add_accounts(&mut self, accounts: Vec<Account>) -> Result<()> {
        check_accounts(&accounts)?;
        self.slice.add_accounts(accounts);
        check_accounts(&self.slice.accounts)
    }
}

pub(super) fn check_accounts(accounts: &[Account]) -> Result<()> {
    if accounts.len() > MAX_LOGINS || accounts.iter().any(|account| account.keys.len() > MAX_KEYS) {
        return Err(Invalid::TooManyKeys {
            logins: MAX_LOGINS,
            keys: MAX_KEYS,
        }
        .into());
    }
    Ok(())
}
