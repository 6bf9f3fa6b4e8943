//! How long slivers may last: never past their permit, nor past the site's limit.

use chrono::TimeDelta;
use tessera_model::sliver::{AllocationState, Sliver};
use tessera_model::time::Timestamp;
use tessera_trust::Control;

use super::Slices;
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

impl Slices {
    /// The end that a request asks for, if it counts. One that cannot be granted is refused, or in
    /// an adopted request ignored with a warning: that was written for another place and time.
    pub(crate) fn lease_wish(
        &self,
        draft: &Draft<'_, '_>,
        permit: &Permit<Control>,
        request: &mut Request,
    ) -> Result<Option<Timestamp>> {
        // The expiry in a running slice's manifest is not a wish when that comes back as a request.
        let Some(end) = request.lease_wish.filter(|_| draft.slice.top.is_none()) else {
            return Ok(None);
        };
        let is_adopted = request.source.as_ref().is_some_and(|source| source.adopted);
        let flaw = match self.check_lease(draft.now, permit, end, self.site.settings().leases.min())
        {
            Ok(()) => return Ok(Some(end)),
            Err(refusal) if !is_adopted => return Err(Invalid::Expiry(refusal).into()),
            Err(_) if end <= draft.now => "in the past",
            Err(LeaseError::TooSoon { .. }) => "too soon",
            Err(_) => "later than the slice can last",
        };
        let warning = format!("the request's expiry is {flaw}, and is ignored");
        request.warnings.push(warning);
        Ok(None)
    }

    pub(crate) fn latest_end<P>(&self, now: Timestamp, permit: &Permit<P>) -> Timestamp {
        permit.expires.min(now + self.site.settings().leases.max())
    }

    pub(crate) fn latest_reservation(&self, now: Timestamp, permit: &Permit<Control>) -> Timestamp {
        self.latest_end(now, permit)
            .min(now + self.site.settings().leases.max_ticket())
    }

    /// Refuses an end that is less than `notice` away, or later than the permit or the site allow.
    pub(crate) fn check_lease<P>(
        &self,
        now: Timestamp,
        permit: &Permit<P>,
        end: Timestamp,
        notice: TimeDelta,
    ) -> Result<(), LeaseError> {
        let (earliest, latest) = (
            now + notice.max(TimeDelta::seconds(1)),
            self.latest_end(now, permit),
        );
        if end > latest && latest == permit.expires {
            Err(LeaseError::PastCredential { latest })
        } else if end > latest {
            Err(LeaseError::PastLimit { latest })
        } else if end < earliest {
            Err(LeaseError::TooSoon { earliest })
        } else {
            Ok(())
        }
    }

    pub(crate) fn granted_end(
        &self,
        now: Timestamp,
        permit: &Permit<Control>,
        sliver: &Sliver,
        renewal: Renewal,
    ) -> Result<Timestamp, LeaseError> {
        let longest = self.latest_end(now, permit);
        let latest = match sliver.tenure {
            AllocationState::Reserved { .. } => self.latest_reservation(now, permit),
            AllocationState::Held(_) => longest,
        };
        let end = match renewal {
            Renewal::Exactly(end) => end,
            Renewal::AtMost(end) => end.min(latest),
        };
        if end > latest && latest < longest {
            return Err(LeaseError::PastReservation { latest });
        }
        self.check_lease(now, permit, end, TimeDelta::zero())?;
        Ok(end)
    }
}
