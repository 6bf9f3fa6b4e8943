//! The four versions, which are two dialects: 0.1 and 0.2, and 2 and 3.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Version {
    #[serde(rename = "0.1")]
    V0_1,
    #[serde(rename = "0.2")]
    V0_2,
    #[serde(rename = "2")]
    V2,
    #[serde(rename = "3")]
    V3,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an RSpec version: ask for 0.1, 0.2, 2 or 3")]
pub struct UnknownVersion(String);

impl Version {
    pub const ALL: [Self; 4] = [Self::V0_1, Self::V0_2, Self::V2, Self::V3];

    pub fn namespace(self) -> &'static str {
        match self {
            Self::V0_1 => "http://www.protogeni.net/resources/rspec/0.1",
            Self::V0_2 => "http://www.protogeni.net/resources/rspec/0.2",
            Self::V2 => "http://www.protogeni.net/resources/rspec/2",
            Self::V3 => "http://www.geni.net/resources/rspec/3",
        }
    }

    /// The address of a schema: `request`, `manifest` or `ad`.
    pub fn schema(self, name: &str) -> String {
        format!("{}/{name}.xsd", self.namespace())
    }

    /// Compares only the end of the URI, so `https` and a missing `www.` are accepted.
    pub(super) fn of_namespace(uri: &str) -> Option<Self> {
        let (_, number) = uri.trim_end_matches('/').split_once("/resources/rspec/")?;
        Self::ALL.into_iter().find(|v| v.number() == number)
    }

    /// Whether this is the dialect of 0.1 and 0.2.
    pub(super) fn is_v0(self) -> bool {
        matches!(self, Self::V0_1 | Self::V0_2)
    }

    /// The attribute that names a node, a link or an interface.
    pub(super) fn id_attribute(self) -> &'static str {
        if self.is_v0() {
            "virtual_id"
        } else {
            "client_id"
        }
    }

    fn number(self) -> &'static str {
        match self {
            Self::V0_1 => "0.1",
            Self::V0_2 => "0.2",
            Self::V2 => "2",
            Self::V3 => "3",
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.number())
    }
}

/// Reads a number, alone or after `PG`, `ProtoGENI` or `GENI`.
impl FromStr for Version {
    type Err = UnknownVersion;

    fn from_str(text: &str) -> Result<Self, UnknownVersion> {
        let lower = text.trim().to_ascii_lowercase();
        let number = ["pg", "protogeni", "geni"]
            .iter()
            .find_map(|family| lower.strip_prefix(family))
            .unwrap_or(&lower)
            .trim_start();
        let number = number.strip_suffix(".0").unwrap_or(number);
        Self::ALL
            .into_iter()
            .find(|version| version.number() == number)
            .ok_or_else(|| UnknownVersion(super::text::excerpt(text)))
    }
}
