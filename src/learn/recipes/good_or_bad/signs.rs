//! The signs of a bad part, each learnt from how its patches differ from good ones.

use ndarray::{Array1, Array2, Axis, linalg::general_mat_mul, s};

use crate::learn::recipes::algebra::{inverse, top};

/// This share of the mean variance is added in every direction, since few pictures show too little.
const SHRINKAGE: f32 = 0.3;
/// So many patches of a bad picture are taken for its fault, anew in each round.
const FAULT_PATCHES: usize = 4;
const ROUNDS: usize = 3;
/// So many of a patch's features are from the backbone's middle layer.
pub const TEXTURE_FEATURES: usize = 384;

/// One sample, as it is or a little varied.
pub struct View {
    pub sample: usize,
    pub is_good: bool,
    pub is_varied: bool,
    /// It shows no such part at all, as an empty fixture does not.
    pub is_alien: bool,
    /// A row for each patch: first its features, and then what is left after the nearest good patch.
    pub rows: Array2<f32>,
    /// For each remembered patch, how similar its nearest in this view is.
    pub closeness: Array1<f32>,
    /// The mean of its patches' first features.
    pub texture: Array1<f32>,
}

/// A patch is *novel* if it differs in a way that good patches do not, such as by no mere shift.
pub struct Novelty {
    covariance: Array2<f32>,
    pub precision: Array2<f32>,
}

/// A part is *incomplete* if it has nothing like a patch that good parts all have.
pub struct Presence {
    pub usual: Array1<f32>,
    pub deviations: Array1<f32>,
}

impl View {
    pub fn new(sample: usize, is_good: bool, is_varied: bool, rows: Array2<f32>) -> Self {
        let texture =
            rows.slice(s![.., ..TEXTURE_FEATURES]).sum_axis(Axis(0)) / rows.nrows() as f32;
        Self {
            sample,
            is_good,
            is_varied,
            is_alien: false,
            rows,
            closeness: Array1::zeros(0),
            texture,
        }
    }

    /// An alien fails anyway, and would drown what the faults have in common.
    pub fn shows_a_fault(&self) -> bool {
        !self.is_good && !self.is_alien
    }
}

/// A part is *foreign* if its texture is far from this, though no single patch may be odd.
pub fn usual_texture<'a>(views: impl Iterator<Item = &'a View>) -> Array1<f32> {
    let good = Vec::from_iter(views.filter(|view| view.is_good));
    let sum = good.iter().fold(Array1::zeros(TEXTURE_FEATURES), |sum, view| sum + &view.texture);
    sum / good.len() as f32
}

/// The sum of the outer products of their rows.
pub fn scatter<'a>(views: impl Iterator<Item = &'a View>, dimensions: usize) -> Array2<f32> {
    let mut sum = Array2::zeros((dimensions, dimensions));
    views.for_each(|view| general_mat_mul(1.0, &view.rows.t(), &view.rows, 1.0, &mut sum));
    sum
}

impl Novelty {
    /// From the [`scatter`] of good views.
    pub fn new(scatter: Array2<f32>) -> Self {
        let mean_variance = scatter.diag().mean().unwrap_or(1.0).max(f32::MIN_POSITIVE);
        let covariance = scatter / mean_variance;
        let mut shrunk = covariance.clone();
        shrunk.diag_mut().mapv_inplace(|variance| variance + SHRINKAGE);
        Self { precision: inverse(&shrunk, SHRINKAGE), covariance }
    }

    /// The Mahalanobis distance of each patch.
    pub fn of(&self, view: &View) -> Array1<f32> {
        let weighted = view.rows.dot(&self.precision);
        let distances = weighted.rows().into_iter().zip(view.rows.rows());
        distances.map(|(weighted, row)| weighted.dot(&row).max(0.0).sqrt()).collect()
    }

    /// A patch is *like a known fault* if it differs along this, which is Fisher's discriminant.
    /// Nobody has marked the faults, so each bad view comes with a first guess at its patches.
    pub fn fault_direction(&self, mut bad: Vec<(&View, Array1<f32>)>) -> Option<Array1<f32>> {
        let mut direction = Array1::zeros(bad.first()?.0.rows.ncols());
        for _ in 0..ROUNDS {
            let mut sum = Array1::zeros(direction.len());
            for (view, faultiness) in &bad {
                sum += &view
                    .rows
                    .select(Axis(0), &top(faultiness.view(), FAULT_PATCHES))
                    .sum_axis(Axis(0));
            }
            direction = self.precision.dot(&sum);
            bad.iter_mut().for_each(|(view, faultiness)| *faultiness = view.rows.dot(&direction));
        }
        let deviation = direction.dot(&self.covariance.dot(&direction)).sqrt();
        deviation.is_normal().then(|| direction / deviation)
    }
}

impl Presence {
    /// Each good view comes with its group. `row_groups` are those of the remembered patches, of which a
    /// picture's own say nothing.
    pub fn new(good: &[(&View, usize)], row_groups: &[usize]) -> Self {
        let mut usual = Array1::zeros(row_groups.len());
        let mut deviations = Array1::ones(row_groups.len());
        for (row, own) in row_groups.iter().enumerate() {
            let others = good.iter().filter(|(_, group)| group != own);
            let seen = Array1::from_iter(others.map(|(view, _)| view.closeness[row]));
            if let Some(mean) = seen.mean() {
                (usual[row], deviations[row]) = (mean, seen.std(0.0));
            }
        }
        // Few pictures can agree by chance.
        let floor = deviations.mean().unwrap_or(1.0).max(1e-6);
        Self { usual, deviations: deviations + floor }
    }

    /// For each remembered patch, by how many deviations the view falls short of having it.
    pub fn shortfalls(&self, view: &View) -> Array1<f32> {
        (&self.usual - &view.closeness) / &self.deviations
    }
}
