//! The site's present and past usage, and the reconciler's backlog.
//!
//! History is written by the transactions that move the ledger, so an idle site records nothing.

use std::sync::Arc;

use chrono::{DurationRound, TimeDelta};
use tessera_model::audit::CapacitySample;
use tessera_model::ledger::{Balance, Scope, Usage};
use tessera_store::{Counter, Record, Txn, number_key};
use tessera_support::blocking;

use super::Site;
use super::capacity::held_by;
use super::slices::slice_numbered;
use crate::Result;
use crate::access::Admin;

const PERIOD: TimeDelta = TimeDelta::minutes(5);
/// This is a week of samples, on a site that changes in every period.
const PERIODS_KEPT: u64 = 7 * 24 * 12;
const SEQUENCE: &str = "capacity";

/// The work that the reconciler has yet to do, or has failed to do.
#[derive(Default)]
pub struct Backlog {
    /// The slices that have been changed or deleted since it last finished with them.
    pub slices: u64,
    pub failed_slivers: u64,
}

impl Site {
    pub fn held(&self, _: &Admin) -> Result<Usage> {
        self.store.read(|view| held_by(view, &Scope::Site))
    }

    /// The samples of the site's usage, oldest first.
    pub fn capacity_history(&self, _: &Admin) -> Result<Vec<Arc<CapacitySample>>> {
        Ok(blocking(|| self.store.read(|view| view.scan("")))?)
    }

    pub fn backlog(&self, _: &Admin) -> Result<Backlog> {
        let mut backlog = Backlog::default();
        for id in self.status_cache.slices() {
            let slice = self.store.read(|view| slice_numbered(view, id))?;
            self.status_cache.with_report(id, |report| {
                let conditions = report.conditions.values();
                let failed = conditions.filter(|it| it.is_failure());
                backlog.failed_slivers += failed.count() as u64;
                backlog.slices +=
                    u64::from(slice.is_none_or(|it| it.revision > report.applied_revision));
            });
        }
        Ok(backlog)
    }

    pub(super) fn sample_capacity(&self, txn: &mut Txn<'_>) -> Result<()> {
        let site = Scope::Site.to_string();
        if !(txn.changes()).any(|change| change.table == Balance::TABLE && change.key == site) {
            return Ok(());
        }
        let (now, held) = (self.now(), held_by(txn, &Scope::Site)?);
        let at = now.duration_trunc(PERIOD).unwrap_or(now);
        let newest = txn.get::<Counter>(SEQUENCE)?.map_or(0, |it| it.last);
        let (serial, at, peak) = match txn.get::<CapacitySample>(&number_key(newest))? {
            Some(last) if last.at >= at => (last.serial, last.at, last.peak.max(held)),
            last => {
                let serial = txn.next(SEQUENCE)?;
                txn.delete::<CapacitySample>(&number_key(serial.saturating_sub(PERIODS_KEPT)));
                (serial, at, last.map_or(held, |last| last.held.max(held)))
            }
        };
        txn.put(CapacitySample {
            serial,
            at,
            peak,
            held,
        })?;
        Ok(())
    }
}
