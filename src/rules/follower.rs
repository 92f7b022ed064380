//! One zone or line rule, following one camera or clip.

use serde::{Deserialize, Serialize};

use super::{
    area::Area,
    caution::{Cause, Cautions},
    counter::Counter,
    sight::{Happening, Sampling, Sight, Thing, Witness},
    tracker::{Candidate, LOST_SECONDS, Time, Tracked, Tracker},
    zone::{Frame, Stretch, ZoneChange},
};
use crate::domain::{Anchor, Condition, Crossing, Line, Name, Zone};

/// A picture that is older than the last by less than this was overtaken on its way. One that is
/// older by more begins a new sequence.
const OVERTAKEN_SECONDS: f64 = 2.0;
/// Pictures that are sent in a burst were not taken in one.
const SHORTEST_POSTED_STEP: f64 = 0.2;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Follower {
    last_seconds: Option<f64>,
    tracker: Tracker,
    /// The line that `cautions` are about, if the rule has one.
    line: Option<(Line, Anchor)>,
    counter: Counter,
    stretch: Stretch,
    cautions: Cautions,
}

impl Follower {
    pub fn step(&mut self, condition: &Condition, sight: Sight) -> Vec<Happening> {
        let mut happenings = Vec::new();
        let last_seconds = self.last_seconds.unwrap_or(sight.seconds);
        let gap = sight.seconds - last_seconds;
        if gap < -OVERTAKEN_SECONDS || gap > condition.max_gap_seconds() {
            happenings.extend(self.finish());
        } else if gap < 0.0 {
            return happenings;
        }
        self.last_seconds = Some(sight.seconds);
        self.cautions.pass_time(gap.max(0.0));
        match condition {
            Condition::Line(crossing) => {
                // A rule may have been a zone until now.
                happenings.extend(self.close());
                self.set_line(Some((crossing.line, crossing.anchor)));
                happenings.extend(self.cross(crossing, sight, gap));
            }
            Condition::Zone(zone) => {
                self.set_line(None);
                happenings.extend(self.watch(zone, sight, last_seconds));
            }
            Condition::Inspection(_) => {}
        }
        happenings
    }

    /// What went wrong at one line says nothing about another.
    fn set_line(&mut self, line: Option<(Line, Anchor)>) {
        if self.line != line {
            (self.line, self.cautions) = (line, Cautions::default());
        }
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
        (things, tracked)
    }

    fn cross(&mut self, crossing: &Crossing, sight: Sight, gap: f64) -> Vec<Happening> {
        let (things, tracked) = self.track(&crossing.subjects, sight);
        // A gap matters only if there is something to follow.
        if gap <= LOST_SECONDS || !tracked.is_empty() {
            self.cautions.observe(Cause::FramesTooRare, gap > LOST_SECONDS);
        }
        self.cautions.observe(Cause::Overload, sight.sampling == Sampling::KeyFramesOnly);
        let crossings = self.counter.step(crossing, &self.tracker, &tracked, &mut self.cautions);
        let happening =
            |(direction, track)| Happening::Crossed { direction, witness: witness(&things, track) };
        crossings.into_iter().filter(|_| sight.is_scheduled).map(happening).collect()
    }

    fn watch(&mut self, zone: &Zone, sight: Sight, last_seconds: f64) -> Vec<Happening> {
        let (things, tracked) = self.track(&zone.subjects, sight);
        let Sight { seconds, sampling, is_scheduled, .. } = sight;
        let frame = Frame { seconds, last_seconds, sampling, is_scheduled, tracked: &tracked };
        let happening = |change| match change {
            ZoneChange::Opened { since, newest } => {
                Happening::Opened { since, witness: newest.map(|track| witness(&things, track)) }
            }
            ZoneChange::Closed { at } => Happening::Closed { at },
        };
        self.stretch.step(zone, frame, &mut self.cautions).into_iter().map(happening).collect()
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

    /// Why the rule has lately been unable to be sure, and what to change.
    pub fn caution(&self) -> Option<String> {
        self.cautions.first_raised().map(|cause| cause.advice().to_owned())
    }

    /// Whether a zone's wait has just begun. Key frames alone cannot tell a stay from passers-by.
    pub fn wants_every_frame(&self) -> bool {
        self.last_seconds.is_some_and(|now| self.stretch.wants_every_frame(now))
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
