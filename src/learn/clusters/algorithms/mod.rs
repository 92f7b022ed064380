//! Grouping points. Each algorithm and its parameters mean what they do in scikit-learn.

mod agglomerative;
mod density;
mod gaussian_mixture;
pub mod kmeans;
mod mean_shift;
mod optics;
mod spectral;

use std::{cmp::Reverse, collections::BTreeMap};

use crate::domain::{Algorithm, Cluster, Result};
use crate::learn::points::{Label, Points};

/// Groups are numbered from 0, largest first.
pub fn label(points: Points, cluster: &Cluster) -> Result<Vec<Label>> {
    let count = cluster.n_clusters.unwrap_or(1) as usize;
    let min_samples = cluster.min_samples as usize;
    let labels = match cluster.algorithm {
        Algorithm::Agglomerative => agglomerative::label(points, cluster),
        Algorithm::KMeans => kmeans::label(points, count),
        Algorithm::Dbscan => density::dbscan(points, cluster.eps as f32, min_samples),
        Algorithm::Hdbscan => density::hdbscan(points, cluster)?,
        Algorithm::GaussianMixture => gaussian_mixture::label(points, count),
        Algorithm::Spectral => spectral::label(points, count, cluster.gamma as f32),
        Algorithm::MeanShift => mean_shift::label(points, cluster.bandwidth),
        Algorithm::Optics => optics::label(points, cluster),
    };
    let mut sizes = BTreeMap::<usize, usize>::new();
    labels.iter().flatten().for_each(|it| *sizes.entry(*it).or_default() += 1);
    let mut kept: Vec<_> =
        sizes.into_iter().filter(|it| it.1 >= cluster.smallest_group()).collect();
    kept.sort_by_key(|(_, size)| Reverse(*size));
    kept.truncate(Cluster::MOST_GROUPS as usize);
    Ok(labels.into_iter().map(|label| kept.iter().position(|it| Some(it.0) == label)).collect())
}
