//! Telling when a track has crossed a line.

use serde::{Deserialize, Serialize};

use super::area::Area;
use crate::domain::{Anchor, Direction, Line, Point};

/// A box is on one side only once its anchor is clear of the line by this much of its size.
pub const DEAD_BAND: f64 = 0.2;

/// One track's way past a line. It holds points and not sides, so the line may be moved meanwhile.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Passage {
    last: Point,
    /// Where it last was clearly on one side.
    last_clear: Option<Point>,
    /// Whether it last changed sides between the line's ends, and not around them.
    went_through: bool,
}

impl Passage {
    pub fn new(first: Point) -> Self {
        Self { last: first, last_clear: None, went_through: false }
    }

    /// Returns the direction of the crossing that this step completes, if it completes one.
    pub fn step(&mut self, line: Line, area: Area, anchor: Anchor) -> Option<Direction> {
        let side_of = |point: Point| {
            if line.offset_of(point) > 0.0 { Direction::Forward } else { Direction::Backward }
        };
        let point = area.anchor(anchor);
        let side = side_of(point);
        if side != side_of(self.last) {
            self.went_through = line.is_passed_through(self.last, point);
        }
        self.last = point;
        if !is_clear(line, area, point) {
            return None;
        }
        let went_through = std::mem::take(&mut self.went_through);
        let came_from = side_of(self.last_clear.replace(point)?);
        (went_through && came_from != side).then_some(side)
    }
}

fn is_clear(line: Line, area: Area, anchor: Point) -> bool {
    let Point(x, y) = line.forward();
    let size_across = x.abs() * area.width + y.abs() * area.height;
    let offset = line.offset_of(anchor);
    // Between a line and the picture's edge there may be no room for the band.
    offset.abs() > DEAD_BAND * size_across || area.is_cut_off_towards(x * offset, y * offset)
}
