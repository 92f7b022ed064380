//! A few thousand patches that stand for all those of the good parts.

use ndarray::{Array1, Array2, ArrayView2, Axis};
use rand::RngExt;

use super::algebra::top;
use crate::learn::points::{nearest, random};

/// Each costs 3 kB of the model's file, and time for every verdict.
const MOST_ROWS: usize = 2560;
/// They are chosen by their distances along so many random axes.
const ROUGH_DIMENSIONS: usize = 48;
const CHOSEN_AT_ONCE: usize = 16;

pub struct PatchMemory {
    /// Each has the length 1.
    pub rows: Array2<f32>,
    /// For each row, the group of the picture that it is from.
    pub groups: Vec<usize>,
}

impl PatchMemory {
    /// Chooses patches that lie far apart, so that a rare one is as well known as the ground. Each
    /// picture comes with its group.
    pub fn of(pictures: &[(ArrayView2<f32>, usize)]) -> Self {
        let (per_picture, dimensions) = pictures[0].0.dim();
        let mut random = random();
        let axes = Array2::from_shape_simple_fn((dimensions, ROUGH_DIMENSIONS), || {
            random.random_range(-1.0..1.0)
        });
        let mut rough = Array2::zeros((pictures.len() * per_picture, ROUGH_DIMENSIONS));
        for (mut block, (patches, _)) in
            rough.axis_chunks_iter_mut(Axis(0), per_picture).zip(pictures)
        {
            block.assign(&patches.dot(&axes));
        }

        let (mut chosen, mut gaps) = (Vec::new(), Array1::from_elem(rough.nrows(), 1e6f32));
        while chosen.len() < MOST_ROWS.min(rough.nrows() / 4) {
            // By lot, since the very farthest patches would all be of one odd spot.
            let lots = gaps.mapv(|gap| gap.powi(4) / -random.random_range(1e-9..1.0f32).ln());
            let next = top(lots.view(), CHOSEN_AT_ONCE);
            let distances = nearest(rough.view(), rough.select(Axis(0), &next).view());
            gaps.iter_mut()
                .zip(distances)
                .for_each(|(gap, (_, distance))| *gap = gap.min(distance));
            chosen.extend(next);
        }
        let mut rows = Array2::zeros((chosen.len(), dimensions));
        for (mut row, patch) in rows.rows_mut().into_iter().zip(&chosen) {
            row.assign(&pictures[patch / per_picture].0.row(patch % per_picture));
        }
        Self { rows, groups: chosen.iter().map(|patch| pictures[patch / per_picture].1).collect() }
    }

    /// Takes from each of a picture's patches the most similar row of another group. Returns for each
    /// row its similarity to the nearest of the patches.
    pub fn subtract_nearest(&self, patches: &mut Array2<f32>, own_group: usize) -> Array1<f32> {
        let mut closeness = vec![f32::MIN; self.groups.len()];
        let similarities = patches.dot(&self.rows.t());
        for (mut patch, similarities) in patches.rows_mut().into_iter().zip(similarities.rows()) {
            let (mut best, mut best_row) = (f32::MIN, 0);
            for (row, (&similarity, closest)) in similarities.iter().zip(&mut closeness).enumerate()
            {
                *closest = closest.max(similarity);
                if similarity > best && self.groups[row] != own_group {
                    (best, best_row) = (similarity, row);
                }
            }
            patch -= &self.rows.row(best_row);
        }
        closeness.into()
    }
}
