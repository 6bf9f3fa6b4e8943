//! A call's parameters, from its query or its body.
//!
//! VOLAPI answers with every fault at once, and takes a parameter that it does not know for one. So
//! reading notes faults and goes on, and [`Params::finish`] refuses.

use std::collections::BTreeMap;

use axum::extract::Query;
use axum::http::Uri;
use serde_json::{Map, Value};
use uuid::Uuid;

use super::{Answer, Problem, TYPE};
use crate::aggregate::access::Principal;
use crate::api::json::Body;
use crate::model::volume::{Phase, is_name};

const MAX_FAULTS: usize = 16;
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

#[derive(Default)]
pub(super) struct Params {
    unread: Map<String, Value>,
    faults: Vec<String>,
}

/// A value, or the end of the sentence "it must be ...".
pub(super) type Parsed<T> = Result<T, &'static str>;

impl Params {
    pub fn of_query(uri: &Uri) -> Self {
        let mut params = Self::default();
        let pairs = Query::<Vec<(String, String)>>::try_from_uri(uri);
        let Ok(Query(pairs)) = pairs else {
            params.fault("the query must be URL-encoded".to_owned());
            return params;
        };
        for (name, value) in pairs {
            if params.unread.insert(name.clone(), value.into()).is_some() {
                params.fault(format!("{} is given twice", excerpt(&name)));
            }
        }
        params
    }

    pub fn of_body(body: &Body) -> Answer<Self> {
        Ok(Self {
            unread: body.json()?,
            faults: Vec::new(),
        })
    }

    pub fn has(&self, name: &str) -> bool {
        self.unread.contains_key(name)
    }

    pub fn optional<T>(&mut self, name: &str, parse: impl Fn(&Value) -> Parsed<T>) -> Option<T> {
        let parsed = parse(&self.unread.remove(name)?);
        parsed
            .map_err(|wanted| self.fault(format!("{name} must be {wanted}")))
            .ok()
    }

    /// What this returns for a missing or bad parameter is never used, as `finish` then refuses.
    pub fn required<T: Default>(&mut self, name: &str, parse: impl Fn(&Value) -> Parsed<T>) -> T {
        if !self.has(name) {
            self.fault(format!("missing mandatory parameter: {name}"));
        }
        self.optional(name, parse).unwrap_or_default()
    }

    /// The required `owner_uuid`. A user who leaves it out is told what theirs is.
    pub fn owner(&mut self, caller: &Principal) -> Uuid {
        if let Some(user) = caller.user().filter(|_| !self.has("owner_uuid")) {
            let own = user.uuid;
            self.fault(format!(
                "missing mandatory parameter: owner_uuid (yours is {own})"
            ));
            return own;
        }
        self.required("owner_uuid", uuid)
    }

    /// The UUID in the path, which wins over one in the body.
    pub fn subject(&mut self, text: &str) -> Uuid {
        self.unread.insert("uuid".to_owned(), text.into());
        self.required("uuid", uuid)
    }

    pub fn fault(&mut self, fault: String) {
        if self.faults.len() < MAX_FAULTS {
            self.faults.push(fault);
        }
    }

    pub fn finish(mut self) -> Answer<()> {
        for name in std::mem::take(&mut self.unread).keys().take(MAX_FAULTS) {
            self.fault(format!("invalid parameter: {}", excerpt(name)));
        }
        if self.faults.is_empty() {
            Ok(())
        } else {
            Err(Problem::Validation(self.faults))
        }
    }
}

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

/// JSON does not tell 1024 from 1024.0.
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
