//! A `predicate`: a tree of comparisons, written in JSON.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use serde_json::Value;
use tessera_model::volume::{Predicate, is_name_character};

use super::values::{self, Parsed, excerpt};

const MAX_BYTES: usize = 16 << 10;
const MAX_DEPTH: usize = 16;
const MAX_COMPARISONS: usize = 128;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum PredicateError {
    #[error("it is longer than {MAX_BYTES} bytes")]
    TooLong,
    #[error("it is nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("it has more than {MAX_COMPARISONS} comparisons")]
    TooManyComparisons,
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

/// A predicate parser, which records the fields and counts the comparisons that it has read.
#[derive(Default)]
pub(super) struct Parser {
    pub fields: BTreeSet<String>,
    comparisons: usize,
}

impl Parser {
    pub fn parse(&mut self, text: &str) -> Result<Predicate, PredicateError> {
        if text.len() > MAX_BYTES {
            return Err(PredicateError::TooLong);
        }
        if text.is_empty() {
            return Ok(constant(true));
        }
        match serde_json::from_str(text).map_err(|error| PredicateError::Json(error.to_string()))? {
            Value::Object(empty) if empty.is_empty() => Ok(constant(true)),
            part => self.part(&part, 1),
        }
    }

    fn part(&mut self, part: &Value, depth: usize) -> Result<Predicate, PredicateError> {
        if depth > MAX_DEPTH {
            return Err(PredicateError::TooDeep);
        }
        let object = part.as_object().filter(|object| object.len() == 1);
        let (operator, operands) = object
            .into_iter()
            .flatten()
            .next()
            .ok_or(PredicateError::Shape)?;
        let operands = operands.as_array().ok_or(PredicateError::Shape)?;
        let combine = match (operator.as_str(), operands.as_slice()) {
            ("and", [_, _, ..]) => Predicate::All,
            ("or", [_, _, ..]) => Predicate::Any,
            (_, [Value::String(field), value]) => return self.comparison(operator, field, value),
            _ => return Err(PredicateError::Shape),
        };
        let parts = operands.iter().map(|part| self.part(part, depth + 1));
        parts.collect::<Result<_, _>>().map(combine)
    }

    fn comparison(
        &mut self,
        operator: &str,
        field: &str,
        value: &Value,
    ) -> Result<Predicate, PredicateError> {
        self.comparisons += 1;
        if self.comparisons > MAX_COMPARISONS {
            return Err(PredicateError::TooManyComparisons);
        }
        let (order, holds) = match operator {
            "eq" => (Ordering::Equal, true),
            "ne" => (Ordering::Equal, false),
            "lt" => (Ordering::Less, true),
            "ge" => (Ordering::Less, false),
            "gt" => (Ordering::Greater, true),
            "le" => (Ordering::Greater, false),
            _ => return Err(PredicateError::Shape),
        };
        let test = match field {
            "size" => (value.as_u64().ok_or("a whole number")).map(|it| Predicate::Size(order, it)),
            _ if order != Ordering::Equal => return Err(PredicateError::Unordered),
            "name" => values::name(value).and_then(|_| name_pattern(value)),
            "owner_uuid" => values::uuid(value).map(Predicate::Owner),
            "uuid" => values::uuid(value).map(Predicate::Uuid),
            "network" => values::uuid(value).map(Predicate::Network),
            "state" => values::phase(value).map(Predicate::Phase),
            "type" => values::volume_type(value).map(|()| constant(true)),
            "dangling" => (value.as_bool().ok_or("true or false"))
                .map(|is_dangling| negate_unless(is_dangling, Predicate::Unreferenced)),
            _ => return Err(PredicateError::Field(excerpt(field))),
        };
        self.fields.insert(field.to_owned());
        let test = test.map_err(|wanted| PredicateError::Value(field.to_owned(), wanted))?;
        Ok(negate_unless(holds, test))
    }
}

pub(super) fn name_pattern(value: &Value) -> Parsed<Predicate> {
    let pattern = values::text(value)?;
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

fn negate_unless(holds: bool, test: Predicate) -> Predicate {
    if holds {
        test
    } else {
        Predicate::Not(test.into())
    }
}

pub(super) fn constant(holds: bool) -> Predicate {
    negate_unless(holds, Predicate::All(Vec::new()))
}
