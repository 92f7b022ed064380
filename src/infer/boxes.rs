//! Box arithmetic that the detection heads share.

use super::{Corners, Finding, overlap};
use crate::domain::{Size, manifest::Tiling};

const SAME_OBJECT: f32 = 0.45;
const MOST_FINDINGS: usize = 1000;

pub fn corners([x, y, width, height]: [f32; 4]) -> Corners {
    [x - width / 2.0, y - height / 2.0, x + width / 2.0, y + height / 2.0]
}

/// From fractions of `outer` to fractions of what `outer` is part of.
pub fn within(outer: Corners, inner: Corners) -> Corners {
    std::array::from_fn(|side| {
        outer[side % 2] + inner[side] * (outer[side % 2 + 2] - outer[side % 2])
    })
}

/// The box, widened where need be so that it covers a whole pixel of a picture of `size`.
pub fn visible([x0, y0, x1, y1]: Corners, size: Size) -> Corners {
    let widened = |start: f32, end: f32, pixels: u32| {
        let centre = start.midpoint(end).clamp(0.0, 1.0);
        let pixel = 1.0 / pixels as f32;
        (start.min(centre - pixel), end.max(centre + pixel))
    };
    let (x0, x1) = widened(x0, x1, size.width);
    let (y0, y1) = widened(y0, y1, size.height);
    [x0, y0, x1, y1]
}

/// Keeps the best of the boxes that show one object, best first.
pub fn suppress(mut candidates: Vec<Finding>) -> Vec<Finding> {
    candidates.sort_by(|a, b| b.score.total_cmp(&a.score));
    without_repeats(candidates, |a, b| {
        a.label == b.label && overlap(a.corners, b.corners) > SAME_OBJECT
    })
}

/// Keeps each candidate that is not the same as an earlier one that was kept.
pub fn without_repeats<T>(candidates: Vec<T>, is_same: impl Fn(&T, &T) -> bool) -> Vec<T> {
    let mut kept = Vec::new();
    for candidate in candidates {
        if kept.len() == MOST_FINDINGS {
            break;
        }
        if !kept.iter().any(|earlier| is_same(earlier, &candidate)) {
            kept.push(candidate);
        }
    }
    kept
}

/// Squares that cover a region of `size`, as fractions of it. None if one would cover it all.
pub fn tiles(size: Size, tiling: Tiling) -> Vec<Corners> {
    let spans = |length: u32| {
        let side = (tiling.size as f32 / length as f32).min(1.0);
        let steps = ((1.0 - side) / (side * (1.0 - tiling.overlap as f32))).ceil() as u32;
        (0..=steps)
            .map(move |step| (1.0 - side) * step as f32 / steps.max(1) as f32)
            .map(move |start| (start, start + side))
    };
    let all: Vec<_> = spans(size.height)
        .flat_map(|(y0, y1)| spans(size.width).map(move |(x0, x1)| [x0, y0, x1, y1]))
        .collect();
    if all.len() > 1 { all } else { Vec::new() }
}

/// Whether a box, in fractions of its tile, runs into an edge that the tile shares with another.
/// Such a thing is seen whole in that other tile, or in the whole picture.
pub fn is_cut(tile: Corners, inner: Corners) -> bool {
    let at_edge = |fraction: f32, side: usize, margin: f32| {
        if side < 2 { fraction < margin } else { fraction > 1.0 - margin }
    };
    (0..4).any(|side| at_edge(inner[side], side, 0.01) && !at_edge(tile[side], side, 1e-5))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_thing_smaller_than_the_overlap_lies_whole_in_some_tile(
            (width, height, size) in (700..6000u32, 100..6000u32, 200..640u32),
            (x, y) in (0.0..1.0f32, 0.0..1.0f32),
        ) {
            let (across, down) = (size as f32 * 0.19 / width as f32, (size as f32 * 0.19 / height as f32).min(1.0));
            let (x, y) = (x * (1.0 - across), y * (1.0 - down));
            let thing = [x, y, x + across, y + down];
            let tiles = tiles(Size::new(width, height), Tiling { size, overlap: 0.2 });
            let holds = |tile: &Corners| (0..2).all(|axis| tile[axis] <= thing[axis] + 1e-5 && tile[axis + 2] >= thing[axis + 2] - 1e-5);
            prop_assert!(tiles.iter().any(holds));
        }
    }
}
