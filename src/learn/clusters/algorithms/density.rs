//! DBSCAN and HDBSCAN, for which a group is where points lie close together.

use hdbscan::{Hdbscan, HdbscanHyperParams, NnAlgorithm};
use ndarray::Axis;

use crate::{
    domain::{Cluster, Error, Result},
    learn::points::{BLOCK, Label, Points, squared_distances},
};

pub fn dbscan(points: Points, eps: f32, min_samples: usize) -> Vec<Label> {
    let mut is_near = Vec::with_capacity(points.nrows().pow(2));
    for block in points.axis_chunks_iter(Axis(0), BLOCK) {
        is_near.extend(squared_distances(block, points).iter().map(|it| *it <= eps * eps));
    }
    let is_near: Vec<_> = is_near.chunks(points.nrows()).collect();
    let neighbours = |point: usize| (0..).zip(is_near[point]).filter(|it| *it.1).map(|it| it.0);
    let is_core = |point: usize| neighbours(point).count() >= min_samples;
    let mut labels: Vec<Label> = vec![None; points.nrows()];
    for seed in 0..labels.len() {
        let mut open = Vec::from_iter(labels[seed].is_none().then_some(seed));
        while let Some(point) = open.pop() {
            if !is_core(point) {
                continue;
            }
            for other in neighbours(point) {
                if labels[other].is_none() {
                    labels[other] = Some(seed);
                    open.push(other);
                }
            }
        }
    }
    labels
}

pub fn hdbscan(points: Points, cluster: &Cluster) -> Result<Vec<Label>> {
    let (smallest, min_samples) = (cluster.smallest_group().max(2), cluster.min_samples as usize);
    if points.nrows() < smallest.max(min_samples) {
        return Ok(vec![None; points.nrows()]);
    }
    let rows: Vec<_> = points.rows().into_iter().map(|it| it.to_vec()).collect();
    let parameters = HdbscanHyperParams::builder()
        .min_cluster_size(smallest)
        .min_samples(min_samples)
        .nn_algorithm(NnAlgorithm::BruteForce);
    let labels = Hdbscan::new(&rows, parameters.build()).cluster().map_err(Error::internal)?;
    Ok(labels.into_iter().map(|it| it.try_into().ok()).collect())
}
