//! The RSpec versions that the API offers, and its names for them.

use serde_json::{Value as Json, json};
use tessera_rspec::{self as rspec, Version};

/// The supported versions, with the preferred one first.
pub(super) const RSPEC_VERSIONS: [Version; 4] =
    [Version::V3, Version::V2, Version::V0_2, Version::V0_1];

pub(super) fn family(version: Version) -> &'static str {
    match version {
        Version::V3 => "GENI",
        _ => "ProtoGENI",
    }
}

/// Lists the versions for GetVersion, with the address of their `request` or `ad` schema.
pub(super) fn describe(schema: &str) -> Json {
    let entry = |version: Version| {
        json!({
            "type": family(version),
            "version": version.to_string(),
            "schema": version.schema(schema),
            "namespace": version.namespace(),
            "extensions": rspec::extensions(version),
        })
    };
    RSPEC_VERSIONS.into_iter().map(entry).collect()
}
