//! Transactions on the store, and the operations that concern the whole of it.

use tessera_store::{RawRecord, Txn};
use tessera_support::blocking;

use super::Site;
use crate::Result;
use crate::access::Operator;

impl Site {
    /// Fails while the store cannot be written to disk.
    pub async fn check_store(&self) -> Result<()> {
        Ok(self.store.check().await?)
    }

    /// Exports every record. Records include password hashes, so being an administrator is not
    /// enough.
    pub fn export(&self, _: &Operator) -> Result<Vec<RawRecord>> {
        let records = blocking(|| self.store.export())?;
        self.audit([format!("exported {} records", records.len())])?;
        Ok(records)
    }

    /// Runs one transaction and waits until it is on disk.
    pub(crate) async fn commit<T>(
        &self,
        change: impl FnOnce(&mut Txn<'_>) -> Result<T>,
    ) -> Result<T> {
        let value = blocking(|| self.write(change))?;
        self.store.durable().await?;
        Ok(value)
    }

    /// Runs one transaction, and adds its audit entries to it. This does not wait for the disk.
    pub(crate) fn write<T>(&self, change: impl FnOnce(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        self.store.write(|txn| {
            let value = change(txn)?;
            self.audit_changes(txn)?;
            self.sample_capacity(txn)?;
            Ok(value)
        })
    }
}
