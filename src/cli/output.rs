//! Writing for a terminal. Results go to standard output, and all else to standard error.
//!
//! Names come from files and from other people, so control characters are never passed on. A
//! closed pipe is not an error: the reader has seen enough.

use std::fmt::Display;
use std::io::{Write, stderr, stdout};

use anyhow::Result;
use serde::Serialize;

/// The flag of commands that print a listing.
#[derive(Clone, Copy, clap::Args)]
pub(super) struct Format {
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
}

impl Format {
    /// Prints `value` as JSON if `--json` was given, and otherwise as `text` formats it.
    pub(super) fn print<T: Serialize + ?Sized>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        say(if self.json {
            serde_json::to_string_pretty(value)?
        } else {
            text(value)
        });
        Ok(())
    }
}

pub(super) fn say(text: impl Display) {
    drop(writeln!(stdout(), "{}", sanitize(&text.to_string())));
}

pub(super) fn note(text: impl Display) {
    drop(writeln!(stderr(), "{}", sanitize(&text.to_string())));
}

/// Formats an error with its causes, leaving out those that its message already quotes.
pub(super) fn explain(error: &anyhow::Error) -> String {
    error
        .chain()
        .map(ToString::to_string)
        .fold(String::new(), |message, cause| match message {
            _ if message.is_empty() => cause,
            _ if message.contains(&cause) => message,
            _ => format!("{message}: {cause}"),
        })
}

/// Formats rows in aligned columns under their headings. Newlines in a cell are escaped, so that a
/// cell cannot forge a row.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<[String; N]> = std::iter::once(headings.map(String::from))
        .chain(
            rows.into_iter()
                .map(|row| row.map(|cell| cell.replace('\n', "\\n"))),
        )
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}", width = width.min(200)));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Formats a count with its noun, as in `1 node` and `2 nodes`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn sanitize(text: &str) -> String {
    text.trim_end().replace(
        |c: char| c.is_control() && c != '\n' && c != '\t',
        "\u{fffd}",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_replaced() {
        assert_eq!(sanitize("a\u{1b}[2Jb\n"), "a\u{fffd}[2Jb");
    }
}
