//! Exports and imports records as plain JSON, without knowing their types.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::layers::ALL_KEYS;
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
    /// Returns a consistent copy of all records. This blocks writers, but not readers.
    pub fn export(&self) -> Result<Vec<RawRecord>, StoreError> {
        let pairs: Vec<_> = {
            let (_writer, layers) = (self.writer.lock(), self.engine.layers.read());
            layers.ascending(ALL_KEYS)?.collect::<Result<_, _>>()?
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
        let _writer = self.writer.lock();
        self.commit(writes.into(), |cache| *cache = Cache::default())
    }
}
