//! The arithmetic that the recipes share.

use ndarray::{Array2, ArrayView1};

/// Of a symmetric matrix with no eigenvalue under `least`, which is above 0.
///
/// Newton and Schulz's iteration needs only products, which are fast on every processor. Each round
/// squares the error.
pub fn inverse(matrix: &Array2<f32>, least: f32) -> Array2<f32> {
    let greatest = matrix.iter().map(|number| number * number).sum::<f32>().sqrt();
    let mut inverse = Array2::eye(matrix.nrows()) / greatest;
    for _ in 0..(greatest / least).log2().ceil() as usize + 4 {
        let (product, before) = (inverse.dot(matrix), inverse.clone());
        ndarray::linalg::general_mat_mul(-1.0, &product, &before, 2.0, &mut inverse);
    }
    inverse
}

/// The places of the `count` greatest, the greatest first.
pub fn top(numbers: ArrayView1<f32>, count: usize) -> Vec<usize> {
    let mut places = Vec::from_iter(0..numbers.len());
    let greater_first = |a: &usize, b: &usize| numbers[*b].total_cmp(&numbers[*a]);
    if count < places.len() {
        places.select_nth_unstable_by(count, greater_first);
        places.truncate(count);
    }
    places.sort_by(greater_first);
    places
}

pub fn mean_of_top(numbers: ArrayView1<f32>, count: usize) -> f32 {
    let places = top(numbers, count);
    places.iter().map(|place| numbers[*place]).sum::<f32>() / places.len() as f32
}

/// What is usual for some numbers.
#[derive(Clone, Copy)]
pub struct Spread {
    pub mean: f32,
    pub deviation: f32,
}

impl Spread {
    /// `None` for fewer than two.
    pub fn of(numbers: impl Iterator<Item = f32>) -> Option<Self> {
        let numbers = ndarray::Array1::from_iter(numbers);
        let mean = numbers.mean().filter(|_| numbers.len() > 1)?;
        Some(Self { mean, deviation: numbers.std(1.0).max(1e-6) })
    }

    /// By how many deviations it is above the mean.
    pub fn standardise<T: std::ops::Sub<f32, Output = T> + std::ops::Div<f32, Output = T>>(
        self,
        number: T,
    ) -> T {
        (number - self.mean) / self.deviation
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_matrix_times_its_inverse_is_the_identity(
            numbers in prop::collection::vec(-3.0..3.0f32, 6 * 4),
            least in 0.05..2.0f32,
        ) {
            let rows = Array2::from_shape_vec((4, 6), numbers).unwrap();
            let matrix = rows.t().dot(&rows) + Array2::<f32>::eye(6) * least;
            let error = inverse(&matrix, least).dot(&matrix) - Array2::<f32>::eye(6);
            prop_assert!(error.iter().all(|number| number.abs() < 2e-3), "{error}");
        }
    }
}
