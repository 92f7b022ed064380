//! Which things lie in one row. Two belts side by side move each in its own way.

use serde::{Deserialize, Serialize};

use super::{
    area::Area,
    step::{NO_STEP, distance},
};
use crate::domain::Point;

/// Two things are neighbours in a row if they are no further apart than this, in their sizes.
const ALONG: f64 = 4.0;
const ACROSS: f64 = 0.28;
/// The share of what is known that outlasts a frame with movement.
const MEMORY: f64 = 0.9;
/// A shorter step is a box's jitter.
const SHORTEST_STEP: f64 = 0.1;

/// The line along which things move, whichever way they go. So it is right even if each part is
/// taken for its neighbour.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Axis {
    /// The sum of steps at twice their angles, at which opposite ones agree.
    doubled: [f64; 2],
}

impl Axis {
    pub fn learn(&mut self, steps: impl Iterator<Item = Point>) {
        let steps = Vec::from_iter(steps.filter(|it| distance(NO_STEP, *it) > SHORTEST_STEP));
        if !steps.is_empty() {
            self.doubled = self.doubled.map(|sum| sum * MEMORY);
        }
        for Point(x, y) in steps {
            self.doubled[0] += (x * x - y * y) / (x * x + y * y);
            self.doubled[1] += 2.0 * x * y / (x * x + y * y);
        }
    }

    /// Tells whether two things are neighbours in a row.
    pub fn neighbourhood(self) -> impl Fn(Area, Area) -> bool {
        let (sine, cosine) = (self.doubled[1].atan2(self.doubled[0]) / 2.0).sin_cos();
        move |one, other| {
            // One of them may be cut off by the picture's edge.
            let (width, height) = (one.width.max(other.width), one.height.max(other.height));
            let Point(x, y) = Area { width, height, ..one }.step_to(other.centre);
            (x * cosine + y * sine).abs() < ALONG && (y * cosine - x * sine).abs() < ACROSS
        }
    }

    /// The places of each row's things among `areas`. A row begins with the first of them.
    pub fn rows(self, areas: &[Area]) -> Vec<Vec<usize>> {
        let are_neighbours = self.neighbourhood();
        let (mut rows, mut rest) = (Vec::new(), Vec::from_iter(0..areas.len()));
        while !rest.is_empty() {
            let (mut row, mut visited) = (vec![rest.remove(0)], 0);
            while let Some(&member) = row.get(visited) {
                row.extend(
                    rest.extract_if(.., |other| are_neighbours(areas[member], areas[*other])),
                );
                visited += 1;
            }
            rows.push(row);
        }
        rows
    }
}
