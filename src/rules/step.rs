//! How well one step fits many parts. A step is the way from one frame to the next, in sizes of a part.

use super::area::Area;
use crate::domain::Point;

pub const FEWEST_PARTS: usize = 3;
/// The steps of this many parts are tried, since some of their boxes may be missing.
const TRIED_PARTS: usize = 6;
/// Two steps that differ by less are the same, but for jitter and perspective.
pub const TOLERANCE: f64 = 0.19;
const LEAST_JITTER: f64 = 0.03;
/// The logarithm of the ratio by which a wrong step usually scatters more than the true one.
const USUAL_LEAD: f64 = 0.9;
/// For each part that only one of two steps takes to a box, if the other fits few.
const HIT_EVIDENCE: f64 = 1.0;
const LONGEST_STEP: f64 = 4.0;
/// Steps that differ by this much take a part to different boxes.
pub const RIVAL_DISTANCE: f64 = 0.5;
/// For a part with no box nearby. It is less than for one that is off, since boxes go missing.
const MISSING_MISFIT: f64 = 0.7;

pub const NO_STEP: Point = Point(0.0, 0.0);

/// A thing that was whole in the last frame.
pub struct Part {
    last: Area,
    pub expected_step: Point,
    /// To each like box nearby in this frame.
    possible_steps: Vec<Point>,
}

impl Part {
    pub fn new(last: Area, expected_centre: Point, boxes: &[Area]) -> Self {
        let possible_steps = boxes.iter().filter_map(|area| step_between(last, *area)).collect();
        Self { last, expected_step: last.step_to(expected_centre), possible_steps }
    }

    pub fn shortest_step(&self) -> Option<Point> {
        let length = |step: &Point| distance(NO_STEP, *step);
        self.possible_steps.iter().copied().min_by(|a, b| length(a).total_cmp(&length(b)))
    }

    pub fn is_taken_to(&self, area: Area, step: Point) -> bool {
        step_between(self.last, area).is_some_and(|other| distance(step, other) < TOLERANCE)
    }

    pub fn is_behind(&self, area: Area, direction: Point) -> bool {
        let Point(x, y) = self.last.step_to(area.centre);
        x * direction.0 + y * direction.1 > 0.0
    }

    fn step_near(&self, step: Point) -> Option<Point> {
        self.possible_steps.iter().copied().find(|other| distance(step, *other) < TOLERANCE)
    }

    /// From 0 to 1.
    fn misfit(&self, step: Point) -> f64 {
        let misses = self.possible_steps.iter().map(|other| distance(step, *other));
        let miss = misses.fold(f64::MAX, f64::min);
        if miss < RIVAL_DISTANCE {
            f64::min((miss / TOLERANCE).powi(2), 1.0)
        } else {
            MISSING_MISFIT
        }
    }
}

pub struct Fit {
    pub step: Point,
    /// About how many parts it does not fit.
    pub misfit: f64,
    /// How many parts it takes to a box.
    pub hits: usize,
    /// The variance of those parts' own steps.
    scatter: f64,
}

impl Fit {
    /// For the mean of the parts' steps near `step`, which has less jitter.
    pub fn near(step: Point, parts: &[Part]) -> Self {
        let steps = Vec::from_iter(parts.iter().filter_map(|part| part.step_near(step)));
        let step = if steps.is_empty() { step } else { mean(steps.iter().copied()) };
        let squares: f64 = steps.iter().map(|other| distance(step, *other).powi(2)).sum();
        Self {
            step,
            misfit: parts.iter().map(|part| part.misfit(step)).sum(),
            hits: steps.len(),
            scatter: squares / f64::max(steps.len() as f64 - 1.0, 1.0) + LEAST_JITTER.powi(2),
        }
    }

    /// The logarithm of the odds that this is the true step, and not merely as good as `other`.
    /// No two parts lie quite alike, so the steps from each to its neighbour scatter more.
    pub fn evidence_against(&self, other: &Self) -> f64 {
        if self.hits > 2 * other.hits {
            return HIT_EVIDENCE * (self.hits - other.hits) as f64;
        }
        let lead = (other.scatter / self.scatter).ln();
        (self.hits.min(other.hits) - 1) as f64 * USUAL_LEAD / 2.0 * (lead - USUAL_LEAD / 2.0)
    }

    /// One for each step that some part may have made.
    pub fn all(parts: &[Part]) -> Vec<Self> {
        let mut fits: Vec<Self> = Vec::new();
        if parts.len() < FEWEST_PARTS {
            return fits;
        }
        let tried = parts.iter().step_by(parts.len().div_ceil(TRIED_PARTS));
        for &step in tried.flat_map(|part| &part.possible_steps) {
            if fits.iter().all(|fit| distance(fit.step, step) > TOLERANCE / 2.0) {
                fits.push(Self::near(step, parts));
            }
        }
        fits
    }
}

/// `None` if the boxes are too unlike or too far apart.
fn step_between(from: Area, to: Area) -> Option<Point> {
    let is_alike = |size: f64, other: f64| (0.7 * size..1.4 * size).contains(&other);
    (is_alike(from.width, to.width) && is_alike(from.height, to.height))
        .then(|| from.step_to(to.centre))
        .filter(|step| distance(NO_STEP, *step) < LONGEST_STEP)
}

/// Along each axis. One track that has gone astray does not move it.
pub fn median(steps: impl Iterator<Item = Point>) -> Point {
    let (xs, ys): (Vec<f64>, Vec<f64>) = steps.map(|Point(x, y)| (x, y)).unzip();
    let middle = |mut values: Vec<f64>| {
        values.sort_by(f64::total_cmp);
        let Some(last) = values.len().checked_sub(1) else { return 0.0 };
        values[last / 2].midpoint(values[last.div_ceil(2)])
    };
    Point(middle(xs), middle(ys))
}

fn mean(steps: impl Iterator<Item = Point>) -> Point {
    let (x, y, count) =
        steps.fold((0.0, 0.0, 0.0), |(x, y, count), step| (x + step.0, y + step.1, count + 1.0));
    Point(x / f64::max(count, 1.0), y / f64::max(count, 1.0))
}

pub fn distance(from: Point, to: Point) -> f64 {
    let (x, y) = (to.0 - from.0, to.1 - from.1);
    (x * x + y * y).sqrt()
}
