//! From boxes to decisions: tracks, zones, lines and verdicts, as functions of time and boxes.
//!
//! A [`Follower`] holds what one zone or line rule remembers of one camera or clip. [`inspection`]
//! judges pictures and parts.

mod area;
#[cfg(test)]
mod cases;
pub mod coverage;
mod follower;
pub mod inspection;
mod line;
#[cfg(test)]
mod mot;
mod motion;
mod sight;
mod tracker;
mod zone;

pub use self::{
    follower::Follower,
    sight::{Happening, Measure, Sampling, Sight, Thing, Witness},
    tracker::LOST_SECONDS,
};
