//! Reading arguments, as loosely as the real clients write them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use dxr::Value;
use tessera_model::ssh_key::{CallKeys, SshKey};
use tessera_model::time::{self, Timestamp};

static NO_MEMBERS: BTreeMap<String, Value> = BTreeMap::new();

/// An argument's value, with its name for error messages.
#[derive(Clone, Copy)]
pub struct Arg<'a> {
    name: &'static str,
    value: &'a Value,
}

/// A struct's members. Unknown members are ignored.
#[derive(Clone, Copy)]
pub struct Members<'a>(&'a BTreeMap<String, Value>);

#[derive(Debug, thiserror::Error)]
pub enum ArgError {
    #[error("`{0}` is missing: add it to the call")]
    Missing(&'static str),
    #[error("`{name}` must be {expected}")]
    Type {
        name: &'static str,
        expected: &'static str,
    },
    #[error("`{name}` is wrong: {reason}")]
    Invalid { name: &'static str, reason: String },
}

impl<'a> Arg<'a> {
    /// Returns a positional argument, if it was given and is not nil.
    pub fn at(params: &'a [Value], position: usize, name: &'static str) -> Option<Self> {
        Self::new(name, params.get(position)?)
    }

    pub fn value(self) -> &'a Value {
        self.value
    }

    /// Perl peers send `"2"` as a number, and some Python ones send text as base64.
    pub fn text(self) -> Result<Cow<'a, str>, ArgError> {
        match self.value {
            Value::String(text) => Ok(text.into()),
            Value::Base64(bytes) => tessera_rspec::decode(bytes)
                .map(Cow::from)
                .map_err(|error| self.invalid(error)),
            Value::Integer(number) => Ok(number.to_string().into()),
            Value::Long(number) => Ok(number.to_string().into()),
            Value::Double(number) => Ok(number.to_string().into()),
            Value::DateTime(time) => Ok(time.to_string().into()),
            _ => Err(self.mistyped("a string")),
        }
    }

    pub fn parse<T: FromStr<Err: Display>>(self) -> Result<T, ArgError> {
        self.text()?
            .trim()
            .parse()
            .map_err(|error| self.invalid(error))
    }

    pub fn time(self) -> Result<Timestamp, ArgError> {
        time::parse(&self.text()?).map_err(|error| self.invalid(error))
    }

    pub fn flag(self) -> Result<bool, ArgError> {
        if let Value::Boolean(flag) = self.value {
            return Ok(*flag);
        }
        match self
            .text()
            .unwrap_or(Cow::Borrowed("?"))
            .to_ascii_lowercase()
            .as_str()
        {
            "1" | "true" => Ok(true),
            "0" | "false" | "" => Ok(false),
            _ => Err(self.mistyped("a boolean, or 0 or 1")),
        }
    }

    pub fn items(self) -> Result<impl Iterator<Item = Arg<'a>>, ArgError> {
        match self.value {
            Value::Array(items) => Ok(items.iter().map(move |value| Self { value, ..self })),
            _ => Err(self.mistyped("an array")),
        }
    }

    pub fn parse_items<T: FromStr<Err: Display>>(self) -> Result<Vec<T>, ArgError> {
        self.items()?.map(Arg::parse).collect()
    }

    /// Reads one account's keys from `files`, which are parts of this argument.
    pub fn ssh_keys(
        self,
        files: impl IntoIterator<Item = Self>,
        call: &mut CallKeys,
    ) -> Result<Vec<SshKey>, ArgError> {
        let files: Vec<_> = files
            .into_iter()
            .map(Self::text)
            .collect::<Result<_, _>>()?;
        call.read(&files).map_err(|error| self.invalid(error))
    }

    pub fn members(self) -> Result<Members<'a>, ArgError> {
        match self.value {
            Value::Struct(members) => Ok(Members(members)),
            _ => Err(self.mistyped("a struct")),
        }
    }

    pub fn invalid(self, reason: impl Display) -> ArgError {
        ArgError::Invalid {
            name: self.name,
            reason: reason.to_string(),
        }
    }

    fn new(name: &'static str, value: &'a Value) -> Option<Self> {
        (*value != Value::Nil).then_some(Self { name, value })
    }

    fn mistyped(self, expected: &'static str) -> ArgError {
        ArgError::Type {
            name: self.name,
            expected,
        }
    }
}

impl<'a> Members<'a> {
    pub const NONE: Self = Self(&NO_MEMBERS);

    /// Returns the members of an optional struct argument. Some of Emulab's scripts send an empty
    /// array for an empty struct.
    pub fn of(arg: Option<Arg<'a>>) -> Result<Self, ArgError> {
        arg.filter(|arg| !matches!(arg.value, Value::Array(items) if items.is_empty()))
            .map_or(Ok(Self::NONE), Arg::members)
    }

    pub fn get(self, name: &'static str) -> Option<Arg<'a>> {
        Arg::new(name, self.0.get(name)?)
    }

    pub fn names(self) -> impl Iterator<Item = &'a str> {
        self.0.keys().map(String::as_str)
    }

    pub fn require(self, name: &'static str) -> Result<Arg<'a>, ArgError> {
        self.get(name).ok_or(ArgError::Missing(name))
    }

    /// Reads a flag that defaults to false.
    pub fn flag(self, name: &'static str) -> Result<bool, ArgError> {
        self.get(name).map_or(Ok(false), Arg::flag)
    }

    pub fn parse<T: FromStr<Err: Display>>(
        self,
        name: &'static str,
    ) -> Result<Option<T>, ArgError> {
        self.get(name).map(Arg::parse).transpose()
    }

    pub fn time(self, name: &'static str) -> Result<Option<Timestamp>, ArgError> {
        self.get(name).map(Arg::time).transpose()
    }
}
