//! Plots of figures over time, as SVG with no style of its own and none of the caller's text.

use axum::Json;
use poloto::build::{self, plot};
use poloto::ticks::{self, TickDist, TickDistGen};
use serde::Deserialize;
use tessera_aggregate::Error;

use super::{Answer, Caller, Problem};
use crate::json;

const MAX_POINTS: usize = 20_000;
const MAX_LINES: usize = 8;
const MAX_VALUE: f64 = 1e12;
/// What the plotter leaves on each side of the axes.
const MARGINS: [f64; 2] = [150.0, 100.0];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Figures {
    /// Of the area between the axes, in pixels.
    size: [u16; 2],
    /// How far back the plot goes.
    span: f64,
    /// The least that the vertical axis reaches.
    top: f64,
    /// Each point is how long ago, and how much.
    lines: Vec<Vec<[f64; 2]>>,
}

pub(super) async fn draw(_: Caller, body: json::Body) -> Answer<Json<String>> {
    let figures: Figures = body.json()?;
    if !figures.is_sound() {
        return Err(Problem::bad_request(format!(
            "a plot takes {MAX_LINES} lines, {MAX_POINTS} points and values from 0 to \
             {MAX_VALUE}, with a span and a top of 1 or more"
        )));
    }
    Ok(Json(figures.render().map_err(Error::internal)?))
}

impl Figures {
    fn is_sound(&self) -> bool {
        let points = || self.lines.iter().flatten();
        let is_from = |least: f64, value: &f64| (least..=MAX_VALUE).contains(value);
        self.lines.len() <= MAX_LINES
            && points().count() <= MAX_POINTS
            && points().flatten().all(|value| is_from(0.0, value))
            && is_from(1.0, &self.span)
            && is_from(1.0, &self.top)
    }

    fn render(&self) -> Result<String, std::fmt::Error> {
        let [width, height] = self.size.map(|side| f64::from(side.clamp(60, 4000)));
        let area = [width + 2.0 * MARGINS[0], height + 2.0 * MARGINS[1]];
        let lines = self.lines.iter().map(|points| {
            let points = points.iter().map(|[ago, value]| [-ago, *value]);
            plot("").line(points.collect::<Vec<_>>())
        });
        let bounds = build::markers([-self.span, 0.0], [0.0, self.top]);
        poloto::frame()
            .with_viewbox(area)
            .with_tick_lines([false, true])
            .build()
            .data(poloto::plots!(lines.collect::<Vec<_>>(), bounds))
            .map_xticks(plain)
            .map_yticks(plain)
            .build_and_label(("", "", ""))
            .append_to(poloto::header().with_viewbox(area))
            .render_string()
    }
}

/// Unsigned labels on a solid axis. A dashed one has an inline style, which the page forbids.
fn plain(usual: impl TickDistGen<f64>) -> impl TickDistGen<f64> {
    ticks::from_closure(|data, frame, index| {
        let places = TickDist::unwrap(usual.generate(data, frame, index)).iter;
        let ticks = ticks::TickDistribution::new(places);
        ticks.with_tick_fmt(|value: &f64| (value.abs() * 100.0).round() / 100.0)
    })
}
