//! When a frame was taken, under a camera's clock that may say anything.

use std::time::Duration;

use crate::domain::{FramePlace, Media, StatedTime, Timestamp};

/// 2010. A camera that has lost its time starts in 1970 or 2000.
const FIRST_SET_CLOCK: f64 = 1_262_304_000.0;
/// Many cameras state whole seconds.
const TICK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct FrameTime {
    pub at: Timestamp,
    /// On the clock that tracks go by. That of a stream does not jump when the wall clock does.
    pub seconds: f64,
}

impl FrameTime {
    /// A clock that was never set still tells how far apart its pictures are.
    pub fn of(media: &Media, frame: Option<FramePlace>) -> Self {
        let stated = media.metadata.media_timestamp;
        let believed = stated.filter(|time| f64::from(*time) >= FIRST_SET_CLOCK);
        Self { at: media.time_of(frame, believed), seconds: media.time_of(frame, stated).into() }
    }

    /// For a posted picture. While its camera's clock stands still, time goes by the arrivals.
    pub fn after(last: &mut Option<StatedTime>, media: &Media) -> Self {
        let time = Self::of(media, None);
        let Some(stated) = media.metadata.media_timestamp else { return time };
        last.take_if(|last| last.stated != stated);
        let first = last.get_or_insert(StatedTime { stated, first_arrived: media.created_at });
        let stood = media.created_at.since(first.first_arrived).saturating_sub(TICK).as_secs_f64();
        let at = if time.at == stated { stated.plus(stood) } else { time.at };
        Self { at, seconds: time.seconds + stood }
    }

    /// The wall clock's time at another of the tracks' `seconds`.
    pub fn at(self, seconds: f64) -> Timestamp {
        self.at.plus(seconds - self.seconds)
    }
}
