//! Terminal emulation on the server. A page receives rows of styled text and never an escape
//! sequence, so nothing that a node prints is interpreted in a browser.

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};
use tessera_node::client::WindowSize;
use vt100::{Cell, Color, Parser};

const SCROLLBACK_LINES: usize = 1000;

#[derive(Clone, Copy, Deserialize)]
pub(super) struct Size {
    rows: u16,
    columns: u16,
}

pub(super) struct Screen {
    parser: Parser,
    /// The rows as they were last sent to the page.
    sent: Vec<Vec<Run>>,
}

#[derive(Serialize)]
pub(super) struct Frame {
    height: u16,
    /// The rows that changed, each with its index.
    rows: Vec<(usize, Vec<Run>)>,
    application_cursor: bool,
    bracketed_paste: bool,
}

#[derive(Clone, PartialEq, Serialize)]
struct Run {
    text: String,
    #[serde(flatten)]
    style: Style,
}

#[derive(Clone, PartialEq, Serialize)]
struct Style {
    #[serde(rename = "ink")]
    foreground: Option<Colour>,
    #[serde(rename = "paper")]
    background: Option<Colour>,
    /// The text attributes. The page's style sheet has a class for each.
    #[serde(rename = "marks")]
    attributes: Vec<&'static str>,
}

#[derive(Clone, PartialEq, Serialize)]
#[serde(untagged)]
enum Colour {
    Indexed(u8),
    Rgb([u8; 3]),
}

impl Screen {
    pub fn new(size: Size) -> Self {
        let (rows, columns) = size.bounded();
        Self {
            parser: Parser::new(rows, columns, SCROLLBACK_LINES),
            sent: Vec::new(),
        }
    }

    pub fn size(&self) -> WindowSize {
        let (rows, columns) = self.parser.screen().size();
        WindowSize {
            rows: rows.get(),
            columns: columns.get(),
        }
    }

    pub fn feed(&mut self, output: &[u8]) {
        self.parser.process(output);
    }

    pub fn resize(&mut self, size: Size) {
        let (rows, columns) = size.bounded();
        self.parser.set_size(rows, columns);
    }

    pub fn scroll(&mut self, lines: isize) {
        let screen = self.parser.screen_mut();
        screen.set_scrollback(screen.scrollback().saturating_add_signed(lines));
    }

    /// Returns what has changed since the last frame.
    pub fn frame(&mut self) -> Frame {
        let height = self.size().rows;
        let rows: Vec<Vec<Run>> = (0..height).map(|row| self.row(row)).collect();
        let numbered = rows.iter().enumerate();
        let changed = numbered.filter(|(number, row)| self.sent.get(*number) != Some(row));
        let changed = changed.map(|(number, row)| (number, row.clone())).collect();
        self.sent = rows;
        Frame {
            height,
            rows: changed,
            application_cursor: self.parser.screen().application_cursor(),
            bracketed_paste: self.parser.screen().bracketed_paste(),
        }
    }

    fn row(&self, row: u16) -> Vec<Run> {
        let screen = self.parser.screen();
        let shows_cursor = !screen.hide_cursor() && screen.scrollback() == 0;
        let mut runs: Vec<Run> = Vec::new();
        for column in 0..self.size().columns {
            let cell = screen.cell(row, column);
            let Some(cell) = cell.filter(|cell| !cell.is_wide_continuation()) else {
                continue;
            };
            let style = Style::of(
                cell,
                shows_cursor && screen.cursor_position() == (row, column),
            );
            let text = if cell.has_contents() {
                cell.contents()
            } else {
                " "
            };
            match runs.last_mut() {
                Some(run) if run.style == style && !cell.is_wide() => run.text.push_str(text),
                _ => runs.push(Run {
                    text: text.to_owned(),
                    style,
                }),
            }
        }
        runs
    }
}

impl Size {
    fn bounded(self) -> (NonZeroU16, NonZeroU16) {
        let bound = |count: u16, most| NonZeroU16::MIN.saturating_add(count.clamp(4, most) - 1);
        (bound(self.rows, 120), bound(self.columns, 320))
    }
}

impl Style {
    fn of(cell: &Cell, is_cursor: bool) -> Self {
        let attributes = [
            (cell.bold(), "bold"),
            (cell.dim(), "dim"),
            (cell.italic(), "italic"),
            (cell.underline(), "underline"),
            (cell.inverse(), "inverse"),
            (cell.is_wide(), "wide"),
            (is_cursor, "cursor"),
        ];
        let attributes = attributes.into_iter().filter(|(is_set, _)| *is_set);
        Self {
            foreground: Colour::of(cell.fgcolor()),
            background: Colour::of(cell.bgcolor()),
            attributes: attributes.map(|(_, name)| name).collect(),
        }
    }
}

impl Colour {
    fn of(color: Color) -> Option<Self> {
        match color {
            Color::Default => None,
            Color::Idx(number) => Some(Self::Indexed(number)),
            Color::Rgb(red, green, blue) => Some(Self::Rgb([red, green, blue])),
        }
    }
}
