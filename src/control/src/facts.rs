//! What `geni-get` prints, read from the slice's record at the moment that a node asks.

use tessera_aggregate::Privileged;
use tessera_model::ids::NodeRef;
use tessera_model::slice::{Selection, Slice};
use tessera_model::time;
use tokio::sync::Mutex;

const KEYS: [&str; 9] = [
    "client_id",
    "commands",
    "expires",
    "host_key",
    "host_keys",
    "manifest",
    "slice_urn",
    "sliver_id",
    "user_urn",
];

/// One slice's manifest, with the revision that it shows. It is cached because every node of a
/// large slice may ask for it, and may do so in a loop.
#[derive(Default)]
pub(crate) struct ManifestCache(Mutex<Option<(u64, String)>>);

/// Returns the key's value, or a refusal for the user to read.
pub(crate) async fn get(
    aggregate: &Privileged,
    node: NodeRef,
    key: &str,
    manifest: &ManifestCache,
) -> Result<String, String> {
    const GONE: &str = "the server has no record of this node";
    let slice = aggregate.current(node.slice).ok().flatten().ok_or(GONE)?;
    let sliver = slice.slivers.iter().find(|sliver| sliver.id == node.node);
    let sliver = sliver.ok_or(GONE)?;
    Ok(match key {
        "client_id" => sliver.name().to_owned(),
        "commands" => KEYS.join("\n"),
        "expires" => time::format(sliver.expires()),
        "host_key" => aggregate.site.address().host_key(),
        "host_keys" => aggregate.site.address().host_keys.join("\n"),
        "manifest" => manifest.get(aggregate, &slice).await,
        "slice_urn" => slice.urn.to_string(),
        "sliver_id" => aggregate.site.sliver_urn(sliver.id).to_string(),
        "user_urn" => slice.owner.to_string(),
        _ => return Err(format!("give one key of: {}", KEYS.join(", "))),
    })
}

impl ManifestCache {
    async fn get(&self, aggregate: &Privileged, slice: &Slice) -> String {
        let mut cached = self.0.lock().await;
        cached.take_if(|(revision, _)| *revision < slice.revision);
        let render = || {
            (
                slice.revision,
                aggregate.slices.held_manifest(slice, &Selection::All),
            )
        };
        cached.get_or_insert_with(render).1.clone()
    }
}
