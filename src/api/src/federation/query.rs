//! The `match` and `filter` options, which every lookup applies to its records in the same way.

use serde_json::Value as Json;
use tessera_aggregate::{Error, Result};
use tessera_model::urn::Urn;

use crate::xmlrpc::{Arg, ArgError, Members, Value};

pub(super) struct Query {
    /// Each field to match, with its accepted values.
    conditions: Vec<(String, Vec<String>)>,
    /// The fields to return, if not all.
    returned_fields: Option<Vec<String>>,
}

impl Query {
    /// Reads the options. `fields` lists the fields that can be matched on.
    pub(super) fn read(options: Members<'_>, fields: &[&'static str]) -> Result<Self, ArgError> {
        let mut conditions = Vec::new();
        if let Some(arg) = options.get("match") {
            let given = arg.members()?;
            if let Some(name) = given.names().find(|name| !fields.contains(name)) {
                let known = fields.join(", ");
                return Err(arg.invalid(format_args!("{name:.64} is none of {known}")));
            }
            for (field, arg) in fields.iter().filter_map(|f| Some((f, given.get(f)?))) {
                let values = match arg.items() {
                    Ok(items) => items.map(match_value).collect::<Result<_, _>>()?,
                    Err(_) => vec![match_value(arg)?],
                };
                conditions.push(((*field).to_owned(), values));
            }
        }
        let returned_fields = options.get("filter").map(Arg::parse_items).transpose()?;
        Ok(Self {
            conditions,
            returned_fields,
        })
    }

    /// Returns the URNs that `field` must match, as the caller spelt them, if the query has that
    /// field.
    pub(super) fn urns(&self, field: &str) -> Option<Vec<Urn>> {
        let (_, values) = self.conditions.iter().find(|(name, _)| name == field)?;
        Some(values.iter().filter_map(|text| text.parse().ok()).collect())
    }

    /// Returns the requested fields of `record`, if it matches.
    pub(super) fn apply(&self, mut record: Json) -> Option<Json> {
        let fields = record.as_object_mut()?;
        let is_met = |(name, values): &(String, Vec<String>)| {
            values.iter().any(|value| match fields.get(name) {
                Some(Json::String(text)) => text.eq_ignore_ascii_case(value),
                Some(Json::Bool(flag)) => *flag == value.starts_with(['t', 'T', '1']),
                _ => value.is_empty(),
            })
        };
        if !self.conditions.iter().all(is_met) {
            return None;
        }
        if let Some(returned_fields) = &self.returned_fields {
            fields.retain(|name, _| returned_fields.contains(name));
        }
        Some(record)
    }

    /// Returns a struct of the matching records, each under its key.
    pub(super) fn select(&self, records: impl IntoIterator<Item = (String, Json)>) -> Json {
        records
            .into_iter()
            .filter_map(|(key, record)| Some((key, self.apply(record)?)))
            .collect()
    }
}

/// Turns a missing object into `None`, because a lookup that finds nothing is not an error.
pub(super) fn found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Missing(_)) => Ok(None),
        other => other.map(Some),
    }
}

fn match_value(arg: Arg<'_>) -> Result<String, ArgError> {
    match arg.value() {
        Value::Boolean(flag) => Ok(flag.to_string()),
        _ => Ok(arg.text()?.into_owned()),
    }
}
