//! Parses a listing's query string into a search.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;
use tessera_model::package::OWNERS;
use tessera_model::package::rules::{self, Kind};
use tessera_model::package::search::{Filter, Search, Sort, Test};
use tessera_model::pattern::Pattern;

use super::Problem;
use super::ldap::{self, FilterError, MAX_TERMS};

const DEFAULT_LIMIT: usize = 1000;
/// The escape sequence for a literal `*`.
const STAR: &str = r"{\2a}";

#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct Parameters(pub(super) Vec<(String, String)>);

impl Parameters {
    /// Returns `None` if the query names attributes but none can be searched. Triton replies 404
    /// then.
    pub(super) fn search(&self) -> Result<Option<Search>, Problem> {
        let filter = match self.last("filter") {
            Some(text) => Some(ldap::parse(text).map_err(Problem::filter)?),
            None => self.conditions()?,
        };
        let (sort, offset) = (self.sort()?, self.count("offset")?.unwrap_or(0));
        let limit = self.count("limit")?.unwrap_or(DEFAULT_LIMIT);
        Ok(filter.map(|filter| Search {
            filter,
            sort,
            offset,
            limit,
        }))
    }

    /// Returns the filter for a request for one package: `owner_uuids`, without wildcards.
    pub(super) fn exact_owners(&self) -> Result<Filter, Problem> {
        let owners = self.attributes()?.remove(OWNERS);
        let listed = |owner| Filter::Has(OWNERS.to_owned(), Test::Text(Ordering::Equal, owner));
        Ok(match owners {
            Some(owners) => or_public(owners.into_iter().map(listed).collect()),
            None => Filter::All(Vec::new()),
        })
    }

    fn conditions(&self) -> Result<Option<Filter>, Problem> {
        let attributes = self.attributes()?;
        let mut all = Vec::new();
        for (name, values) in attributes
            .iter()
            .filter(|(name, _)| ldap::is_searchable(name))
        {
            let any = values
                .iter()
                .map(|value| ldap::equality(name, pattern(value)));
            let any: Vec<_> = any
                .collect::<Result<_, _>>()
                .map_err(|error| Problem::search(name, error))?;
            if *name == OWNERS {
                all.push(or_public(any));
            } else if !any.is_empty() {
                all.push(Filter::Any(any));
            }
        }
        Ok((attributes.is_empty() || !all.is_empty()).then_some(Filter::All(all)))
    }

    /// Returns the values requested for each known attribute, from repeated keys and JSON arrays.
    fn attributes(&self) -> Result<BTreeMap<&str, Vec<String>>, Problem> {
        let mut attributes: BTreeMap<&str, Vec<String>> = BTreeMap::new();
        let mut terms = 0;
        for (name, text) in &self.0 {
            let name = ldap::attribute(name);
            if rules::kind(name).is_some() {
                let values = alternatives(text);
                terms += values.len();
                if terms > MAX_TERMS {
                    return Err(Problem::search(name, FilterError::TooManyTerms));
                }
                attributes.entry(name).or_default().extend(values);
            }
        }
        Ok(attributes)
    }

    fn sort(&self) -> Result<Option<Sort>, Problem> {
        let Some(attribute) = self.last("sort").map(ldap::attribute) else {
            return Ok(None);
        };
        if matches!(
            rules::kind(attribute),
            None | Some(Kind::Uuids | Kind::Disks | Kind::Hash)
        ) {
            return Err(Problem::search(
                "sort",
                "must name an attribute that holds one value",
            ));
        }
        let descending = self
            .last("order")
            .is_some_and(|order| order.eq_ignore_ascii_case("desc"));
        Ok(Some(Sort {
            attribute: attribute.to_owned(),
            descending,
        }))
    }

    fn count(&self, name: &str) -> Result<Option<usize>, Problem> {
        let count = self.last(name).map(str::parse).transpose();
        count.map_err(|_| Problem::search(name, "must be a whole number, 0 or more"))
    }

    /// An empty parameter counts as absent.
    fn last(&self, name: &str) -> Option<&str> {
        let (_, text) = self.0.iter().rfind(|(key, _)| key == name)?;
        Some(text.as_str()).filter(|text| !text.is_empty())
    }
}

fn or_public(mut owners: Vec<Filter>) -> Filter {
    owners.push(Filter::Not(
        Filter::Has(OWNERS.to_owned(), Test::Present).into(),
    ));
    Filter::Any(owners)
}

/// Returns a JSON array's items, a JSON string's content, or else the text itself, so that `1.10`
/// is not turned into `1.1`.
fn alternatives(text: &str) -> Vec<String> {
    let plain = |value| match value {
        Value::String(text) => text,
        other => other.to_string(),
    };
    match serde_json::from_str(text) {
        Ok(Value::Array(values)) => values.into_iter().map(plain).collect(),
        Ok(Value::String(text)) => vec![text],
        _ => vec![text.to_owned()],
    }
}

fn pattern(value: &str) -> Pattern {
    value
        .split('*')
        .map(|piece| piece.replace(STAR, "*"))
        .collect()
}
