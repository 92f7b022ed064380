//! Telling whether a camera's frame repeats an earlier one.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use crate::{
    analysis::{Analysis, Signature},
    domain::{AppData, Keep, Name},
    infer::{Corners, WHOLE},
};

/// A display that counts up gives new readings for ever in a scene that never changes.
const MOST_REMEMBERED: usize = 256;
/// By how many levels of 255 a cell must differ to keep a camera awake.
const STIRRING: u8 = 20;
/// Where nothing was found, this many cells may differ, which is enough for a clock in a corner.
const RESTLESS_CELLS: usize = 10;

/// A frame, as far as is needed to tell whether another repeats it.
#[derive(Clone)]
pub struct Sight {
    signature: Signature,
    /// Only these parts count, so that the clock in a corner does not make every frame new.
    areas: Vec<Corners>,
    /// Each with its count or text, if it has one.
    subjects: BTreeSet<(Name, String)>,
}

impl Sight {
    pub fn of(analysis: &Analysis, keep: Keep) -> Self {
        let Analysis { dimensions, results, signature } = analysis;
        let mut subjects = BTreeSet::new();
        for assertion in &results.assertions {
            let reading = match &assertion.app_data {
                Some(AppData::Count(0.0)) => continue,
                Some(AppData::Count(count)) => count.to_string(),
                Some(AppData::Ocr(text)) => text.clone(),
                _ => String::new(),
            };
            subjects.insert((assertion.subject_uid.clone(), reading));
        }
        let mut areas: Vec<_> =
            results.places.iter().map(|place| place.fractions_of(*dimensions)).collect();
        if keep == Keep::All {
            areas.push(WHOLE);
        }
        Self { signature: signature.clone(), areas, subjects }
    }

    /// Whether nothing has moved where either frame shows something.
    fn looks_like(&self, other: &Self, threshold: u8) -> bool {
        let mut areas = self.areas.iter().chain(&other.areas);
        areas.all(|area| self.signature.is_like_within(&other.signature, *area, threshold))
    }

    /// Whether this shows something that the `stored` frame does not.
    pub fn is_news(&mut self, stored: &mut Option<Self>, threshold: u8) -> bool {
        stored.take_if(|stored| !stored.looks_like(self, threshold));
        let Some(stored) = stored else { return !self.areas.is_empty() };
        let is_news = !self.subjects.is_subset(&stored.subjects);
        self.remember(stored);
        is_news
    }

    /// A still thing whose score hovers at the threshold is news once, not at each crossing.
    fn remember(&mut self, earlier: &Self) {
        self.subjects.extend(earlier.subjects.iter().take(MOST_REMEMBERED).cloned());
    }
}

/// The frame in which something last changed. Later ones are all compared with it, so that a slow
/// change adds up.
pub struct Stillness {
    sight: Sight,
    since: Instant,
}

impl Stillness {
    /// How it stands after one more frame.
    pub fn after(before: Option<Self>, sight: &Sight, at: Instant) -> Self {
        let mut sight = sight.clone();
        match before {
            Some(before) if before.goes_on_in(&sight) => return before,
            Some(before) if before.looks_the_same(&sight) => sight.remember(&before.sight),
            _ => {}
        }
        Self { sight, since: at }
    }

    pub fn goes_on_in(&self, sight: &Sight) -> bool {
        self.looks_the_same(sight) && sight.subjects.is_subset(&self.sight.subjects)
    }

    pub fn length(&self) -> Duration {
        self.since.elapsed()
    }

    fn looks_the_same(&self, sight: &Sight) -> bool {
        self.sight.looks_like(sight, STIRRING)
            && self.sight.signature.cells_unlike(&sight.signature, STIRRING) <= RESTLESS_CELLS
    }
}
