//! From boxes to decisions: tracks, zones, lines and verdicts, as functions of time and boxes.
//!
//! A [`Follower`] holds what one zone or line rule remembers of one camera or clip. [`inspection`]
//! judges pictures and parts.
//!
//! `tracker` pairs boxes with tracks, by the forecasts of `motion` and `belt`. `counter` and `zone` turn
//! tracks into occurrences, and tell `caution` what they could not be sure of.

mod area;
mod belt;
#[cfg(test)]
mod cases;
mod caution;
mod counter;
pub mod coverage;
mod follower;
pub mod inspection;
mod kalman;
mod line;
#[cfg(test)]
mod mot;
mod motion;
mod rows;
#[cfg(test)]
mod scenes;
mod sight;
mod span;
mod step;
mod tracker;
mod zone;

pub use self::{
    caution::why_line_is_unsure,
    follower::Follower,
    sight::{Happening, Measure, Sampling, Sight, Thing, Witness},
    tracker::LOST_SECONDS,
};
