//! Parsers for the values of parameters and predicates.

use std::collections::BTreeMap;

use serde_json::Value;
use tessera_model::volume::{Phase, is_name};
use uuid::Uuid;

/// The only volume type.
pub(super) const TYPE: &str = "tritonnfs";
const MAX_QUOTED: usize = 64;
const MAX_NETWORKS: usize = 32;
const MAX_LABELS: usize = 64;
const MAX_LABEL_BYTES: usize = 512;

pub(super) const PHASES: [(&str, Phase); 4] = [
    ("creating", Phase::Creating),
    ("ready", Phase::Ready),
    ("failed", Phase::Failed),
    ("deleting", Phase::Deleting),
];

/// A value, or the end of the sentence "it must be ...".
pub(super) type Parsed<T> = Result<T, &'static str>;

pub(super) fn text(value: &Value) -> Parsed<String> {
    value.as_str().map(str::to_owned).ok_or("a string")
}

pub(super) fn uuid(value: &Value) -> Parsed<Uuid> {
    let parsed = value.as_str().and_then(|text| {
        let uuid: Uuid = text.parse().ok()?;
        (uuid.to_string() == text).then_some(uuid)
    });
    parsed.ok_or("a UUID, in lower case and with hyphens")
}

pub(super) fn name(value: &Value) -> Parsed<String> {
    let name = text(value).ok().filter(|name| is_name(name));
    name.ok_or("2 to 256 letters, digits, '_', '.' and '-', starting with a letter or digit")
}

pub(super) fn volume_type(value: &Value) -> Parsed<()> {
    (value == TYPE).then_some(()).ok_or(TYPE)
}

pub(super) fn phase(value: &Value) -> Parsed<Phase> {
    let found = PHASES.iter().find(|(name, _)| value == name);
    found
        .map(|(_, phase)| *phase)
        .ok_or("creating, ready, failed or deleting")
}

/// Accepts 1024.0 as well as 1024, because JSON does not distinguish them.
pub(super) fn size(value: &Value) -> Parsed<u64> {
    let whole = value.as_f64().filter(|it| *it >= 1.0 && it.fract() == 0.0);
    whole
        .map(|size| size as u64)
        .ok_or("a whole number of MiB above 0")
}

pub(super) fn flag(value: &Value) -> Parsed<bool> {
    text(value)?.parse().or(Err("true or false"))
}

pub(super) fn networks(value: &Value) -> Parsed<Vec<Uuid>> {
    let items = value.as_array();
    let items = items.filter(|items| (1..=MAX_NETWORKS).contains(&items.len()));
    let uuids = items.and_then(|items| items.iter().map(|item| uuid(item).ok()).collect());
    uuids.ok_or("an array of 1 to 32 UUIDs")
}

pub(super) fn labels(value: &Value) -> Parsed<BTreeMap<String, String>> {
    let label = |(key, value): (&String, &Value)| {
        let value = value.as_str()?;
        (key.len() + value.len() <= MAX_LABEL_BYTES).then(|| (key.clone(), value.to_owned()))
    };
    let labels = value.as_object().filter(|all| all.len() <= MAX_LABELS);
    labels
        .and_then(|labels| labels.iter().map(label).collect())
        .ok_or("an object of up to 64 strings, each of up to 512 bytes with its key")
}

pub(super) fn array(value: &Value) -> Parsed<()> {
    value.is_array().then_some(()).ok_or("an array")
}

pub(super) fn excerpt(text: &str) -> String {
    text.chars().take(MAX_QUOTED).collect()
}
