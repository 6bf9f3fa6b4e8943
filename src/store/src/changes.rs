//! Lists the pending writes of a transaction, in any table, for the audit trail.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::error::StoreError;
use super::tables::{self, Record};
use super::view::{Txn, View};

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
    /// Whether the record is derived from other records, as an index entry is.
    pub fn is_derived(&self) -> bool {
        tables::DERIVED.contains(&self.table)
    }

    /// Describes the change. It is `None` if the write has no effect, as when it deletes a record
    /// that never existed.
    pub fn verb(&self) -> Result<Option<&'static str>, StoreError> {
        let before = self.txn.layers.read().get(self.full_key)?;
        let after = self.txn.writes.get(self.full_key).and_then(Option::as_ref);
        Ok(match (before, after) {
            (None, Some(_)) => Some("created"),
            (Some(before), Some(after)) => (before != after.json).then_some("changed"),
            (Some(_), None) => Some("removed"),
            (None, None) => None,
        })
    }

    /// Returns the record if it is an `R`: the new value, or the old one if it is being deleted.
    pub fn record<R: Record>(&self) -> Result<Option<Arc<R>>, StoreError> {
        if self.table != R::TABLE {
            return Ok(None);
        }
        match self.txn.get(self.key)? {
            None => {
                let writes = BTreeMap::new();
                View {
                    writes,
                    ..self.txn.0
                }
                .get(self.key)
            }
            written => Ok(written),
        }
    }
}
