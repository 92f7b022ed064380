//! What rules give: occurrences, and their totals.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{CaptureId, Id, MediaId, Name, OccurrenceId, Rect, RuleType, Run, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Forward,
    Backward,
}

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Fail,
    /// It could not be judged.
    Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct OccurrenceRef {
    pub media_id: MediaId,
    pub occurrence_id: OccurrenceId,
}

/// One thing that happened: a stretch in a zone, a crossing, or a verdict.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Occurrence {
    pub occurrence_id: OccurrenceId,
    pub rule_id: Name,
    pub gateway_id: Option<Name>,
    #[serde(rename = "type")]
    pub kind: RuleType,
    pub input_subject: Name,
    pub started_at: Timestamp,
    /// Null while a zone is open. For the other types it is `started_at`.
    pub ended_at: Option<Timestamp>,
    /// A picture of it, or the clip that has it in `frame`.
    pub media_id: MediaId,
    pub frame: Option<u32>,
    pub capture_id: CaptureId,
    pub external_media_id: Option<String>,
    pub network_camera_id: Option<String>,
    pub subject_uid: Option<Name>,
    /// The same for one thing, for as long as it stays in view.
    pub track_id: Option<u64>,
    #[serde(rename = "box")]
    pub rect: Option<Rect>,
    pub direction: Option<Direction>,
    pub verdict: Option<Verdict>,
    /// Why the verdict is not `pass`.
    pub reasons: Vec<String>,
    /// Tells the later of two copies.
    #[schema(value_type = String)]
    pub revision: Id,
}

/// How many occurrences there were.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Totals {
    pub total: u64,
    pub forward: u64,
    pub backward: u64,
    pub pass: u64,
    pub fail: u64,
    pub error: u64,
}

impl Totals {
    pub fn count(&mut self, direction: Option<Direction>, verdict: Option<Verdict>) {
        self.total += 1;
        self.forward += u64::from(direction == Some(Direction::Forward));
        self.backward += u64::from(direction == Some(Direction::Backward));
        self.pass += u64::from(verdict == Some(Verdict::Pass));
        self.fail += u64::from(verdict == Some(Verdict::Fail));
        self.error += u64::from(verdict == Some(Verdict::Error));
    }

    pub fn add(&mut self, more: Self) {
        self.total = self.total.saturating_add(more.total);
        self.forward = self.forward.saturating_add(more.forward);
        self.backward = self.backward.saturating_add(more.backward);
        self.pass = self.pass.saturating_add(more.pass);
        self.fail = self.fail.saturating_add(more.fail);
        self.error = self.error.saturating_add(more.error);
    }

    /// What has been counted since `earlier`.
    pub fn beyond(self, earlier: Self) -> Self {
        Self {
            total: self.total.saturating_sub(earlier.total),
            forward: self.forward.saturating_sub(earlier.forward),
            backward: self.backward.saturating_sub(earlier.backward),
            pass: self.pass.saturating_sub(earlier.pass),
            fail: self.fail.saturating_sub(earlier.fail),
            error: self.error.saturating_sub(earlier.error),
        }
    }

    pub fn by_name(self) -> [(&'static str, u64); 6] {
        [
            ("total", self.total),
            ("forward", self.forward),
            ("backward", self.backward),
            ("pass", self.pass),
            ("fail", self.fail),
            ("error", self.error),
        ]
    }
}

/// Each start of a daemon counts in records of its own. So neither another gateway nor a restored
/// backup can overwrite a count on the tenant, and a renamed gateway adds none twice.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct QuarterId {
    pub rule_id: Name,
    /// In Unix seconds.
    pub start: u64,
    pub run: Run,
}

/// A rule's totals for a quarter of an hour, which lies within one hour of every time zone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quarter {
    pub rule_id: Name,
    pub start: u64,
    pub run: Run,
    pub gateway_id: Option<Name>,
    pub totals: Totals,
    pub revision: Id,
}

impl Quarter {
    pub const SECONDS: u64 = 15 * 60;

    /// The start of the quarter that `at` lies in.
    pub fn start_of(at: Timestamp) -> u64 {
        at.micros() / 1_000_000 / Self::SECONDS * Self::SECONDS
    }
}

/// A rule's totals on this gateway, for all time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleTotals {
    pub rule_id: Name,
    pub totals: Totals,
}
