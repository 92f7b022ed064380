//! Telling when a zone opens and closes.
//!
//! Some tracks are seen in the zone, and others may still be there: they are hidden, or left a moment
//! ago. A zone opens only if its count is right either way, and closes only if it is wrong either way.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    area::Area,
    line::DEAD_BAND,
    tracker::{LOST_SECONDS, Tracked},
};
use crate::domain::{Point, Zone};

/// A thing that is seen outside may only have had its box cut short, or be about to step back in.
const LINGER_SECONDS: f64 = 2.0;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stretch {
    /// The tracks that are inside or may be, and until when each counts.
    visitors: BTreeMap<u64, f64>,
    /// When the count began to look right.
    since: Option<f64>,
    /// When it stopped looking so.
    doubted_since: Option<f64>,
    is_open: bool,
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

impl Stretch {
    /// `gap` is the time since the frame before.
    pub fn step(
        &mut self,
        zone: &Zone,
        now: f64,
        gap: f64,
        is_scheduled: bool,
        tracked: &[Tracked],
    ) -> Option<ZoneChange> {
        let has_stayed = tracked.iter().any(|track| self.visitors.contains_key(&track.id));
        let inside = self.note_visitors(zone, now, tracked);
        // Two passers-by in two pictures are no stay, however far apart those are.
        let is_long_gap = gap > LOST_SECONDS.max(zone.min_seconds / 2.0);
        if is_long_gap && !has_stayed && !inside.is_empty() && !self.is_open {
            self.since = None;
        }
        let (fewest, most) = (inside.len(), self.visitors.len());
        let allowed = zone.counts();
        if !is_scheduled || most < *allowed.start() || fewest > *allowed.end() {
            return self.end(now).map(|at| ZoneChange::Closed { at });
        }
        if !allowed.contains(&fewest) {
            self.doubted_since.get_or_insert(now);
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
        self.since = None;
        let at = self.doubted_since.take().unwrap_or(now);
        std::mem::take(&mut self.is_open).then_some(at)
    }

    pub fn is_open(&self) -> bool {
        self.is_open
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
