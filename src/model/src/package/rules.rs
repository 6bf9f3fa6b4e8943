//! Which attributes a package may have, and what each must hold.
//!
//! The wording and order of the faults are Triton's, because its clients show them and its tests
//! compare them.

use std::fmt;
use std::ops::RangeInclusive;

use chrono::DateTime;
use serde_json::Value;
use uuid::Uuid;

use super::Attributes;
use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Text,
    Boolean,
    Integer,
    Float,
    Time,
    Uuid,
    Uuids,
    Disks,
    Hash,
}

#[derive(Debug)]
pub struct Fault {
    pub field: String,
    pub is_missing: bool,
    pub message: String,
}

/// Every fault of a package at one stage of validation.
#[derive(Debug, thiserror::Error)]
#[error("{}: {}", .stage, list(.faults))]
pub struct Faults {
    pub stage: Stage,
    pub faults: Vec<Fault>,
}

#[derive(Clone, Copy, Debug)]
pub enum Stage {
    Names,
    Immutables,
    New,
    Updated,
}

pub(super) const ATTRIBUTE_COUNT: usize = 32;

/// In order of name.
const KINDS: [(&str, Kind); ATTRIBUTE_COUNT] = [
    ("active", Kind::Boolean),
    ("alloc_server_spread", Kind::Text),
    ("billing_tag", Kind::Text),
    ("brand", Kind::Text),
    ("common_name", Kind::Text),
    ("cpu_burst_ratio", Kind::Float),
    ("cpu_cap", Kind::Integer),
    ("created_at", Kind::Time),
    ("default", Kind::Boolean),
    ("description", Kind::Text),
    ("disks", Kind::Disks),
    ("flexible_disk", Kind::Boolean),
    ("fss", Kind::Integer),
    ("group", Kind::Text),
    ("max_lwps", Kind::Integer),
    ("max_physical_memory", Kind::Integer),
    ("max_swap", Kind::Integer),
    ("min_platform", Kind::Hash),
    ("name", Kind::Text),
    ("networks", Kind::Uuids),
    ("os", Kind::Text),
    ("owner_uuids", Kind::Uuids),
    ("parent", Kind::Text),
    ("quota", Kind::Integer),
    ("ram_ratio", Kind::Float),
    ("traits", Kind::Hash),
    ("updated_at", Kind::Time),
    ("uuid", Kind::Uuid),
    ("v", Kind::Integer),
    ("vcpus", Kind::Integer),
    ("version", Kind::Text),
    ("zfs_io_priority", Kind::Integer),
];

/// The required attributes, besides `active` and (unless it is waived) `cpu_cap`. All are
/// immutable.
const REQUIRED: [&str; 8] = [
    "max_lwps",
    "max_physical_memory",
    "max_swap",
    "name",
    "quota",
    "uuid",
    "version",
    "zfs_io_priority",
];
const ALSO_IMMUTABLE: [&str; 4] = ["brand", "cpu_cap", "os", "vcpus"];
const BRANDS: [&str; 5] = ["bhyve", "joyent", "joyent-minimal", "kvm", "lx"];
const SPREADS: [&str; 3] = ["min-ram", "random", "min-owner"];
const NAME_RULE: &str = r"must match /^[a-zA-Z0-9]([a-zA-Z0-9_\-.]+)?[a-zA-Z0-9]$/ and not contain repeated '-', '_' or '.' characters";

pub fn kind(attribute: &str) -> Option<Kind> {
    KINDS
        .iter()
        .find(|(name, _)| *name == attribute)
        .map(|(_, kind)| *kind)
}

/// The index of an attribute, which is below [`ATTRIBUTE_COUNT`].
pub(super) fn index_of(attribute: &str) -> Option<usize> {
    KINDS.iter().position(|(name, _)| *name == attribute)
}

pub fn check_names(attributes: &Attributes) -> Result<(), Faults> {
    let unknown = attributes.keys().filter(|name| kind(name).is_none());
    // A request can hold very many unknown attributes, so only the first are reported.
    let faults = unknown
        .take(KINDS.len())
        .map(|name| invalid(name, "is an unsupported attribute"));
    Stage::Names.refuse(faults)
}

pub fn check_immutables(before: &Attributes, after: &Attributes) -> Result<(), Faults> {
    let names = KINDS.iter().map(|(name, _)| *name);
    let immutables = names.filter(|name| REQUIRED.contains(name) || ALSO_IMMUTABLE.contains(name));
    let changed = immutables.filter(|name| before.get(*name) != after.get(*name));
    Stage::Immutables.refuse(changed.map(|name| invalid(name, "is immutable")))
}

pub fn check(attributes: &Attributes, needs_cpu_cap: bool, stage: Stage) -> Result<(), Faults> {
    let types = KINDS.iter().filter_map(|(name, kind)| {
        let is_required =
            REQUIRED.contains(name) || *name == "active" || (*name == "cpu_cap" && needs_cpu_cap);
        match attributes.get(*name) {
            None => is_required.then(|| missing(name, "is missing")),
            Some(value) if is_required && value == "" => Some(missing(name, "is empty")),
            Some(value) => kind.fault(value).map(|message| invalid(name, message)),
        }
    });
    stage.refuse(types.chain(value_faults(attributes)))
}

/// Only the hyphenated, lower-case form.
pub fn parse_uuid(text: &str) -> Option<Uuid> {
    Uuid::try_parse(text)
        .ok()
        .filter(|uuid| uuid.to_string() == text)
}

/// RFC 3339, or milliseconds since 1970.
pub fn parse_time(value: &Value) -> Option<Timestamp> {
    match value {
        Value::String(text) => text.parse().ok(),
        _ => DateTime::from_timestamp_millis(value.as_i64()?),
    }
}

pub fn invalid(field: &str, message: impl Into<String>) -> Fault {
    Fault {
        field: field.chars().take(128).collect(),
        is_missing: false,
        message: message.into(),
    }
}

impl Stage {
    pub fn with(self, fault: Fault) -> Faults {
        Faults {
            stage: self,
            faults: vec![fault],
        }
    }

    fn refuse(self, faults: impl Iterator<Item = Fault>) -> Result<(), Faults> {
        let faults: Vec<Fault> = faults.collect();
        if faults.is_empty() {
            Ok(())
        } else {
            Err(Faults {
                stage: self,
                faults,
            })
        }
    }
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Names => "Unrecognised attributes",
            Self::Immutables => "Attempt to update immutables",
            Self::New => "Package is invalid",
            Self::Updated => "Updated package is invalid",
        })
    }
}

impl Kind {
    fn fault(self, value: &Value) -> Option<&'static str> {
        let is_uuid = |value: &Value| value.as_str().and_then(parse_uuid).is_some();
        let (holds, message) = match (self, value.as_array()) {
            (Self::Text, _) => (value.is_string(), "must be string"),
            (Self::Boolean, _) => (value.is_boolean(), "must be boolean"),
            (Self::Integer, _) => (value.is_i64(), "must be integer"),
            (Self::Float, _) => (value.is_number(), "must be float"),
            (Self::Time, _) => (parse_time(value).is_some(), "must be an ISO 8601 time"),
            (Self::Uuid, _) => (is_uuid(value), "must be UUID"),
            (Self::Hash, _) => (value.is_object(), "must be a hash"),
            (Self::Uuids | Self::Disks, None) => (false, "must be an array"),
            (Self::Uuids, Some(items)) => (items.iter().all(is_uuid), "must only contain UUIDs"),
            (Self::Disks, Some(items)) => (
                items.iter().all(is_disk),
                r#"must only contain Objects with "size" property"#,
            ),
        };
        (!holds).then_some(message)
    }
}

/// Values of the wrong type are skipped, because they have already been reported.
fn value_faults(attributes: &Attributes) -> impl Iterator<Item = Fault> {
    let text = |name: &str| attributes.get(name)?.as_str();
    let number = |name: &str| attributes.get(name)?.as_i64();
    let unless = |holds: bool, name, message: &str| (!holds).then(|| invalid(name, message));
    let within = |name, range: RangeInclusive<i64>, message: &str| {
        unless(range.contains(&number(name)?), name, message)
    };
    let at_least = |name, least| {
        within(
            name,
            least..=i64::MAX,
            &format!("must be greater or equal to {least}"),
        )
    };
    let one_of = |name, choices: &[&str]| {
        unless(
            choices.contains(&text(name)?),
            name,
            &format!("must be one of: {}", choices.join(", ")),
        )
    };
    let swap_and_memory = number("max_swap").zip(number("max_physical_memory"));
    let is_flexible = attributes.get("flexible_disk") == Some(&Value::Bool(true));
    [
        one_of("alloc_server_spread", &SPREADS),
        one_of("brand", &BRANDS),
        at_least("max_physical_memory", 64),
        unless(
            text("name").is_none_or(|name| name.is_empty() || is_name(name)),
            "name",
            NAME_RULE,
        ),
        at_least("max_swap", 128),
        unless(
            swap_and_memory.is_none_or(|(swap, memory)| swap >= memory),
            "max_swap",
            "cannot be less than max_physical_memory",
        ),
        at_least("quota", 1024),
        unless(
            number("quota").is_none_or(|quota| quota % 1024 == 0),
            "quota",
            "must be a multiple of 1024",
        ),
        // 0 is no cap.
        at_least("cpu_cap", 20).filter(|_| number("cpu_cap") != Some(0)),
        at_least("max_lwps", 250),
        within(
            "zfs_io_priority",
            0..=16383,
            "must be greater or equal to 0, and less than or equal to 16383",
        ),
        within(
            "vcpus",
            1..=64,
            "must be greater or equal to 1, and less or equal to 64",
        ),
        unless(
            is_flexible || !attributes.contains_key("disks"),
            "disks",
            "disks can be specified only for flexible_disk packages",
        ),
    ]
    .into_iter()
    .flatten()
}

fn is_name(name: &str) -> bool {
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|b| b.is_ascii_alphanumeric());
    name.len() >= 2 && name.split(['_', '-', '.']).all(is_word)
}

fn is_disk(disk: &Value) -> bool {
    let is_size =
        |(key, size): (&String, &Value)| key == "size" && (size.is_u64() || size == "remaining");
    disk.as_object()
        .is_some_and(|disk| disk.iter().all(is_size))
}

fn missing(field: &str, message: &str) -> Fault {
    Fault {
        is_missing: true,
        ..invalid(field, message)
    }
}

fn list(faults: &[Fault]) -> String {
    let faults = faults
        .iter()
        .map(|fault| format!("{:?} {}", fault.field, fault.message));
    faults.collect::<Vec<_>>().join("; ")
}
