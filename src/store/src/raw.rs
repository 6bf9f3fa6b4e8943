//! Records as plain JSON, for backups and migrations, which do not know their types.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::error::StoreError;

/// A record as it is stored, with no knowledge of its type.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RawRecord {
    pub table: String,
    pub key: String,
    pub value: Box<RawValue>,
}

impl RawRecord {
    pub(super) fn decode(full_key: &str, json: &[u8]) -> Result<Self, StoreError> {
        let (table, key) = full_key.split_once('/').unwrap_or((full_key, ""));
        let value = serde_json::from_slice(json).map_err(|source| StoreError::Record {
            key: full_key.to_owned(),
            source,
        })?;
        Ok(Self {
            table: table.to_owned(),
            key: key.to_owned(),
            value,
        })
    }

    /// The full key and the JSON, without the line breaks that would split a journal frame.
    pub(super) fn encode(&self) -> (String, Bytes) {
        let json = self.value.get().replace('\n', " ");
        (format!("{}/{}", self.table, self.key), json.into())
    }
}
