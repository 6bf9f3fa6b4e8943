//! Capabilities, which keep a server from relying on what an older helper process would ignore.
//!
//! Relays and switches outlive the server that started them, and those of the first release accept
//! a JSON field that they do not know. So a capability is the path of a field or variant that a
//! process understands, such as `line.loss`, and the server sends no request that has any other.
//! A new field must therefore be left out of a request while it has its default value.

use std::collections::BTreeSet;
use std::io;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capabilities(BTreeSet<String>);

impl Capabilities {
    pub fn new(names: &[&str]) -> Self {
        Self(names.iter().map(|name| (*name).to_owned()).collect())
    }

    pub fn contains(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    /// Encodes a request as a line of JSON, for a process that has these capabilities.
    ///
    /// The error is [`io::ErrorKind::Unsupported`] if the process lacks one. Its text names the
    /// `process` and the capability, and ends with `remedy`.
    pub fn encode(
        &self,
        request: &impl Serialize,
        process: &str,
        remedy: &str,
    ) -> io::Result<String> {
        self.check(&serde_json::to_value(request)?, process, remedy)?;
        Ok(serde_json::to_string(request)? + "\n")
    }

    /// Decodes a request in a process that has these capabilities, and refuses one that needs more.
    pub fn decode<T: DeserializeOwned>(&self, line: &str) -> io::Result<T> {
        let request = serde_json::from_str(line)?;
        self.check(
            &request,
            "the helper",
            "use the same version of Tessera throughout",
        )?;
        Ok(serde_json::from_value(request)?)
    }

    fn check(&self, request: &Value, process: &str, remedy: &str) -> io::Result<()> {
        let missing = match request {
            Value::String(variant) => (!self.contains(variant)).then(|| variant.clone()),
            _ => self.first_missing(request, ""),
        };
        missing.map_or(Ok(()), |name| {
            let text =
                format!("{process} is from another version, and does not know {name:?}: {remedy}");
            Err(io::Error::new(io::ErrorKind::Unsupported, text))
        })
    }

    fn first_missing(&self, value: &Value, prefix: &str) -> Option<String> {
        match value {
            Value::Array(items) => items.iter().find_map(|it| self.first_missing(it, prefix)),
            Value::Object(fields) => fields.iter().find_map(|(name, field)| {
                let path = format!("{prefix}{name}");
                match self.contains(&path) {
                    true => self.first_missing(field, &format!("{path}.")),
                    false => Some(path),
                }
            }),
            _ => None,
        }
    }
}
