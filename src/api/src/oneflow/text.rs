//! Parses OpenNebula's template syntax, as in `MEMORY=128 CONTEXT=[A="b", C=d]`, into the object
//! that newer clients send in its place.

use serde_json::{Map, Value};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {expected} on line {line}")]
pub(super) struct TextError {
    expected: &'static str,
    line: usize,
}

/// Names are upper-cased. A vector gives an array of objects, as it may be repeated.
pub(super) fn parse(text: &str) -> Result<Map<String, Value>, TextError> {
    let mut reader = Reader { text, rest: text };
    let mut all = Map::new();
    while !reader.at_end() {
        let name = reader.name()?;
        if !reader.consume('[') {
            all.insert(name, reader.value(false)?.into());
            continue;
        }
        let vector = reader.vector()?.into();
        match all.get_mut(&name) {
            Some(Value::Array(earlier)) => earlier.push(vector),
            _ => drop(all.insert(name, vec![vector].into())),
        }
    }
    Ok(all)
}

/// Escapes a value for use between double quotes.
pub(super) fn escape(value: &str) -> String {
    value.replace('\\', "\\\\").replace('"', "\\\"")
}

struct Reader<'a> {
    text: &'a str,
    rest: &'a str,
}

impl Reader<'_> {
    /// Skips white space and comments, and returns whether the text has ended.
    fn at_end(&mut self) -> bool {
        self.rest = self.rest.trim_start();
        while self.rest.starts_with('#') {
            self.rest = self
                .rest
                .split_once('\n')
                .unwrap_or_default()
                .1
                .trim_start();
        }
        self.rest.is_empty()
    }

    /// Consumes `symbol` if it is next on this line.
    fn consume(&mut self, symbol: char) -> bool {
        let rest = self
            .rest
            .trim_start_matches([' ', '\t'])
            .strip_prefix(symbol);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    fn until(&mut self, is_end: impl Fn(char) -> bool) -> String {
        let text = self.rest.trim_start_matches([' ', '\t']);
        let word;
        (word, self.rest) = text.split_at(text.find(is_end).unwrap_or(text.len()));
        word.to_owned()
    }

    fn name(&mut self) -> Result<String, TextError> {
        let name = self.until(|c| !c.is_ascii_alphanumeric() && c != '_');
        if name.is_empty() || !self.consume('=') {
            return Err(self.expected("NAME = VALUE"));
        }
        Ok(name.to_ascii_uppercase())
    }

    fn value(&mut self, in_vector: bool) -> Result<String, TextError> {
        if !self.consume('"') {
            return Ok(self.until(|c| c.is_whitespace() || in_vector && ",]".contains(c)));
        }
        let (mut value, mut chars) = (String::new(), self.rest.chars());
        while let Some(c) = chars.next() {
            match c {
                '"' => {
                    self.rest = chars.as_str();
                    return Ok(value);
                }
                '\\' if chars.as_str().starts_with(['"', '\\']) => value.extend(chars.next()),
                c => value.push(c),
            }
        }
        Err(self.expected("a closing quote"))
    }

    fn vector(&mut self) -> Result<Map<String, Value>, TextError> {
        let mut vector = Map::new();
        while !self.at_end() {
            if self.consume(']') {
                return Ok(vector);
            }
            vector.insert(self.name()?, self.value(true)?.into());
            if !self.at_end() {
                self.consume(',');
            }
        }
        Err(self.expected("']'"))
    }

    fn expected(&self, expected: &'static str) -> TextError {
        let read = self.text.strip_suffix(self.rest).unwrap_or_default();
        let line = read.matches('\n').count() + 1;
        TextError { expected, line }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn reads_values_and_vectors() {
        let text =
            "# size\nmemory=128 A = \"x \\\"y\\\"\\n\"\nE=\nNIC=[ID=\"$N\",\n B=c ]\nNIC = [ID=2]";
        let read = json!({
            "MEMORY": "128", "A": "x \"y\"\\n", "E": "",
            "NIC": [{"ID": "$N", "B": "c"}, {"ID": "2"}],
        });
        assert_eq!(Value::from(parse(text).unwrap()), read);
    }

    #[test]
    fn names_the_line_of_a_mistake() {
        for (text, line) in [("A", 1), ("A=1\nB=\"x", 2), ("A=[B=1,\n\n", 3), ("é=1", 1)] {
            assert_eq!(parse(text).unwrap_err().line, line, "{text}");
        }
    }
}
