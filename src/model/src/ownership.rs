//! Numbered documents with an owner, a group and Unix-like permission bits.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::urn::Urn;
use super::user::{Group, User};

/// The operator has this user number and this group number, which no enrolled user or group has.
pub const OPERATOR: u64 = 0;
pub const MAX_NAME: usize = 128;
const NOT_IN_NAMES: &str = "&|:\\\";/'#{}$<>";

/// What every document has, whatever its kind.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub id: u64,
    pub name: String,
    pub owner: Owner,
    pub group: Group,
    pub mode: Mode,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    pub urn: Urn,
    pub number: u64,
}

/// Three octal digits, for the owner, the group and others. Each is a sum of [`Right`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mode(u16);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Use = 4,
    Manage = 2,
    Admin = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Owner = 6,
    Group = 3,
    Other = 0,
}

/// A change to a header. `None` leaves the owner or the group as it is.
pub enum HeaderChange {
    Name(String),
    Mode(Mode),
    Owner {
        user: Option<u64>,
        group: Option<u64>,
    },
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error(
        "a name has up to {MAX_NAME} characters, and none of {NOT_IN_NAMES} or a control character"
    )]
    Name,
    #[error("permissions are three octal digits, as in 640")]
    Mode,
}

impl Header {
    /// Checks the permission bits. Administrators have every right, so callers skip this for them.
    pub fn allows(&self, user: &User, right: Right) -> bool {
        let is_member = user.groups.contains(&self.group);
        self.mode.has(Class::Other, right)
            || is_member && self.mode.has(Class::Group, right)
            || user.number == self.owner.number && self.mode.has(Class::Owner, right)
    }

    /// An empty name is replaced by one made from the id.
    pub fn rename(&mut self, name: &str) -> Result<(), HeaderError> {
        let is_barred = |c: char| c.is_control() || NOT_IN_NAMES.contains(c);
        if name.chars().count() > MAX_NAME || name.contains(is_barred) {
            return Err(HeaderError::Name);
        }
        self.name = match name {
            "" => format!("document-{}", self.id),
            name => name.to_owned(),
        };
        Ok(())
    }
}

impl Owner {
    pub fn name(&self) -> &str {
        if self.number == OPERATOR {
            "operator"
        } else {
            self.urn.name()
        }
    }
}

impl Mode {
    pub const PRIVATE: Self = Self(0o600);
    pub const PUBLIC: Self = Self(0o644);

    pub fn has(self, class: Class, right: Right) -> bool {
        self.0 >> class as u16 & right as u16 != 0
    }

    /// The right that is needed to change this mode to `next`.
    pub fn right_to_become(self, next: Self) -> Right {
        match (self.0 ^ next.0) & 0o111 {
            0 => Right::Manage,
            _ => Right::Admin,
        }
    }
}

/// Leading zeros may be left out.
impl FromStr for Mode {
    type Err = HeaderError;

    fn from_str(text: &str) -> Result<Self, HeaderError> {
        let bits = u16::from_str_radix(text, 8).ok();
        let bits = bits.filter(|bits| *bits <= 0o777 && !text.starts_with('+'));
        bits.map(Self).ok_or(HeaderError::Mode)
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:03o}", self.0)
    }
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Use => "use",
            Self::Manage => "manage",
            Self::Admin => "administer",
        })
    }
}
