//! Telling from when a stream's frames arrive whether they may be old. Their own timestamps cannot say,
//! since cameras get them wrong.

use std::time::{Duration, Instant};

/// A wait of three usual steps and this much more is a stall.
const SLACK: Duration = Duration::from_millis(500);
/// What was held up drains within this many times the stall, on a link with a tenth to spare.
const DRAIN_TIME: u32 = 10;

#[derive(Default)]
pub struct Pace {
    last_at: Option<Instant>,
    usual_step: Duration,
    behind_until: Option<Instant>,
}

impl Pace {
    pub fn note_frame(&mut self, now: Instant) {
        if let Some(stall) = self.stall(now) {
            self.behind_until = self.behind_until.max(Some(now + stall * DRAIN_TIME));
        }
        if let Some(before) = self.last_at.replace(now) {
            self.usual_step = (self.usual_step * 7 + (now - before)) / 8;
        }
    }

    /// Whether the next frames may have waited on the way.
    pub fn may_be_behind(&self, now: Instant) -> bool {
        self.stall(now).is_some() || Some(now) < self.behind_until
    }

    fn stall(&self, now: Instant) -> Option<Duration> {
        Some(now - self.last_at?).filter(|wait| *wait > self.usual_step * 3 + SLACK)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_behind_during_a_stall_and_while_that_may_drain() {
        let (mut pace, start) = (Pace::default(), Instant::now());
        let at = |milliseconds: u64| start + Duration::from_millis(milliseconds);
        (0..=25).for_each(|frame| pace.note_frame(at(frame * 40)));
        assert!(!pace.may_be_behind(at(1100)));
        assert!(pace.may_be_behind(at(2000)));
        for now in (3000..30_000).step_by(40) {
            pace.note_frame(at(now));
            assert_eq!(pace.may_be_behind(at(now)), now < 23_000, "{now}");
        }
    }

    #[test]
    fn a_slow_stream_is_not_behind_once_its_pace_is_known() {
        let (mut pace, start) = (Pace::default(), Instant::now());
        (0..30).for_each(|second| pace.note_frame(start + Duration::from_secs(second)));
        assert!(!pace.may_be_behind(start + Duration::from_secs(30)));
    }
}
