//! A scan of a signed document's markup, before it is parsed.
//!
//! The parser builds a whole tree, and compares each attribute of an element with every other, so
//! limits must be checked before it starts. The scan also does the normalisation of XML 1.0,
//! sections 2.11 and 3.3.3, which the parser omits: every line ends in a line feed, and literal
//! white space in an attribute's value becomes a space. Without that, a `schemaLocation` on two
//! lines would have a digest that no other verifier computes.

use super::refusal::Malformed;

const MAX_ATTRIBUTES: usize = 256;
const VERBATIM: [(&str, &str); 3] = [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>")];

pub struct Limits {
    pub bytes: usize,
    pub depth: u32,
    /// Comments, CDATA sections and processing instructions count as elements.
    pub elements: usize,
    /// Bounds the work of canonicalisation, which copies the namespaces in scope at each element.
    /// An element weighs one, plus one for each namespace in scope.
    pub weight: usize,
}

/// Checks the limits and returns the normalised text. The parser checks that it is well formed.
pub fn prepare(text: &str, limits: &Limits) -> Result<String, Malformed> {
    if text.len() > limits.bytes {
        return Err(Malformed::TooLarge(limits.bytes));
    }
    let text = text.trim_start().replace("\r\n", "\n").replace('\r', "\n");
    let mut scanner = Scanner::default();
    let mut rest = text.as_str();
    while let Some(start) = rest.find('<') {
        let (content, markup) = rest.split_at(start);
        scanner.output.push_str(content);
        rest = scanner.markup(markup)?;
        if scanner.elements > limits.elements || scanner.weight > limits.weight {
            return Err(Malformed::TooMany("elements and namespaces"));
        }
    }
    Ok(scanner.output + rest)
}

#[derive(Default)]
struct Scanner {
    output: String,
    /// How many namespaces are in scope in each element that is open.
    scopes: Vec<usize>,
    elements: usize,
    weight: usize,
}

impl Scanner {
    /// Copies and counts the markup at the start of `text`, and returns what follows.
    fn markup<'a>(&mut self, text: &'a str) -> Result<&'a str, Malformed> {
        for (open, close) in VERBATIM {
            if let Some(inside) = text.strip_prefix(open) {
                let (body, after) = inside.split_at(inside.find(close).unwrap_or(inside.len()));
                self.output.extend([open, body]);
                self.elements += 1;
                return Ok(after);
            }
        }
        let (declared, rest) = self.tag(text)?;
        if text.starts_with("</") {
            self.scopes.pop();
            return Ok(rest);
        }
        let in_scope = self.scopes.last().unwrap_or(&0) + declared;
        self.elements += 1;
        self.weight += 1 + in_scope;
        if !self.output.ends_with("/>") {
            self.scopes.push(in_scope);
        }
        Ok(rest)
    }

    /// Copies a tag with its values normalised. Returns how many namespaces it declares, and the rest.
    fn tag<'a>(&mut self, text: &'a str) -> Result<(usize, &'a str), Malformed> {
        let (mut quote, mut attributes, mut declared) = (None, 0, 0);
        let mut characters = text.chars();
        while let Some(character) = characters.next() {
            let blank = quote.is_some() && matches!(character, '\t' | '\n');
            self.output.push(if blank { ' ' } else { character });
            match (quote, character) {
                (None, '>') => break,
                (None, '"' | '\'') => (quote, attributes) = (Some(character), attributes + 1),
                (None, 'x') if characters.as_str().starts_with("mlns") => declared += 1,
                (Some(open), _) if open == character => quote = None,
                _ => {}
            }
        }
        if attributes > MAX_ATTRIBUTES {
            return Err(Malformed::TooMany("attributes on an element"));
        }
        Ok((declared, characters.as_str()))
    }
}
