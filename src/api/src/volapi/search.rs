//! A listing's filters and its `predicate`, as one [`Predicate`].

use std::cmp::Ordering;

use serde_json::Value;
use tessera_model::volume::Predicate;
use uuid::Uuid;

use super::params::Params;
use super::predicate::{Parser, constant, name_pattern};
use super::values::{self, Parsed, TYPE};

type FilterParser = fn(&Value) -> Parsed<Predicate>;

const FILTERS: [(&str, FilterParser); 7] = [
    ("name", name_pattern),
    ("size", size_text),
    ("state", |it| values::phase(it).map(Predicate::Phase)),
    ("type", |it| values::text(it).map(|it| constant(it == TYPE))),
    ("vm_uuid", |it| values::uuid(it).map(Predicate::Server)),
    ("refs", |it| values::uuid(it).map(Predicate::ReferencedBy)),
    // Sizes are not packages here, so no volume has one.
    ("billing_id", |it| values::uuid(it).map(|_| constant(false))),
];

/// Returns the owner that the listing names, if any, and all its other conditions.
pub(super) fn read(params: &mut Params) -> (Option<Uuid>, Predicate) {
    let mut parser = Parser::default();
    let mut conditions = Vec::new();
    let text = params.optional("predicate", values::text);
    match parser.parse(&text.unwrap_or_default()) {
        Ok(predicate) => conditions.push(predicate),
        Err(error) => params.add_error(format!("invalid predicate: {error}")),
    }
    for field in parser.fields {
        if params.has(&field) {
            params.add_error(format!("{field} is both a parameter and in the predicate"));
        }
    }
    conditions.extend(
        FILTERS
            .iter()
            .filter_map(|(name, parse)| params.optional(name, parse)),
    );
    let owner = params.optional("owner_uuid", values::uuid);
    (owner, Predicate::All(conditions))
}

fn size_text(value: &Value) -> Parsed<Predicate> {
    let text = values::text(value)?;
    let size = text.parse().ok().filter(|_| !text.starts_with(['0', '+']));
    size.map(|size| Predicate::Size(Ordering::Equal, size))
        .ok_or("a whole number of MiB above 0")
}
