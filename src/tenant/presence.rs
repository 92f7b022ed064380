//! Whether a gateway is there, and whether it is one gateway.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

use crate::domain::{Gateway, Run};

/// The longest that `keep_alive` can be.
const LONGEST_KEEP_ALIVE: Duration = Duration::from_hours(1);
/// A restored or restarted gateway is a new speaker, and an old status may be delivered once more.
/// Only two gateways keep taking turns.
const RETURNS_OF_TWINS: u32 = 2;
const SPEAKERS_REMEMBERED: usize = 8;
/// Longer than a gateway's backoff, after which a twin that was thrown out comes back.
const LEAST_CALM: Duration = Duration::from_secs(45);

pub struct Presence {
    heard_at: Instant,
    /// The starts of daemons that have sent a status, the latest last.
    speakers: VecDeque<Run>,
    returns: u32,
    returned_at: Instant,
}

impl Presence {
    pub fn new() -> Self {
        Self {
            heard_at: Instant::now(),
            speakers: VecDeque::new(),
            returns: 0,
            returned_at: Instant::now(),
        }
    }

    pub fn heard(&mut self) {
        self.heard_at = Instant::now();
    }

    /// Not every broker tells a subscriber of a last will that was published while it was away.
    pub fn gone_at(&self, gateway: &Gateway) -> Instant {
        self.heard_at + keep_alive(gateway) * 3
    }

    pub fn note_speaker(&mut self, speaker: Run) {
        if self.speakers.back() == Some(&speaker) {
            return;
        }
        if let Some(place) = self.speakers.iter().position(|known| *known == speaker) {
            self.speakers.remove(place);
            (self.returns, self.returned_at) = (self.returns + 1, Instant::now());
        }
        self.speakers.push_back(speaker);
        if self.speakers.len() > SPEAKERS_REMEMBERED {
            self.speakers.pop_front();
        }
    }

    pub fn has_twins(&self, gateway: &Gateway) -> bool {
        let calm_after = LEAST_CALM.max(keep_alive(gateway) * 4);
        self.returns >= RETURNS_OF_TWINS && self.returned_at.elapsed() < calm_after
    }
}

pub fn keep_alive(gateway: &Gateway) -> Duration {
    let seconds = gateway
        .status
        .as_ref()
        .and_then(|status| status["progress"]["keep_alive_seconds"].as_u64());
    seconds
        .map_or(LONGEST_KEEP_ALIVE, Duration::from_secs)
        .clamp(Duration::from_secs(1), LONGEST_KEEP_ALIVE)
}
