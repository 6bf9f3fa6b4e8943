//! The chain of migrations, which brings a store of an older format up to date when it is opened.
//!
//! All pending steps run in memory, and their result is committed as one journal transaction that
//! also names the new format. So after a crash the records are either all old or all new, and the
//! journal says which. The version file is raised before that transaction is written, so an older
//! Tessera refuses the store from then on.

use std::collections::BTreeMap;
use std::error::Error;

use bytes::Bytes;
use tracing::info;

use super::engine::Engine;
use super::error::StoreError;
use super::format;
use super::frame::{OLDEST_FORMAT, Writes};
use super::raw::RawRecord;

/// The format that this Tessera writes.
pub const VERSION: u32 = final_format(MIGRATIONS);

/// The first step turns format 2 into 3, the second turns 3 into 4, and so on. Add one whenever a
/// stored record would not load, or an older Tessera would misread a new one. Never change a step
/// that has been released.
pub(super) const MIGRATIONS: &[Migration] = &[];

/// Turns all records of one format into those of the next. It may add, drop and rekey records.
/// It must not use the model's types, which go on changing after it is written.
pub(super) type Migration = fn(Vec<RawRecord>) -> Result<Vec<RawRecord>, StepError>;

type StepError = Box<dyn Error + Send + Sync>;

/// Each record's JSON, by its full key.
type Records = BTreeMap<String, Bytes>;

pub(super) const fn final_format(chain: &[Migration]) -> u32 {
    OLDEST_FORMAT + chain.len() as u32
}

/// Runs the steps of `chain` that the store has not been through. If one fails, nothing is written.
pub(super) fn run(engine: &Engine, chain: &[Migration]) -> Result<(), StoreError> {
    let (from, to) = (engine.format(), final_format(chain));
    if from == to {
        return Ok(());
    }
    let old = engine.layers.read().all()?;
    let mut new = old.clone();
    for (step, to) in chain
        .iter()
        .zip(OLDEST_FORMAT + 1..)
        .filter(|(_, to)| *to > from)
    {
        new = run_step(*step, &new).map_err(|source| {
            let path = engine.folder.clone();
            StoreError::Migration { path, to, source }
        })?;
    }
    let writes = difference(&old, new);

    format::write_version(&engine.folder, to)?;
    let serial = engine.append(&writes, to)?;
    engine.layers.write().apply(serial, writes);
    engine.sync_up_to(serial)?;
    info!(from, to, "migrated the store");
    Ok(())
}

fn run_step(step: Migration, before: &Records) -> Result<Records, StepError> {
    let records = before
        .iter()
        .map(|(key, json)| RawRecord::decode(key, json));
    let mut after = Records::new();
    for record in step(records.collect::<Result<_, _>>()?)? {
        let (key, json) = record.encode();
        if after.insert(key.clone(), json).is_some() {
            return Err(format!("two records would have the key {key:?}").into());
        }
    }
    Ok(after)
}

fn difference(old: &Records, new: Records) -> Writes {
    let removed = old.keys().filter(|key| !new.contains_key(*key));
    let mut writes: Writes = removed.map(|key| (key.clone(), None)).collect();
    let changed = new
        .into_iter()
        .filter(|(key, json)| old.get(key) != Some(json));
    writes.extend(changed.map(|(key, json)| (key, Some(json))));
    writes
}

#[cfg(test)]
mod tests;
