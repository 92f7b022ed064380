//! What a rule remembers of one camera, clip or part, so that a restart counts nothing twice.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{CaptureRef, HeldPart, Id, Name, Occurrence, Timestamp};

/// Frames that follow each other.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sequence {
    /// Those of a network camera.
    Stream(Name),
    /// The pictures that one key posts with one `network_camera_id`.
    Posts {
        sender: Option<Name>,
        camera: Option<String>,
    },
    Clip(CaptureRef),
    /// By the arrival of the first that was judged.
    Part(Id),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RuleMemoryId {
    pub rule_id: Name,
    pub sequence: Sequence,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleMemory {
    pub rule_id: Name,
    pub sequence: Sequence,
    /// The rule's, so that a zone's end is announced even if the rule is deleted.
    pub post_urls: Vec<String>,
    /// A zone's occurrence that has not ended.
    pub open: Option<Occurrence>,
    /// If no further frame comes within `patience_seconds`, that occurrence ended here.
    pub held_until: Timestamp,
    pub patience_seconds: f64,
    /// The worst verdict of a clip's frames so far.
    pub worst: Option<Occurrence>,
    #[serde(default)]
    pub part: Option<HeldPart>,
    /// Of the last posted picture.
    #[serde(default)]
    pub stated_time: Option<StatedTime>,
    /// The tracks. This is no part of the stored format: a version that cannot read them starts anew.
    pub follower: Value,
    pub revision: Id,
}

/// What a camera's clock says, and when it first said so.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct StatedTime {
    pub stated: Timestamp,
    pub first_arrived: Timestamp,
}

impl RuleMemory {
    pub fn blank(RuleMemoryId { rule_id, sequence }: RuleMemoryId, revision: Id) -> Self {
        Self {
            rule_id,
            sequence,
            post_urls: Vec::new(),
            open: None,
            held_until: Timestamp::default(),
            patience_seconds: 0.0,
            worst: None,
            part: None,
            stated_time: None,
            follower: Value::Null,
            revision,
        }
    }
}
