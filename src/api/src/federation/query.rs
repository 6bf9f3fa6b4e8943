//! The `match` and `filter` options, which every lookup applies to its records in the same way.

use serde_json::Value as Json;
use tessera_aggregate::{Error, Result};
use tessera_model::urn::Urn;

use crate::xmlrpc::{Arg, ArgError, Members, Value};

pub(super) struct Query {
    /// Each field, with the values of which a record must have one.
    wanted: Vec<(String, Vec<String>)>,
    /// The fields to return, if not all.
    shown: Option<Vec<String>>,
}

impl Query {
    /// `fields` are those that can be matched on.
    pub(super) fn read(options: Members<'_>, fields: &[&'static str]) -> Result<Self, ArgError> {
        let mut wanted = Vec::new();
        if let Some(arg) = options.get("match") {
            let given = arg.members()?;
            if let Some(name) = given.names().find(|name| !fields.contains(name)) {
                let known = fields.join(", ");
                return Err(arg.invalid(format_args!("{name:.64} is none of {known}")));
            }
            for (field, arg) in fields.iter().filter_map(|f| Some((f, given.get(f)?))) {
                let values = match arg.items() {
                    Ok(items) => items.map(word).collect::<Result<_, _>>()?,
                    Err(_) => vec![word(arg)?],
                };
                wanted.push(((*field).to_owned(), values));
            }
        }
        let shown = options.get("filter").map(Arg::parse_items).transpose()?;
        Ok(Self { wanted, shown })
    }

    /// The URNs that `field` must be one of, spelt as they were asked for, if it is matched on.
    pub(super) fn urns(&self, field: &str) -> Option<Vec<Urn>> {
        let (_, values) = self.wanted.iter().find(|(name, _)| name == field)?;
        Some(values.iter().filter_map(|text| text.parse().ok()).collect())
    }

    /// The fields of `record` that are asked for, if it matches.
    pub(super) fn apply(&self, mut record: Json) -> Option<Json> {
        let fields = record.as_object_mut()?;
        let is_met = |(name, values): &(String, Vec<String>)| {
            values.iter().any(|value| match fields.get(name) {
                Some(Json::String(text)) => text.eq_ignore_ascii_case(value),
                Some(Json::Bool(flag)) => *flag == value.starts_with(['t', 'T', '1']),
                _ => value.is_empty(),
            })
        };
        if !self.wanted.iter().all(is_met) {
            return None;
        }
        if let Some(shown) = &self.shown {
            fields.retain(|name, _| shown.contains(name));
        }
        Some(record)
    }

    /// A struct of the matching records, each under its key.
    pub(super) fn select(&self, records: impl IntoIterator<Item = (String, Json)>) -> Json {
        records
            .into_iter()
            .filter_map(|(key, record)| Some((key, self.apply(record)?)))
            .collect()
    }
}

/// A lookup of something that is not there finds nothing, and does not fail.
pub(super) fn found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Missing(_)) => Ok(None),
        other => other.map(Some),
    }
}

fn word(arg: Arg<'_>) -> Result<String, ArgError> {
    match arg.value() {
        Value::Boolean(flag) => Ok(flag.to_string()),
        _ => Ok(arg.text()?.into_owned()),
    }
}
