//! Wire types for node templates.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct NodeTemplate {
    pub id: u64,
    pub name: String,
    pub owner: String,
    pub group: String,
    pub mode: String,
    pub image: Option<String>,
    pub package: Option<String>,
    pub start_script: Option<String>,
    pub attributes: BTreeMap<String, String>,
}

/// An absent member is left unchanged. An empty image, package or script is removed, as is a null
/// attribute.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodeTemplateChange {
    pub name: Option<String>,
    pub mode: Option<String>,
    pub image: Option<String>,
    pub package: Option<String>,
    pub start_script: Option<String>,
    pub attributes: BTreeMap<String, Option<String>>,
}
