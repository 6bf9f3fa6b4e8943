//! What a transaction is about to do, whatever the tables, for those who keep a record of it.

use std::sync::Arc;

use super::{Record, StoreError, Txn, tables};

/// One record that is written or deleted.
pub struct Change<'t> {
    pub table: &'t str,
    pub key: &'t str,
    full_key: &'t str,
    txn: &'t Txn<'t>,
}

impl Txn<'_> {
    pub fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.0.writes.keys().filter_map(|full_key| {
            let (table, key) = full_key.split_once('/')?;
            Some(Change {
                table,
                key,
                full_key,
                txn: self,
            })
        })
    }
}

impl Change<'_> {
    /// Whether it only follows from other changes, as an index's do.
    pub fn is_derived(&self) -> bool {
        tables::DERIVED.contains(&self.table)
    }

    /// `None` if nothing happens, as when a record that never existed is deleted.
    pub fn verb(&self) -> Result<Option<&'static str>, StoreError> {
        let before = self.txn.store.disk.layers.read().get(self.full_key)?;
        let after = self.txn.writes.get(self.full_key).and_then(Option::as_ref);
        Ok(match (before, after) {
            (None, Some(_)) => Some("created"),
            (Some(before), Some(after)) => (before != after.json).then_some("changed"),
            (Some(_), None) => Some("removed"),
            (None, None) => None,
        })
    }

    /// The record, if it is an `R`: as it will be, or as it was if it is being deleted.
    pub fn record<R: Record>(&self) -> Result<Option<Arc<R>>, StoreError> {
        if self.table != R::TABLE {
            return Ok(None);
        }
        match self.txn.get(self.key)? {
            None => self.txn.store.view().get(self.key),
            written => Ok(written),
        }
    }
}
