//! What `geni-get` prints, read from the slice's record at the moment that a node asks.

use std::sync::Arc;

use tessera_aggregate::Aggregate;
use tessera_model::ids::NodeRef;
use tessera_model::slice::{Selection, Slice};
use tessera_model::time;
use tokio::sync::Mutex;

const KEYS: [&str; 8] = [
    "client_id",
    "commands",
    "expires",
    "host_key",
    "manifest",
    "slice_urn",
    "sliver_id",
    "user_urn",
];

/// The facts of one slice.
pub(super) struct Facts {
    aggregate: Arc<Aggregate>,
    /// With its revision: every node of a large slice may ask for it, and in a loop.
    manifest: Mutex<Option<(u64, String)>>,
}

impl Facts {
    pub(super) fn new(aggregate: Arc<Aggregate>) -> Self {
        Self {
            aggregate,
            manifest: Mutex::default(),
        }
    }

    /// The value, or a refusal for the user to read.
    pub(super) async fn get(&self, node: NodeRef, key: &str) -> Result<String, String> {
        const GONE: &str = "the server has no record of this node";
        let slice = self
            .aggregate
            .current(node.slice)
            .ok()
            .flatten()
            .ok_or(GONE)?;
        let sliver = slice.slivers.iter().find(|sliver| sliver.id == node.node);
        let sliver = sliver.ok_or(GONE)?;
        Ok(match key {
            "client_id" => sliver.name().to_owned(),
            "commands" => KEYS.join("\n"),
            "expires" => time::format(sliver.expires()),
            "host_key" => self.aggregate.address().host_key.clone(),
            "manifest" => self.manifest(&slice).await,
            "slice_urn" => slice.urn.to_string(),
            "sliver_id" => self.aggregate.sliver_urn(sliver.id).to_string(),
            "user_urn" => slice.owner.to_string(),
            _ => return Err(format!("give one key of: {}", KEYS.join(", "))),
        })
    }

    async fn manifest(&self, slice: &Slice) -> String {
        let mut kept = self.manifest.lock().await;
        kept.take_if(|(revision, _)| *revision < slice.revision);
        let write = || {
            (
                slice.revision,
                self.aggregate.held_manifest(slice, &Selection::All),
            )
        };
        kept.get_or_insert_with(write).1.clone()
    }
}
