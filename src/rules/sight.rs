//! What rules are shown, and what they make of it.

use super::tracker::SAME_PLACE;
use crate::domain::{Direction, Name, Rect, Size};

/// One box that a model found.
#[derive(Clone, Debug)]
pub struct Thing {
    pub subject: Name,
    pub rect: Rect,
    /// It reaches its threshold. A box that does not can only carry a track on.
    pub is_sure: bool,
    pub text: Option<String>,
}

impl Thing {
    /// Adds the things of another run of a model. What both runs found is there once.
    pub fn merge(known: &mut Vec<Self>, more: Vec<Self>) {
        let earlier = known.len();
        for thing in more {
            let twin = known[..earlier].iter_mut().find(|other| {
                other.subject == thing.subject && other.rect.overlap(thing.rect) >= SAME_PLACE
            });
            match twin {
                Some(twin) if thing.is_sure && !twin.is_sure => *twin = thing,
                Some(_) => {}
                None => known.push(thing),
            }
        }
    }
}

/// An offset or a count.
#[derive(Clone, Debug)]
pub struct Measure {
    pub subject: Name,
    pub application_id: Name,
    /// `None` for a picture, box or zone in which there was nothing to measure.
    pub value: Option<f64>,
}

/// How a picture came to be the one that rules are shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sampling {
    /// A frame of a clip or a stream, at the rate that is set.
    Steady,
    /// It was sent by itself, so its time may only be that of its arrival.
    Posted,
    /// The gateway is overloaded, and has skipped the frames since the last key frame.
    KeyFramesOnly,
}

/// One picture, or one frame.
#[derive(Clone, Copy)]
pub struct Sight<'a> {
    /// When it was taken, on any clock.
    pub seconds: f64,
    pub sampling: Sampling,
    pub is_scheduled: bool,
    pub size: Size,
    pub things: &'a [Thing],
}

/// The thing that an occurrence is about.
#[derive(Clone, Debug)]
pub struct Witness {
    pub track_id: u64,
    pub thing: Thing,
}

/// Times are on the clock of [`Sight::seconds`].
#[derive(Clone, Debug)]
pub enum Happening {
    Crossed {
        direction: Direction,
        witness: Witness,
    },
    /// An empty zone has no witness.
    Opened {
        since: f64,
        witness: Option<Witness>,
    },
    Closed {
        at: f64,
    },
}
