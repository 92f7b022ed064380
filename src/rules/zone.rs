//! Telling when a zone opens and closes.
//!
//! Some tracks are seen in the zone, and others may still be there: they are hidden, or left a moment
//! ago. A zone opens only if its count is right either way, and closes only if it is wrong either way.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    area::Area,
    caution::{Cause, Cautions},
    line::DEAD_BAND,
    sight::Sampling,
    tracker::{LOST_SECONDS, Tracked},
};
use crate::domain::{Point, Zone};

/// A thing that is seen outside may only have had its box cut short, or be about to step back in.
const LINGER_SECONDS: f64 = 2.0;
/// Nothing is known of what happened in a longer gap between two pictures.
const OUTAGE_SECONDS: f64 = 10.0;
/// Passers-by have gone by then, and a longer wait should not keep the gateway overloaded.
const CLOSE_WATCH_SECONDS: f64 = 30.0;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stretch {
    /// The tracks that are inside or may be, and until when each counts.
    visitors: BTreeMap<u64, f64>,
    /// When the count began to look right.
    since: Option<f64>,
    /// What `since` was before a pause in the pictures began the wait again.
    since_before_pause: Option<f64>,
    /// When the count stopped looking right.
    doubted_since: Option<f64>,
    is_open: bool,
    /// Whether the last frame came soon after the one before it.
    was_in_burst: bool,
}

pub enum ZoneChange {
    /// With the newest track inside, if any is.
    Opened {
        since: f64,
        newest: Option<Tracked>,
    },
    Closed {
        at: f64,
    },
}

#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub seconds: f64,
    /// The time of the frame before.
    pub last_seconds: f64,
    pub sampling: Sampling,
    pub is_scheduled: bool,
    pub tracked: &'a [Tracked],
}

impl Frame<'_> {
    fn gap(self) -> f64 {
        self.seconds - self.last_seconds
    }

    /// When something ended that is over in this frame. An outage does not lengthen a stay.
    fn time_of_end(self) -> f64 {
        if self.gap() > OUTAGE_SECONDS { self.last_seconds } else { self.seconds }
    }
}

impl Stretch {
    pub fn step(&mut self, zone: &Zone, frame: Frame, cautions: &mut Cautions) -> Vec<ZoneChange> {
        let mut changes = Vec::new();
        let is_slow = frame.gap() > LOST_SECONDS;
        let was_seen_twice = (self.since_before_pause.or(self.since))
            .is_some_and(|first| !self.is_open && first < frame.last_seconds);
        if self.was_deserted(zone, frame) {
            changes.extend(self.end(frame.seconds).map(|at| ZoneChange::Closed { at }));
        }
        let has_stayed = frame.tracked.iter().any(|track| self.visitors.contains_key(&track.id));
        let inside = self.note_visitors(zone, frame.seconds, frame.tracked);
        let is_pause = frame.gap() > LOST_SECONDS.max(zone.min_seconds / 2.0);
        let is_in_question =
            is_pause && !has_stayed && !inside.is_empty() && self.waiting_since().is_some();
        // A camera that posts or records on motion shows somebody in every picture, however rare.
        let may_be_on_motion = frame.gap() > OUTAGE_SECONDS
            && (frame.sampling == Sampling::Posted || self.was_in_burst);
        self.was_in_burst = !is_slow && frame.gap() > 0.0;
        if is_in_question && may_be_on_motion {
            (self.since, self.since_before_pause) = (None, None);
        } else if is_in_question {
            // Two pictures with a pause between them may show two passers-by. Three in a row are a stay.
            match self.since_before_pause.take() {
                Some(first) => self.since = Some(first),
                None => self.since_before_pause = self.since.take(),
            }
        }
        changes.extend(self.decide(zone, frame, inside));
        // With a slow camera, one picture in which the model misses somebody ends the wait.
        let was_cut_short = is_slow && was_seen_twice && self.since.is_none();
        let is_unsure = was_cut_short || is_in_question && may_be_on_motion;
        cautions.observe(Cause::PicturesTooRareForStay, is_unsure);
        changes
    }

    /// Whether those who were missing have gone since the frame before. A newcomer begins a new stay.
    fn was_deserted(&self, zone: &Zone, frame: Frame) -> bool {
        let remaining = self.visitors.iter().filter(|(id, until)| {
            **until >= frame.seconds || frame.tracked.iter().any(|track| track.id == **id)
        });
        self.doubted_since.is_some() && remaining.count() < *zone.counts().start()
    }

    fn decide(&mut self, zone: &Zone, frame: Frame, inside: Vec<Tracked>) -> Option<ZoneChange> {
        let now = frame.seconds;
        let (fewest, most) = (inside.len(), self.visitors.len());
        let allowed = zone.counts();
        if !frame.is_scheduled || most < *allowed.start() || fewest > *allowed.end() {
            return self.end(frame.time_of_end()).map(|at| ZoneChange::Closed { at });
        }
        if !allowed.contains(&fewest) {
            self.doubted_since.get_or_insert(frame.time_of_end());
            return None;
        }
        self.doubted_since = None;
        let since = *self.since.get_or_insert(now);
        // The nudge keeps a sum of frame times from landing a hair under a whole second.
        let has_lasted = now - since + 1e-4 >= zone.min_seconds;
        if self.is_open || !has_lasted || !allowed.contains(&most) {
            return None;
        }
        self.is_open = true;
        Some(ZoneChange::Opened { since, newest: inside.into_iter().max_by_key(|track| track.id) })
    }

    /// Returns the tracks that are seen inside.
    fn note_visitors(&mut self, zone: &Zone, now: f64, tracked: &[Tracked]) -> Vec<Tracked> {
        let mut inside = Vec::new();
        for track in tracked {
            if is_inside(zone, track.area, self.visitors.contains_key(&track.id)) {
                self.visitors.insert(track.id, track.ends_at);
                inside.push(*track);
            } else if let Some(until) = self.visitors.get_mut(&track.id) {
                *until = until.min(now + LINGER_SECONDS);
            }
        }
        self.visitors.retain(|_, until| *until >= now);
        inside
    }

    /// Ends the stretch at `now` or earlier, and returns when that was if it was open.
    pub fn end(&mut self, now: f64) -> Option<f64> {
        (self.since, self.since_before_pause) = (None, None);
        let at = self.doubted_since.take().unwrap_or(now);
        std::mem::take(&mut self.is_open).then_some(at)
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    fn waiting_since(&self) -> Option<f64> {
        self.since.filter(|_| !self.is_open)
    }

    pub fn wants_every_frame(&self, now: f64) -> bool {
        self.waiting_since().is_some_and(|since| now - since < CLOSE_WATCH_SECONDS)
    }

    /// If only hidden things hold it open: since when that is so, and when the last counts as gone.
    pub fn doubt(&self) -> Option<(f64, f64)> {
        let since = self.doubted_since.filter(|_| self.is_open)?;
        Some((since, self.visitors.values().copied().fold(since, f64::max)))
    }
}

/// A thing that was inside stays so until it is clear of the edge.
fn is_inside(zone: &Zone, area: Area, was_inside: bool) -> bool {
    let Some(polygon) = &zone.polygon else { return true };
    let Point(x, y) = area.anchor(zone.anchor);
    let (across, down) = (DEAD_BAND * area.width, DEAD_BAND * area.height);
    let nearby =
        [Point(x - across, y), Point(x + across, y), Point(x, y - down), Point(x, y + down)];
    polygon.contains(Point(x, y))
        || was_inside && nearby.into_iter().any(|point| polygon.contains(point))
}
