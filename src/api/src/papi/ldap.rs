//! LDAP search filters, in the dialect of Triton's database. This is RFC 4515, except that the
//! outer brackets are optional and a backslash may directly precede the character that it escapes.

use std::cmp::Ordering;

use tessera_model::package::rules::{self, Kind};
use tessera_model::package::search::{Filter, Test};
use tessera_model::pattern::Pattern;

pub(super) const MAX_TERMS: usize = 128;
const MAX_BYTES: usize = 8192;
const MAX_DEPTH: usize = 16;
const MAX_WILDCARDS: usize = 16;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum FilterError {
    #[error("is over {MAX_BYTES} bytes: shorten it")]
    TooLong,
    #[error("is nested over {MAX_DEPTH} deep: flatten it")]
    TooDeep,
    #[error("makes over {MAX_TERMS} comparisons: split the search")]
    TooManyTerms,
    #[error("has a value with over {MAX_WILDCARDS} wildcards: use fewer")]
    TooManyWildcards,
    #[error("needs {wanted:?} where {left} bytes are left")]
    Expected { wanted: char, left: usize },
    #[error("goes on after its last bracket: join filters as (&(a=1)(b=2))")]
    Trailing,
    #[error(
        "compares {0:?} in an unknown way: use =, >=, <=, :caseIgnoreMatch:= or :caseIgnoreSubstringsMatch:="
    )]
    Comparison(String),
    #[error(
        r"has a broken escape: use \XX in hex for UTF-8, or a backslash before one of ( ) * \ ="
    )]
    Escape,
    #[error("compares the boolean {0} with something else: use true or false")]
    NotBoolean(String),
    #[error("names no attribute that can be searched: hashes and disks cannot")]
    NothingSearchable,
}

pub(super) fn parse(text: &str) -> Result<Filter, FilterError> {
    if text.len() > MAX_BYTES {
        return Err(FilterError::TooLong);
    }
    let text = text.trim();
    let text = if text.starts_with('(') {
        text.to_owned()
    } else {
        format!("({text})")
    };
    let mut parser = Parser {
        rest: &text,
        terms: 0,
        is_searchable: false,
    };
    let filter = parser.filter(1)?;
    match parser {
        Parser {
            rest: "",
            is_searchable: true,
            ..
        } => Ok(filter),
        Parser { rest: "", .. } => Err(FilterError::NothingSearchable),
        _ => Err(FilterError::Trailing),
    }
}

/// Triton's database reserves the word `group`, so its users write `_group`.
pub(super) fn attribute(name: &str) -> &str {
    if name == "_group" { "group" } else { name }
}

pub(super) fn is_searchable(attribute: &str) -> bool {
    !matches!(
        rules::kind(attribute),
        None | Some(Kind::Hash | Kind::Disks)
    )
}

/// Builds the filter `attribute=value`, with the comparison that suits the attribute's type.
pub(super) fn equality(attribute: &str, value: Pattern) -> Result<Filter, FilterError> {
    let test = match value.literal() {
        Some(text) => compare(attribute, Ordering::Equal, text)?,
        None if value.matches_anything() => Test::Present,
        None => Test::Like(bounded(value)?),
    };
    Ok(Filter::Has(attribute.to_owned(), test))
}

impl FilterError {
    pub(super) fn is_limit(&self) -> bool {
        matches!(
            self,
            Self::TooLong | Self::TooDeep | Self::TooManyTerms | Self::TooManyWildcards
        )
    }
}

struct Parser<'a> {
    rest: &'a str,
    terms: usize,
    is_searchable: bool,
}

impl Parser<'_> {
    fn filter(&mut self, depth: usize) -> Result<Filter, FilterError> {
        if depth > MAX_DEPTH {
            return Err(FilterError::TooDeep);
        }
        self.expect('(')?;
        let filter = if self.eat('&') {
            Filter::All(self.list(depth)?)
        } else if self.eat('|') {
            Filter::Any(self.list(depth)?)
        } else if self.eat('!') {
            Filter::Not(self.filter(depth + 1)?.into())
        } else {
            self.term()?
        };
        self.expect(')')?;
        Ok(filter)
    }

    fn list(&mut self, depth: usize) -> Result<Vec<Filter>, FilterError> {
        let mut filters = vec![self.filter(depth + 1)?];
        while self.rest.trim_start().starts_with('(') {
            filters.push(self.filter(depth + 1)?);
        }
        Ok(filters)
    }

    fn term(&mut self) -> Result<Filter, FilterError> {
        self.terms += 1;
        if self.terms > MAX_TERMS {
            return Err(FilterError::TooManyTerms);
        }
        let name = self.take_while(|c| c.is_ascii_alphanumeric() || "_-.".contains(c));
        let name = attribute(&name);
        self.is_searchable |= is_searchable(name);
        let operator = self.take_while(|c| !"=()".contains(c));
        let unknown = || FilterError::Comparison(name.to_owned());
        if name.is_empty() || !self.eat('=') {
            return Err(unknown());
        }
        let value = self.value()?;
        let test = match (operator.as_str(), value.literal()) {
            ("", _) => return equality(name, value),
            (">", Some(text)) => compare(name, Ordering::Greater, text)?,
            ("<", Some(text)) => compare(name, Ordering::Less, text)?,
            (":caseIgnoreMatch:" | ":caseIgnoreSubstringsMatch:", _) => {
                Test::LikeInAnyCase(bounded(value)?.to_lowercase())
            }
            _ => return Err(unknown()),
        };
        Ok(Filter::Has(name.to_owned(), test))
    }

    fn value(&mut self) -> Result<Pattern, FilterError> {
        let (mut pieces, mut piece) = (Vec::new(), Vec::new());
        loop {
            piece.extend(self.take_while(|c| !r"()*\".contains(c)).bytes());
            if self.eat('\\') {
                piece.push(self.escaped().ok_or(FilterError::Escape)?);
                continue;
            }
            let whole = String::from_utf8(std::mem::take(&mut piece));
            pieces.push(whole.map_err(|_| FilterError::Escape)?);
            if !self.eat('*') {
                return Ok(pieces.into_iter().collect());
            }
        }
    }

    fn escaped(&mut self) -> Option<u8> {
        if let Some(byte) = br"()*\=".iter().find(|byte| self.eat(char::from(**byte))) {
            return Some(*byte);
        }
        let (hex, rest) = self.rest.split_at_checked(2)?;
        self.rest = rest;
        u8::from_str_radix(hex, 16)
            .ok()
            .filter(|_| !hex.starts_with('+'))
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> String {
        let (taken, rest) = self
            .rest
            .split_at(self.rest.find(|c| !belongs(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken.to_owned()
    }

    fn eat(&mut self, wanted: char) -> bool {
        self.rest
            .strip_prefix(wanted)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn expect(&mut self, wanted: char) -> Result<(), FilterError> {
        self.rest = self.rest.trim_start();
        let left = self.rest.len();
        self.eat(wanted)
            .then_some(())
            .ok_or(FilterError::Expected { wanted, left })
    }
}

fn compare(attribute: &str, side: Ordering, text: &str) -> Result<Test, FilterError> {
    Ok(match (rules::kind(attribute), text.parse()) {
        (Some(Kind::Integer | Kind::Float), Ok(number)) => Test::Number(side, number),
        (Some(Kind::Boolean), _) => {
            let flag = text.parse().ok().filter(|_| side.is_eq());
            Test::Boolean(flag.ok_or_else(|| FilterError::NotBoolean(attribute.to_owned()))?)
        }
        _ => Test::Text(side, text.to_owned()),
    })
}

fn bounded(pattern: Pattern) -> Result<Pattern, FilterError> {
    (pattern.wildcards() <= MAX_WILDCARDS)
        .then_some(pattern)
        .ok_or(FilterError::TooManyWildcards)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_text_can_be_searched_for_once_escaped(text in ".{0,20}") {
            let hex: String = text.bytes().map(|byte| format!(r"\{byte:02x}")).collect();
            let wanted = Filter::Has("os".into(), Test::Text(Ordering::Equal, text));
            prop_assert_eq!(parse(&format!("(os={hex})")), Ok(wanted));
        }

        #[test]
        fn what_is_accepted_can_be_negated(text in r"\((os|fss|[()&|!=<*é2 \\]|\(os=a\)){0,8}\)") {
            if let Ok(filter) = parse(&text) {
                prop_assert_eq!(parse(&format!("!{text}")), Ok(Filter::Not(filter.into())));
            }
        }
    }
}
