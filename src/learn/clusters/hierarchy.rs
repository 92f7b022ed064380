//! Joining a run's groups, two at a time, into a tree.

use kodama::Method;

use super::members::Portrait;
use crate::{analysis::similarity, domain::Parent};

/// By average linkage of the centroids, the most alike first.
pub fn of(portraits: &[Portrait]) -> Vec<Parent> {
    let mut distances = Vec::new();
    for (index, one) in portraits.iter().enumerate() {
        for other in &portraits[index + 1..] {
            distances.push(1.0 - similarity(&one.centroid, &other.centroid));
        }
    }
    let tree = kodama::linkage(&mut distances, portraits.len(), Method::Average);
    let mut parents = Vec::new();
    for step in tree.steps() {
        let children = [step.cluster1, step.cluster2];
        parents.push(Parent { children, similarity: 1.0 - step.dissimilarity });
    }
    parents
}
