//! How one camera is doing.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    decode::Frame,
    domain::{Camera, Error, Name, Timestamp},
    ingest::Looked,
};

/// The rate is measured over this many frames.
const RECENT_FRAMES: usize = 25;

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = CameraState)]
pub enum State {
    #[default]
    Off,
    Connecting,
    Streaming,
    /// It is tried again, for ever.
    Failing,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = CameraMode)]
pub enum Mode {
    /// Frames are analysed at the camera's `frames_per_second`.
    #[default]
    Full,
    /// Nothing changes, so only key frames are analysed until something does.
    Resting,
    /// The gateway is overloaded, and it is this camera's turn to do with key frames.
    KeyFrames,
}

/// Counted since the daemon started or the camera was last changed.
#[derive(Clone, Default, Serialize, ToSchema)]
pub struct CameraStatus {
    pub state: State,
    pub mode: Mode,
    /// The rate at which frames are really analysed.
    pub frames_per_second: f64,
    pub frames_analysed: u64,
    /// Frames that were due, and gave way to a newer one because the gateway was busy.
    pub frames_skipped: u64,
    /// Snapshots that the camera did not give, while it gave those around them.
    pub frames_missed: u64,
    pub frames_stored: u64,
    pub reconnects: u64,
    /// Of the last frame, in the camera's own pixels, which boxes and zones count in.
    image_width: Option<u32>,
    image_height: Option<u32>,
    last_frame_at: Option<Timestamp>,
    pub last_error: Option<String>,
    last_error_at: Option<Timestamp>,
}

pub struct Monitor {
    id: Name,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    status: CameraStatus,
    frame: Option<Arc<Frame>>,
    recent: VecDeque<Instant>,
    failing_since: Option<Instant>,
}

impl Monitor {
    pub fn new(camera: &Camera) -> Self {
        let mut seen = Seen::default();
        seen.status.state = if camera.active { State::Connecting } else { State::Off };
        Self { id: camera.network_camera_id.clone(), seen: Mutex::new(seen) }
    }

    pub fn status(&self) -> CameraStatus {
        let Seen { status, recent, .. } = &*self.seen.lock();
        let span = recent.back().zip(recent.front()).map_or(Duration::ZERO, |(a, b)| *a - *b);
        let rate =
            if span.is_zero() { 0.0 } else { (recent.len() - 1) as f64 / span.as_secs_f64() };
        CameraStatus { frames_per_second: (rate * 1e3).round() / 1e3, ..status.clone() }
    }

    pub fn latest_frame(&self) -> Option<Arc<Frame>> {
        self.seen.lock().frame.clone()
    }

    pub fn set_mode(&self, mode: Mode) {
        let seen = &mut *self.seen.lock();
        if std::mem::replace(&mut seen.status.mode, mode) != mode {
            seen.recent.clear();
        }
    }

    pub fn count_stored(&self, looked: &Looked) {
        self.seen.lock().status.frames_stored += u64::from(looked.was_stored);
    }

    pub fn skipped(&self, frames: u64) {
        self.seen.lock().status.frames_skipped += frames;
    }

    pub fn missed(&self, error: &Error, now: Timestamp) {
        let status = &mut self.seen.lock().status;
        status.frames_missed += 1;
        (status.last_error, status.last_error_at) = (Some(error.message.clone()), Some(now));
    }

    pub fn reconnecting(&self) {
        self.seen.lock().status.reconnects += 1;
    }

    pub fn analysed(&self, frame: Arc<Frame>, looked: Looked, now: Timestamp) {
        self.count_stored(&looked);
        let seen = &mut *self.seen.lock();
        seen.status.frames_analysed += 1;
        seen.status.image_width = Some(looked.dimensions.width);
        seen.status.image_height = Some(looked.dimensions.height);
        seen.status.last_frame_at = Some(now);
        seen.frame = Some(frame);
        seen.recent.push_back(Instant::now());
        seen.recent.drain(..seen.recent.len().saturating_sub(RECENT_FRAMES));
    }

    /// For how long it has been failing, and why.
    pub fn failure(&self) -> Option<(Duration, String)> {
        let seen = self.seen.lock();
        Some((seen.failing_since?.elapsed(), seen.status.last_error.clone()?))
    }

    pub fn streaming(&self) {
        let seen = &mut *self.seen.lock();
        seen.status.state = State::Streaming;
        if seen.failing_since.take().is_some() {
            tracing::info!(camera = %self.id, "the camera is back");
        }
    }

    /// A camera that stays away is logged once, not at each try.
    pub fn failed(&self, error: &Error, now: Timestamp) {
        let (seen, cause) = (&mut *self.seen.lock(), error.message.clone());
        if seen.status.state != State::Failing || seen.status.last_error.as_ref() != Some(&cause) {
            tracing::warn!(camera = %self.id, "{cause}");
        }
        seen.recent.clear();
        seen.failing_since.get_or_insert_with(Instant::now);
        seen.status.state = State::Failing;
        (seen.status.last_error, seen.status.last_error_at) = (Some(cause), Some(now));
    }
}
