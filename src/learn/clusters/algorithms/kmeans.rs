//! A given number of groups, each around a centre.

use ndarray::{Array1, Array2, Axis};
use rand::{rngs::Xoshiro256PlusPlus, seq::IndexedRandom};

use crate::learn::points::{Label, Points, nearest, random, squared_distances};

const TRIES: usize = 10;
const ROUNDS: usize = 100;

pub fn label(points: Points, count: usize) -> Vec<Label> {
    let homes = nearest(points, centres(points, count).view());
    homes.into_iter().map(|(centre, _)| Some(centre)).collect()
}

/// The centres of the best of several tries. There are fewer than `count` if fewer points differ.
pub fn centres(points: Points, count: usize) -> Array2<f32> {
    let mut random = random();
    let tries = (0..TRIES).map(|_| settle(points, spread_out(points, count, &mut random)));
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
    for _ in 0..ROUNDS {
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
