//! The conditions of elasticity policies, such as `CPU > 80 && !(IDLE = 1)`.
//!
//! As in OneFlow there is no precedence: `a && b || c` is `a && (b || c)`, and `!` covers all that
//! is to its right. Templates are written against that, so it must stay.

use serde::{Deserialize, Serialize};

/// Also bounds the depth of the parser's recursion.
const MAX_LENGTH: usize = 512;

type Comparison = fn(&f64, &f64) -> bool;

/// Longer operators come before their prefixes.
const COMPARISONS: [(&str, Comparison); 8] = [
    ("==", f64::eq),
    ("=", f64::eq),
    ("!=", f64::ne),
    ("<>", f64::ne),
    (">=", f64::ge),
    (">", f64::gt),
    ("<=", f64::le),
    ("<", f64::lt),
];

/// Text that is known to parse. It is short, so it is evaluated straight from the text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Expression(String);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Evaluation {
    pub holds: bool,
    /// The expression with the values used, as in `LOAD[50.0] > 40 || NOPE[--] < 1`.
    pub shown: String,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ExpressionError {
    #[error("expected {expected} at character {at}")]
    Expected { expected: &'static str, at: usize },
    #[error("it is longer than {MAX_LENGTH} characters")]
    TooLong,
}

impl Expression {
    pub fn parse(text: &str) -> Result<Self, ExpressionError> {
        if text.len() > MAX_LENGTH {
            return Err(ExpressionError::TooLong);
        }
        Reader::read(text, &|_| None).map(|_| Self(text.to_owned()))
    }

    /// `value` is asked for names in upper case. A comparison with a name that has none is false.
    pub fn evaluate(&self, value: &dyn Fn(&str) -> Option<f64>) -> Evaluation {
        Reader::read(&self.0, value).unwrap_or_default()
    }
}

struct Reader<'a> {
    text: &'a str,
    rest: &'a str,
    value: &'a dyn Fn(&str) -> Option<f64>,
    shown: String,
}

type Read<T> = Result<T, ExpressionError>;

impl<'a> Reader<'a> {
    fn read(text: &'a str, value: &'a dyn Fn(&str) -> Option<f64>) -> Read<Evaluation> {
        let mut reader = Self {
            text,
            rest: text,
            value,
            shown: String::new(),
        };
        let holds = reader.expression()?;
        if !reader.rest.trim().is_empty() {
            return Err(reader.expected("&&, || or the end"));
        }
        let shown = reader.shown;
        Ok(Evaluation { holds, shown })
    }

    fn expression(&mut self) -> Read<bool> {
        let left = self.term()?;
        if self.sign("&&", " ") || self.sign("&", " ") {
            Ok(left & self.expression()?)
        } else if self.sign("||", " ") || self.sign("|", " ") {
            Ok(left | self.expression()?)
        } else {
            Ok(left)
        }
    }

    fn term(&mut self) -> Read<bool> {
        if self.sign("!", "") {
            return Ok(!self.expression()?);
        }
        if self.sign("(", "") {
            let inner = self.expression()?;
            let is_closed = self.sign(")", "");
            return is_closed.then_some(inner).ok_or(self.expected("')'"));
        }
        let left = self.operand()?;
        let found = COMPARISONS.iter().find(|(sign, _)| self.sign(sign, " "));
        let (_, compare) = found.ok_or(self.expected("a comparison such as >"))?;
        let right = self.operand()?;
        Ok(left.zip(right).is_some_and(|(a, b)| compare(&a, &b)))
    }

    fn operand(&mut self) -> Read<Option<f64>> {
        let text = self.rest.trim_start();
        let quote = ["'", "\""].into_iter().find(|q| text.starts_with(q));
        let quote = quote.unwrap_or_default();
        let inner = &text[quote.len()..];
        let is_part = |c: char| c.is_ascii_alphanumeric() || "_.-".contains(c);
        let (word, rest) = inner.split_at(inner.find(|c| !is_part(c)).unwrap_or(inner.len()));
        let is_name =
            word.starts_with(|c: char| c.is_ascii_alphabetic()) && !word.contains(['.', '-']);
        let rest = rest.strip_prefix(quote);
        let rest = rest.filter(|_| is_name || quote.is_empty() && is_number(word));
        self.rest = rest.ok_or(self.expected("a name or a number"))?;
        self.shown += word;
        if !is_name {
            return Ok(word.parse().ok());
        }
        let value = (self.value)(&word.to_ascii_uppercase());
        self.shown += &value.map_or("[--]".to_owned(), |value| format!("[{value:?}]"));
        Ok(value)
    }

    /// Consumes `sign` if it comes next, and appends it to `shown` with `padding` on both sides.
    fn sign(&mut self, sign: &str, padding: &str) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(sign) else {
            return false;
        };
        self.rest = rest;
        self.shown.extend([padding, sign, padding]);
        true
    }

    fn expected(&self, expected: &'static str) -> ExpressionError {
        let at = self.text.len() - self.rest.trim_start().len() + 1;
        ExpressionError::Expected { expected, at }
    }
}

fn is_number(word: &str) -> bool {
    let mut parts = word.strip_prefix('-').unwrap_or(word).splitn(2, '.');
    parts.all(|part| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn evaluate(text: &str) -> Evaluation {
        let load = |name: &str| (name == "LOAD").then_some(50.0);
        Expression::parse(text).unwrap().evaluate(&load)
    }

    #[test]
    fn groups_to_the_right_and_takes_a_missing_value_for_false() {
        for (text, holds) in [
            ("load>40", true),
            ("'LOAD' = 50 & \"LOAD\" <> -1.5", true),
            ("LOAD >= 50 && LOAD <= 50 && LOAD == 50 && LOAD != 5", true),
            ("1 > 2 && 1 > 2 || 2 > 1", false),
            ("(1 > 2 && 1 > 2) | 2 > 1", true),
            ("!1 > 2 || 2 > 1", false),
            ("NOPE != 1", false),
            ("!(NOPE = 1)", true),
        ] {
            assert_eq!(evaluate(text).holds, holds, "{text}");
        }
    }

    #[test]
    fn shows_the_values_used() {
        let shown = evaluate("LOAD>40||NOPE < 1").shown;
        assert_eq!(shown, "LOAD[50.0] > 40 || NOPE[--] < 1");
    }

    #[test]
    fn refuses_what_is_not_in_the_grammar() {
        let deep = "(".repeat(MAX_LENGTH);
        for text in [
            "",
            "A",
            "A + 1 > 2",
            "A > 1.",
            "(A > 1",
            "A > 1)",
            "'A > 1",
            "1e3 > 1",
            &deep,
        ] {
            assert!(Expression::parse(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn what_is_shown_of_numbers_parses_to_the_same(
            words in prop::collection::vec(prop::sample::select(
                &["1>2", "2 >= -1.5", "&&", "|", "!", "(", ")", "é", "'"][..]), 0..6)
        ) {
            if Expression::parse(&words.concat()).is_ok() {
                let evaluation = evaluate(&words.concat());
                prop_assert_eq!(evaluate(&evaluation.shown), evaluation);
            }
        }
    }
}
