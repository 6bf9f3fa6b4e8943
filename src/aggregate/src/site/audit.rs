//! The audit trail.
//!
//! Operations do not write entries themselves. Entries are derived from a transaction's changes and
//! from the current call, and are committed with those changes. So no change lacks its entry, and a
//! new operation or table is audited automatically.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::TimeDelta;
use tessera_model::audit::{AuditEntry, SliceAuditIndex};
use tessera_model::registration::Registration;
use tessera_model::slice::Slice;
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use tessera_store::{Change, Record, Txn, number_key, slice_audit_prefix};
use tessera_support::blocking;
use tessera_support::config::Settings;
use tessera_support::telemetry::call;

use super::Site;
use crate::Result;
use crate::access::Admin;

const MAX_PAGE: usize = 1000;
/// An entry names this many changes at most, and only counts the rest.
const MAX_NAMED: usize = 16;
/// Each new entry prunes up to this many, so the trail shrinks when the retention is lowered.
const DROPPED_AT_ONCE: usize = 4;

impl Site {
    /// Up to `limit` entries with serials below `before`, newest first. `slice` is a URN, or a
    /// name under any authority.
    pub fn audit_trail(
        &self,
        _: &Admin,
        slice: Option<&str>,
        before: Option<u64>,
        limit: usize,
    ) -> Result<Vec<Arc<AuditEntry>>> {
        let (before, limit) = (number_key(before.unwrap_or(u64::MAX)), limit.min(MAX_PAGE));
        let mut entries = blocking(|| match slice {
            Some(slice) => self.entries_about(slice, &before, limit),
            None => Ok(self.store.last("", &before, limit, |_| true)?),
        })?;
        let oldest = self.oldest_audited(&self.settings());
        entries.retain(|entry| entry.at >= oldest);
        Ok(entries)
    }

    /// Adds to a transaction the entries that record its changes.
    pub(super) fn audit_changes(&self, txn: &mut Txn<'_>) -> Result<()> {
        for (slice, changes) in summarise(txn)? {
            self.append(txn, slice, changes)?;
        }
        Ok(())
    }

    /// Records something that is not a change to the store, such as one to the trusted roots.
    /// The entry is on disk when this returns.
    pub(crate) fn audit(&self, events: impl IntoIterator<Item = String>) -> Result<()> {
        let events = events.into_iter().collect();
        blocking(|| {
            self.store.write(|txn| self.append(txn, None, events))?;
            Ok(self.store.sync()?)
        })
    }

    fn entries_about(
        &self,
        slice: &str,
        before: &str,
        limit: usize,
    ) -> Result<Vec<Arc<AuditEntry>>> {
        let urn = slice.parse::<Urn>().ok();
        let prefix = slice_audit_prefix(urn.as_ref().map_or(slice, Urn::name));
        let is_selected = |it: &SliceAuditIndex| urn.as_ref().is_none_or(|urn| *urn == it.slice);
        let mentions = self.store.last(&prefix, before, limit, is_selected)?;
        Ok(self.store.read(|view| {
            let entry = |it: &Arc<SliceAuditIndex>| view.get(&number_key(it.serial)).transpose();
            mentions.iter().filter_map(entry).collect::<Result<_, _>>()
        })?)
    }

    fn append(
        &self,
        txn: &mut Txn<'_>,
        slice: Option<Urn>,
        mut changes: Vec<String>,
    ) -> Result<()> {
        if changes.len() > MAX_NAMED {
            let unnamed = changes.split_off(MAX_NAMED).len();
            changes.push(format!("and {unnamed} more"));
        }
        call::record(|call| call.made_changes = true);
        let (call, serial) = (call::current(), txn.next("audit")?);
        self.prune(txn, serial)?;
        if let Some(slice) = slice.clone() {
            txn.put(SliceAuditIndex { slice, serial })?;
        }
        txn.put(AuditEntry {
            serial,
            at: self.now(),
            request_id: call.id,
            actor: call.actor,
            on_behalf_of: call.on_behalf_of,
            from: call.from,
            api: call.api.to_owned(),
            call: call.method,
            slice,
            changes,
        })?;
        Ok(())
    }

    fn prune(&self, txn: &mut Txn<'_>, newest: u64) -> Result<()> {
        let settings = self.settings();
        let last_dropped = newest.saturating_sub(settings.audit.entries.get().into());
        let oldest = self.oldest_audited(&settings);
        for _ in 0..DROPPED_AT_ONCE {
            let first = txn.first::<AuditEntry>("", 1)?.pop();
            let Some(first) = first.filter(|it| it.serial <= last_dropped || it.at < oldest) else {
                break;
            };
            txn.delete::<AuditEntry>(&first.key());
            if let Some(slice) = first.slice.clone() {
                let serial = first.serial;
                txn.delete::<SliceAuditIndex>(&SliceAuditIndex { slice, serial }.key());
            }
        }
        Ok(())
    }

    fn oldest_audited(&self, settings: &Settings) -> Timestamp {
        let days = TimeDelta::days(settings.audit.days.get().into());
        let oldest = self.now().checked_sub_signed(days);
        oldest.unwrap_or(Timestamp::MIN_UTC)
    }
}

/// Groups a transaction's changes by slice. Changes to other records join the slice's entry if
/// there is exactly one slice, and otherwise get an entry of their own.
fn summarise(txn: &Txn<'_>) -> Result<Vec<(Option<Urn>, Vec<String>)>> {
    let (mut slices, mut others) = (BTreeMap::new(), Vec::new());
    for change in txn.changes().filter(|change| !change.is_derived()) {
        let Some(verb) = change.verb()? else { continue };
        let Some((urn, name)) = slice_in(&change)? else {
            others.push(format!(
                "{verb} {} {}",
                change.table,
                display_key(change.key)
            ));
            continue;
        };
        let (_, changes) = slices.entry(urn.key()).or_insert((Some(urn), Vec::new()));
        changes.push(format!("{verb} {} {name}", change.table));
    }
    let mut entries: Vec<_> = slices.into_values().collect();
    match entries.as_mut_slice() {
        [(_, changes)] => changes.extend(others),
        _ if others.is_empty() => {}
        _ => entries.push((None, others)),
    }
    Ok(entries)
}

/// The slice that a change concerns, and its name for the entry.
fn slice_in(change: &Change<'_>) -> Result<Option<(Urn, String)>> {
    if let Some(slice) = change.record::<Slice>()? {
        let (name, held) = (slice.urn.name(), slice.usage());
        let name = format!("{name} (nodes: {}, links: {})", held.nodes, held.links);
        return Ok(Some((slice.urn.clone(), name)));
    }
    let registration = change.record::<Registration>()?;
    Ok(registration.map(|it| (it.urn.clone(), it.urn.name().to_owned())))
}

/// Removes the leading zeros that make numeric keys sort.
fn display_key(key: &str) -> String {
    match key.parse::<u64>() {
        Ok(number) if number_key(number) == key => number.to_string(),
        _ => key.to_owned(),
    }
}
