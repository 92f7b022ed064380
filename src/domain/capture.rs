use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{CaptureId, Focus, Id, Media, MediaId, Name};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CaptureRef {
    pub media_id: MediaId,
    pub capture_id: CaptureId,
}

/// Media put into a subject. While it is pending, it is an entry of the durable work queue.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Capture {
    pub capture_id: CaptureId,
    pub media_id: MediaId,
    pub subject_uid: Name,
    pub focus: Option<Focus>,
    pub capture_tag: Option<String>,
    pub force_feedback: bool,
    /// Clips queue apart, so that pictures never wait behind one.
    pub is_clip: bool,
    pub state: CaptureState,
    /// Stored media is being run again, which must not alarm the line.
    pub is_rerun: bool,
    /// Those that have looked at it so far, whether they found anything or not.
    #[serde(default)]
    pub applications: BTreeSet<Name>,
    /// Set if rules watch its subject.
    #[serde(default)]
    pub arrived: Option<Arrived>,
    /// The capture of the same file that its sender had sent a moment before.
    #[serde(default)]
    pub retry_of: Option<CaptureRef>,
}

/// The request or the trigger that a picture came with.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Arrived {
    /// Made as it began, so that it tells the older of two parts.
    pub id: Id,
    /// How many it brought. It is at least 1.
    pub pictures: u32,
}

impl Capture {
    pub fn arrived(&self) -> Arrived {
        self.arrived.unwrap_or(Arrived { id: *self.capture_id, pictures: 1 })
    }

    pub fn rerun(
        capture_id: CaptureId,
        media: &Media,
        subject_uid: Name,
        focus: Option<Focus>,
    ) -> Self {
        Self {
            capture_id,
            media_id: media.media_id,
            subject_uid,
            focus,
            capture_tag: None,
            force_feedback: false,
            is_clip: media.clip.is_some(),
            state: CaptureState::NEW,
            is_rerun: true,
            applications: BTreeSet::new(),
            arrived: None,
            retry_of: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CaptureState {
    Pending {
        /// How often the process died while working on it.
        crashes: u8,
        /// The first frame of a clip whose results are not stored yet.
        next_frame: u32,
    },
    Done,
    Failed(String),
}

impl CaptureState {
    pub const NEW: Self = Self::Pending { crashes: 0, next_frame: 0 };

    pub fn is_pending(&self) -> bool {
        matches!(self, Self::Pending { .. })
    }

    pub fn after_crash(self, attempts: u8) -> Self {
        match self {
            Self::Pending { crashes, next_frame } if crashes + 1 < attempts => {
                Self::Pending { crashes: crashes + 1, next_frame }
            }
            Self::Pending { .. } => Self::Failed(format!(
                "camgate stopped abruptly {attempts} times while working on it (limits.work_attempts)"
            )),
            finished => finished,
        }
    }
}
