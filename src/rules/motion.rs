//! Where a box is heading: a Kalman filter with constant velocity, stepped by real time.
//!
//! All noise is in proportion to the box, so one covariance serves both axes.

use serde::{Deserialize, Serialize};

use super::area::Area;
use crate::domain::Point;

/// These three are standard deviations, in sizes of the box and in seconds.
const DETECTOR_NOISE: f64 = 0.1;
const FIRST_SPEED: f64 = 2.0;
const ACCELERATION: f64 = 0.3;
/// A change of size is followed over about this many seconds.
const RESIZE_SECONDS: f64 = 0.4;
/// No course is believed for longer.
const LONGEST_COAST_SECONDS: f64 = 3.0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Motion {
    /// Where it was last seen, without the detector's jitter.
    pub area: Area,
    /// In pictures a second.
    velocity: Point,
    place_variance: f64,
    covariance: f64,
    speed_variance: f64,
}

impl Motion {
    pub fn new(area: Area) -> Self {
        Self {
            area,
            velocity: Point(0.0, 0.0),
            place_variance: DETECTOR_NOISE.powi(2),
            covariance: 0.0,
            speed_variance: FIRST_SPEED.powi(2),
        }
    }

    /// Where the box is expected, this long after it was last seen.
    pub fn after(&self, seconds: f64) -> Area {
        let seconds = seconds.min(LONGEST_COAST_SECONDS);
        let Point(x, y) = self.area.centre;
        let centre = Point(x + self.velocity.0 * seconds, y + self.velocity.1 * seconds);
        Area { centre, ..self.area }
    }

    /// By how many of its sizes the box may be off from where it is expected.
    pub fn doubt_after(&self, seconds: f64) -> f64 {
        let mut later = self.clone();
        later.grow_less_sure(seconds);
        later.place_variance.sqrt()
    }

    /// Takes in that the box was seen at `seen`, this long after it last was.
    pub fn correct(&mut self, seconds: f64, seen: Area) {
        let seconds = seconds.min(LONGEST_COAST_SECONDS);
        let expected = self.after(seconds).centre;
        let miss = Point(seen.centre.0 - expected.0, seen.centre.1 - expected.1);
        self.grow_less_sure(seconds);

        let miss_variance = self.place_variance + DETECTOR_NOISE.powi(2);
        let place_gain = self.place_variance / miss_variance;
        let speed_gain = self.covariance / miss_variance;
        self.area.centre =
            Point(expected.0 + place_gain * miss.0, expected.1 + place_gain * miss.1);
        self.velocity.0 += speed_gain * miss.0;
        self.velocity.1 += speed_gain * miss.1;
        self.speed_variance -= speed_gain * self.covariance;
        self.covariance *= 1.0 - place_gain;
        self.place_variance *= 1.0 - place_gain;

        let size_gain = 1.0 - (-seconds / RESIZE_SECONDS).exp();
        self.area.width += size_gain * (seen.width - self.area.width);
        self.area.height += size_gain * (seen.height - self.area.height);
    }

    fn grow_less_sure(&mut self, seconds: f64) {
        let noise = ACCELERATION.powi(2);
        self.place_variance += 2.0 * seconds * self.covariance
            + seconds.powi(2) * self.speed_variance
            + noise * seconds.powi(3) / 3.0;
        self.covariance += seconds * self.speed_variance + noise * seconds.powi(2) / 2.0;
        self.speed_variance += noise * seconds;
    }
}
