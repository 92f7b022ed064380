//! Where a box is heading, in perspective and by real time.
//!
//! A thing may go on as it did, swerve, or start and stop with a belt. Each of these is a guess with
//! a Kalman filter of its own. The next box weighs the guesses, and they are merged again (the
//! generalised pseudo-Bayesian method). Speeds are in sizes of the box a second.

use serde::{Deserialize, Serialize};

use super::{
    area::Area,
    span::{Extent, Span},
};
use crate::domain::Point;

/// By how much speed and growth may drift in a second: at rest, and for each unit of speed.
const SPEED_DRIFT: f64 = 0.14;
const SPEED_DRIFT_BY_SPEED: f64 = 0.35;
const GROWTH_DRIFT: f64 = 0.06;
const GROWTH_DRIFT_BY_SPEED: f64 = 0.035;
/// A thing that comes straight at the camera has this speed for each unit of growth.
const SPEED_BY_GROWTH: f64 = 1.6;
/// A slower thing is calm: if its box changes, it is more likely being hidden than coming nearer.
const CALM_SPEED: f64 = 0.4;

/// A new thing moves like its neighbour, or walks, or drives. Noise is a standard deviation.
const NEIGHBOUR_NOISE: f64 = 0.6;
const FIRST_GROWTH_NOISE: f64 = 0.085;
const WALKING_ODDS: f64 = 0.55;
const WALKING_NOISE: f64 = 1.3;
const DRIVING_ODDS: f64 = 0.35;
const DRIVING_SPEED: f64 = 4.5;
const DRIVING_GROWTH_NOISE: f64 = 0.7;

/// The odds of a swerve, and of a belt's start or stop, in a fifth of a second or more.
const SWERVE_ODDS: f64 = 0.005;
const SWERVE_NOISE: f64 = 0.4;
const SWERVE_GROWTH_NOISE: f64 = 0.3;
const START_OR_STOP_ODDS: f64 = 0.05;
/// The speed after a start or a stop, in shares of the belt's full speed.
const PACE: f64 = 0.8;
const PACE_NOISE: f64 = 0.4;
/// For a change of speed that many parts have made together.
const SHARED_ODDS: f64 = 5.0;
const SHARED_STEP_NOISE: f64 = 0.04;

/// Across the picture, and down it.
type Spans = [Span; 2];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Motion {
    spans: Spans,
    /// The box's size, or more if it is cut off.
    scale: [f64; 2],
    is_new: bool,
}

/// What is known of a belt that the thing may lie on.
#[derive(Clone, Copy)]
pub struct BeltVelocities {
    pub full: [f64; 2],
    /// If it has just changed.
    pub new: Option<[f64; 2]>,
}

pub struct Forecast {
    /// Each with its weight.
    guesses: Vec<(f64, Spans)>,
    /// No box outside this is worth weighing.
    pub reach: Area,
}

impl Forecast {
    pub fn likelihood(&self, seen: &[Extent; 2]) -> f64 {
        self.guesses.iter().map(|(weight, spans)| weight * likelihood(spans, seen)).sum()
    }
}

fn likelihood(spans: &Spans, seen: &[Extent; 2]) -> f64 {
    spans[0].likelihood(&seen[0]) * spans[1].likelihood(&seen[1])
}

impl Motion {
    pub fn new(area: Area, neighbour: Option<&Self>) -> Self {
        let seen = Extent::both_of(area);
        let mut motion =
            Self { spans: seen.map(Span::new), scale: seen.map(|it| it.scale), is_new: true };
        motion.set_velocity(neighbour.map_or([0.0; 2], |other| motion.velocity_in(&other.spans)));
        motion
    }

    /// To one that has been measured on other things.
    pub fn set_velocity(&mut self, velocity: [f64; 2]) {
        let noise = NEIGHBOUR_NOISE * (1.0 + length(velocity));
        self.spans = self.guess(velocity, [noise; 2], FIRST_GROWTH_NOISE);
    }

    /// It has been seen only once.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Where it was last seen, without the detector's jitter.
    pub fn area(&self) -> Area {
        let [x, y] = &self.spans;
        Area { centre: Point(x.centre.value, y.centre.value), width: x.size(), height: y.size() }
    }

    pub fn speed(&self) -> f64 {
        length(self.velocity_in(&self.spans))
    }

    /// Where its centre is after `seconds`, if it goes on as it did.
    pub fn centre_after(&self, seconds: f64) -> Point {
        let [x, y] = self.advanced(self.spans, seconds);
        Point(x.centre.value, y.centre.value)
    }

    pub fn forecast(&self, seconds: f64, belt: BeltVelocities) -> Forecast {
        let (velocity, exposure) = (self.velocity_in(&self.spans), f64::min(5.0 * seconds, 1.0));
        let mut guesses = vec![(1.0, self.spans)];
        if self.is_new {
            let inwards = self.spans.map(|span| span.inwards() * DRIVING_SPEED);
            let driving = self.guess(inwards, [DRIVING_SPEED; 2], DRIVING_GROWTH_NOISE);
            guesses.push((DRIVING_ODDS, driving));
            guesses.push((WALKING_ODDS, self.guess([0.0; 2], [WALKING_NOISE; 2], 0.0)));
        } else {
            let noise = velocity.map(|speed| SWERVE_NOISE * (1.0 + speed.abs()));
            let swerving = self.guess(velocity, noise, SWERVE_GROWTH_NOISE);
            guesses.push((SWERVE_ODDS * exposure, swerving));
        }
        if length(belt.full) > 1.0 {
            let noise = belt.full.map(|speed| speed.abs() * PACE_NOISE + 0.1);
            let jolted = self.guess(belt.full.map(|speed| speed * PACE), noise, 0.0);
            guesses.push((START_OR_STOP_ODDS * exposure, jolted));
        }
        let total: f64 = guesses.iter().map(|(odds, _)| odds).sum();
        // It takes no weight from the others, since the thing may lie beside the belt.
        if let Some(shared) = belt.new {
            guesses.push((SHARED_ODDS, self.guess(shared, [SHARED_STEP_NOISE / seconds; 2], 0.0)));
        }
        for (weight, spans) in &mut guesses {
            (*weight, *spans) = (*weight / total, self.advanced(*spans, seconds));
        }
        let sizes = 2.0 + 4.0 * seconds * (length(velocity) + DRIVING_SPEED);
        let [width, height] = self.scale.map(|scale| scale * sizes);
        Forecast { guesses, reach: Area { width, height, ..self.area() } }
    }

    /// Takes in the box that was `seen` at the time of the forecast.
    pub fn correct(&mut self, forecast: &Forecast, seen: &[Extent; 2]) {
        let mut total = 0.0;
        for (weight, spans) in &forecast.guesses {
            let weight = weight * likelihood(spans, seen) + f64::MIN_POSITIVE;
            let calm = self.calm_in(spans);
            for axis in 0..2 {
                let corrected = spans[axis].corrected(&seen[axis], calm);
                self.spans[axis] = corrected.mixed(self.spans[axis], total / (total + weight));
            }
            total += weight;
        }
        self.scale = Extent::both_of(self.area()).map(|extent| extent.scale);
        self.is_new = false;
    }

    /// Its spans with another velocity, and with `growth_noise` more doubt about its growth.
    fn guess(&self, velocity: [f64; 2], noise: [f64; 2], growth_noise: f64) -> Spans {
        [0, 1].map(|axis| {
            let (mut span, scale) = (self.spans[axis], self.scale[axis]);
            let growth_noise = growth_noise.hypot(span.log_size.rate_noise());
            span.centre = span.centre.with_rate(velocity[axis] * scale, noise[axis] * scale);
            span.log_size = span.log_size.with_rate(span.log_size.rate, growth_noise);
            span
        })
    }

    /// At a steady speed, a thing that looks twice as large grows twice as fast, and moves across
    /// the picture four times as fast. Half of each change is made before the step, and half after.
    fn advanced(&self, mut spans: Spans, seconds: f64) -> Spans {
        let growth = spans[0].log_size.rate.midpoint(spans[1].log_size.rate);
        let zoom = 1.0 / (1.0 - f64::clamp(growth * seconds, -1.0, 0.5));
        // A calm thing's growth is not believed for long.
        let growth_factor = zoom.sqrt() * (-seconds * self.calm_in(&spans)).exp();
        let speed = length(self.velocity_in(&spans)) + SPEED_BY_GROWTH * growth.abs();
        for (span, scale) in spans.iter_mut().zip(self.scale) {
            let drift = (SPEED_DRIFT + SPEED_DRIFT_BY_SPEED * speed) * scale;
            span.centre = span.centre.sped_up(zoom).after(seconds, drift).sped_up(zoom);
            let drift = GROWTH_DRIFT + GROWTH_DRIFT_BY_SPEED * speed;
            span.log_size =
                span.log_size.sped_up(growth_factor).after(seconds, drift).sped_up(growth_factor);
        }
        spans
    }

    fn velocity_in(&self, spans: &Spans) -> [f64; 2] {
        [spans[0].centre.rate / self.scale[0], spans[1].centre.rate / self.scale[1]]
    }

    /// From 1 for a thing that is known to be slower than [`CALM_SPEED`], to 0.
    fn calm_in(&self, spans: &Spans) -> f64 {
        let noise = [0, 1].map(|axis| spans[axis].centre.rate_noise() / self.scale[axis]);
        let speed = length([length(self.velocity_in(spans)), length(noise) / 2.0]);
        1.0 / (1.0 + (speed / CALM_SPEED).powi(4))
    }
}

fn length([x, y]: [f64; 2]) -> f64 {
    (x * x + y * y).sqrt()
}
