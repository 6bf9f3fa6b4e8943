//! A listing's filters and its `predicate`, as one [`Predicate`].

use std::cmp::Ordering;
use std::collections::BTreeSet;

use serde_json::Value;
use uuid::Uuid;

use super::TYPE;
use super::params::{self, Params, Parsed, excerpt};
use crate::model::volume::{Predicate, is_name_character};

const MAX_BYTES: usize = 16 << 10;
const MAX_DEPTH: usize = 16;
const MAX_COMPARISONS: usize = 128;

type Parser = fn(&Value) -> Parsed<Predicate>;

const FILTERS: [(&str, Parser); 7] = [
    ("name", name_pattern),
    ("size", size_text),
    ("state", |it| params::phase(it).map(Predicate::Phase)),
    ("type", |it| params::text(it).map(|it| constant(it == TYPE))),
    ("vm_uuid", |it| params::uuid(it).map(Predicate::Server)),
    ("refs", |it| params::uuid(it).map(Predicate::ReferencedBy)),
    // Sizes are not packages here, so no volume has one.
    ("billing_id", |it| params::uuid(it).map(|_| constant(false))),
];

#[derive(Debug, PartialEq, thiserror::Error)]
enum Fault {
    #[error("it is longer than {MAX_BYTES} bytes")]
    Long,
    #[error("it is nested more than {MAX_DEPTH} deep")]
    Deep,
    #[error("it has more than {MAX_COMPARISONS} comparisons")]
    Many,
    #[error("it is not JSON ({0})")]
    Json(String),
    #[error(
        "each part must be {{\"and\" or \"or\": [two or more parts]}} or {{\"eq\", \"ne\", \"lt\", \"le\", \"gt\" or \"ge\": [field, value]}}"
    )]
    Shape,
    #[error(
        "{0:?} is not one of the fields name, owner_uuid, size, state, type, uuid, network and dangling"
    )]
    Field(String),
    #[error("{0} must be compared with {1}")]
    Value(String, &'static str),
    #[error("only size can be compared with lt, le, gt and ge")]
    Unordered,
}

/// What has been read of a predicate so far.
#[derive(Default)]
struct Reader {
    fields: BTreeSet<String>,
    comparisons: usize,
}

/// The owner that the listing is for, if it names one, and all its other conditions.
pub(super) fn read(params: &mut Params) -> (Option<Uuid>, Predicate) {
    let mut reader = Reader::default();
    let mut conditions = Vec::new();
    let text = params.optional("predicate", params::text);
    match reader.whole(&text.unwrap_or_default()) {
        Ok(predicate) => conditions.push(predicate),
        Err(fault) => params.fault(format!("invalid predicate: {fault}")),
    }
    for field in reader.fields {
        if params.has(&field) {
            params.fault(format!("{field} is both a parameter and in the predicate"));
        }
    }
    conditions.extend(
        FILTERS
            .iter()
            .filter_map(|(name, parse)| params.optional(name, parse)),
    );
    let owner = params.optional("owner_uuid", params::uuid);
    (owner, Predicate::All(conditions))
}

impl Reader {
    fn whole(&mut self, text: &str) -> Result<Predicate, Fault> {
        if text.len() > MAX_BYTES {
            return Err(Fault::Long);
        }
        if text.is_empty() {
            return Ok(constant(true));
        }
        match serde_json::from_str(text).map_err(|error| Fault::Json(error.to_string()))? {
            Value::Object(empty) if empty.is_empty() => Ok(constant(true)),
            part => self.part(&part, 1),
        }
    }

    fn part(&mut self, part: &Value, depth: usize) -> Result<Predicate, Fault> {
        if depth > MAX_DEPTH {
            return Err(Fault::Deep);
        }
        let object = part.as_object().filter(|object| object.len() == 1);
        let (operator, operands) = object.into_iter().flatten().next().ok_or(Fault::Shape)?;
        let operands = operands.as_array().ok_or(Fault::Shape)?;
        let combine = match (operator.as_str(), operands.as_slice()) {
            ("and", [_, _, ..]) => Predicate::All,
            ("or", [_, _, ..]) => Predicate::Any,
            (_, [Value::String(field), value]) => return self.comparison(operator, field, value),
            _ => return Err(Fault::Shape),
        };
        let parts = operands.iter().map(|part| self.part(part, depth + 1));
        parts.collect::<Result<_, _>>().map(combine)
    }

    fn comparison(
        &mut self,
        operator: &str,
        field: &str,
        value: &Value,
    ) -> Result<Predicate, Fault> {
        self.comparisons += 1;
        if self.comparisons > MAX_COMPARISONS {
            return Err(Fault::Many);
        }
        let (order, holds) = match operator {
            "eq" => (Ordering::Equal, true),
            "ne" => (Ordering::Equal, false),
            "lt" => (Ordering::Less, true),
            "ge" => (Ordering::Less, false),
            "gt" => (Ordering::Greater, true),
            "le" => (Ordering::Greater, false),
            _ => return Err(Fault::Shape),
        };
        let test = match field {
            "size" => (value.as_u64().ok_or("a whole number")).map(|it| Predicate::Size(order, it)),
            _ if order != Ordering::Equal => return Err(Fault::Unordered),
            "name" => params::name(value).and_then(|_| name_pattern(value)),
            "owner_uuid" => params::uuid(value).map(Predicate::Owner),
            "uuid" => params::uuid(value).map(Predicate::Uuid),
            "network" => params::uuid(value).map(Predicate::Network),
            "state" => params::phase(value).map(Predicate::Phase),
            "type" => params::volume_type(value).map(|()| constant(true)),
            "dangling" => (value.as_bool().ok_or("true or false"))
                .map(|is_dangling| whether(is_dangling, Predicate::Unreferenced)),
            _ => return Err(Fault::Field(excerpt(field))),
        };
        self.fields.insert(field.to_owned());
        let test = test.map_err(|wanted| Fault::Value(field.to_owned(), wanted))?;
        Ok(whether(holds, test))
    }
}

fn name_pattern(value: &Value) -> Parsed<Predicate> {
    let pattern = params::text(value)?;
    let text = pattern.strip_prefix('*').unwrap_or(&pattern);
    let text = text.strip_suffix('*').unwrap_or(text);
    if text.is_empty() || !text.chars().all(is_name_character) {
        return Err("a name, or part of one with * before it, after it or both");
    }
    Ok(Predicate::Name {
        open_start: pattern.starts_with('*'),
        text: text.to_owned(),
        open_end: pattern.ends_with('*'),
    })
}

fn size_text(value: &Value) -> Parsed<Predicate> {
    let text = params::text(value)?;
    let size = text.parse().ok().filter(|_| !text.starts_with(['0', '+']));
    size.map(|size| Predicate::Size(Ordering::Equal, size))
        .ok_or("a whole number of MiB above 0")
}

fn whether(holds: bool, test: Predicate) -> Predicate {
    if holds {
        test
    } else {
        Predicate::Not(test.into())
    }
}

fn constant(holds: bool) -> Predicate {
    whether(holds, Predicate::All(Vec::new()))
}
