//! The rules at work: what they are shown, what they remember, and how their occurrences are stored.
//!
//! Posted pictures and clips go through them inside the transaction that stores their results, so each
//! is counted exactly once. A stream's frames go through them in memory, in [`StreamRules`].

mod book;
mod captures;
mod evidence;
mod missed;
mod observation;
mod parts;
mod ready;
mod recorder;
mod silence;
mod streams;
mod time;

pub use self::{
    book::{Occasion, Rulebook},
    evidence::Evidence,
    missed::Missed,
    observation::Observation,
    ready::ReadyRule,
    recorder::Recorder,
    silence::Silence,
    streams::{FrameEffects, StreamRules},
};
