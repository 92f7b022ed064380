//! A pinhole camera over a flat ground. Lengths are in metres, with z up.

use crate::{
    domain::{Point, Size},
    rules::area::Area,
};

pub const PICTURE: Size = Size { width: 1280, height: 720 };

/// Where a body stands, and which way it faces.
#[derive(Clone, Copy, PartialEq)]
pub struct Pose {
    pub x: f64,
    pub y: f64,
    pub heading: f64,
}

/// It looks at the origin. Angles are in degrees.
#[derive(Debug)]
pub struct Camera {
    pub distance: f64,
    /// 0 looks along the x axis.
    pub bearing: f64,
    /// 90 looks straight down.
    pub tilt: f64,
    /// From the picture's left edge to its right.
    pub field_of_view: f64,
}

/// A point's place in the picture times its depth, and its depth. Straight lines stay straight.
type Homogeneous = [f64; 3];

impl Camera {
    /// The box around what the picture shows of a cuboid, and how far away the cuboid is.
    pub fn view(&self, pose: Pose, [length, width, height]: [f64; 3]) -> Option<(Area, f64)> {
        let (sin, cos) = pose.heading.sin_cos();
        let corners: [Homogeneous; 8] = std::array::from_fn(|corner| {
            let [along, across, up] = [1, 2, 4].map(|bit| f64::from(corner & bit != 0));
            let (along, across) = ((along - 0.5) * length, (across - 0.5) * width);
            let (x, y) = (pose.x + along * cos - across * sin, pose.y + along * sin + across * cos);
            self.project(x, y, up * height)
        });
        let (mut low, mut high) = (Point(1.0, 1.0), Point(0.0, 0.0));
        for corner in 0..8 {
            for bit in [1, 2, 4] {
                if corner & bit == 0
                    && let Some(ends) = visible_part(corners[corner], corners[corner | bit])
                {
                    for Point(x, y) in ends {
                        low = Point(low.0.min(x), low.1.min(y));
                        high = Point(high.0.max(x), high.1.max(y));
                    }
                }
            }
        }
        let centre = Point(low.0.midpoint(high.0), low.1.midpoint(high.1));
        let area = Area { centre, width: high.0 - low.0, height: high.1 - low.1 };
        (area.width > 0.0 && area.height > 0.0).then_some((area, corners[0][2] + corners[7][2]))
    }

    fn project(&self, x: f64, y: f64, z: f64) -> Homogeneous {
        let (sin, cos) = self.bearing.to_radians().sin_cos();
        let (ahead, right) = (x * cos + y * sin, x * sin - y * cos);
        let (sin, cos) = self.tilt.to_radians().sin_cos();
        let (depth, down) = (self.distance + ahead * cos - z * sin, -ahead * sin - z * cos);
        let focal_length = 0.5 / (self.field_of_view.to_radians() / 2.0).tan();
        let aspect = f64::from(PICTURE.width) / f64::from(PICTURE.height);
        [depth / 2.0 + focal_length * right, depth / 2.0 + focal_length * aspect * down, depth]
    }
}

/// The ends of the part of an edge that is in the picture, by Liang and Barsky's clipping.
fn visible_part(from: Homogeneous, to: Homogeneous) -> Option<[Point; 2]> {
    let margins = |[x, y, depth]: Homogeneous| [x, y, depth - x, depth - y];
    let (before, after) = (margins(from), margins(to));
    let (mut start, mut end) = (0.0, 1.0);
    for side in 0..4 {
        let meeting = before[side] / (before[side] - after[side]);
        match (before[side] < 0.0, after[side] < 0.0) {
            (true, true) => return None,
            (true, false) => start = meeting.max(start),
            (false, true) => end = meeting.min(end),
            (false, false) => {}
        }
    }
    let point_at = |share: f64| {
        let part = |axis: usize| from[axis] + share * (to[axis] - from[axis]);
        Point(part(0) / part(2), part(1) / part(2))
    };
    (start < end).then(|| [point_at(start), point_at(end)])
}
