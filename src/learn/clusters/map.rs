//! Giving each vector a place in two dimensions.

use ndarray::Array2;

use super::{
    pca::Pca,
    umap::{self, Place},
};
use crate::domain::DimensionReduction;
use crate::learn::points::{Points, neighbours};

/// On a UMAP, a vector that is not in the sample lies among so many of its nearest.
const ANCHORS: usize = 3;
/// One of those that lies farther than this from the nearest is on another island, and is left out.
const ISLAND: f32 = 1.0;

pub struct Map {
    pub sample_places: Vec<Place>,
    projection: Projection,
}

enum Projection {
    Linear(Pca),
    AmongNearest { sample: Array2<f32> },
}

impl Map {
    pub fn of(sample: Points, method: DimensionReduction) -> Self {
        let pca = Pca::fit(sample, 2);
        let places = project(&pca, sample);
        match method {
            DimensionReduction::Pca => {
                Self { sample_places: places, projection: Projection::Linear(pca) }
            }
            DimensionReduction::Umap => Self {
                sample_places: umap::lay_out(sample, places),
                projection: Projection::AmongNearest { sample: sample.to_owned() },
            },
        }
    }

    pub fn places(&self, vectors: Points) -> Vec<Place> {
        match &self.projection {
            Projection::Linear(pca) => project(pca, vectors),
            Projection::AmongNearest { sample } => {
                let found = neighbours(vectors, sample.view(), ANCHORS);
                found.iter().map(|anchors| self.among(anchors)).collect()
            }
        }
    }

    fn among(&self, anchors: &[(usize, f32)]) -> Place {
        let Some(&(nearest, _)) = anchors.first() else { return [0.0; 2] };
        let [nearest_x, nearest_y] = self.sample_places[nearest];
        let (mut sum_x, mut sum_y, mut weights) = (0.0, 0.0, 0.0);
        for &(anchor, distance) in anchors {
            let [x, y] = self.sample_places[anchor];
            if (x - nearest_x).hypot(y - nearest_y) <= ISLAND {
                let weight = 1.0 / (distance * distance + f32::EPSILON);
                sum_x += x * weight;
                sum_y += y * weight;
                weights += weight;
            }
        }
        [sum_x / weights, sum_y / weights]
    }
}

fn project(pca: &Pca, vectors: Points) -> Vec<Place> {
    pca.project(vectors).rows().into_iter().map(|row| [row[0], row[1]]).collect()
}
