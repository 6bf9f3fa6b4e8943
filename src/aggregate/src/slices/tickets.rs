//! Tickets: signed promises of the slivers and changes that a slice has pending.
//!
//! The store decides whether a ticket is valid, and the document only identifies it by serial
//! number. The document is rebuilt from the slice on each request, with the same content each time.

use std::sync::Arc;

use tessera_model::account::Account;
use tessera_model::history::{TicketEnd, TicketRecord};
use tessera_model::slice::{Selection, Slice};
use tessera_model::sliver::{AllocationState, Part};
use tessera_model::urn::Urn;
use tessera_store::number_key;
use tessera_support::blocking;
use tessera_trust::{Any, Chain, Control, Grant, Read};

use super::Slices;
use crate::access::Permit;
use crate::site::draft::{Draft, Effect};
use crate::{BadTicket, Conflict, Error, Missing, Request, Result};

/// A slice with a new ticket, and what was changed or ignored in the request for it.
pub struct Reserved {
    pub slice: Arc<Slice>,
    pub warnings: Vec<String>,
}

impl Slices {
    /// Reserves a request for a slice that has nothing here.
    pub async fn get_ticket(
        &self,
        permit: &Permit<Control>,
        request: Request,
        effect: Effect,
    ) -> Result<Reserved> {
        let reserve = |draft: &mut Draft<'_, '_>| {
            draft.require_no_sliver()?;
            draft.require_no_ticket()?;
            self.reserve(draft, permit, request, &Selection::All)
        };
        self.site
            .change_or_create(permit, effect, reserve)
            .await
            .map(Reserved::from)
    }

    /// Swaps an unredeemed ticket for one that promises something else.
    pub async fn update_ticket(
        &self,
        permit: &Permit<Control>,
        ticket: &str,
        request: Request,
        effect: Effect,
    ) -> Result<Reserved> {
        let serial = self.read_ticket(ticket)?;
        let reserve = |draft: &mut Draft<'_, '_>| {
            draft.require_no_sliver()?;
            draft.require_ticket(serial)?;
            self.reserve(draft, permit, request, &Selection::All)
        };
        self.site
            .change(permit, effect, reserve)
            .await
            .map(Reserved::from)
    }

    /// Issues a ticket to change a slice's sliver into `request`. Nothing changes until it is
    /// redeemed.
    pub async fn update_sliver(
        &self,
        permit: &Permit<Control>,
        request: Request,
        effect: Effect,
    ) -> Result<Reserved> {
        let reserve = |draft: &mut Draft<'_, '_>| {
            draft.require_sliver()?;
            draft.require_no_ticket()?;
            self.reserve(draft, permit, request, &Selection::All)
        };
        self.site
            .change(permit, effect, reserve)
            .await
            .map(Reserved::from)
    }

    /// Redeems a ticket. New slivers are not started, and end when the slice's others do.
    pub async fn redeem_ticket(
        &self,
        permit: &Permit<Control>,
        ticket: &str,
        accounts: Vec<Account>,
        effect: Effect,
    ) -> Result<Arc<Slice>> {
        let serial = self.read_ticket(ticket)?;
        let redeem = |draft: &mut Draft<'_, '_>| {
            draft.require_ticket(serial)?;
            draft.add_accounts(accounts)?;
            let requested_end = draft.slice.expires();
            self.provision_pending(draft, permit, &Selection::All, requested_end)
        };
        Ok(self.site.change(permit, effect, redeem).await?.0)
    }

    /// Cancels what a ticket reserved. Releasing a ticket that has already ended changes nothing.
    pub async fn release_ticket(
        &self,
        permit: &Permit<Control>,
        ticket: &str,
        effect: Effect,
    ) -> Result<()> {
        let serial = self.read_ticket(ticket)?;
        let release = |draft: &mut Draft<'_, '_>| match draft.require_ticket(serial) {
            Ok(()) => {
                draft
                    .slice
                    .update(&Selection::All, |sliver| sliver.cancel());
                Ok(())
            }
            Err(Error::Ticket(BadTicket::Dead | BadTicket::Expired(_))) => Ok(()),
            Err(refusal) => Err(refusal),
        };
        self.site.change(permit, effect, release).await.map(drop)
    }

    /// Destroys a slice's nodes and links, and keeps their capacity under a new ticket.
    pub async fn return_to_ticket(
        &self,
        permit: &Permit<Control>,
        effect: Effect,
    ) -> Result<Arc<Slice>> {
        let return_to_ticket = |draft: &mut Draft<'_, '_>| {
            draft.require_sliver()?;
            let requested_end = draft.slice.expires();
            let until = draft.lease_limits(permit).ticket_end();
            draft
                .slice
                .update(&Selection::All, |sliver| sliver.cancel());
            // The slivers get new ids, so that the old nodes' state cannot be mistaken for the new
            // nodes'.
            let mut slivers = std::mem::take(&mut draft.slice.slivers);
            for sliver in &mut slivers {
                sliver.id = draft.new_sliver_id()?;
                sliver.allocation = AllocationState::Reserved { until };
                if let Part::Node(node) = &mut sliver.spec.part {
                    for interface in &mut node.interfaces {
                        interface.id = draft.new_sliver_id()?;
                    }
                }
            }
            draft.slice.slivers = slivers;
            self.issue_ticket(draft, permit, requested_end)
        };
        Ok(self.site.change(permit, effect, return_to_ticket).await?.0)
    }

    pub fn ticket_urn(&self, slice: &Slice) -> Option<Urn> {
        Some(
            self.site
                .urn()
                .sibling("ticket", slice.ticket.as_ref()?.serial),
        )
    }

    /// The slice that was given the ticket `urn`.
    pub fn slice_of_ticket(&self, _: &Grant<Any>, urn: &Urn) -> Result<Urn> {
        let serial = urn.name().parse::<u64>().ok();
        let record = self.site.store.read(|view| {
            serial
                .map(|n| view.get::<TicketRecord>(&number_key(n)))
                .transpose()
        })?;
        Ok(record
            .flatten()
            .ok_or_else(|| Missing::Ticket(urn.clone().into()))?
            .slice
            .clone())
    }

    /// A copy of the ticket `urn`, while it is the slice's outstanding one.
    pub fn copy_ticket(&self, permit: &Permit<Read>, urn: &Urn) -> Result<String> {
        let slice = self.slice(permit)?;
        if self.ticket_urn(&slice).as_ref() != Some(urn) {
            return Err(Missing::Ticket(urn.clone().into()).into());
        }
        self.ticket_document(permit, &slice)
    }

    /// The signed form of a slice's outstanding ticket.
    pub fn ticket_document<P>(&self, permit: &Permit<P>, slice: &Slice) -> Result<String> {
        permit.require_for(slice)?;
        let (ticket, expires) = slice
            .ticket
            .as_ref()
            .zip(slice.ticket_expires())
            .ok_or(BadTicket::Dead)?;
        let signer = self.authority.keys.aggregate();
        let holder = ticket
            .holder
            .as_deref()
            .map(Chain::parse)
            .transpose()
            .map_err(Error::internal)?;
        let rspec = self.ticket_rspec(slice, ticket.issued, expires);
        let holder = holder.as_ref().unwrap_or(signer.chain());
        Ok(blocking(|| {
            signer.ticket(ticket.serial, ticket.uuid, holder, expires, &rspec)
        })?)
    }

    fn read_ticket(&self, ticket: &str) -> Result<u64> {
        Ok(
            blocking(|| self.authority.keys.aggregate().read_ticket(ticket))
                .map_err(BadTicket::from)?,
        )
    }
}

impl Draft<'_, '_> {
    pub(super) fn require_no_sliver(&self) -> Result<()> {
        if self.slice.top.is_some() {
            Err(Conflict::SliverExists.into())
        } else {
            Ok(())
        }
    }

    pub(super) fn require_no_ticket(&self) -> Result<()> {
        if self.slice.ticket.is_some() {
            Err(Conflict::TicketOutstanding.into())
        } else {
            Ok(())
        }
    }

    fn require_ticket(&self, serial: u64) -> Result<()> {
        if self
            .slice
            .ticket
            .as_ref()
            .is_some_and(|ticket| ticket.serial == serial)
        {
            return Ok(());
        }
        let refusal = match self.txn.get::<TicketRecord>(&number_key(serial))? {
            Some(record) if record.slice != self.slice.urn => BadTicket::OtherSlice,
            Some(record) => record
                .ended(TicketEnd::Expired)
                .map_or(BadTicket::Dead, BadTicket::Expired),
            None => BadTicket::Dead,
        };
        Err(refusal.into())
    }
}

impl From<(Arc<Slice>, Vec<String>)> for Reserved {
    fn from((slice, warnings): (Arc<Slice>, Vec<String>)) -> Self {
        Self { slice, warnings }
    }
}
