//! Reading the members of a JSON object as loosely as OneFlow does: integers may be strings, and
//! `null` and `false` count as absent.

use std::fmt::Display;

use serde_json::Value;
use tessera_aggregate::{Error, Invalid, Result};
use tessera_model::service::Source;

use crate::json;

/// An object that is being read. Integers are written back as numbers, as clients expect them.
pub(super) struct Fields {
    pub(super) source: Source,
    /// Where the object is, as the start of a message.
    pub(super) place: String,
}

impl Fields {
    pub(super) fn of(value: Value, place: &str) -> Result<Self> {
        match value {
            Value::Object(source) => Ok(Self {
                source,
                place: place.to_owned(),
            }),
            _ => Err(malformed(format_args!(
                "{place}a JSON object is needed here"
            ))),
        }
    }

    /// An object, given as it is or as JSON text.
    pub(super) fn embedded(&self, key: &str) -> Result<Option<Source>> {
        let Some(Value::String(text)) = self.get(key) else {
            return Ok(self.object(key)?.cloned());
        };
        let parsed = json::parse(text);
        parsed.map_err(|error| self.wrong(key, format_args!("must be a JSON object: {error}")))
    }

    pub(super) fn get(&self, key: &str) -> Option<&Value> {
        let value = self.source.get(key);
        value.filter(|value| !matches!(value, Value::Null | Value::Bool(false)))
    }

    /// The first of a key's spellings that is present, or else the first of all.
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

    pub(super) fn integer<T: TryFrom<i64>>(&mut self, key: &str, least: i64) -> Result<Option<T>> {
        let Some(number) = self.typed(key, "an integer", integer)? else {
            return Ok(None);
        };
        if number < least {
            return Err(self.wrong(
                key,
                format_args!("must be greater than or equal to {least}"),
            ));
        }
        self.source.insert(key.to_owned(), number.into());
        let fitted = number.try_into().map(Some);
        fitted.map_err(|_| self.wrong(key, "is out of range"))
    }

    /// The value of a key that must be present.
    pub(super) fn required<T>(&self, key: &str, value: Option<T>) -> Result<T> {
        value.ok_or_else(|| self.wrong(key, "is required"))
    }

    pub(super) fn required_text(&self, key: &str) -> Result<String> {
        self.required(key, self.text(key)?.map(str::to_owned))
    }

    pub(super) fn required_integer<T: TryFrom<i64>>(&mut self, key: &str, least: i64) -> Result<T> {
        let number = self.integer(key, least)?;
        self.required(key, number)
    }

    pub(super) fn wrong(&self, key: &str, problem: impl Display) -> Error {
        malformed(format_args!("{}KEY: '{key:.64}' {problem};", self.place))
    }

    fn typed<'a, T>(
        &'a self,
        key: &str,
        kind: &str,
        read: impl FnOnce(&'a Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let value = self.get(key).map(read);
        let value =
            value.map(|it| it.ok_or_else(|| self.wrong(key, format_args!("must be {kind}"))));
        value.transpose()
    }
}

/// A fraction is dropped.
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
