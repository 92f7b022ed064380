//! Counting the tracks that cross one line, and noticing those that may have crossed it unseen.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    caution::{Cause, Cautions},
    line::Passage,
    tracker::{Tracked, Tracker},
};
use crate::domain::{Crossing, Direction};

/// In sizes of the box. Where the things that are counted move further in a frame, others are lost.
const LONGEST_SURE_STEP: f64 = 1.2;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counter {
    /// By track.
    passages: BTreeMap<u64, Passage>,
    /// The tracks that were in the last frame.
    last_tracked: Vec<u64>,
}

impl Counter {
    /// Returns the crossings that this frame completes.
    pub fn step(
        &mut self,
        crossing: &Crossing,
        tracker: &Tracker,
        tracked: &[Tracked],
        cautions: &mut Cautions,
    ) -> Vec<(Direction, Tracked)> {
        if tracker.may_have_mixed_up_parts() || self.has_leapt_over(crossing, tracked) {
            cautions.observe(Cause::TooFast, true);
        }
        for (_, ended) in self.passages.extract_if(.., |id, _| !tracker.has(*id)) {
            if ended.was_cut_short(crossing) {
                cautions.observe(Cause::UnseenOnOneSide, true);
            }
        }
        let mut crossings = Vec::new();
        for track in tracked {
            let passage = self.passages.entry(track.id).or_insert_with(|| Passage::new(track.area));
            let is_too_fast = passage.distance_to(track.area) > LONGEST_SURE_STEP
                && self.last_tracked.contains(&track.id);
            if let Some(direction) = passage.step(crossing, track.area) {
                crossings.push((direction, *track));
                cautions.observe(Cause::TooFast, is_too_fast);
                cautions.observe(Cause::UnseenOnOneSide, false);
            }
        }
        self.last_tracked = tracked.iter().map(|track| track.id).collect();
        crossings
    }

    /// Whether a track that had hardly begun is missing, and a new one begins across the line.
    fn has_leapt_over(&self, crossing: &Crossing, tracked: &[Tracked]) -> bool {
        let is_missing = |id: &&u64| tracked.iter().all(|track| track.id != **id);
        let mut begun = tracked.iter().filter(|track| !self.passages.contains_key(&track.id));
        begun.any(|track| {
            let mut missing = self.last_tracked.iter().filter(is_missing);
            missing.any(|id| self.passages[id].may_have_leapt_to(crossing, track.area))
        })
    }
}
