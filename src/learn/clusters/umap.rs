//! UMAP, by McInnes, Healy and Melville (2018), with the defaults of their library.
//!
//! The crates that there are take no seed, and start threads of their own, which would not give way
//! to live work.

use std::collections::BTreeMap;

use rand::RngExt;

use crate::learn::points::{Points, neighbours, random};

pub type Place = [f32; 2];

/// A point is one of its own.
const NEIGHBOURS: usize = 15;
const EPOCHS: u32 = 500;
/// Each pull towards a neighbour goes with so many pushes away from any points.
const PUSHES: usize = 5;
/// On the map, two points at the distance d are `1 / (1 + A d^2B)` alike. These suit a least distance
/// of 0.1.
const A: f32 = 1.577;
const B: f32 = 0.895;
const LONGEST_STEP: f32 = 4.0;
/// The side of the square that the points start in.
const SIDE: f32 = 10.0;

/// Moves the points on from the `places` that they start at.
pub fn lay_out(points: Points, mut places: Vec<Place>) -> Vec<Place> {
    let links = links(points);
    let mut random = random();
    for axis in 0..2 {
        let low = places.iter().map(|place| place[axis]).fold(f32::MAX, f32::min);
        let high = places.iter().map(|place| place[axis]).fold(f32::MIN, f32::max);
        for place in &mut places {
            // Points in the very same place could not push each other apart.
            let jitter = random.random_range(0.0..1e-3);
            place[axis] = SIDE * (place[axis] - low) / (high - low).max(f32::EPSILON) + jitter;
        }
    }

    for epoch in 0..EPOCHS {
        let pace = 1.0 - epoch as f32 / EPOCHS as f32;
        for &(from, to, strength) in &links {
            // A link of half the strength pulls in every second epoch.
            if (epoch as f32 * strength) as u32 == ((epoch + 1) as f32 * strength) as u32 {
                continue;
            }
            let pull = step(places[from], places[to], pace, attraction);
            shift(&mut places[from], pull, 1.0);
            shift(&mut places[to], pull, -1.0);
            for _ in 0..PUSHES {
                let other = places[random.random_range(0..places.len())];
                let push = step(places[from], other, pace, repulsion);
                shift(&mut places[from], push, 1.0);
            }
        }
    }
    places
}

/// Both ways between each point and its neighbours, with a strength from 0 to 1.
fn links(points: Points) -> Vec<(usize, usize, f32)> {
    let mut links = BTreeMap::<(usize, usize), f32>::new();
    for (from, mut near) in neighbours(points, points, NEIGHBOURS).into_iter().enumerate() {
        near.retain(|(to, _)| *to != from);
        for (&(to, _), strength) in near.iter().zip(strengths(&near)) {
            for pair in [(from, to), (to, from)] {
                let known = links.entry(pair).or_default();
                *known += strength - *known * strength;
            }
        }
    }
    links.into_iter().map(|((from, to), strength)| (from, to, strength)).collect()
}

/// The nearest has 1. They fall off so that every point's strengths have the same sum, however
/// crowded it lies.
fn strengths(near: &[(usize, f32)]) -> Vec<f32> {
    let with_width = |width: f32| near.iter().map(move |it| ((near[0].1 - it.1) / width).exp());
    let (mut narrow, mut wide) = (1e-6_f32, 100.0);
    for _ in 0..20 {
        let width = (narrow * wide).sqrt();
        if with_width(width).sum::<f32>() > (NEIGHBOURS as f32).log2() {
            wide = width;
        } else {
            narrow = width;
        }
    }
    with_width(wide).collect()
}

/// How far a `force` moves `own`. The force is a function of the squared distance to `other`.
fn step(own: Place, other: Place, pace: f32, force: impl Fn(f32) -> f32) -> Place {
    let (across, down) = (own[0] - other[0], own[1] - other[1]);
    let squared = across * across + down * down;
    let force = if squared > 0.0 { force(squared) } else { 0.0 };
    let along = |gap: f32| (force * gap).clamp(-LONGEST_STEP, LONGEST_STEP) * pace;
    [along(across), along(down)]
}

fn attraction(squared: f32) -> f32 {
    let spread = A * squared.powf(B);
    -2.0 * B * spread / (squared * (1.0 + spread))
}

fn repulsion(squared: f32) -> f32 {
    2.0 * B / ((0.001 + squared) * (1.0 + A * squared.powf(B)))
}

fn shift(place: &mut Place, step: Place, sign: f32) {
    place[0] += step[0] * sign;
    place[1] += step[1] * sign;
}
