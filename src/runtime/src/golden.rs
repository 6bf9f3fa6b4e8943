//! Pins the JSON that the runtime stores or sends, so that renaming a field cannot change it.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// Asserts that `T` reads `golden`, and writes it back with the same names and values.
#[track_caller]
pub fn assert_format<T: Serialize + DeserializeOwned>(golden: Value) {
    let read: T = serde_json::from_value(golden.clone()).unwrap();
    assert_eq!(serde_json::to_value(read).unwrap(), golden);
}
