//! From a set of vectors to a run's groups: a sample is clustered, and the rest assigned to it.

use std::{cmp::Reverse, collections::BTreeMap, path::Path};

use ndarray::{Array2, Axis, CowArray, Ix2};
use roaring::RoaringBitmap;

use super::{
    algorithms::{self, kmeans},
    hierarchy,
    map::Map,
    members::{self, Member, Portrait},
    pca::{Pca, length},
};
use crate::{
    analysis::{Space, similarity},
    domain::{Algorithm, Cluster, Crop, Group, Name, Outcome, Probability, Result},
    learn::points::{BLOCK, Label, Points, nearest, random},
    store::Row,
};

const TYPICAL_MEMBERS: usize = 12;

/// The rows that were selected from each subject. A crop can be in several.
pub type Selection = BTreeMap<Name, RoaringBitmap>;

/// A clustered sample, which says where any other vector belongs.
struct Fit {
    reduction: Option<Pca>,
    map: Map,
    /// A vector joins the group of the nearest of these, unless that is farther than `reach`.
    anchors: Array2<f32>,
    anchor_labels: Vec<Label>,
    reach: f32,
    sample_labels: Vec<Label>,
    portraits: Vec<Portrait>,
}

/// Writes the members to `file`. Only the sample and one block are ever in memory.
pub fn cluster(
    space: &Space,
    selection: &Selection,
    cluster: &Cluster,
    file: &Path,
    report: impl Fn(f64),
) -> Result<Outcome> {
    let rows = selection.values().fold(RoaringBitmap::new(), |all, it| all | it);
    let (total, model_id) = (rows.len(), Some(space.model.id.clone()));
    let sampled = total.min(cluster.affordable_sample().into());
    if total == 0 {
        members::Writer::create(file, &[])?.finish()?;
        return Ok(Outcome { model_id, ..Outcome::default() });
    }
    let picks = rand::seq::index::sample(&mut random(), total as usize, sampled as usize);
    let mut sample: Vec<Row> = picks.iter().filter_map(|it| rows.select(it as u32)).collect();
    sample.sort_unstable();
    let fit = Fit::of(read(space, &sample)?, cluster)?;

    let mut writer = members::Writer::create(file, &fit.portraits)?;
    let mut groups = vec![Group::default(); fit.portraits.len()];
    let mut waiting = rows.iter();
    while let block @ [_, ..] = &waiting.by_ref().take(BLOCK).collect::<Vec<_>>()[..] {
        let (crops, vectors) = read(space, block)?;
        let (labels, places) = (fit.assign(vectors.view()), fit.map.places(vectors.view()));
        for (index, row) in block.iter().enumerate() {
            let (group, place) = match sample.binary_search(row) {
                Ok(sampled) => (fit.sample_labels[sampled], fit.map.sample_places[sampled]),
                Err(_) => (labels[index], places[index]),
            };
            let likeness = group
                .map(|it| similarity(&fit.portraits[it].centroid, &vectors.row(index).to_vec()));
            writer.add(&Member {
                crop: crops[index],
                group,
                place,
                similarity: Probability::of_score(likeness.unwrap_or(0.0)),
            })?;
            let Some(group) = group.map(|it| &mut groups[it]) else { continue };
            group.size += 1;
            for (uid, _) in selection.iter().filter(|(_, rows)| rows.contains(*row)) {
                if !group.found_as.contains(uid) {
                    group.found_as.push(uid.clone());
                }
            }
        }
        report(1.0 - waiting.len() as f64 / total as f64);
    }
    writer.finish()?;
    let parents = if cluster.hierarchical { hierarchy::of(&fit.portraits) } else { Vec::new() };
    Ok(Outcome { model_id, total, sampled, groups, parents, ..Outcome::default() })
}

fn read(space: &Space, rows: &[Row]) -> Result<(Vec<Crop>, Array2<f32>)> {
    let mut vectors = Array2::zeros((rows.len(), space.vectors.dimensions()));
    let mut crops = Vec::new();
    for (row, mut target) in rows.iter().zip(vectors.rows_mut()) {
        let (crop, vector) = space.vectors.get(*row)?;
        target.assign(&ndarray::aview1(&vector));
        crops.push(crop);
    }
    Ok((crops, vectors))
}

fn reduced<'a>(reduction: Option<&Pca>, vectors: Points<'a>) -> CowArray<'a, f32, Ix2> {
    reduction.map_or(vectors.into(), |it| it.project(vectors).into())
}

impl Fit {
    fn of((crops, vectors): (Vec<Crop>, Array2<f32>), cluster: &Cluster) -> Result<Self> {
        let components =
            cluster.components().map(|it| it as usize).filter(|it| *it < vectors.ncols());
        let reduction = components.map(|it| Pca::fit(vectors.view(), it));
        let points = reduced(reduction.as_ref(), vectors.view()).into_owned();
        let sample_labels = algorithms::label(points.view(), cluster)?;
        let map = Map::of(vectors.view(), cluster.dimension_reduction);

        let count = sample_labels.iter().flatten().max().map_or(0, |last| last + 1);
        let (mut portraits, mut centres) = (Vec::new(), Array2::zeros((count, points.ncols())));
        for (group, mut centre) in centres.rows_mut().into_iter().enumerate() {
            let own: Vec<_> =
                (0..crops.len()).filter(|it| sample_labels[*it] == Some(group)).collect();
            let mean =
                |all: &Array2<f32>| all.select(Axis(0), &own).sum_axis(Axis(0)) / own.len() as f32;
            centre.assign(&mean(&points));
            let centroid = mean(&vectors);
            let place = map.places(centroid.view().insert_axis(Axis(0)))[0];
            portraits.push(Portrait {
                centroid: (&centroid / length(centroid.view()).max(f32::MIN_POSITIVE)).to_vec(),
                place,
                typical: typical(points.select(Axis(0), &own).view())
                    .into_iter()
                    .map(|it| crops[own[it]])
                    .collect(),
            });
        }
        let (anchors, anchor_labels) = match cluster.algorithm {
            Algorithm::KMeans => (centres, (0..count).map(Some).collect()),
            _ => (points, sample_labels.clone()),
        };
        let reach = match cluster.algorithm {
            Algorithm::Dbscan => cluster.eps as f32,
            Algorithm::Agglomerative if cluster.n_clusters.is_none() => {
                cluster.distance_threshold as f32
            }
            _ => f32::INFINITY,
        };
        Ok(Self { reduction, map, anchors, anchor_labels, reach, sample_labels, portraits })
    }

    fn assign(&self, vectors: Points) -> Vec<Label> {
        let found = nearest(reduced(self.reduction.as_ref(), vectors).view(), self.anchors.view());
        let label = |(anchor, squared): (usize, f32)| {
            self.anchor_labels.get(anchor)?.filter(|_| squared.sqrt() <= self.reach)
        };
        found.into_iter().map(label).collect()
    }
}

/// One member from each part of a group, from the largest part on. Those nearest its centre would
/// all be the same view.
fn typical(points: Points) -> Vec<usize> {
    let parts = kmeans::centres(points, TYPICAL_MEMBERS.min(points.nrows()));
    let homes = nearest(points, parts.view());
    let mut members: Vec<_> = nearest(parts.view(), points).into_iter().map(|it| it.0).collect();
    members.sort_by_cached_key(|it| {
        (Reverse(homes.iter().filter(|home| home.0 == homes[*it].0).count()), *it)
    });
    members.dedup();
    members
}
