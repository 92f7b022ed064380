//! From the signs of a picture to its score, by what held-out good pictures show.

use std::ops::{Add, Div, Sub};

use crate::learn::recipes::algebra::Spread;

/// How many deviations above the good parts' mean a part fails. About one good part in fifty does.
const STRICTEST: f32 = 2.5;
/// The limit rises by up to this much where the known faults lie far beyond it.
const MOST_LENIENCY: f32 = 1.5;
const FEWEST_FAULTS_FOR_LENIENCY: usize = 5;
/// Likewise for what is missing, which is to catch an empty fixture and not to add false rejects.
const MISSING_LIMIT: f32 = 6.0;
/// A part fails if it is this many times as foreign as any good one. That counts as so many deviations.
const FOREIGN_RATIO: f32 = 1.5;
const FOREIGN_LIMIT: f32 = 12.0;

/// Numbers, or the values of a graph that will hold them.
pub trait Number:
    Copy + Add<Output = Self> + Sub<f32, Output = Self> + Div<f32, Output = Self>
{
}

impl<T: Copy + Add<Output = T> + Sub<f32, Output = T> + Div<f32, Output = T>> Number for T {}

#[derive(Clone, Copy)]
pub struct Signs<T = f32> {
    pub novelty: T,
    /// `None` if no fault is known.
    pub fault: Option<T>,
    pub missing: T,
    /// The squared distance of its texture from the usual one.
    pub foreignness: T,
}

pub struct Limits {
    novelty: Spread,
    fault: Option<Spread>,
    /// Of the sum of those two, each standardised.
    sum: Spread,
    missing: Spread,
    most_foreign: f32,
    limit: f32,
}

impl Limits {
    /// `good` has varied views too, and is of `parts` different parts. `None` if that is too few.
    pub fn new(good: &[Signs], parts: usize, bad: &[Signs]) -> Option<Self> {
        let mut limits = Self {
            novelty: Spread::of(good.iter().map(|signs| signs.novelty))?,
            fault: Spread::of(good.iter().filter_map(|signs| signs.fault)),
            sum: Spread { mean: 0.0, deviation: 1.0 },
            missing: Spread::of(good.iter().map(|signs| signs.missing))?,
            most_foreign: good.iter().map(|signs| signs.foreignness).fold(1e-9, f32::max),
            limit: 0.0,
        };
        limits.sum = Spread::of(good.iter().map(|signs| limits.oddness(*signs)))?;
        // Few parts show less than the true spread. This is Student's correction, to its first term.
        let (z, parts) = (STRICTEST, parts as f32);
        let strictest = (z + (z.powi(3) + z) / (4.0 * (parts - 1.0))) * (1.0 + 1.0 / parts).sqrt();
        let faintest = bad.iter().map(|signs| limits.oddness(*signs)).fold(f32::MAX, f32::min);
        let leniency = if bad.len() < FEWEST_FAULTS_FOR_LENIENCY { 0.0 } else { MOST_LENIENCY };
        limits.limit = strictest.midpoint(faintest).clamp(strictest, strictest + leniency);
        Some(limits)
    }

    /// The signs are added, so that a kind of fault that was never shown still counts.
    fn oddness<T: Number>(&self, signs: Signs<T>) -> T {
        let novelty = self.novelty.standardise(signs.novelty);
        let fault = self.fault.zip(signs.fault).map(|(spread, fault)| spread.standardise(fault));
        self.sum.standardise(fault.map_or(novelty, |fault| novelty + fault))
    }

    /// By how many deviations it is too odd, too incomplete and too foreign. It fails if any is above 0.
    pub fn excesses<T: Number>(&self, signs: Signs<T>) -> [T; 3] {
        [
            self.oddness(signs) - self.limit,
            self.missing.standardise(signs.missing) - MISSING_LIMIT,
            signs.foreignness / (FOREIGN_RATIO * self.most_foreign / FOREIGN_LIMIT) - FOREIGN_LIMIT,
        ]
    }

    /// Whether it would fail by a wide margin, even as a fault of a kind that was never shown.
    pub fn is_glaring(&self, signs: Signs) -> bool {
        let least = STRICTEST + MOST_LENIENCY;
        self.novelty.standardise(signs.novelty) > least && self.oddness(signs) > least + 1.0
    }
}
