//! A given number of groups, cut where the links between similar points are weakest.

use ndarray::{Array2, Axis};

use super::kmeans;
use crate::learn::clusters::pca::{orthonormalise, random_axes};
use crate::learn::points::{Label, Points, squared_distances};

const STAGES: usize = 12;
const ROUNDS_IN_A_STAGE: usize = 6;
/// Products of weaker links would be subnormal numbers, with which processors are very slow.
const WEAKEST_LINK: f32 = 1e-12;

pub fn label(points: Points, count: usize, gamma: f32) -> Vec<Label> {
    let mut links = squared_distances(points, points);
    links.diag_mut().fill(0.0);
    links.mapv_inplace(|squared| (-gamma * squared).exp());
    let roots = links.sum_axis(Axis(0)).mapv(f32::sqrt);
    links /= &roots;
    links /= &roots.view().insert_axis(Axis(1));
    let places = leading_eigenvectors(links, count.min(points.nrows())) / &roots;
    kmeans::label(places.t().as_standard_layout().view(), count)
}

/// One to a row, by orthogonal iteration. The matrix has eigenvalues from 0 to 1.
fn leading_eigenvectors(mut matrix: Array2<f32>, count: usize) -> Array2<f32> {
    let mut vectors = random_axes(count, matrix.nrows());
    for _ in 0..STAGES {
        matrix.mapv_inplace(|link| if link < WEAKEST_LINK { 0.0 } else { link });
        for _ in 0..ROUNDS_IN_A_STAGE {
            vectors = vectors.dot(&matrix);
            orthonormalise(&mut vectors);
        }
        // Eigenvalues that all lie near 1 come apart slowly. Squaring doubles the pace.
        let last = vectors.row(count - 1);
        if last.dot(&matrix.dot(&last)) > 0.5 {
            matrix = matrix.dot(&matrix);
        }
    }
    vectors
}
