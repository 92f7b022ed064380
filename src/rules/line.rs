//! Telling when a track has crossed a line.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::area::Area;
use crate::domain::{Crossing, Direction, Line, Point};

/// A box is on one side only once its anchor is clear of the line by this much of its size.
pub const DEAD_BAND: f64 = 0.2;
/// A thing that is too fast is seen only a few times, and turns up so many of its sizes further on.
const FEW_SIGHTINGS: u32 = 2;
const LEAP: Range<f64> = 1.0..6.0;
const LIKE_HEIGHT: Range<f64> = 0.4..2.5;

/// One track's way past a line. It holds points and not sides, so the line may be moved meanwhile.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Passage {
    first: Area,
    last: Area,
    sightings: u32,
    was_counted: bool,
    /// Where it last was clearly on one side.
    last_clear: Option<Point>,
    /// Whether it last changed sides between the line's ends, and not around them.
    went_through: bool,
}

impl Passage {
    pub fn new(first: Area) -> Self {
        Self {
            first,
            last: first,
            sightings: 0,
            was_counted: false,
            last_clear: None,
            went_through: false,
        }
    }

    /// Returns the direction of the crossing that this step completes, if it completes one.
    pub fn step(&mut self, crossing: &Crossing, area: Area) -> Option<Direction> {
        let line = crossing.line;
        let [last, point] = [self.last, area].map(|area| area.anchor(crossing.anchor));
        let side = side_of(line, point);
        if side != side_of(line, last) {
            self.went_through = line.is_passed_through(last, point);
        }
        (self.last, self.sightings) = (area, self.sightings.saturating_add(1));
        if !is_clear(line, area, point) {
            return None;
        }
        let went_through = std::mem::take(&mut self.went_through);
        let came_from = side_of(line, self.last_clear.replace(point)?);
        let has_crossed = went_through && came_from != side;
        self.was_counted |= has_crossed;
        has_crossed.then_some(side)
    }

    /// In sizes of its box.
    pub fn distance_to(&self, area: Area) -> f64 {
        let Point(x, y) = self.last.step_to(area.centre);
        x.hypot(y)
    }

    /// For a track that has ended uncounted: whether it began or ended at the line, on its way across.
    pub fn was_cut_short(&self, crossing: &Crossing) -> bool {
        let (line, forward) = (crossing.line, crossing.line.forward());
        let ends = [self.first, self.last];
        let [first, last] = ends.map(|area| line.offset_of(area.anchor(crossing.anchor)));
        let step = (last - first).abs() / f64::from(self.sightings);
        let is_at_line = |area: Area| {
            let point = area.anchor(crossing.anchor);
            line.offset_of(point).abs() < area.size_along(forward) / 2.0 + step
                && line.is_passed_through(point, Point(point.0 + forward.0, point.1 + forward.1))
        };
        let has_travelled = ends.iter().all(|area| (last - first).abs() > area.size_along(forward));
        !self.was_counted && has_travelled && ends.into_iter().any(is_at_line)
    }

    /// Whether it was hardly followed at all, and `area` is a like box across the line.
    pub fn may_have_leapt_to(&self, crossing: &Crossing, area: Area) -> bool {
        let [from, to] = [self.last, area].map(|area| area.anchor(crossing.anchor));
        self.sightings <= FEW_SIGHTINGS
            && LIKE_HEIGHT.contains(&(area.height / self.last.height))
            && LEAP.contains(&self.distance_to(area))
            && side_of(crossing.line, from) != side_of(crossing.line, to)
            && crossing.line.is_passed_through(from, to)
    }
}

fn side_of(line: Line, point: Point) -> Direction {
    if line.offset_of(point) > 0.0 { Direction::Forward } else { Direction::Backward }
}

fn is_clear(line: Line, area: Area, anchor: Point) -> bool {
    let Point(x, y) = line.forward();
    let size_across = area.size_along(line.forward());
    let offset = line.offset_of(anchor);
    // Between a line and the picture's edge there may be no room for the band.
    offset.abs() > DEAD_BAND * size_across || area.is_cut_off_towards(x * offset, y * offset)
}
