//! Text with wildcards, and the settings' tables that map such patterns to names.

use std::collections::BTreeMap;

use serde::Deserialize;

/// The literal pieces between wildcards, each of which stands for any run of characters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(Vec<String>);

/// Maps other testbeds' names to this site's. Case does not matter, and `*` is a wildcard.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "BTreeMap<String, String>")]
pub struct NameTable(Vec<(Pattern, String)>);

impl Pattern {
    /// Every `*` in `text` is a wildcard.
    pub fn new(text: &str) -> Self {
        text.split('*').map(str::to_owned).collect()
    }

    /// The text, if it has no wildcard.
    pub fn literal(&self) -> Option<&str> {
        match self.0.as_slice() {
            [text] => Some(text),
            _ => None,
        }
    }

    pub fn wildcards(&self) -> usize {
        self.0.len().saturating_sub(1)
    }

    pub fn matches_anything(&self) -> bool {
        self.0.len() > 1 && self.0.iter().all(String::is_empty)
    }

    pub fn to_lowercase(&self) -> Self {
        self.0.iter().map(|piece| piece.to_lowercase()).collect()
    }

    /// Never backtracks: the leftmost place for each piece is always the best.
    pub fn matches(&self, text: &str) -> bool {
        let [first, middle @ .., last] = self.0.as_slice() else {
            return self.literal() == Some(text);
        };
        let inner = text
            .strip_prefix(first.as_str())
            .and_then(|rest| rest.strip_suffix(last.as_str()));
        inner.is_some_and(|inner| {
            let mut pieces = middle.iter();
            pieces
                .try_fold(inner, |rest, piece| {
                    Some(rest.split_once(piece.as_str())?.1)
                })
                .is_some()
        })
    }

    fn specificity(&self) -> (bool, usize) {
        (
            self.literal().is_some(),
            self.0.iter().map(String::len).sum(),
        )
    }
}

impl FromIterator<String> for Pattern {
    fn from_iter<I: IntoIterator<Item = String>>(pieces: I) -> Self {
        Self(pieces.into_iter().collect())
    }
}

impl NameTable {
    /// What `name` maps to, best match first: an exact entry, then the patterns with the most
    /// literal text. The table's own entries come before equally specific entries of `built_in`.
    pub fn lookup<'a>(&'a self, name: &str, built_in: &[(&str, &'a str)]) -> Vec<&'a str> {
        let name = name.to_lowercase();
        let own = self
            .0
            .iter()
            .map(|(pattern, to)| (pattern.clone(), to.as_str()));
        let built_in = built_in
            .iter()
            .map(|(pattern, to)| (Pattern::new(pattern), *to));
        let mut found: Vec<_> = own
            .chain(built_in)
            .filter(|(pattern, _)| pattern.matches(&name))
            .collect();
        found.sort_by_key(|(pattern, _)| std::cmp::Reverse(pattern.specificity()));
        found.into_iter().map(|(_, to)| to).collect()
    }

    pub fn maps_to(&self, name: &str) -> bool {
        self.0.iter().any(|(_, to)| to == name)
    }
}

impl From<BTreeMap<String, String>> for NameTable {
    fn from(entries: BTreeMap<String, String>) -> Self {
        let entry = |(from, to): (String, String)| (Pattern::new(&from.to_lowercase()), to);
        Self(entries.into_iter().map(entry).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A reference implementation, with backtracking.
    fn matches_by_backtracking(pattern: &[u8], text: &[u8]) -> bool {
        match pattern.split_first() {
            None => text.is_empty(),
            Some((b'*', rest)) => {
                (0..=text.len()).any(|skip| matches_by_backtracking(rest, &text[skip..]))
            }
            Some((first, rest)) => {
                text.first() == Some(first) && matches_by_backtracking(rest, &text[1..])
            }
        }
    }

    fn words(letters: &str, longest: usize) -> Vec<String> {
        let longer = |words: &Vec<String>| {
            let grown = words
                .iter()
                .flat_map(|word| letters.chars().map(move |c| format!("{word}{c}")));
            Some(grown.collect())
        };
        std::iter::successors(Some(vec![String::new()]), longer)
            .take(longest + 1)
            .flatten()
            .collect()
    }

    #[test]
    fn every_short_pattern_matches_as_defined() {
        let texts = words("ab", 5);
        for pattern in words("ab*", 5) {
            for text in &texts {
                let wanted = matches_by_backtracking(pattern.as_bytes(), text.as_bytes());
                assert_eq!(
                    Pattern::new(&pattern).matches(text),
                    wanted,
                    "{pattern} {text}"
                );
            }
        }
    }

    #[test]
    fn the_most_exact_entry_comes_first() {
        let table: NameTable =
            toml::from_str("'*' = 'd'\n'PC*' = 'b'\npc1 = 'a'\nx = 'no'").unwrap();
        assert_eq!(table.lookup("Pc1", &[("pc*", "c")]), ["a", "b", "c", "d"]);
    }
}
