//! Reads slices and their status, and waits for the status to change.

use std::sync::Arc;
use std::time::Duration;

use tessera_model::ids::SliceId;
use tessera_model::index::{Membership, SliceOwner};
use tessera_model::slice::Slice;
use tessera_model::sliver::Sliver;
use tessera_model::status;
use tessera_model::status::{Report, Status};
use tessera_model::urn::Urn;
use tessera_store::View;
use tessera_support::blocking;
use tessera_trust::Read;
use tokio::sync::watch;
use tokio::time::timeout;

use super::Slices;
use crate::access::{Action, ClearinghousePermit, Permit, Principal, Resource};
use crate::site::draft::require_sliver;
use crate::site::slices::{slice_named, slice_numbered};
use crate::{Missing, Result};

const REMOVAL_TIMEOUT: Duration = Duration::from_secs(60);

/// A slice and the status of its slivers at one moment.
pub struct SliceStatus {
    pub slice: Arc<Slice>,
    /// One for each of the slice's slivers, in the same order.
    statuses: Vec<SliverStatus>,
}

pub struct SliverStatus {
    pub started: bool,
    pub status: Status,
    /// Whether this sliver has finished its own start, even if others have not.
    pub caught_up: bool,
    pub services_running: bool,
    pub error: Option<String>,
}

impl Slices {
    /// The permit's slice, without the slivers that have expired.
    pub fn slice<P>(&self, permit: &Permit<P>) -> Result<Arc<Slice>> {
        let slice = self
            .site
            .store
            .read(|view| slice_named(view, &permit.slice))?;
        let slice = self
            .site
            .unexpired(slice.ok_or_else(|| Missing::Slice(permit.slice.clone().into()))?);
        permit.covers(&slice)?;
        Ok(slice)
    }

    /// The permit's slice, which must have a sliver.
    pub fn slice_with_sliver<P>(&self, permit: &Permit<P>) -> Result<Arc<Slice>> {
        let slice = self.slice(permit)?;
        require_sliver(&slice)?;
        Ok(slice)
    }

    /// Enrolled users may look up whether a slice has anything here.
    pub fn holds_anything(&self, _: &Principal, slice: &Urn) -> Result<bool> {
        self.site.holds_anything(slice)
    }

    /// Signals that some slice may have changed. It does not say which.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.site.status_cache.subscribe()
    }

    pub fn status_of(&self, slice: Arc<Slice>) -> SliceStatus {
        let statuses = self.site.status_cache.with_report(slice.id, |report| {
            slice
                .slivers
                .iter()
                .map(|sliver| sliver_status(&slice, sliver, report))
                .collect()
        });
        SliceStatus { slice, statuses }
    }

    /// Returns the slice's status once `is_awaited` holds for it, or after `max_wait`.
    pub async fn wait_for_status(
        &self,
        permit: &Permit<Read>,
        max_wait: Duration,
        is_awaited: impl Fn(&SliceStatus) -> bool,
    ) -> Result<SliceStatus> {
        let look = || {
            self.slice_with_sliver(permit)
                .map(|slice| self.status_of(slice))
        };
        let Some(mut changes) = self.site.status_cache.watch(self.slice(permit)?.id) else {
            return look();
        };
        let wait = async {
            loop {
                let status = look()?;
                if is_awaited(&status) || changes.changed().await.is_err() {
                    return Ok(status);
                }
            }
        };
        self.site
            .stopping
            .run_until_cancelled(timeout(max_wait, wait))
            .await
            .and_then(Result::ok)
            .unwrap_or_else(look)
    }

    /// Waits for up to a minute until a deleted slice has been removed from the machines.
    pub async fn wait_until_gone(&self, slice: SliceId) {
        self.site
            .stopping
            .run_until_cancelled(timeout(
                REMOVAL_TIMEOUT,
                self.site.status_cache.settled(slice, u64::MAX),
            ))
            .await;
    }

    /// Every slice that holds something, oldest first.
    pub fn all_slices(&self, _: &ClearinghousePermit) -> Result<Vec<Arc<Slice>>> {
        self.every_slice()
    }

    /// The slices that a principal owns or is a member of; for an administrator, all of them.
    pub fn slices_of(&self, principal: &Principal) -> Result<Vec<Arc<Slice>>> {
        if principal.may(Action::Read, Resource::Site) {
            return self.every_slice();
        }
        let named = self
            .site
            .store
            .read(|view| slices_of_user(view, principal.urn()))?;
        let mut own = Vec::new();
        for slice in self.holding(named) {
            let registration = self.authority.registration_of(&slice)?;
            if principal.may(
                Action::Read,
                Resource::Slice(&slice, registration.as_deref()),
            ) {
                own.push(slice);
            }
        }
        Ok(own)
    }

    fn every_slice(&self) -> Result<Vec<Arc<Slice>>> {
        let slices = blocking(|| self.site.store.read(|view| view.scan::<Slice>("")))?;
        Ok(self.holding(slices).collect())
    }

    fn holding(&self, slices: Vec<Arc<Slice>>) -> impl Iterator<Item = Arc<Slice>> {
        let slices = slices.into_iter().map(|slice| self.site.unexpired(slice));
        slices.filter(|slice| !slice.slivers.is_empty())
    }
}

impl SliceStatus {
    pub fn slivers(&self) -> impl Iterator<Item = (&Sliver, &SliverStatus)> {
        self.slice.slivers.iter().zip(&self.statuses)
    }

    /// The provisioned slivers.
    pub fn held(&self) -> impl Iterator<Item = (&Sliver, &SliverStatus)> {
        self.slivers().filter(|(sliver, _)| sliver.held().is_some())
    }

    /// Whether the held slivers are started; `None` if only some are.
    pub fn started(&self) -> Option<bool> {
        status::common(self.held().map(|(_, status)| status.started))
    }

    /// The overall status of the provisioned slivers, or `None` if it is mixed.
    pub fn summary(&self) -> Option<Status> {
        status::summarise(self.held().map(|(_, status)| status.status))
    }

    /// The first error, prefixed with the name of its sliver.
    pub fn first_error(&self) -> Option<String> {
        self.held().find_map(|(sliver, status)| {
            Some(format!("{}: {}", sliver.name(), status.error.as_ref()?))
        })
    }
}

/// The slices that a user owns or is a member of, oldest first.
fn slices_of_user(view: &View<'_>, user: &Urn) -> Result<Vec<Arc<Slice>>> {
    let (prefix, mut slices) = (format!("{} ", user.key()), Vec::new());
    for owned in view.scan::<SliceOwner>(&prefix)? {
        slices.extend(slice_numbered(view, owned.slice)?);
    }
    for membership in view.scan::<Membership>(&prefix)? {
        slices.extend(slice_named(view, &membership.slice)?);
    }
    slices.sort_by_key(|slice| slice.id);
    slices.dedup_by_key(|slice| slice.id);
    Ok(slices)
}

fn sliver_status(slice: &Slice, sliver: &Sliver, report: &Report) -> SliverStatus {
    let status = SliverStatus {
        started: sliver.is_started(),
        status: report.status(sliver),
        caught_up: report.has_caught_up(sliver),
        services_running: report
            .startup(sliver)
            .is_some_and(|startup| startup.running),
        error: report.error(sliver).map(str::to_owned),
    };
    match &slice.shutdown {
        Some(shutdown) if matches!(status.status, Status::Ready | Status::NotReady) => {
            SliverStatus {
                started: false,
                status: Status::NotReady,
                error: Some(format!("shut down by {}", shutdown.by)),
                ..status
            }
        }
        _ => status,
    }
}
