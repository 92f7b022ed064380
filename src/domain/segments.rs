//! Which frames of a clip are analysed, and how sightings in them join into segments.

use serde::{Deserialize, Serialize};

use super::{Error, FramePlace, FrameRange, Media, Probability, Result};

/// Matroska and FLV round their timestamps to this.
const ROUNDING_SECONDS: f64 = 0.001;
const NEARLY_TWO_PERIODS: f64 = 1.8;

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

/// Takes `rate` frames from each second of a clip, or all if that is 0.
#[derive(Clone, Copy, Debug)]
pub struct Sampling<'a> {
    /// When each frame is shown, in seconds from the first.
    pub times: &'a [f64],
    pub rate: f64,
}

impl Sampling<'_> {
    /// This one, or one at `rate` if that takes more frames.
    pub fn at_least(self, rate: f64) -> Self {
        if rate == 0.0 || self.rate != 0.0 && rate > self.rate {
            Self { rate, ..self }
        } else {
            self
        }
    }

    /// It takes the first frame of each period.
    pub fn takes(self, frame: u32) -> bool {
        if self.rate == 0.0 || frame == 0 {
            return true;
        }
        let [before, own, after] = [frame - 1, frame, frame + 1].map(|it| self.seconds(it));
        let period_of = |seconds: f64| ((seconds + ROUNDING_SECONDS) * self.rate) as u64;
        // At about the wanted rate, a frame that comes a little early would be left out for no gain.
        period_of(own) > period_of(before) || (after - before) * self.rate >= NEARLY_TWO_PERIODS
    }

    fn seconds(self, frame: u32) -> f64 {
        FramePlace::among(self.times, frame).seconds
    }

    /// Whether sightings in two frames are one: at most a second apart, or with no look between.
    fn joins(self, earlier: u32, later: u32) -> bool {
        self.seconds(later) - self.seconds(earlier + 1) <= 1.0 + ROUNDING_SECONDS
            || !(earlier + 1..later).any(|between| self.takes(between))
    }
}

/// Gathers one subject's sightings, given in frame order.
pub struct Timeline<'a> {
    sampling: Sampling<'a>,
    pub segments: Vec<Segment>,
    pub best: Probability,
}

impl<'a> Timeline<'a> {
    pub fn new(sampling: Sampling<'a>) -> Self {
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

    fn evenly(fps: f64) -> Vec<f64> {
        (0..3000).map(|frame| f64::from(frame) / fps).collect()
    }

    fn segments(fps: f64, rate: f64, frames: &[u32]) -> Vec<(u32, u32, Option<usize>)> {
        let times = evenly(fps);
        let mut timeline = Timeline::new(Sampling { times: &times, rate });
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

    #[test]
    fn sampling_follows_a_rate_that_changes_and_takes_all_of_one_that_wavers() {
        let taken = |times: &[f64]| {
            let sampling = Sampling { times, rate: 5.0 };
            Vec::from_iter((0..times.len() as u32).filter(|frame| sampling.takes(*frame)))
        };
        assert_eq!(taken(&[0.0, 0.1, 0.2, 0.3, 0.4, 1.4, 2.4, 2.5]), [0, 2, 4, 5, 6]);
        assert_eq!(taken(&[0.0, 0.21, 0.39, 0.61, 0.79, 1.0]), [0, 1, 2, 3, 4, 5]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn sampling_keeps_its_rate(fps in 1.0..120.0f64, rate in 0.1..200.0f64) {
            let sampling = Sampling { times: &evenly(fps), rate };
            let taken = (0..3000).filter(|frame| sampling.takes(*frame)).count() as f64;
            let share = if rate / fps >= NEARLY_TWO_PERIODS / 2.0 { 1.0 } else { rate / fps };
            prop_assert!((taken - 3000.0 * share).abs() <= 1.0);
        }
    }
}
