//! Grouping points. Each algorithm and its parameters mean what they do in scikit-learn.

use std::{cmp::Reverse, collections::BTreeMap};

use hdbscan::{Hdbscan, HdbscanHyperParams, NnAlgorithm};
use kodama::Method;
use ndarray::{Array1, Array2, ArrayView2, Axis, s};
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};

use crate::domain::{Algorithm, Cluster, Error, Linkage, Result};

const KMEANS_TRIES: usize = 10;
const KMEANS_ROUNDS: usize = 100;
/// Distances are worked out for so many points at a time.
pub const BLOCK: usize = 256;

/// One to a row.
pub type Points<'a> = ArrayView2<'a, f32>;
/// The number of a point's group, or `None` for noise.
pub type Label = Option<usize>;

/// The same points always give the same groups.
pub fn random() -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(0)
}

/// Groups are numbered from 0, largest first.
pub fn label(points: Points, cluster: &Cluster) -> Result<Vec<Label>> {
    let count = cluster.n_clusters.map(|it| it as usize);
    let labels = match cluster.algorithm {
        Algorithm::Agglomerative => agglomerative(points, cluster),
        Algorithm::KMeans => {
            let centres = kmeans(points, count.unwrap_or(1));
            nearest(points, centres.view()).into_iter().map(|(centre, _)| Some(centre)).collect()
        }
        Algorithm::Dbscan => dbscan(points, cluster.eps as f32, cluster.min_samples as usize),
        Algorithm::Hdbscan => hdbscan(points, cluster)?,
    };
    let mut sizes = BTreeMap::<usize, usize>::new();
    labels.iter().flatten().for_each(|it| *sizes.entry(*it).or_default() += 1);
    let mut kept: Vec<_> =
        sizes.into_iter().filter(|it| it.1 >= cluster.smallest_group()).collect();
    kept.sort_by_key(|(_, size)| Reverse(*size));
    kept.truncate(Cluster::MOST_GROUPS as usize);
    Ok(labels.into_iter().map(|label| kept.iter().position(|it| Some(it.0) == label)).collect())
}

/// From each of `from` to each of `to`, by way of one matrix product.
fn squared_distances(from: Points, to: Points) -> Array2<f32> {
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

fn agglomerative(points: Points, cluster: &Cluster) -> Vec<Label> {
    let count = points.nrows();
    let mut pairs = Vec::with_capacity(count * count.saturating_sub(1) / 2);
    for (first, block) in (0..).step_by(BLOCK).zip(points.axis_chunks_iter(Axis(0), BLOCK)) {
        for (own, row) in
            squared_distances(block, points.slice(s![first.., ..])).rows().into_iter().enumerate()
        {
            pairs.extend(row.iter().skip(own + 1).map(|it| it.sqrt()));
        }
    }
    let method = match cluster.linkage {
        Linkage::Average => Method::Average,
        Linkage::Complete => Method::Complete,
        Linkage::Single => Method::Single,
        Linkage::Ward => Method::Ward,
    };
    let tree = kodama::linkage(&mut pairs, count, method);
    let merges = match cluster.n_clusters {
        Some(wanted) => count.saturating_sub(wanted as usize),
        None => tree
            .steps()
            .partition_point(|it| f64::from(it.dissimilarity) < cluster.distance_threshold),
    };
    // Merge `n` makes the node `count + n`. Going backwards, each hands its root to its two parts.
    let mut roots: Vec<_> = (0..count + merges).collect();
    for (merge, step) in tree.steps()[..merges].iter().enumerate().rev() {
        (roots[step.cluster1], roots[step.cluster2]) = (roots[count + merge], roots[count + merge]);
    }
    roots.into_iter().take(count).map(Some).collect()
}

/// The centres of the best of several tries. There are fewer than `count` if fewer points differ.
pub fn kmeans(points: Points, count: usize) -> Array2<f32> {
    let mut random = random();
    let tries = (0..KMEANS_TRIES).map(|_| settle(points, spread_out(points, count, &mut random)));
    tries.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(centres, _)| centres).unwrap_or_default()
}

/// Greedy k-means++: each new centre is the best of a few points far from those chosen so far.
fn spread_out(points: Points, count: usize, random: &mut Xoshiro256PlusPlus) -> Array2<f32> {
    let all: Vec<_> = (0..points.nrows()).collect();
    let (mut chosen, mut gaps) = (Vec::new(), Array1::from_elem(all.len(), 1e9_f32));
    while chosen.len() < count {
        let draws = (0..2 + count.ilog2())
            .map(|_| all.choose_weighted(random, |it| gaps[*it]).ok().copied());
        let Some(candidates) = draws.collect::<Option<Vec<_>>>() else { break };
        let mut after = squared_distances(points.select(Axis(0), &candidates).view(), points);
        after.zip_mut_with(&gaps, |new, old| *new = new.min(*old));
        let options = candidates.into_iter().zip(after.rows());
        let Some((best, left)) = options.min_by(|a, b| a.1.sum().total_cmp(&b.1.sum())) else {
            break;
        };
        chosen.push(best);
        gaps = left.to_owned();
    }
    points.select(Axis(0), &chosen)
}

/// Lloyd's rounds. Also returns the sum of the squared distances.
fn settle(points: Points, mut centres: Array2<f32>) -> (Array2<f32>, f32) {
    let mut inertia = f32::MAX;
    for _ in 0..KMEANS_ROUNDS {
        let homes = nearest(points, centres.view());
        let before = std::mem::replace(&mut inertia, homes.iter().map(|it| it.1).sum());
        if inertia >= before * 0.9999 {
            break;
        }
        let (mut sums, mut sizes) = (Array2::zeros(centres.dim()), vec![0.0; centres.nrows()]);
        for (point, (home, _)) in points.rows().into_iter().zip(homes) {
            sums.row_mut(home).scaled_add(1.0, &point);
            sizes[home] += 1.0;
        }
        for (home, size) in sizes.into_iter().enumerate().filter(|it| it.1 > 0.0) {
            centres.row_mut(home).assign(&(&sums.row(home) / size));
        }
    }
    (centres, inertia)
}

fn dbscan(points: Points, eps: f32, min_samples: usize) -> Vec<Label> {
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

fn hdbscan(points: Points, cluster: &Cluster) -> Result<Vec<Label>> {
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
