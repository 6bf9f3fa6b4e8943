//! Taking every record out of a store, and putting them into another, whatever their tables.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::format::VERSION_KEY;
use super::{Store, StoreError};

/// A record as it is stored, with no knowledge of its type.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RawRecord {
    pub table: String,
    pub key: String,
    pub value: Box<RawValue>,
}

impl Store {
    /// All records as of one moment. Changes wait while they are gathered, and reads do not.
    pub fn export(&self) -> Result<Vec<RawRecord>, StoreError> {
        let pairs: Vec<_> = {
            let _alone = self.writer.lock();
            self.db.iter().collect::<Result<_, _>>()?
        };
        let records = pairs.iter().filter(|(key, _)| *key != VERSION_KEY);
        let raw = |(key, json): &(sled::IVec, sled::IVec)| {
            let full_key = String::from_utf8_lossy(key);
            let (table, key) = full_key.split_once('/').unwrap_or((&full_key, ""));
            let value = serde_json::from_slice(json).map_err(|source| StoreError::Record {
                key: full_key.to_string(),
                source,
            })?;
            Ok(RawRecord {
                table: table.to_owned(),
                key: key.to_owned(),
                value,
            })
        };
        records.map(raw).collect()
    }

    /// Adds a record to a store that nothing has read yet. It is outside any transaction, so a
    /// store whose filling is cut short must be thrown away.
    pub fn import(&self, RawRecord { table, key, value }: &RawRecord) -> Result<(), StoreError> {
        self.db
            .insert(format!("{table}/{key}"), value.get().as_bytes())?;
        Ok(())
    }

    /// Waits until all that was imported would survive a power cut.
    pub async fn finish_import(self) -> Result<(), StoreError> {
        self.syncer.request();
        self.durable().await
    }
}
