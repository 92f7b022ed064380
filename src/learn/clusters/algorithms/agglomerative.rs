//! Merging the two nearest groups, again and again.

use kodama::Method;
use ndarray::{Axis, s};

use crate::{
    domain::{Cluster, Linkage},
    learn::points::{BLOCK, Label, Points, squared_distances},
};

pub fn label(points: Points, cluster: &Cluster) -> Vec<Label> {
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
