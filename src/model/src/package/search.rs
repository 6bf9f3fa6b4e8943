//! Finding packages: a tree of conditions, an order, and a page.
//!
//! Looking up an attribute in thousands of maps mostly causes cache misses. So a [`Table`] copies
//! an attribute into a column the first time that a search uses it.

use std::cmp::Ordering;
use std::sync::{Arc, OnceLock};

use serde_json::Value;

use super::rules::{self, ATTRIBUTE_COUNT};
use super::{OWNERS, Package, admits};
use crate::pattern::Pattern;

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
    /// The value is a number that equals the bound, or lies on the given side of it.
    Number(Ordering, f64),
    /// The same comparison for text, in byte order.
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

#[derive(Default)]
pub struct Table {
    oldest_first: Vec<Arc<Package>>,
    columns: [OnceLock<Vec<Option<Value>>>; ATTRIBUTE_COUNT],
}

impl Filter {
    pub fn matches(&self, package: &Package) -> bool {
        self.holds(&|attribute| package.attributes.get(attribute))
    }

    fn holds<'a>(&self, value_of: &impl Fn(&str) -> Option<&'a Value>) -> bool {
        match self {
            Self::All(filters) => filters.iter().all(|filter| filter.holds(value_of)),
            Self::Any(filters) => filters.iter().any(|filter| filter.holds(value_of)),
            Self::Not(filter) => !filter.holds(value_of),
            Self::Has(attribute, test) => value_of(attribute).is_some_and(|it| test.passes(it)),
        }
    }
}

impl Table {
    pub fn new(oldest_first: Vec<Arc<Package>>) -> Self {
        Self {
            oldest_first,
            ..Self::default()
        }
    }

    /// If a `user` UUID is given, this finds only packages open to that user. Ties sort oldest
    /// first.
    pub fn search(&self, search: &Search, user: Option<&str>) -> Page {
        let is_found = |row: &usize| {
            let value_of = |attribute: &str| self.value(*row, attribute);
            search.filter.holds(&value_of) && (user.is_none() || admits(value_of(OWNERS), user))
        };
        let rows = (0..self.oldest_first.len()).filter(is_found);
        let key = |row| self.value(row, &search.sort.as_ref()?.attribute);
        let mut found = Vec::from_iter(rows.map(|row| (key(row), row)));
        let total = found.len();
        if let Some(sort) = &search.sort {
            sort.keep_first(search.offset.saturating_add(search.limit), &mut found);
        }
        let page = found.iter().skip(search.offset).take(search.limit);
        let page = page.filter_map(|(_, row)| self.oldest_first.get(*row).cloned());
        Page {
            packages: page.collect(),
            total,
        }
    }

    fn value(&self, row: usize, attribute: &str) -> Option<&Value> {
        let column = self
            .columns
            .get(rules::index_of(attribute)?)?
            .get_or_init(|| {
                let packages = self.oldest_first.iter();
                Vec::from_iter(packages.map(|package| package.attributes.get(attribute).cloned()))
            });
        column.get(row)?.as_ref()
    }
}

/// The value that a row is sorted by, and its number.
type Keyed<'a> = (Option<&'a Value>, usize);

impl Sort {
    /// Leaves the first `count` rows, in order, without sorting the rest.
    fn keep_first(&self, count: usize, rows: &mut Vec<Keyed<'_>>) {
        let order = |a: &Keyed<'_>, b: &Keyed<'_>| {
            let (first, second) = if self.descending { (b, a) } else { (a, b) };
            ascending(first.0, second.0).then(a.1.cmp(&b.1))
        };
        if count < rows.len() {
            rows.select_nth_unstable_by(count, order);
            rows.truncate(count);
        }
        rows.sort_unstable_by(order);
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
