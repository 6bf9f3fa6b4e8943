//! Reading the members of a JSON object as loosely as OneFlow does: integers may be strings, and
//! `null` and `false` count as absent.

use std::fmt::Display;

use serde_json::Value;
use tessera_aggregate::{Error, Invalid, Result};
use tessera_model::service::Source;

use crate::json;

/// A JSON object that is being read. Integers are written back as numbers, as clients expect.
pub(super) struct Fields {
    pub(super) source: Source,
    /// The object's location, as the prefix of an error message.
    pub(super) location: String,
}

impl Fields {
    pub(super) fn of(value: Value, location: &str) -> Result<Self> {
        match value {
            Value::Object(source) => Ok(Self {
                source,
                location: location.to_owned(),
            }),
            _ => Err(malformed(format_args!(
                "{location}a JSON object is needed here"
            ))),
        }
    }

    /// Reads an object that is given either directly or as a string of JSON.
    pub(super) fn embedded(&self, key: &str) -> Result<Option<Source>> {
        let Some(Value::String(text)) = self.get(key) else {
            return Ok(self.object(key)?.cloned());
        };
        let parsed = json::parse(text);
        parsed.map_err(|error| self.invalid(key, format_args!("must be a JSON object: {error}")))
    }

    pub(super) fn get(&self, key: &str) -> Option<&Value> {
        let value = self.source.get(key);
        value.filter(|value| !matches!(value, Value::Null | Value::Bool(false)))
    }

    /// Returns the first of a key's spellings that is present, or the first one if neither is.
    pub(super) fn spelling(&self, keys: [&'static str; 2]) -> &'static str {
        keys.into_iter()
            .find(|key| self.get(key).is_some())
            .unwrap_or(keys[0])
    }

    pub(super) fn text(&self, key: &str) -> Result<Option<&str>> {
        self.typed(key, "a string", Value::as_str)
    }

    pub(super) fn object(&self, key: &str) -> Result<Option<&Source>> {
        self.typed(key, "an object", Value::as_object)
    }

    pub(super) fn array(&self, key: &str) -> Result<&[Value]> {
        Ok(self
            .typed(key, "an array", Value::as_array)?
            .map_or(&[], Vec::as_slice))
    }

    pub(super) fn flag(&self, key: &str) -> Result<bool> {
        Ok(self
            .typed(key, "a boolean", Value::as_bool)?
            .unwrap_or(false))
    }

    pub(super) fn choice(
        &self,
        key: &str,
        choices: &[&'static str],
    ) -> Result<Option<&'static str>> {
        let kind = format!("one of {}", choices.join(", "));
        self.typed(key, &kind, |value| {
            choices.iter().copied().find(|it| value == it)
        })
    }

    pub(super) fn integer<T: TryFrom<i64>>(
        &mut self,
        key: &str,
        minimum: i64,
    ) -> Result<Option<T>> {
        let Some(number) = self.typed(key, "an integer", integer)? else {
            return Ok(None);
        };
        if number < minimum {
            return Err(self.invalid(
                key,
                format_args!("must be greater than or equal to {minimum}"),
            ));
        }
        self.source.insert(key.to_owned(), number.into());
        let fitted = number.try_into().map(Some);
        fitted.map_err(|_| self.invalid(key, "is out of range"))
    }

    /// Returns the value of a key that must be present.
    pub(super) fn required<T>(&self, key: &str, value: Option<T>) -> Result<T> {
        value.ok_or_else(|| self.invalid(key, "is required"))
    }

    pub(super) fn required_text(&self, key: &str) -> Result<String> {
        self.required(key, self.text(key)?.map(str::to_owned))
    }

    pub(super) fn required_integer<T: TryFrom<i64>>(
        &mut self,
        key: &str,
        minimum: i64,
    ) -> Result<T> {
        let number = self.integer(key, minimum)?;
        self.required(key, number)
    }

    pub(super) fn invalid(&self, key: &str, problem: impl Display) -> Error {
        malformed(format_args!("{}KEY: '{key:.64}' {problem};", self.location))
    }

    fn typed<'a, T>(
        &'a self,
        key: &str,
        kind: &str,
        read: impl FnOnce(&'a Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let value = self.get(key).map(read);
        let value =
            value.map(|it| it.ok_or_else(|| self.invalid(key, format_args!("must be {kind}"))));
        value.transpose()
    }
}

/// Reads a number or a numeric string, and drops any fraction.
pub(super) fn integer(value: &Value) -> Option<i64> {
    let number = match value {
        Value::String(text) => text.trim().parse().ok()?,
        other => other.as_f64()?,
    };
    Some(number)
        .filter(|it: &f64| it.is_finite())
        .map(|it| it as i64)
}

pub(super) fn malformed(problem: impl Display) -> Error {
    Invalid::Malformed(problem.to_string()).into()
}
