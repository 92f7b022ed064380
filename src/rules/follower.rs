//! One zone or line rule, following one camera or clip.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    area::Area,
    line::Passage,
    sight::{Happening, Sampling, Sight, Thing, Witness},
    tracker::{Candidate, Time, Tracked, Tracker},
    zone::{Stretch, ZoneChange},
};
use crate::domain::{Condition, Crossing, Name};

/// A picture that is older than the last by less than this was overtaken on its way. One that is
/// older by more begins a new sequence.
const OVERTAKEN_SECONDS: f64 = 2.0;
/// Pictures that are sent in a burst were not taken in one.
const SHORTEST_POSTED_STEP: f64 = 0.2;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Follower {
    last_seconds: Option<f64>,
    tracker: Tracker,
    /// By track.
    passages: BTreeMap<u64, Passage>,
    stretch: Stretch,
}

impl Follower {
    pub fn step(&mut self, condition: &Condition, sight: Sight) -> Vec<Happening> {
        let mut happenings = Vec::new();
        let gap = self.last_seconds.map_or(0.0, |last| sight.seconds - last);
        if gap < -OVERTAKEN_SECONDS || gap > condition.max_gap_seconds() {
            happenings.extend(self.finish());
        } else if gap < 0.0 {
            return happenings;
        }
        self.last_seconds = Some(sight.seconds);
        match condition {
            Condition::Line(crossing) => {
                // A rule may have been a zone until now.
                happenings.extend(self.close());
                happenings.extend(self.cross(crossing, sight));
            }
            Condition::Zone(zone) => {
                let (things, tracked) = self.track(&zone.subjects, sight);
                // Key frames are too far apart to follow anybody. Taking two visitors for one may
                // raise a false alarm, but starting the wait again at each would raise none at all.
                let gap = if sight.sampling == Sampling::KeyFramesOnly { 0.0 } else { gap };
                match self.stretch.step(zone, sight.seconds, gap, sight.is_scheduled, &tracked) {
                    Some(ZoneChange::Opened { since, newest }) => {
                        let witness = newest.map(|track| witness(&things, track));
                        happenings.push(Happening::Opened { since, witness });
                    }
                    Some(ZoneChange::Closed { at }) => happenings.push(Happening::Closed { at }),
                    None => {}
                }
            }
            Condition::Inspection(_) => {}
        }
        happenings
    }

    /// The things of these subjects, and the tracks among them. A track ignores their labels.
    fn track<'a>(&mut self, subjects: &[Name], sight: Sight<'a>) -> (Vec<&'a Thing>, Vec<Tracked>) {
        let is_watched = |thing: &&Thing| subjects.is_empty() || subjects.contains(&thing.subject);
        let things: Vec<&Thing> = sight.things.iter().filter(is_watched).collect();
        let mut candidates = Vec::new();
        for thing in &things {
            let area = Area::of(thing.rect, sight.size);
            candidates.push(Candidate { area, is_sure: thing.is_sure });
        }
        let shortest_step =
            if sight.sampling == Sampling::Posted { SHORTEST_POSTED_STEP } else { 0.0 };
        let tracked =
            self.tracker.step(Time { seconds: sight.seconds, shortest_step }, &candidates);
        self.passages.retain(|id, _| self.tracker.has(*id));
        (things, tracked)
    }

    fn cross(&mut self, crossing: &Crossing, sight: Sight) -> Vec<Happening> {
        let Crossing { subjects, line, anchor } = crossing;
        let (things, tracked) = self.track(subjects, sight);
        let mut crossings = Vec::new();
        for track in tracked {
            let first = || Passage::new(track.area.anchor(*anchor));
            let passage = self.passages.entry(track.id).or_insert_with(first);
            if let Some(direction) = passage.step(*line, track.area, *anchor)
                && sight.is_scheduled
            {
                crossings.push(Happening::Crossed { direction, witness: witness(&things, track) });
            }
        }
        crossings
    }

    fn close(&mut self) -> Option<Happening> {
        let mut stretch = std::mem::take(&mut self.stretch);
        Some(Happening::Closed { at: stretch.end(self.last_seconds?)? })
    }

    /// Ends the sequence. Tracks after it get new ids.
    pub fn finish(&mut self) -> Option<Happening> {
        self.tracker.forget_tracks();
        self.close()
    }

    pub fn is_open(&self) -> bool {
        self.stretch.is_open()
    }

    /// If only hidden things hold the zone open: since when, and when the last counts as gone.
    pub fn doubt(&self) -> Option<(f64, f64)> {
        self.stretch.doubt()
    }
}

fn witness(things: &[&Thing], track: Tracked) -> Witness {
    Witness { track_id: track.id, thing: things[track.candidate].clone() }
}
