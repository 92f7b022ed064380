//! Which frames of a clip are analysed, and how sightings in them join into segments.

use serde::{Deserialize, Serialize};

use super::{Error, FrameRange, Media, Probability, Result};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub segment: FrameRange,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub probabilities: Option<Vec<Probability>>,
}

impl Segment {
    pub fn check(&self, media: &Media) -> Result<()> {
        self.segment.check(media)?;
        let frames = (self.segment.f1 - self.segment.f0) as usize + 1;
        match &self.probabilities {
            Some(list) if list.len() != frames => Err(Error::invalid(format!(
                "a segment of {frames} frames needs as many probabilities, not {}",
                list.len()
            ))),
            _ => Ok(()),
        }
    }
}

/// Takes `rate` frames from each second of a clip that has `fps` of them.
#[derive(Clone, Copy, Debug)]
pub struct Sampling {
    pub fps: f64,
    pub rate: f64,
}

impl Sampling {
    fn takes_all(self) -> bool {
        self.rate == 0.0 || self.rate >= self.fps
    }

    /// This one, or one at `rate` if that takes more frames.
    pub fn at_least(self, rate: f64) -> Self {
        let other = Self { rate, ..self };
        if other.takes_all() || !self.takes_all() && rate > self.rate { other } else { self }
    }

    /// How many frames after the first have been taken by the time `frame` is reached.
    fn taken_by(self, frame: u32) -> u64 {
        // The nudge keeps a product such as 6 x 5 / 30 from landing a hair under 1.
        (f64::from(frame) * self.rate / self.fps + 1e-9) as u64
    }

    pub fn takes(self, frame: u32) -> bool {
        self.takes_all() || frame == 0 || self.taken_by(frame) > self.taken_by(frame - 1)
    }

    /// Whether sightings in two frames are one: at most a second apart, or with no look between.
    fn joins(self, earlier: u32, later: u32) -> bool {
        f64::from(later - earlier - 1) <= self.fps
            || !self.takes_all() && self.taken_by(later) - self.taken_by(earlier) <= 1
    }
}

/// Gathers one subject's sightings, given in frame order.
pub struct Timeline {
    sampling: Sampling,
    pub segments: Vec<Segment>,
    pub best: Probability,
}

impl Timeline {
    pub fn new(sampling: Sampling) -> Self {
        Self { sampling, segments: Vec::new(), best: Probability::NO }
    }

    pub fn sighted(&mut self, frame: u32, probability: Probability) {
        self.best = self.best.max(probability);
        match self.segments.last_mut() {
            Some(last) if frame <= last.segment.f1 => {
                if let Some(latest) = last.probabilities.as_mut().and_then(|list| list.last_mut()) {
                    *latest = latest.max(probability);
                }
            }
            Some(last) if self.sampling.joins(last.segment.f1, frame) => {
                let all_seen = (last.segment.f1..frame).all(|it| self.sampling.takes(it));
                last.segment.f1 = frame;
                last.probabilities = last.probabilities.take().filter(|_| all_seen);
                if let Some(list) = &mut last.probabilities {
                    list.resize((frame - last.segment.f0) as usize, Probability::NO);
                    list.push(probability);
                }
            }
            _ => self.segments.push(Segment {
                segment: FrameRange { f0: frame, f1: frame },
                probabilities: Some(vec![probability]),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn segments(fps: f64, rate: f64, frames: &[u32]) -> Vec<(u32, u32, Option<usize>)> {
        let mut timeline = Timeline::new(Sampling { fps, rate });
        frames.iter().for_each(|frame| timeline.sighted(*frame, Probability::YES));
        let summary =
            |it: Segment| (it.segment.f0, it.segment.f1, it.probabilities.map(|p| p.len()));
        timeline.segments.into_iter().map(summary).collect()
    }

    #[test]
    fn gaps_of_up_to_a_second_are_bridged() {
        assert_eq!(segments(10.0, 0.0, &[3, 4, 15, 27]), [(3, 15, Some(13)), (27, 27, Some(1))]);
        assert_eq!(segments(10.0, 5.0, &[0, 2, 12, 24, 26]), [(0, 12, None), (24, 26, None)]);
    }

    #[test]
    fn slow_sampling_joins_neighbouring_looks() {
        assert_eq!(segments(10.0, 0.2, &[0, 50, 150]), [(0, 50, None), (150, 150, Some(1))]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn sampling_keeps_its_rate(fps in 1.0..120.0f64, rate in 0.1..200.0f64) {
            let taken = (0..3000).filter(|frame| Sampling { fps, rate }.takes(*frame)).count();
            prop_assert!((taken as f64 - 3000.0 * rate.min(fps) / fps).abs() <= 1.0);
        }
    }
}
