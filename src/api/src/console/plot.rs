//! Time series plots, as SVG that contains no styles and no text from the caller.

use axum::Json;
use poloto::build::{self, plot};
use poloto::ticks::{self, TickDist, TickDistGen};
use serde::Deserialize;
use tessera_aggregate::Error;

use super::{ApiResult, Caller, Problem};
use crate::json;

const MAX_POINTS: usize = 20_000;
const MAX_LINES: usize = 8;
const MAX_VALUE: f64 = 1e12;
/// The margins that poloto leaves on each side of the axes.
const MARGINS: [f64; 2] = [150.0, 100.0];

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "struct Figures")]
struct Chart {
    /// The width and height of the area between the axes, in pixels.
    size: [u16; 2],
    /// How far back the plot goes.
    span: f64,
    /// The vertical axis reaches at least this value.
    top: f64,
    /// Each point is an age and a value.
    lines: Vec<Vec<[f64; 2]>>,
}

pub(super) async fn draw(_: Caller, body: json::Body) -> ApiResult<Json<String>> {
    let chart: Chart = body.json()?;
    if !chart.is_valid() {
        return Err(Problem::bad_request(format!(
            "a plot takes {MAX_LINES} lines, {MAX_POINTS} points and values from 0 to \
             {MAX_VALUE}, with a span and a top of 1 or more"
        )));
    }
    Ok(Json(chart.render().map_err(Error::internal)?))
}

impl Chart {
    fn is_valid(&self) -> bool {
        let points = || self.lines.iter().flatten();
        let is_in_range = |least: f64, value: &f64| (least..=MAX_VALUE).contains(value);
        self.lines.len() <= MAX_LINES
            && points().count() <= MAX_POINTS
            && points().flatten().all(|value| is_in_range(0.0, value))
            && is_in_range(1.0, &self.span)
            && is_in_range(1.0, &self.top)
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
            .map_xticks(solid_axis)
            .map_yticks(solid_axis)
            .build_and_label(("", "", ""))
            .append_to(poloto::header().with_viewbox(area))
            .render_string()
    }
}

/// Makes a solid axis with unsigned labels. A dashed axis has an inline style, which the content
/// security policy forbids.
fn solid_axis(default: impl TickDistGen<f64>) -> impl TickDistGen<f64> {
    ticks::from_closure(|data, frame, index| {
        let positions = TickDist::unwrap(default.generate(data, frame, index)).iter;
        let ticks = ticks::TickDistribution::new(positions);
        ticks.with_tick_fmt(|value: &f64| (value.abs() * 100.0).round() / 100.0)
    })
}
