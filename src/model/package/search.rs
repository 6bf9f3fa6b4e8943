//! Finding packages: a tree of conditions, an order, and a page.

use std::cmp::Ordering;
use std::sync::Arc;

use serde_json::Value;

use super::Package;
use crate::model::pattern::Pattern;

#[derive(Debug, PartialEq)]
pub enum Filter {
    All(Vec<Filter>),
    Any(Vec<Filter>),
    Not(Box<Filter>),
    /// An attribute passes a test; for an array, any of its members does.
    Has(String, Test),
}

#[derive(Debug, PartialEq)]
pub enum Test {
    Present,
    /// Holds a number that is equal (`Equal`), or is equal or on that side.
    Number(Ordering, f64),
    /// The same for text, in the order of its bytes.
    Text(Ordering, String),
    Boolean(bool),
    Like(Pattern),
    /// The pattern is in lower case.
    LikeInAnyCase(Pattern),
}

pub struct Search {
    pub filter: Filter,
    /// By default, the oldest comes first.
    pub sort: Option<Sort>,
    pub offset: usize,
    pub limit: usize,
}

pub struct Sort {
    pub attribute: String,
    pub descending: bool,
}

pub struct Page {
    pub packages: Vec<Arc<Package>>,
    /// How many match, on this page or not.
    pub total: usize,
}

impl Filter {
    pub fn matches(&self, package: &Package) -> bool {
        match self {
            Self::All(filters) => filters.iter().all(|filter| filter.matches(package)),
            Self::Any(filters) => filters.iter().any(|filter| filter.matches(package)),
            Self::Not(filter) => !filter.matches(package),
            Self::Has(attribute, test) => package
                .attributes
                .get(attribute)
                .is_some_and(|value| test.passes(value)),
        }
    }
}

impl Search {
    /// `packages` come oldest first, and ties keep that order.
    pub fn run<'a>(&self, packages: impl Iterator<Item = &'a Arc<Package>>) -> Page {
        let found = packages.filter(|package| self.filter.matches(package));
        let key =
            |package: &'a Arc<Package>| package.attributes.get(&self.sort.as_ref()?.attribute);
        let mut found: Vec<_> = found.map(|package| (key(package), package)).collect();
        match self.sort {
            Some(Sort {
                descending: true, ..
            }) => found.sort_by(|a, b| ascending(b.0, a.0)),
            Some(_) => found.sort_by(|a, b| ascending(a.0, b.0)),
            None => {}
        }
        let page = found.iter().skip(self.offset).take(self.limit);
        Page {
            packages: page.map(|(_, package)| Arc::clone(package)).collect(),
            total: found.len(),
        }
    }
}

impl Test {
    fn passes(&self, value: &Value) -> bool {
        let is_on = |side: &Ordering, found: Ordering| found.is_eq() || found == *side;
        match (self, value) {
            (Self::Present, _) => true,
            (_, Value::Array(members)) => members.iter().any(|member| self.passes(member)),
            (Self::Number(side, bound), Value::Number(number)) => number
                .as_f64()
                .and_then(|number| number.partial_cmp(bound))
                .is_some_and(|found| is_on(side, found)),
            (Self::Text(side, bound), Value::String(text)) => is_on(side, text.cmp(bound)),
            (Self::Boolean(wanted), Value::Bool(found)) => wanted == found,
            (Self::Like(pattern), Value::String(text)) => pattern.matches(text),
            (Self::LikeInAnyCase(pattern), Value::String(text)) => {
                pattern.matches(&text.to_lowercase())
            }
            (Self::Like(pattern) | Self::LikeInAnyCase(pattern), Value::Number(number)) => {
                pattern.matches(&number.to_string())
            }
            _ => false,
        }
    }
}

/// A total order, even among values of the wrong type. Absent ones come last.
fn ascending(a: Option<&Value>, b: Option<&Value>) -> Ordering {
    let rank = |value: Option<&Value>| match value {
        Some(Value::Bool(flag)) => u8::from(*flag),
        Some(Value::Number(_)) => 2,
        Some(Value::String(_)) => 3,
        _ => 4,
    };
    let number = |number: &serde_json::Number| number.as_f64().unwrap_or_default();
    match (a, b) {
        (Some(Value::Number(a)), Some(Value::Number(b))) => number(a).total_cmp(&number(b)),
        (Some(Value::String(a)), Some(Value::String(b))) => a.cmp(b),
        _ => rank(a).cmp(&rank(b)),
    }
}
