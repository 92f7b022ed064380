//! How well one step fits many parts. A step is the way from one frame to the next, in sizes of a part.

use super::area::Area;
use crate::domain::Point;

pub const FEWEST_PARTS: usize = 3;
/// The steps of this many parts are tried, since some of their boxes may be missing.
const TRIED_PARTS: usize = 6;
/// Two steps that differ by less are the same, but for jitter and perspective.
pub const TOLERANCE: f64 = 0.19;
const LEAST_JITTER: f64 = 0.03;
/// A step is far better than one with so many times its scatter.
const TELLING_SCATTER: f64 = 5.0;
const LONGEST_STEP: f64 = 4.0;
/// Steps that differ by this much take a part to different boxes.
pub const RIVAL_DISTANCE: f64 = 0.5;
/// For a part with no box nearby. It is less than for one that is off, since boxes go missing.
const MISSING_MISFIT: f64 = 0.9;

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

    /// By more than chance would give among a few parts.
    pub fn is_far_better_than(&self, other: &Self) -> bool {
        self.hits > FEWEST_PARTS
            && (self.hits > 2 * other.hits || TELLING_SCATTER * self.scatter < other.scatter)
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

pub fn mean(steps: impl Iterator<Item = Point>) -> Point {
    let (x, y, count) =
        steps.fold((0.0, 0.0, 0.0), |(x, y, count), step| (x + step.0, y + step.1, count + 1.0));
    Point(x / f64::max(count, 1.0), y / f64::max(count, 1.0))
}

pub fn distance(from: Point, to: Point) -> f64 {
    let (x, y) = (to.0 - from.0, to.1 - from.1);
    (x * x + y * y).sqrt()
}
