//! A given number of groups, each a Gaussian of its own size and shape, by expectation-maximisation.

use ndarray::{Array1, Array2, ArrayView1, Axis, s};

use super::kmeans;
use crate::learn::points::{Label, Points};

const ROUNDS: usize = 100;
/// It stops when the mean log-likelihood gains less than this.
const TOLERANCE: f64 = 1e-3;
/// Keeps a group of equal points from having no width at all.
const LEAST_VARIANCE: f64 = 1e-6;

pub fn label(points: Points, count: usize) -> Vec<Label> {
    // How much of each point, a row, belongs to each group.
    let mut shares = Array2::zeros((points.nrows(), count));
    for (point, home) in kmeans::label(points, count).into_iter().flatten().enumerate() {
        shares[(point, home)] = 1.0;
    }
    let points = points.mapv(f64::from);
    let mut likelihood = f64::MIN;
    for _ in 0..ROUNDS {
        for mut group in shares.columns_mut() {
            let densities = log_densities(&points, group.view());
            group.assign(&densities);
        }
        let mut sum = 0.0;
        for mut row in shares.rows_mut() {
            let highest = row.iter().copied().fold(f64::MIN, f64::max);
            row.mapv_inplace(|density| (density - highest).exp());
            let total = row.sum();
            row /= total;
            sum += highest + total.ln();
        }
        let before = std::mem::replace(&mut likelihood, sum / points.nrows() as f64);
        if (likelihood - before).abs() < TOLERANCE {
            break;
        }
    }
    let likeliest = |row: ArrayView1<f64>| (0..count).max_by(|a, b| row[*a].total_cmp(&row[*b]));
    shares.rows().into_iter().map(likeliest).collect()
}

/// Fits a Gaussian to these `shares` of the points. Returns the logarithm of its weighted density at
/// each point, less a constant.
fn log_densities(points: &Array2<f64>, shares: ArrayView1<f64>) -> Array1<f64> {
    let size = shares.sum();
    if size < f64::EPSILON {
        return Array1::from_elem(points.nrows(), f64::NEG_INFINITY);
    }
    let centred = points - shares.dot(points) / size;
    let mut covariance = (&centred * &shares.insert_axis(Axis(1))).t().dot(&centred) / size;
    covariance.diag_mut().mapv_inplace(|variance| variance + LEAST_VARIANCE);
    let whitening = inverse_root(&covariance);
    let log_height = size.ln() + whitening.diag().mapv(f64::ln).sum();
    centred.dot(&whitening.t()).map_axis(Axis(1), |row| log_height - row.dot(&row) / 2.0)
}

/// The inverse of its Cholesky factor, by Gram-Schmidt with `covariance` as the inner product.
fn inverse_root(covariance: &Array2<f64>) -> Array2<f64> {
    let mut root = Array2::eye(covariance.nrows());
    for index in 0..root.nrows() {
        let earlier = root.slice(s![..index, ..]);
        let row = &root.row(index) - earlier.dot(&covariance.column(index)).dot(&earlier);
        let length = row.dot(&covariance.dot(&row)).sqrt();
        root.row_mut(index).assign(&(row / length));
    }
    root
}
