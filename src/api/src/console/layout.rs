//! Where to draw the points of a graph, in units of one edge.
//!
//! A force simulation from a random start leaves grids and rings folded. So each connected part
//! starts from its points' distances to four far-apart ones, which unfolds it, and the springs only
//! have to even it out.

use std::cmp::Reverse;
use std::collections::{HashSet, VecDeque};
use std::f64::consts::FRAC_PI_2;

use axum::Json;
use fjadra::{Link, Node, SimulationBuilder};
use serde::Deserialize;
use tessera_aggregate::Error;
use tokio::sync::Semaphore;

use super::{Answer, Caller, Problem};
use crate::json;

const MAX_POINTS: usize = 4000;
const MAX_EDGES: usize = 20_000;
/// An edge's length in the simulation, whose constants suit this scale.
const EDGE: f64 = 30.0;
/// The ticks of a simulation, times its points, that one drawing may take.
const EFFORT: usize = 12_000;
/// The least distance between two points, across or down.
const ROOM: f64 = 0.85;
/// The most that a drawing is enlarged to give its points that room.
const MAX_ENLARGEMENT: f64 = 3.0;
const MAX_LANDMARKS: usize = 128;
const GOLDEN_ANGLE: f64 = 2.399_963;

static TURN: Semaphore = Semaphore::const_new(1);

type Point = [f64; 2];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Graph {
    points: usize,
    edges: Vec<(usize, usize)>,
}

pub(super) async fn arrange(_: Caller, body: json::Body) -> Answer<Json<Vec<Point>>> {
    let graph: Graph = body.json()?;
    let is_loose = |(a, b): &(usize, usize)| *a.max(b) >= graph.points;
    if graph.points > MAX_POINTS
        || graph.edges.len() > MAX_EDGES
        || graph.edges.iter().any(is_loose)
    {
        return Err(Problem::bad_request(format!(
            "a drawing takes {MAX_POINTS} nodes and LANs, and {MAX_EDGES} edges between them"
        )));
    }
    let turn = TURN.acquire().await.map_err(Error::internal)?;
    let places = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        graph.arrange()
    });
    Ok(Json(places.await.map_err(Error::internal)?))
}

impl Graph {
    /// Sets the connected parts side by side, in rows.
    fn arrange(&self) -> Vec<Point> {
        let neighbours = self.neighbours();
        let row_width = (self.points as f64).sqrt().max(2.0) * 1.2;
        let ticks = (EFFORT / self.points.max(1)).clamp(12, 400);
        let mut places: Vec<Option<Point>> = vec![None; self.points];
        let (mut left, mut top, mut row_height) = (0.0, 0.0, 0.0_f64);
        while let Some(first) = places.iter().position(Option::is_none) {
            let hops = hops_from(&neighbours, first);
            let members: Vec<usize> = (0..self.points).filter(|at| hops[*at].is_some()).collect();
            let part = self.part(&members).arrange_connected(ticks);
            let [width, height] = extent(&part);
            if left > 0.0 && left + width > row_width {
                (left, top, row_height) = (0.0, top + row_height + ROOM, 0.0);
            }
            for (member, [x, y]) in members.into_iter().zip(part) {
                places[member] = Some([left + x, top + y]);
            }
            (left, row_height) = (left + width + 1.0, row_height.max(height));
        }
        places.into_iter().flatten().collect()
    }

    fn part(&self, members: &[usize]) -> Self {
        let place = |point| members.binary_search(point).ok();
        let edges = self.edges.iter().filter(|(a, b)| a != b);
        Self {
            points: members.len(),
            edges: edges.filter_map(|(a, b)| place(a).zip(place(b))).collect(),
        }
    }

    fn arrange_connected(&self, ticks: usize) -> Vec<Point> {
        let start = self.unfolded().into_iter().enumerate().map(|(at, [x, y])| {
            let (sin, cos) = (at as f64 * GOLDEN_ANGLE).sin_cos();
            Node::default().position((x + cos / 8.0) * EDGE, (y + sin / 8.0) * EDGE)
        });
        let mut simulation = SimulationBuilder::new()
            .with_alpha_decay(1.0 - 0.02_f64.powf(1.0 / ticks as f64))
            .build(start)
            .add_force("springs", self.springs());
        simulation.tick(ticks);
        let points = simulation
            .positions()
            .map(|point| point.map(|it| it / EDGE));
        self.apart(self.upright(points.collect()))
    }

    /// One for each edge, and one from each landmark to every other point, as long as the way there.
    fn springs(&self) -> Link {
        let neighbours = self.neighbours();
        let mut springs = Vec::from_iter(self.edges.iter().map(|edge| (*edge, 1.0)));
        for landmark in (0..self.points).step_by(self.points.div_ceil(MAX_LANDMARKS)) {
            let ways = hops_from(&neighbours, landmark).into_iter().flatten();
            let far = ways.enumerate().filter(|(_, hops)| *hops > 1);
            springs.extend(far.map(|(point, hops)| ((landmark, point), f64::from(hops))));
        }
        let (ends, lengths): (Vec<_>, Vec<_>) = springs.into_iter().unzip();
        let strengths = Vec::from_iter(lengths.iter().map(|hops| 0.5 / (hops * hops)));
        Link::new(ends)
            .distance(move |_: &_, at: usize| lengths[at] * EDGE)
            .strength(move |_: &_, at: usize| strengths[at])
    }

    fn unfolded(&self) -> Vec<Point> {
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

    /// Turned so that its edges are as level or plumb as can be, and it is wider than it is tall.
    fn upright(&self, points: Vec<Point>) -> Vec<Point> {
        let angles = self.edges.iter().map(|(a, b)| {
            let ([ax, ay], [bx, by]) = (points[*a], points[*b]);
            (by - ay).atan2(bx - ax)
        });
        let angles: Vec<f64> = angles.collect();
        let crookedness = |tilt: &f64| -> f64 {
            let each = angles
                .iter()
                .map(|angle| (2.0 * (angle - tilt)).sin().abs());
            each.sum()
        };
        let tilts = angles.iter().copied().take(200);
        let tilt = tilts.min_by(|a, b| crookedness(a).total_cmp(&crookedness(b)));
        let level = turned(&points, -tilt.unwrap_or_default());
        let [width, height] = extent(&level);
        if height > width * 1.25 {
            turned(&level, -FRAC_PI_2)
        } else {
            level
        }
    }

    /// Enlarged until no two points touch or, for a crowd such as a large LAN's, put in rows.
    fn apart(&self, points: Vec<Point>) -> Vec<Point> {
        let gaps = points.iter().enumerate().flat_map(|(at, [ax, ay])| {
            let earlier = points.iter().take(at);
            earlier.map(move |[bx, by]| (ax - bx).abs().max((ay - by).abs()))
        });
        let enlargement = ROOM / gaps.fold(ROOM, f64::min);
        if enlargement > MAX_ENLARGEMENT {
            return turned(&self.seated(points), 0.0);
        }
        points
            .into_iter()
            .map(|point| point.map(|it| it * enlargement))
            .collect()
    }

    /// Each point takes the nearest free seat of a lattice, the best connected first.
    fn seated(&self, mut points: Vec<Point>) -> Vec<Point> {
        let reach = self.points.isqrt() as i32;
        let steps = (-reach..=reach).flat_map(|x| (-reach..=reach).map(move |y| [x, y]));
        let mut steps = Vec::from_iter(steps);
        steps.sort_by_key(|[x, y]| x * x + y * y);
        let neighbours = self.neighbours();
        let mut order = Vec::from_iter(0..self.points);
        order.sort_by_key(|at| Reverse(neighbours[*at].len()));
        let mut taken = HashSet::new();
        for at in order {
            let [x, y] = points[at].map(|it| (it / ROOM).round() as i32);
            let mut seats = steps.iter().map(|[across, down]| [x + across, y + down]);
            let seat = seats.find(|seat| taken.insert(*seat)).unwrap_or([x, y]);
            points[at] = seat.map(|it| f64::from(it) * ROOM);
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

/// `None` for a point that cannot be reached.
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

/// Also moved, so that the least of each coordinate is zero.
fn turned(points: &[Point], angle: f64) -> Vec<Point> {
    let (sin, cos) = angle.sin_cos();
    let turn = |[x, y]: &Point| [x * cos - y * sin, x * sin + y * cos];
    let least = |axis: usize| {
        points
            .iter()
            .map(|it| turn(it)[axis])
            .fold(f64::MAX, f64::min)
    };
    let (left, top) = (least(0), least(1));
    points
        .iter()
        .map(turn)
        .map(|[x, y]| [x - left, y - top])
        .collect()
}

fn extent(points: &[Point]) -> Point {
    [0, 1].map(|axis| points.iter().map(|point| point[axis]).fold(0.0, f64::max))
}
