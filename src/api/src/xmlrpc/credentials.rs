//! Credential lists in the GENI APIs. An entry is a bare document, or a struct that labels one.

use serde_json::{Value as Json, json};

use super::{Arg, ArgError};

const TYPES: [(&str, &str); 3] = [("geni_sfa", "3"), ("geni_sfa", "2"), ("geni_abac", "1")];
/// omni's label for a delegated credential, which it fails to recognise.
const UNRECOGNISED: &str = "geni_unknown";

#[derive(Default)]
pub struct Credentials {
    pub documents: Vec<String>,
    /// The quoted label of a credential that was skipped because its type is unknown.
    pub unknown_label: Option<String>,
}

pub fn read(list: Arg<'_>) -> Result<Credentials, ArgError> {
    let mut found = Credentials::default();
    for entry in list.items()? {
        let Ok(labelled) = entry.members() else {
            found.documents.push(entry.text()?.into_owned());
            continue;
        };
        let kind = labelled.require("geni_type")?.text()?.to_ascii_lowercase();
        let version = labelled.require("geni_version")?.text()?;
        if kind == UNRECOGNISED || TYPES.contains(&(&kind, &version)) {
            let document = labelled.require("geni_value")?.text()?;
            found.documents.push(document.into_owned());
        } else {
            found.unknown_label = Some(format!("{:?}", format!("{kind:.32} {version:.32}")));
        }
    }
    Ok(found)
}

/// Labels a credential from the built-in authority.
pub fn labelled(document: &str) -> Json {
    let [(kind, version), ..] = TYPES;
    json!({"geni_type": kind, "geni_version": version, "geni_value": document})
}

/// Lists the supported labels. `kind` and `version` are the member names that the API uses.
pub fn types(kind: &str, version: &str) -> Json {
    TYPES
        .iter()
        .map(|label| json!({kind: label.0, version: label.1}))
        .collect()
}
