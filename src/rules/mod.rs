//! From boxes to decisions: tracks, zones, lines and verdicts, as functions of time and boxes.
//!
//! A [`Follower`] holds what one zone or line rule remembers of one camera or clip. An [`Inspector`]
//! judges one picture.

mod area;
#[cfg(test)]
mod cases;
mod follower;
mod inspection;
mod line;
#[cfg(test)]
mod mot;
mod motion;
mod sight;
mod tracker;
mod zone;

pub use self::{
    follower::Follower,
    inspection::{Inspector, Judgement, RunningVerdict},
    sight::{Happening, Measure, Sampling, Sight, Thing, Witness},
    tracker::LOST_SECONDS,
};
