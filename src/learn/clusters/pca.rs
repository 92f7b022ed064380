//! Principal components.

use ndarray::{Array1, Array2, ArrayView1, Axis};
use rand::RngExt;

use crate::learn::points::{Points, random};

const ROUNDS: usize = 60;

/// The directions in which some points vary most.
pub struct Pca {
    mean: Array1<f32>,
    /// One to a row, the widest first.
    axes: Array2<f32>,
}

impl Pca {
    /// By orthogonal iteration, which never needs the whole covariance of long vectors.
    pub fn fit(points: Points, components: usize) -> Self {
        let mean = points.sum_axis(Axis(0)) / points.nrows() as f32;
        let centred = &points - &mean;
        let mut axes = random_axes(components, points.ncols());
        for _ in 0..ROUNDS {
            axes = axes.dot(&centred.t()).dot(&centred);
            orthonormalise(&mut axes);
        }
        Self { mean, axes }
    }

    pub fn project(&self, points: Points) -> Array2<f32> {
        (&points - &self.mean).dot(&self.axes.t())
    }
}

pub fn random_axes(count: usize, dimensions: usize) -> Array2<f32> {
    let mut random = random();
    Array2::from_shape_simple_fn((count, dimensions), || random.random_range(-1.0..1.0))
}

/// Turns each row at right angles to those before it, and gives it the length 1.
pub fn orthonormalise(axes: &mut Array2<f32>) {
    for index in 0..axes.nrows() {
        let (earlier, mut rest) = axes.view_mut().split_at(Axis(0), index);
        let mut axis = rest.row_mut(0);
        let whole = length(axis.view());
        // Twice, since one pass leaves rounding errors as large as a narrow axis.
        for other in earlier.rows().into_iter().chain(earlier.rows()) {
            let shared = axis.dot(&other);
            axis.scaled_add(-shared, &other);
        }
        // What is left of an axis that the points do not span is noise.
        let left = length(axis.view());
        axis *= if left > whole * 1e-6 && left.is_normal() { 1.0 / left } else { 0.0 };
    }
}

pub fn length(vector: ArrayView1<f32>) -> f32 {
    vector.dot(&vector).sqrt()
}
