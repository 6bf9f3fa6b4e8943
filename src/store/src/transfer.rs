//! Taking every record out of a store, and putting them into another, whatever their tables.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::layers::EVERY_KEY;
use super::view::Cache;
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
            let (_alone, layers) = (self.writer.lock(), self.disk.layers.read());
            layers.ascending(EVERY_KEY)?.collect::<Result<_, _>>()?
        };
        let raw = |(full_key, json): (String, bytes::Bytes)| {
            let (table, key) = full_key.split_once('/').unwrap_or((&full_key, ""));
            let value = serde_json::from_slice(&json).map_err(|source| StoreError::Record {
                key: full_key.clone(),
                source,
            })?;
            Ok(RawRecord {
                table: table.to_owned(),
                key: key.to_owned(),
                value,
            })
        };
        pairs.into_iter().map(raw).collect()
    }

    /// Adds a record, in a transaction of its own.
    pub fn import(&self, RawRecord { table, key, value }: &RawRecord) -> Result<(), StoreError> {
        let json = value.get().replace('\n', " ");
        let writes = [(format!("{table}/{key}"), Some(json.into()))];
        let _alone = self.writer.lock();
        self.land(writes.into(), |cache| *cache = Cache::default())
    }
}
