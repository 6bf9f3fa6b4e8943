//! The three languages of conditions: what is accepted keeps its meaning inside a larger one.

use tessera_model::package::search::Filter;
use tessera_model::service::Expression;

use crate::ldap;
use crate::predicate::{Parser, PredicateError};

pub fn filter(text: &str) {
    let text = text.trim();
    let Ok(filter) = ldap::parse(text) else {
        return;
    };
    let negated = if text.starts_with('(') {
        format!("!{text}")
    } else {
        format!("!({text})")
    };
    match ldap::parse(&negated) {
        // Not `==`, as a filter may compare with NaN.
        Ok(read) => assert_eq!(
            format!("{read:?}"),
            format!("{:?}", Filter::Not(filter.into()))
        ),
        Err(error) => assert!(error.is_limit(), "{error}"),
    }
}

pub fn predicate(text: &str) {
    let mut parser = Parser::default();
    let Ok(once) = parser.parse(text) else {
        return;
    };
    if parser.fields.is_empty() {
        assert_eq!(format!("{once:?}"), "All([])");
        return;
    }
    match Parser::default().parse(&format!(r#"{{"or":[{text},{text}]}}"#)) {
        Ok(twice) => assert_eq!(format!("{twice:?}"), format!("Any([{once:?}, {once:?}])")),
        Err(error) => assert!(matches!(
            error,
            PredicateError::TooLong | PredicateError::TooDeep | PredicateError::TooManyComparisons
        )),
    }
}

pub fn expression(text: &str) {
    let Ok(expression) = Expression::parse(text) else {
        return;
    };
    let value = |name: &str| (name.len() > 1).then_some(name.len() as f64);
    let verdict = expression.evaluate(&value);
    assert!(!verdict.shown.is_empty());
    match Expression::parse(&format!("!({text})")) {
        Ok(negated) => assert_ne!(negated.evaluate(&value).holds, verdict.holds),
        Err(error) => assert!(error.to_string().contains("longer than"), "{error}"),
    }
}
