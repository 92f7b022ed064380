//! What a rule draws on the picture, in fractions of its upright width and height.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Error, Result};

const MOST_CORNERS: usize = 100;

/// `[x, y]`, from `[0, 0]` at the upper left to `[1, 1]` at the lower right.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Point(pub f64, pub f64);

/// Which point of a box has to be in a zone, or has to cross a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Anchor {
    /// The middle of its lower edge, where it stands.
    Bottom,
    #[serde(alias = "center")]
    Centre,
}

/// Its corners in order, each `[x, y]` in fractions of the picture.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "Vec<Vec<f64>>")]
#[schema(value_type = Vec<Vec<f64>>, example = json!([[0.1, 0.4], [0.9, 0.4], [0.9, 1], [0.1, 1]]))]
pub struct Polygon(Vec<Point>);

/// Its two ends, each `[x, y]` in fractions of the picture. Drawn from top to bottom, `forward` is
/// to the right.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "Vec<Vec<f64>>")]
#[schema(value_type = Vec<Vec<f64>>, example = json!([[0.5, 0], [0.5, 1]]))]
pub struct Line([Point; 2]);

fn points_of(pairs: Vec<Vec<f64>>) -> Result<Vec<Point>> {
    let mut points = Vec::new();
    for pair in pairs {
        let [x, y] = pair[..] else {
            return Err(Error::invalid("write each point as [x, y], like [[0.5, 0], [0.5, 1]]"));
        };
        if !(0.0..=1.0).contains(&x) || !(0.0..=1.0).contains(&y) {
            return Err(Error::invalid(format!(
                "[{x}, {y}] is outside the picture; a point is in fractions from 0 to 1, so divide \
                 pixels by the picture's width and height"
            )));
        }
        points.push(Point(x, y));
    }
    Ok(points)
}

impl TryFrom<Vec<Vec<f64>>> for Polygon {
    type Error = Error;

    fn try_from(pairs: Vec<Vec<f64>>) -> Result<Self> {
        let polygon = Self(points_of(pairs)?);
        if !(3..=MOST_CORNERS).contains(&polygon.0.len()) {
            return Err(Error::invalid(format!("a polygon has 3 to {MOST_CORNERS} corners")));
        }
        if polygon.edges().any(|a| polygon.edges().any(|b| a.cuts(b) && b.cuts(a))) {
            return Err(Error::invalid(
                "its edges cross each other; list the corners in order around the area",
            ));
        }
        if polygon.area() < 1e-9 {
            return Err(Error::invalid("its corners lie on one line, so nothing can be inside"));
        }
        Ok(polygon)
    }
}

impl Polygon {
    pub fn edges(&self) -> impl Iterator<Item = Line> {
        let next_corners = self.0.iter().cycle().skip(1);
        self.0.iter().zip(next_corners).map(|(from, to)| Line([*from, *to]))
    }

    /// As a share of the picture.
    pub fn area(&self) -> f64 {
        self.edges().map(|Line([a, b])| a.0 * b.1 - b.0 * a.1).sum::<f64>().abs() / 2.0
    }

    /// A ray from an inner point meets an odd number of edges.
    pub fn contains(&self, Point(x, y): Point) -> bool {
        let mut is_inside = false;
        for Line([a, b]) in self.edges() {
            if (a.1 > y) != (b.1 > y) && x < a.0 + (y - a.1) / (b.1 - a.1) * (b.0 - a.0) {
                is_inside = !is_inside;
            }
        }
        is_inside
    }
}

impl TryFrom<Vec<Vec<f64>>> for Line {
    type Error = Error;

    fn try_from(pairs: Vec<Vec<f64>>) -> Result<Self> {
        match points_of(pairs)?[..] {
            [from, to] if f64::hypot(to.0 - from.0, to.1 - from.1) > 1e-6 => Ok(Self([from, to])),
            _ => Err(Error::invalid("a line is two different points, like [[0.5, 0], [0.5, 1]]")),
        }
    }
}

impl Line {
    pub fn ends(self) -> [Point; 2] {
        self.0
    }

    /// The direction in which a crossing is forward, with a length of 1.
    pub fn forward(self) -> Point {
        let [from, to] = self.0;
        let length = f64::hypot(to.0 - from.0, to.1 - from.1);
        Point((to.1 - from.1) / length, (from.0 - to.0) / length)
    }

    /// How far forward of the line the point is, as if the line had no ends.
    pub fn offset_of(self, point: Point) -> f64 {
        let (forward, from) = (self.forward(), self.0[0]);
        (point.0 - from.0) * forward.0 + (point.1 - from.1) * forward.1
    }

    /// For a step from one side of the line to the other: whether it goes between the ends.
    pub fn is_passed_through(self, from: Point, to: Point) -> bool {
        let [first, second] = self.0.map(|end| Self([from, to]).offset_of(end));
        first * second <= 0.0
    }

    /// Whether the ends of `other` lie clearly on different sides.
    fn cuts(self, other: Self) -> bool {
        let [first, second] = other.0.map(|end| self.offset_of(end));
        first.min(second) < -1e-9 && first.max(second) > 1e-9
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use proptest::prelude::*;

    use super::*;

    fn around_centre(turn: f64, radius: f64) -> Point {
        Point(0.5 + radius * (turn * TAU).cos(), 0.5 + radius * (turn * TAU).sin())
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_star_holds_what_is_short_of_a_corner_and_not_what_is_beyond(
            radii in prop::collection::vec(0.05..0.45f64, 3..30),
            is_reversed: bool,
        ) {
            let turn = |index: usize| index as f64 / radii.len() as f64;
            let corners = radii.iter().enumerate().map(|(index, radius)| around_centre(turn(index), *radius));
            let mut pairs: Vec<_> = corners.map(|Point(x, y)| vec![x, y]).collect();
            if is_reversed {
                pairs.reverse();
            }
            let star = Polygon::try_from(pairs).unwrap();
            for (index, radius) in radii.iter().enumerate() {
                prop_assert!(star.contains(around_centre(turn(index), radius * 0.99)));
                prop_assert!(!star.contains(around_centre(turn(index), radius * 1.01)));
            }
        }

        #[test]
        fn forward_turns_with_the_line(turn in 0.0..1.0f64, along in -0.4..0.4f64) {
            let line = Line([around_centre(turn, -0.2), around_centre(turn, 0.2)]);
            // With y down, a quarter turn back from "down" is "right".
            let Point(x, y) = around_centre(turn - 0.25, 0.1);
            let on_line = around_centre(turn, along);
            let ahead = Point(on_line.0 + x - 0.5, on_line.1 + y - 0.5);
            let behind = Point(on_line.0 - x + 0.5, on_line.1 - y + 0.5);
            prop_assert!((line.offset_of(ahead) - 0.1).abs() < 1e-9);
            prop_assert_eq!(line.is_passed_through(behind, ahead), along.abs() < 0.2);
        }
    }
}
