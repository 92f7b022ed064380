//! Things on one belt move together, so many boxes can tell what one cannot.
//!
//! When a belt of like parts starts or stops, each part may land nearer to where its neighbour was
//! expected than to where it was expected itself. The right step is the one that fits them all.
//! Velocities are in sizes of a part a second.

use serde::{Deserialize, Serialize};

use super::{
    area::Area,
    step::{FEWEST_PARTS, Fit, NO_STEP, Part, RIVAL_DISTANCE, TOLERANCE, distance, median},
};
use crate::domain::Point;

/// A smaller change of step is left to each track.
const SMALLEST_CHANGE: f64 = 0.08;
const LARGEST_CHANGE_OF_SPEED: f64 = 6.0;
const SLOWEST_RUN: f64 = 0.35;
/// Evenly spaced parts fit several steps, so the likeliest wins. These are the costs, in parts that
/// do not fit, of each size by which a step differs from the last, is not between standing and full
/// speed either way, and goes backwards.
const COST_OF_CHANGE: f64 = 3.0;
const COST_OF_NEW_SPEED: f64 = 3.0;
const COST_OF_REVERSING: f64 = 3.0;
/// The share of the parts that a step must take to a box, and that a rival to it must.
const FEWEST_HITS: f64 = 0.5;
const FEWEST_RIVAL_HITS: f64 = 0.65;
/// Evidence for a rival is the logarithm of its odds, summed over frames (Page's CUSUM).
const CONVINCING_EVIDENCE: f64 = 9.0;
const TROUBLING_EVIDENCE: f64 = 3.6;
const LOST_LEADER_EVIDENCE: f64 = 5.0;
/// For a frame in which the rival does not fit at all.
const EVIDENCE_LOST: f64 = 1.0;
/// Against the step. An alias is this short once parts move three quarters of their pitch.
const SHORT_ALIAS: f64 = 1.0 / 3.0;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Belt {
    /// When it runs.
    full_velocity: [f64; 2],
    rival: Option<Rival>,
    is_unsure: bool,
}

/// A step that has lately looked truer than that of the tracks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Rival {
    /// From the tracks' step. It is the way from one part to another, whatever the belt's speed.
    offset: Point,
    evidence: f64,
}

/// What the belt has done since the last frame.
pub struct Advance {
    parts: Vec<Part>,
    fits: Vec<Fit>,
    step: Point,
    /// How well `step` fits.
    taken: Fit,
    seconds: f64,
    /// If the parts have changed their velocity together.
    pub new_velocity: Option<[f64; 2]>,
}

impl Belt {
    pub fn full_velocity(&self) -> [f64; 2] {
        self.full_velocity
    }

    /// Whether parts may have been taken for each other in the last frame.
    pub fn is_unsure(&self) -> bool {
        self.is_unsure
    }

    pub fn advance(&mut self, parts: Vec<Part>, seconds: f64) -> Advance {
        let expected = median(parts.iter().map(|part| part.expected_step));
        self.learn_full_velocity(Point(expected.0 / seconds, expected.1 / seconds), seconds);
        let full = Point(self.full_velocity[0] * seconds, self.full_velocity[1] * seconds);
        let cost = |fit: &Fit| fit.misfit + surprise(fit.step, expected, full);
        let fits = Fit::all(&parts);
        let new_step = fits
            .iter()
            .filter(|fit| distance(fit.step, expected) < LARGEST_CHANGE_OF_SPEED * seconds)
            .min_by(|a, b| cost(a).total_cmp(&cost(b)))
            .filter(|best| best.hits as f64 >= FEWEST_HITS * parts.len() as f64)
            .map(|best| best.step)
            .filter(|step| distance(*step, expected) > SMALLEST_CHANGE);
        let new_velocity = new_step.map(|Point(x, y)| [x / seconds, y / seconds]);
        let step = new_step.unwrap_or(expected);
        Advance { taken: Fit::near(step, &parts), parts, fits, step, seconds, new_velocity }
    }

    /// It rises quickly and sinks slowly, so that it outlasts a stop.
    fn learn_full_velocity(&mut self, velocity: Point, seconds: f64) {
        let ([x, y], speed) = (&mut self.full_velocity, distance(NO_STEP, velocity));
        if speed > SLOWEST_RUN {
            let settling_seconds = if speed > x.hypot(*y) { 0.4 } else { 5.0 };
            let share = f64::min(seconds / settling_seconds, 1.0);
            *x += share * (velocity.0 - *x);
            *y += share * (velocity.1 - *y);
        }
    }

    /// Tracks that have once taken each part for its neighbour go on doing so, and count backwards.
    /// Returns the true velocity when that shows. `newcomers` are the boxes that had no track.
    pub fn review(&mut self, advance: Option<&Advance>, newcomers: &[Area]) -> Option<[f64; 2]> {
        self.is_unsure = false;
        let (known, advance) = (self.rival.take(), advance?);
        let mut rivals = advance.rivals(newcomers);
        if let Some(known) = known {
            let mut still_fits = false;
            for rival in &mut rivals {
                // Both offsets have their own jitter.
                if distance(rival.offset, known.offset) < 1.5 * TOLERANCE {
                    rival.evidence += known.evidence;
                    still_fits = true;
                }
            }
            if !still_fits {
                rivals.push(Rival { evidence: known.evidence - EVIDENCE_LOST, ..known });
            }
        }
        let best = rivals.into_iter().max_by(|a, b| a.evidence.total_cmp(&b.evidence))?;
        let has_gained = known.is_none_or(|known| best.evidence > known.evidence);
        self.is_unsure =
            has_gained && best.evidence > TROUBLING_EVIDENCE || advance.is_near_aliasing();
        if best.evidence < CONVINCING_EVIDENCE {
            self.rival = Some(best).filter(|rival| rival.evidence > 0.0);
            return None;
        }
        let (Point(x, y), seconds) = (advance.step, advance.seconds);
        self.full_velocity = [(x + best.offset.0) / seconds, (y + best.offset.1) / seconds];
        Some(self.full_velocity)
    }
}

impl Advance {
    /// The other steps that fit most parts, each with the evidence of this frame.
    fn rivals(&self, newcomers: &[Area]) -> Vec<Rival> {
        let fewest_hits =
            f64::max(FEWEST_RIVAL_HITS * self.parts.len() as f64, FEWEST_PARTS as f64);
        let is_rival = |fit: &&Fit| {
            distance(fit.step, self.step) > RIVAL_DISTANCE && fit.hits as f64 >= fewest_hits
        };
        let rival = |fit: &Fit| {
            let has_lost_leader = newcomers.iter().any(|area| self.is_lost_leader(*area, fit.step));
            let mut evidence = fit.evidence_against(&self.taken);
            if has_lost_leader {
                evidence = evidence.max(0.0) + LOST_LEADER_EVIDENCE;
            }
            Rival { offset: Point(fit.step.0 - self.step.0, fit.step.1 - self.step.1), evidence }
        };
        self.fits.iter().filter(is_rival).map(rival).collect()
    }

    /// Whether each part lands so near where its neighbour was that a far shorter step fits as well.
    fn is_near_aliasing(&self) -> bool {
        let length = distance(NO_STEP, self.step);
        self.fits.iter().any(|fit| {
            distance(fit.step, self.step) > RIVAL_DISTANCE
                && distance(NO_STEP, fit.step) < SHORT_ALIAS * length
                && fit.hits >= self.taken.hits.max(FEWEST_PARTS)
        })
    }

    /// If each part is taken for the one before it, the first of them has no track left.
    fn is_lost_leader(&self, newcomer: Area, true_step: Point) -> bool {
        // A part that has just come into the picture may have been missed in a frame or two.
        let earlier = newcomer.moved(Point(-3.0 * self.step.0, -3.0 * self.step.1));
        newcomer.is_whole()
            && earlier.is_whole()
            && self.parts.iter().any(|part| part.is_taken_to(newcomer, true_step))
            && self.parts.iter().all(|part| part.is_behind(newcomer, true_step))
    }
}

fn surprise(step: Point, expected: Point, full: Point) -> f64 {
    let full_length = distance(NO_STEP, full).max(f64::EPSILON);
    let ahead = (step.0 * full.0 + step.1 * full.1) / full_length;
    let pace = (ahead / full_length).clamp(-1.0, 1.0);
    COST_OF_CHANGE * distance(step, expected)
        + COST_OF_NEW_SPEED * distance(step, Point(pace * full.0, pace * full.1))
        + COST_OF_REVERSING * f64::max(-ahead, 0.0)
}
