//! The rules at work: what they are shown, what they remember, and how their occurrences are stored.
//!
//! Posted pictures and clips go through them inside the transaction that stores their results, so each
//! is counted exactly once. A stream's frames go through them in memory, in [`StreamRules`].

mod book;
mod captures;
mod coverage;
mod ready;
mod recorder;
mod silence;
mod streams;

pub use self::{
    book::Rulebook,
    captures::Occasion,
    coverage::Provider,
    ready::{Observation, ReadyRule},
    recorder::{Evidence, Recorder},
    silence::Silence,
    streams::{FrameEffects, StreamRules},
};
