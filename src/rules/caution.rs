//! Noticing that a rule cannot be sure of what it sees, and saying what to change.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::domain::{Crossing, Point};

/// A line that is nearer to the picture's edge, in fractions of the picture, leaves too little room.
const EDGE_ROOM: f64 = 0.05;
/// A caution comes on if this many of the last 16 observations were bad.
const BAD_TO_RAISE: u32 = 6;
/// It goes off after this many good ones in a row, but not within `HOLD_SECONDS` of a bad one.
const GOOD_TO_CLEAR: u32 = 12;
const HOLD_SECONDS: f64 = 30.0;

/// A cause comes before those that it brings about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Cause {
    Overload,
    FramesTooRare,
    PicturesTooRareForStay,
    TooFast,
    UnseenOnOneSide,
}

impl Cause {
    pub fn advice(self) -> &'static str {
        match self {
            Self::Overload => {
                "the gateway is overloaded and looks only at key frames, so crossings are missed; \
                 lower the frames_per_second of other cameras, or use a smaller model"
            }
            Self::FramesTooRare => {
                "pictures come more than two seconds apart, so crossings are missed; raise \
                 frames_per_second, or have the camera send several pictures a second"
            }
            Self::PicturesTooRareForStay => {
                "pictures come too far apart to tell somebody who walks about from passers-by; have \
                 the camera send one at least every second, or set min_seconds to 0"
            }
            Self::TooFast => {
                "things move too far between two frames to be told apart, so the count is unsure; \
                 raise frames_per_second"
            }
            Self::UnseenOnOneSide => {
                "things are found on only one side of the line, so they are not counted; move the \
                 line to where they are in full view on both sides, or raise frames_per_second"
            }
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Cautions(BTreeMap<Cause, Gauge>);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Gauge {
    /// A bit for each observation, set if it was bad. The lowest is the newest.
    history: u16,
    seconds_since_bad: f64,
    is_raised: bool,
}

impl Cautions {
    pub fn observe(&mut self, cause: Cause, is_bad: bool) {
        let gauge = self.0.entry(cause).or_default();
        gauge.history = gauge.history << 1 | u16::from(is_bad);
        if is_bad {
            gauge.seconds_since_bad = 0.0;
            gauge.is_raised |= gauge.history.count_ones() >= BAD_TO_RAISE;
        }
    }

    pub fn pass_time(&mut self, seconds: f64) {
        self.0.retain(|_, gauge| {
            gauge.seconds_since_bad += seconds;
            gauge.history.trailing_zeros() < GOOD_TO_CLEAR || gauge.seconds_since_bad < HOLD_SECONDS
        });
    }

    pub fn first_raised(&self) -> Option<Cause> {
        self.0.iter().find(|(_, gauge)| gauge.is_raised).map(|(cause, _)| *cause)
    }
}

/// What can be told from the line alone, before any picture has come.
pub fn why_line_is_unsure(crossing: &Crossing) -> Option<String> {
    let [Point(x0, y0), Point(x1, y1)] = crossing.line.ends();
    let rooms = [
        ("left", x0.max(x1)),
        ("right", 1.0 - x0.min(x1)),
        ("upper", y0.max(y1)),
        ("lower", 1.0 - y0.min(y1)),
    ];
    let (edge, _) = rooms.into_iter().find(|(_, room)| *room < EDGE_ROOM)?;
    Some(format!(
        "the line is so near the picture's {edge} edge that a thing may be seen on only one side of \
         it, and not be counted; move the line inwards, until a whole thing fits on each side"
    ))
}
