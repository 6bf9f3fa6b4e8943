//! The rules for leases. A sliver outlasts neither its permit nor the site's limit.

use chrono::TimeDelta;
use tessera_model::slice::Slice;
use tessera_model::sliver::{AllocationState, Sliver};
use tessera_model::time::Timestamp;
use tessera_support::config::Leases;
use tessera_trust::Control;

use crate::access::Permit;
use crate::site::draft::Draft;
use crate::{Invalid, LeaseError, Request, Result};

/// The end that a renewal asks for.
#[derive(Clone, Copy)]
pub enum Renewal {
    Exactly(Timestamp),
    /// That time, or as near to it as is allowed.
    AtMost(Timestamp),
}

/// The limits on a lease that is granted now, under one permit.
#[derive(Clone, Copy)]
pub(super) struct LeaseLimits<'a> {
    now: Timestamp,
    permit_end: Timestamp,
    settings: &'a Leases,
}

impl<'t> Draft<'t, '_> {
    pub(super) fn lease_limits(&self, permit: &Permit<Control>) -> LeaseLimits<'t> {
        LeaseLimits {
            now: self.now,
            permit_end: permit.expires,
            settings: &self.settings.leases,
        }
    }
}

impl LeaseLimits<'_> {
    /// Returns the expiry that a request asks for, if that applies. One that cannot be granted is
    /// refused. In an adopted request it is ignored with a warning instead, because the request was
    /// written for another site and time.
    pub(super) fn requested_end(
        self,
        slice: &Slice,
        request: &mut Request,
    ) -> Result<Option<Timestamp>> {
        // A running slice's manifest may be sent back as a request, and its expiry is then ignored.
        let Some(end) = request.requested_end.filter(|_| slice.top.is_none()) else {
            return Ok(None);
        };
        let is_adopted = request.source.as_ref().is_some_and(|source| source.adopted);
        let flaw = match self.check(end) {
            Ok(()) => return Ok(Some(end)),
            Err(refusal) if !is_adopted => return Err(Invalid::Expiry(refusal).into()),
            Err(_) if end <= self.now => "in the past",
            Err(LeaseError::TooSoon { .. }) => "too soon",
            Err(_) => "later than the slice can last",
        };
        let warning = format!("the request's expiry is {flaw}, and is ignored");
        request.warnings.push(warning);
        Ok(None)
    }

    pub(super) fn latest_end(self) -> Timestamp {
        self.permit_end.min(self.now + self.settings.max())
    }

    pub(super) fn ticket_end(self) -> Timestamp {
        self.permit_end.min(self.now + self.settings.ticket())
    }

    pub(super) fn latest_reservation(self) -> Timestamp {
        self.latest_end().min(self.now + self.settings.max_ticket())
    }

    /// Refuses an end that is sooner or later than the permit or the site allow.
    pub(super) fn check(self, end: Timestamp) -> Result<(), LeaseError> {
        self.check_with_notice(end, self.settings.min())
    }

    /// Refuses an end that is less than `notice` away, or later than the permit or the site allow.
    fn check_with_notice(self, end: Timestamp, notice: TimeDelta) -> Result<(), LeaseError> {
        let (earliest, latest) = (
            self.now + notice.max(TimeDelta::seconds(1)),
            self.latest_end(),
        );
        if end > latest && latest == self.permit_end {
            Err(LeaseError::PastCredential { latest })
        } else if end > latest {
            Err(LeaseError::PastLimit { latest })
        } else if end < earliest {
            Err(LeaseError::TooSoon { earliest })
        } else {
            Ok(())
        }
    }

    pub(super) fn granted_end(
        self,
        sliver: &Sliver,
        renewal: Renewal,
    ) -> Result<Timestamp, LeaseError> {
        let longest = self.latest_end();
        let latest = match sliver.allocation {
            AllocationState::Reserved { .. } => self.latest_reservation(),
            AllocationState::Held(_) => longest,
        };
        let end = match renewal {
            Renewal::Exactly(end) => end,
            Renewal::AtMost(end) => end.min(latest),
        };
        if end > latest && latest < longest {
            return Err(LeaseError::PastReservation { latest });
        }
        self.check_with_notice(end, TimeDelta::zero())?;
        Ok(end)
    }
}
