//! Pictures that are nothing like the good ones. One such among those would let every bad part pass.
//!
//! They are measured against medians, which they cannot move as they move a mean.

use super::{limits::Signs, signs::View};

/// A view is alien if its patches are on average this many times as far, squared, from good ones as is usual.
const ALIEN_RATIO: f32 = 4.0;
/// A good picture is also an outlier if its worst spot is this many times as novel as is usual.
const NOVELTY_RATIO: f32 = 1.65;

/// Their rows must be what is left after the nearest good patches.
pub fn mark_aliens(views: &mut [View]) {
    let distance = |view: &View| view.rows.rows().into_iter().map(|row| row.dot(&row)).sum::<f32>();
    let distances = Vec::from_iter(views.iter().map(distance));
    let usual =
        median(views.iter().zip(&distances).filter(|(view, _)| view.is_good).map(|(_, it)| *it));
    for (view, distance) in views.iter_mut().zip(distances) {
        view.is_alien = distance > ALIEN_RATIO * usual;
    }
}

/// The numbers of their samples.
pub fn outliers(good: &[(&View, Signs)]) -> Vec<usize> {
    let usual = median(good.iter().map(|(_, signs)| signs.novelty));
    let odd =
        good.iter().filter(|(view, signs)| view.is_alien || signs.novelty > NOVELTY_RATIO * usual);
    odd.map(|(view, _)| view.sample).collect()
}

fn median(numbers: impl Iterator<Item = f32>) -> f32 {
    let mut numbers = Vec::from_iter(numbers);
    numbers.sort_by(f32::total_cmp);
    numbers.get(numbers.len() / 2).copied().unwrap_or(f32::MAX)
}
