//! GENI identifiers: `urn:publicid:IDN+<authority>+<type>+<name>`.
//!
//! A URN keeps the case it was written in, for display, and compares without regard to it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const PREFIX: &str = "urn:publicid:IDN+";
const MAX_LENGTH: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Urn {
    authority: String,
    kind: String,
    name: String,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UrnError {
    #[error("a URN may have at most {MAX_LENGTH} characters")]
    TooLong,
    #[error("{0:?} is not a URN of the form urn:publicid:IDN+<authority>+<type>+<name>")]
    Malformed(String),
    #[error("{0:?} is not an authority: use letters, digits, dots and hyphens, as in lab.example")]
    Authority(String),
}

impl Urn {
    pub fn new(authority: &str, kind: &str, name: &str) -> Result<Self, UrnError> {
        let urn: Self = format!("{PREFIX}{authority}+{kind}+{name}").parse()?;
        if urn.authority == authority {
            Ok(urn)
        } else {
            Err(UrnError::Authority(authority.to_owned()))
        }
    }

    /// Another object of the same authority. Characters that a URN cannot hold become `_`.
    pub fn sibling(&self, kind: &'static str, name: impl fmt::Display) -> Self {
        let keep = |c: char| if c.is_ascii_graphic() { c } else { '_' };
        Self {
            authority: self.authority.clone(),
            kind: kind.to_owned(),
            name: name.to_string().chars().map(keep).collect(),
        }
    }

    pub fn authority(&self) -> &str {
        &self.authority
    }

    pub fn kind(&self) -> &str {
        &self.kind
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is(&self, kind: &str) -> bool {
        self.kind.eq_ignore_ascii_case(kind)
    }

    /// Whether this is an authority whose namespace holds `other`.
    pub fn is_authority_over(&self, other: &Self) -> bool {
        self.is("authority") && self.namespace_holds(other)
    }

    /// Whether `other`'s authority is this one's, or a sub-authority of it.
    pub fn namespace_holds(&self, other: &Self) -> bool {
        let mut theirs = other.authority.split(':');
        self.authority
            .split(':')
            .all(|ours| theirs.next().is_some_and(|t| t.eq_ignore_ascii_case(ours)))
    }

    /// A normalised form, which is the same for every spelling of the URN.
    pub fn key(&self) -> String {
        self.to_string().to_ascii_lowercase()
    }

    /// The dotted "human-readable name" that ProtoGENI shows beside a URN.
    pub fn hrn(&self) -> String {
        format!("{}.{}", self.authority.replace(':', "."), self.name)
    }
}

impl FromStr for Urn {
    type Err = UrnError;

    fn from_str(text: &str) -> Result<Self, UrnError> {
        if text.len() > MAX_LENGTH {
            return Err(UrnError::TooLong);
        }
        let malformed = || UrnError::Malformed(text.to_owned());
        let (prefix, rest) = text.split_at_checked(PREFIX.len()).ok_or_else(malformed)?;
        if !prefix.eq_ignore_ascii_case(PREFIX) || !rest.bytes().all(|b| b.is_ascii_graphic()) {
            return Err(malformed());
        }
        let mut parts = rest.splitn(3, '+');
        let mut next = || parts.next().filter(|p| !p.is_empty()).ok_or_else(malformed);
        let (authority, kind, name) = (next()?, next()?, next()?);
        let legal = |b: u8| b.is_ascii_alphanumeric() || b"-._".contains(&b);
        if !authority
            .split(':')
            .all(|p| !p.is_empty() && p.bytes().all(legal))
        {
            return Err(UrnError::Authority(authority.to_owned()));
        }
        Ok(Self {
            authority: authority.to_owned(),
            kind: kind.to_owned(),
            name: name.to_owned(),
        })
    }
}

impl fmt::Display for Urn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}+{}+{}", self.authority, self.kind, self.name)
    }
}

impl PartialEq for Urn {
    fn eq(&self, other: &Self) -> bool {
        self.name.eq_ignore_ascii_case(&other.name)
            && self.kind.eq_ignore_ascii_case(&other.kind)
            && self.authority.eq_ignore_ascii_case(&other.authority)
    }
}

impl Eq for Urn {}

impl Hash for Urn {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

impl TryFrom<String> for Urn {
    type Error = UrnError;

    fn try_from(text: String) -> Result<Self, UrnError> {
        text.parse()
    }
}

impl From<Urn> for String {
    fn from(urn: Urn) -> Self {
        urn.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn urn(tail: &str) -> Urn {
        format!("{PREFIX}{tail}").parse().unwrap()
    }

    #[test]
    fn keeps_case_but_ignores_it() {
        let written: Urn = "URN:PUBLICID:idn+Lab.example+slice+Demo+1".parse().unwrap();
        assert_eq!(
            written.to_string(),
            "urn:publicid:IDN+Lab.example+slice+Demo+1"
        );
        assert_eq!(written, urn("lab.example+slice+demo+1"));
    }

    #[test]
    fn authority_goes_by_components() {
        for (signer, subject, expected) in [
            ("lab.example+authority+sa", "LAB.example", true),
            ("lab.example+authority+sa", "lab.example:robots:arm", true),
            ("lab.example:robots+authority+sa", "lab.example", false),
            (
                "lab.example:robots+authority+sa",
                "lab.example:robots2",
                false,
            ),
            ("lab+authority+sa", "lab.example", false),
            ("lab.example+user+mira", "lab.example", false),
        ] {
            let subject = urn(&format!("{subject}+slice+x"));
            assert_eq!(
                urn(signer).is_authority_over(&subject),
                expected,
                "{signer} {subject}"
            );
        }
    }

    #[test]
    fn refuses_what_is_not_a_urn() {
        for tail in ["", "a+b", "a++c", "a+b+", "a+b+c d", "a+b+é", "a+b+c\n"] {
            let text = format!("{PREFIX}{tail}");
            assert_eq!(text.parse::<Urn>(), Err(UrnError::Malformed(text.clone())));
        }
        assert_eq!(
            Urn::new("a+b", "user", "c"),
            Err(UrnError::Authority("a+b".into()))
        );
        assert_eq!(
            Urn::new("a::b", "user", "c"),
            Err(UrnError::Authority("a::b".into()))
        );
    }
}
