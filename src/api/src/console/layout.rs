//! Graph layout: computes the position of each point, in units of one edge length.
//!
//! A force simulation from a random start leaves grids and rings folded. Each connected component
//! therefore starts from its points' distances to four far-apart points, which unfolds it, and the
//! springs only have to even it out.

use std::cmp::Reverse;
use std::collections::{HashSet, VecDeque};
use std::f64::consts::FRAC_PI_2;

use axum::Json;
use fjadra::{Link, Node, SimulationBuilder};
use serde::Deserialize;
use tessera_aggregate::Error;
use tokio::sync::Semaphore;

use super::{ApiResult, Caller, Problem};
use crate::json;

const MAX_POINTS: usize = 4000;
const MAX_EDGES: usize = 20_000;
/// An edge's length in the simulation, whose constants suit this scale.
const EDGE_LENGTH: f64 = 30.0;
/// The work allowed for one layout, as simulation ticks times points.
const TICK_BUDGET: usize = 12_000;
/// The minimum horizontal or vertical distance between two points.
const MIN_SPACING: f64 = 0.85;
/// The largest factor by which a layout is scaled to reach that distance.
const MAX_SCALE: f64 = 3.0;
const MAX_LANDMARKS: usize = 128;
const GOLDEN_ANGLE: f64 = 2.399_963;

static ONE_AT_A_TIME: Semaphore = Semaphore::const_new(1);

type Point = [f64; 2];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Graph {
    points: usize,
    edges: Vec<(usize, usize)>,
}

pub(super) async fn arrange(_: Caller, body: json::Body) -> ApiResult<Json<Vec<Point>>> {
    let graph: Graph = body.json()?;
    let is_dangling = |(a, b): &(usize, usize)| *a.max(b) >= graph.points;
    if graph.points > MAX_POINTS
        || graph.edges.len() > MAX_EDGES
        || graph.edges.iter().any(is_dangling)
    {
        return Err(Problem::bad_request(format!(
            "a drawing takes {MAX_POINTS} nodes and LANs, and {MAX_EDGES} edges between them"
        )));
    }
    let permit = ONE_AT_A_TIME.acquire().await.map_err(Error::internal)?;
    let positions = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        graph.arrange()
    });
    Ok(Json(positions.await.map_err(Error::internal)?))
}

impl Graph {
    /// Places the connected components side by side, in rows.
    fn arrange(&self) -> Vec<Point> {
        let neighbours = self.neighbours();
        let row_width = (self.points as f64).sqrt().max(2.0) * 1.2;
        let ticks = (TICK_BUDGET / self.points.max(1)).clamp(12, 400);
        let mut positions: Vec<Option<Point>> = vec![None; self.points];
        let (mut left, mut top, mut row_height) = (0.0, 0.0, 0.0_f64);
        while let Some(first) = positions.iter().position(Option::is_none) {
            let hops = hops_from(&neighbours, first);
            let members: Vec<usize> = (0..self.points).filter(|at| hops[*at].is_some()).collect();
            let component = self.component(&members).arrange_connected(ticks);
            let [width, height] = extent(&component);
            if left > 0.0 && left + width > row_width {
                (left, top, row_height) = (0.0, top + row_height + MIN_SPACING, 0.0);
            }
            for (member, [x, y]) in members.into_iter().zip(component) {
                positions[member] = Some([left + x, top + y]);
            }
            (left, row_height) = (left + width + 1.0, row_height.max(height));
        }
        positions.into_iter().flatten().collect()
    }

    fn component(&self, members: &[usize]) -> Self {
        let index = |point| members.binary_search(point).ok();
        let edges = self.edges.iter().filter(|(a, b)| a != b);
        Self {
            points: members.len(),
            edges: edges.filter_map(|(a, b)| index(a).zip(index(b))).collect(),
        }
    }

    fn arrange_connected(&self, ticks: usize) -> Vec<Point> {
        let start = self
            .initial_positions()
            .into_iter()
            .enumerate()
            .map(|(at, [x, y])| {
                let (sin, cos) = (at as f64 * GOLDEN_ANGLE).sin_cos();
                Node::default()
                    .position((x + cos / 8.0) * EDGE_LENGTH, (y + sin / 8.0) * EDGE_LENGTH)
            });
        let mut simulation = SimulationBuilder::new()
            .with_alpha_decay(1.0 - 0.02_f64.powf(1.0 / ticks as f64))
            .build(start)
            .add_force("springs", self.springs());
        simulation.tick(ticks);
        let points = simulation
            .positions()
            .map(|point| point.map(|it| it / EDGE_LENGTH));
        self.spread(self.align(points.collect()))
    }

    /// Makes a spring for each edge, and one from each landmark to every other point. A spring is
    /// as long as the shortest path between its ends.
    fn springs(&self) -> Link {
        let neighbours = self.neighbours();
        let mut springs = Vec::from_iter(self.edges.iter().map(|edge| (*edge, 1.0)));
        for landmark in (0..self.points).step_by(self.points.div_ceil(MAX_LANDMARKS)) {
            let distances = hops_from(&neighbours, landmark).into_iter().flatten();
            let far = distances.enumerate().filter(|(_, hops)| *hops > 1);
            springs.extend(far.map(|(point, hops)| ((landmark, point), f64::from(hops))));
        }
        let (ends, lengths): (Vec<_>, Vec<_>) = springs.into_iter().unzip();
        let strengths = Vec::from_iter(lengths.iter().map(|hops| 0.5 / (hops * hops)));
        Link::new(ends)
            .distance(move |_: &_, at: usize| lengths[at] * EDGE_LENGTH)
            .strength(move |_: &_, at: usize| strengths[at])
    }

    fn initial_positions(&self) -> Vec<Point> {
        let neighbours = self.neighbours();
        let hops = |from| Vec::from_iter(hops_from(&neighbours, from).into_iter().flatten());
        let axis = |among: &[usize]| {
            let farthest = |hops: &[i32]| among.iter().copied().max_by_key(|at| hops[*at]);
            let from_any = hops(among.first().copied().unwrap_or_default());
            let from_one = hops(farthest(&from_any).unwrap_or_default());
            let from_other = hops(farthest(&from_one).unwrap_or_default());
            Vec::from_iter(from_other.iter().zip(from_one).map(|(a, b)| a - b))
        };
        let all = Vec::from_iter(0..self.points);
        let along = axis(&all);
        let across = axis(&Vec::from_iter(
            all.into_iter().filter(|at| along[*at].abs() <= 1),
        ));
        let pairs = along.into_iter().zip(across);
        pairs
            .map(|(x, y)| [x, y].map(|hops| f64::from(hops) * 0.4))
            .collect()
    }

    /// Rotates a layout so that its edges are as near horizontal or vertical as possible, and it is
    /// wider than it is tall.
    fn align(&self, points: Vec<Point>) -> Vec<Point> {
        let angles = self.edges.iter().map(|(a, b)| {
            let ([ax, ay], [bx, by]) = (points[*a], points[*b]);
            (by - ay).atan2(bx - ax)
        });
        let angles: Vec<f64> = angles.collect();
        let misalignment = |tilt: &f64| -> f64 {
            let each = angles
                .iter()
                .map(|angle| (2.0 * (angle - tilt)).sin().abs());
            each.sum()
        };
        let tilts = angles.iter().copied().take(200);
        let tilt = tilts.min_by(|a, b| misalignment(a).total_cmp(&misalignment(b)));
        let level = rotated(&points, -tilt.unwrap_or_default());
        let [width, height] = extent(&level);
        if height > width * 1.25 {
            rotated(&level, -FRAC_PI_2)
        } else {
            level
        }
    }

    /// Scales a layout until no two points overlap. A dense one, such as that of a large LAN, is
    /// snapped to a grid instead.
    fn spread(&self, points: Vec<Point>) -> Vec<Point> {
        let gaps = points.iter().enumerate().flat_map(|(at, [ax, ay])| {
            let earlier = points.iter().take(at);
            earlier.map(move |[bx, by]| (ax - bx).abs().max((ay - by).abs()))
        });
        let scale = MIN_SPACING / gaps.fold(MIN_SPACING, f64::min);
        if scale > MAX_SCALE {
            return rotated(&self.snap_to_grid(points), 0.0);
        }
        points
            .into_iter()
            .map(|point| point.map(|it| it * scale))
            .collect()
    }

    /// Moves each point to the nearest free grid cell, in order of decreasing degree.
    fn snap_to_grid(&self, mut points: Vec<Point>) -> Vec<Point> {
        let radius = self.points.isqrt() as i32;
        let offsets = (-radius..=radius).flat_map(|x| (-radius..=radius).map(move |y| [x, y]));
        let mut offsets = Vec::from_iter(offsets);
        offsets.sort_by_key(|[x, y]| x * x + y * y);
        let neighbours = self.neighbours();
        let mut order = Vec::from_iter(0..self.points);
        order.sort_by_key(|at| Reverse(neighbours[*at].len()));
        let mut taken = HashSet::new();
        for at in order {
            let [x, y] = points[at].map(|it| (it / MIN_SPACING).round() as i32);
            let mut cells = offsets.iter().map(|[across, down]| [x + across, y + down]);
            let cell = cells.find(|cell| taken.insert(*cell)).unwrap_or([x, y]);
            points[at] = cell.map(|it| f64::from(it) * MIN_SPACING);
        }
        points
    }

    fn neighbours(&self) -> Vec<Vec<usize>> {
        let mut neighbours = vec![Vec::new(); self.points];
        for &(a, b) in &self.edges {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        neighbours
    }
}

/// Returns each point's distance from `start`, or `None` for a point that cannot be reached.
fn hops_from(neighbours: &[Vec<usize>], start: usize) -> Vec<Option<i32>> {
    let mut hops = vec![None; neighbours.len()];
    let mut queue = VecDeque::from([(start, 0)]);
    while let Some((point, count)) = queue.pop_front() {
        if hops[point].is_none() {
            hops[point] = Some(count);
            queue.extend(neighbours[point].iter().map(|next| (*next, count + 1)));
        }
    }
    hops
}

/// Rotates the points, then translates them so that the minimum of each coordinate is zero.
fn rotated(points: &[Point], angle: f64) -> Vec<Point> {
    let (sin, cos) = angle.sin_cos();
    let rotate = |[x, y]: &Point| [x * cos - y * sin, x * sin + y * cos];
    let least = |axis: usize| {
        points
            .iter()
            .map(|it| rotate(it)[axis])
            .fold(f64::MAX, f64::min)
    };
    let (left, top) = (least(0), least(1));
    points
        .iter()
        .map(rotate)
        .map(|[x, y]| [x - left, y - top])
        .collect()
}

fn extent(points: &[Point]) -> Point {
    [0, 1].map(|axis| points.iter().map(|point| point[axis]).fold(0.0, f64::max))
}
