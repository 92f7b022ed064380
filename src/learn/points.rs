//! Vectors as points, and the distances between them.

use ndarray::{Array2, ArrayView2, Axis};
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

/// Distances are worked out for so many points at a time.
pub const BLOCK: usize = 256;

/// One to a row.
pub type Points<'a> = ArrayView2<'a, f32>;
/// The number of a point's group, or `None` for noise.
pub type Label = Option<usize>;

/// The same points always give the same groups, and the same examples the same model.
pub fn random() -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(0)
}

/// From each of `from` to each of `to`, by way of one matrix product.
pub fn squared_distances(from: Points, to: Points) -> Array2<f32> {
    let squares = |points: Points| points.map_axis(Axis(1), |it| it.dot(&it));
    let (mut all, to_squares) = (from.dot(&to.t()), squares(to));
    for (mut row, own) in all.rows_mut().into_iter().zip(squares(from)) {
        row.zip_mut_with(&to_squares, |product, other| {
            *product = (own + other - 2.0 * *product).max(0.0)
        });
    }
    all
}

/// For each point, the nearest of `anchors` and the squared distance to it.
pub fn nearest(points: Points, anchors: Points) -> Vec<(usize, f32)> {
    let mut found = Vec::with_capacity(points.nrows());
    for block in points.axis_chunks_iter(Axis(0), BLOCK) {
        for row in squared_distances(block, anchors).rows() {
            let nearer =
                |best: (usize, f32), it: (usize, f32)| if it.1 < best.1 { it } else { best };
            found.push(row.iter().copied().enumerate().fold((0, f32::MAX), nearer));
        }
    }
    found
}

/// For each point, the `count` nearest of `anchors` with their distances, nearest first.
pub fn neighbours(points: Points, anchors: Points, count: usize) -> Vec<Vec<(usize, f32)>> {
    let mut found = Vec::with_capacity(points.nrows());
    for block in points.axis_chunks_iter(Axis(0), BLOCK) {
        for row in squared_distances(block, anchors).rows() {
            let (mut near, mut limit) = (Vec::<(usize, f32)>::new(), f32::INFINITY);
            for (anchor, &squared) in row.iter().enumerate() {
                if squared < limit {
                    near.insert(near.partition_point(|it| it.1 <= squared), (anchor, squared));
                    near.truncate(count);
                    limit = near.get(count - 1).map_or(limit, |last| last.1);
                }
            }
            found
                .push(near.into_iter().map(|(anchor, squared)| (anchor, squared.sqrt())).collect());
        }
    }
    found
}

/// The `rank`th smallest of `values`, counted from 1.
pub fn nth_smallest(mut values: Vec<f32>, rank: usize) -> f32 {
    *values.select_nth_unstable_by(rank - 1, f32::total_cmp).1
}
