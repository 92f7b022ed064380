//! Boxes in fractions of the picture, which is what tracks and rules count in.

use serde::{Deserialize, Serialize};

use crate::domain::{Anchor, Point, Rect, Size};

/// Detectors stop about this far short of the picture's edge.
const EDGE: f64 = 0.01;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Area {
    pub centre: Point,
    pub width: f64,
    pub height: f64,
}

impl Area {
    pub fn of(rect: Rect, picture: Size) -> Self {
        let across = |pixels: u32| f64::from(pixels) / f64::from(picture.width);
        let down = |pixels: u32| f64::from(pixels) / f64::from(picture.height);
        Self {
            centre: Point(across(rect.x0 + rect.x1) / 2.0, down(rect.y0 + rect.y1) / 2.0),
            width: across(rect.x1 - rect.x0),
            height: down(rect.y1 - rect.y0),
        }
    }

    /// The point that stands for the box. It is kept off the picture's edge, where polygons end.
    pub fn anchor(self, anchor: Anchor) -> Point {
        let Point(x, y) = self.centre;
        match anchor {
            Anchor::Centre => self.centre,
            Anchor::Bottom => Point(x, f64::min(y + self.height / 2.0, 1.0 - EDGE / 2.0)),
        }
    }

    /// Whether it is clear of the picture's edges.
    pub fn is_whole(self) -> bool {
        [cut_ends(self.centre.0, self.width), cut_ends(self.centre.1, self.height)]
            == [[false; 2]; 2]
    }

    /// The way from its centre to a point, in its own widths and heights.
    pub fn step_to(self, Point(x, y): Point) -> Point {
        Point((x - self.centre.0) / self.width, (y - self.centre.1) / self.height)
    }

    /// By so many of its own widths and heights.
    pub fn moved(self, Point(x, y): Point) -> Self {
        Self {
            centre: Point(self.centre.0 + x * self.width, self.centre.1 + y * self.height),
            ..self
        }
    }

    /// Its extent in a direction, which has a length of 1.
    pub fn size_along(self, Point(x, y): Point) -> f64 {
        x.abs() * self.width + y.abs() * self.height
    }

    /// The area of the intersection.
    pub fn shared(self, other: Self) -> f64 {
        let shared_span =
            |distance: f64, a: f64, b: f64| ((a + b) / 2.0 - distance.abs()).clamp(0.0, a.min(b));
        shared_span(self.centre.0 - other.centre.0, self.width, other.width)
            * shared_span(self.centre.1 - other.centre.1, self.height, other.height)
    }

    /// Intersection over union.
    pub fn overlap(self, other: Self) -> f64 {
        let shared = self.shared(other);
        shared / (self.width * self.height + other.width * other.height - shared)
    }

    /// Whether it is cut off by the edge of the picture that lies in the direction of (`x`, `y`), and
    /// not by the opposite edge.
    pub fn is_cut_off_towards(self, x: f64, y: f64) -> bool {
        let (centre, size, direction) = if x.abs() >= y.abs() {
            (self.centre.0, self.width, x)
        } else {
            (self.centre.1, self.height, y)
        };
        let [touches_start, touches_end] = cut_ends(centre, size);
        if direction > 0.0 { touches_end && !touches_start } else { touches_start && !touches_end }
    }
}

/// Whether the picture's edges cut off the start and the end of a box, along one axis.
pub fn cut_ends(centre: f64, size: f64) -> [bool; 2] {
    [centre - size / 2.0 < EDGE, centre + size / 2.0 > 1.0 - EDGE]
}
