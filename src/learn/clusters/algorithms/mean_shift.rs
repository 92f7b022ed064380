//! Each point climbs to where points lie thickest, and each such peak is a group.

use std::cmp::Reverse;

use ndarray::{Array1, Axis};

use crate::learn::clusters::pca::length;
use crate::learn::points::{BLOCK, Label, Points, nearest, nth_smallest, squared_distances};

const ROUNDS: usize = 300;
/// A climb ends with a step of less than this share of the bandwidth.
const LAST_STEP: f32 = 1e-3;
/// The usual bandwidth reaches this share of the points.
const QUANTILE: f64 = 0.3;
/// Distances under this are rounding errors.
const LEAST_BANDWIDTH: f32 = 2e-3;

pub fn label(points: Points, bandwidth: Option<f64>) -> Vec<Label> {
    let bandwidth = bandwidth.map_or_else(|| usual_bandwidth(points), |given| given as f32);
    let bandwidth = bandwidth.max(LEAST_BANDWIDTH);
    let mut peaks = points.to_owned();
    let mut heights = vec![0; points.nrows()];
    let mut climbing: Vec<usize> = (0..points.nrows()).collect();
    for _ in 0..ROUNDS {
        for block in std::mem::take(&mut climbing).chunks(BLOCK) {
            let mut is_near = squared_distances(peaks.select(Axis(0), block).view(), points);
            is_near.mapv_inplace(|squared| f32::from(squared <= bandwidth * bandwidth));
            let (sums, counts) = (is_near.dot(&points), is_near.sum_axis(Axis(1)));
            for (row, &point) in block.iter().enumerate().filter(|(row, _)| counts[*row] > 0.0) {
                let mean: Array1<f32> = &sums.row(row) / counts[row];
                if length((&mean - &peaks.row(point)).view()) > bandwidth * LAST_STEP {
                    climbing.push(point);
                }
                peaks.row_mut(point).assign(&mean);
                heights[point] = counts[row] as usize;
            }
        }
    }

    let mut highest_first: Vec<usize> = (0..points.nrows()).collect();
    highest_first.sort_by_key(|peak| Reverse(heights[*peak]));
    let mut kept: Vec<usize> = Vec::new();
    for peak in highest_first {
        let distance_to = |other: usize| length((&peaks.row(peak) - &peaks.row(other)).view());
        if kept.iter().all(|other| distance_to(*other) > bandwidth) {
            kept.push(peak);
        }
    }
    let homes = nearest(points, peaks.select(Axis(0), &kept).view());
    homes.into_iter().map(|(peak, _)| Some(peak)).collect()
}

fn usual_bandwidth(points: Points) -> f32 {
    let rank = ((points.nrows() as f64 * QUANTILE) as usize).max(1);
    let mut sum = 0.0;
    for block in points.axis_chunks_iter(Axis(0), BLOCK) {
        for row in squared_distances(block, points).rows() {
            sum += nth_smallest(row.to_vec(), rank).sqrt();
        }
    }
    sum / points.nrows() as f32
}
