//! Box arithmetic that the detection heads share.

use super::{Corners, Finding};

const SAME_OBJECT_OVERLAP: f32 = 0.45;
const MOST_FINDINGS: usize = 300;

pub fn corners([x, y, width, height]: [f32; 4]) -> Corners {
    [x - width / 2.0, y - height / 2.0, x + width / 2.0, y + height / 2.0]
}

/// Intersection over union.
fn overlap(a: Corners, b: Corners) -> f32 {
    let area = |[x0, y0, x1, y1]: Corners| (x1 - x0).max(0.0) * (y1 - y0).max(0.0);
    let shared = area([a[0].max(b[0]), a[1].max(b[1]), a[2].min(b[2]), a[3].min(b[3])]);
    shared / (area(a) + area(b) - shared)
}

/// Keeps the best of the boxes that show one object, best first.
pub fn suppress_overlaps(mut candidates: Vec<Finding>) -> Vec<Finding> {
    candidates.sort_by(|a, b| b.score.total_cmp(&a.score));
    let mut kept: Vec<Finding> = Vec::new();
    for candidate in candidates {
        let repeats = |it: &Finding| {
            it.label == candidate.label
                && overlap(it.corners, candidate.corners) > SAME_OBJECT_OVERLAP
        };
        if kept.len() < MOST_FINDINGS && !kept.iter().any(repeats) {
            kept.push(candidate);
        }
    }
    kept
}
