//! The record of tickets, bounded by the `history` settings in both age and number.

use std::sync::Arc;

use chrono::TimeDelta;
use tessera_model::history::{TicketEnd, TicketRecord};
use tessera_model::time::Timestamp;
use tessera_store::{Txn, number_key};
use tessera_support::{blocking, config};

use super::Site;
use crate::Result;
use crate::access::ClearinghousePermit;

/// The size in bytes above which a request is left out of the history.
pub(crate) const MAX_KEPT_RSPEC: usize = 64 * 1024;

impl Site {
    /// The retained tickets, oldest first.
    pub fn ticket_history(&self, _: &ClearinghousePermit) -> Result<Vec<Arc<TicketRecord>>> {
        let oldest = oldest_kept(&self.settings().history, self.now());
        let mut records = blocking(|| self.store.read(|view| view.scan::<TicketRecord>("")))?;
        records.retain(|record| record.issued >= oldest);
        Ok(records)
    }
}

/// Adds a record, and drops those that are now too old or too many.
pub(crate) fn open(
    txn: &mut Txn<'_>,
    retention: &config::History,
    record: TicketRecord,
) -> Result<()> {
    let oldest = oldest_kept(retention, record.issued);
    let last_dropped = record.serial.saturating_sub(retention.tickets.get().into());
    while let Some(first) = txn.first::<TicketRecord>("", 1)?.pop() {
        if first.serial > last_dropped && first.issued >= oldest {
            break;
        }
        txn.delete::<TicketRecord>(&number_key(first.serial));
    }
    txn.put(record)?;
    Ok(())
}

pub(crate) fn close(txn: &mut Txn<'_>, serial: u64, how: TicketEnd, now: Timestamp) -> Result<()> {
    if let Some(record) = txn.get::<TicketRecord>(&number_key(serial))? {
        txn.put(TicketRecord {
            end: Some((how, now)),
            ..TicketRecord::clone(&record)
        })?;
    }
    Ok(())
}

fn oldest_kept(retention: &config::History, now: Timestamp) -> Timestamp {
    now - TimeDelta::days(retention.days.get().into())
}
