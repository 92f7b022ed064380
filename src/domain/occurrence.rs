//! What rules give: occurrences, and their totals.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    CaptureId, Condition, Id, MediaId, Name, OccurrenceId, Rect, RuleType, Run, Timestamp,
};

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

/// Why there is no verdict but `error`. The numbers are the codes that a PLC reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    NoPicture = 1,
    /// The input has no network camera to trigger.
    NoCamera = 2,
    /// An application is paused, lacks its model, failed, or did not see all that it had to.
    NotAnalysed = 3,
    TooLate = 4,
    /// The rule is paused, or outside its schedule.
    RuleOff = 5,
    NotStored = 6,
}

/// A rule and its models, as they were when it gave an occurrence.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct JudgedBy {
    pub name: String,
    #[serde(flatten)]
    pub condition: Condition,
    /// Each with its version.
    pub models: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct OccurrenceRef {
    pub media_id: Option<MediaId>,
    pub occurrence_id: OccurrenceId,
}

/// One thing that happened: a stretch in a zone, a crossing, or one picture of an inspected part.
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
    /// A picture of it, or the clip that has it in `frame`. Null if none came, or could be stored.
    pub media_id: Option<MediaId>,
    pub frame: Option<u32>,
    pub capture_id: Option<CaptureId>,
    pub external_media_id: Option<String>,
    #[serde(default)]
    pub trigger_id: Option<String>,
    pub network_camera_id: Option<String>,
    pub subject_uid: Option<Name>,
    /// The same for one thing, for as long as it stays in view.
    pub track_id: Option<u64>,
    #[serde(rename = "box")]
    pub rect: Option<Rect>,
    pub direction: Option<Direction>,
    /// The part's, which is the worst of its pictures'.
    pub verdict: Option<Verdict>,
    /// Why the verdict is not `pass`.
    pub reasons: Vec<String>,
    /// The kind of error, if the verdict is one.
    #[serde(default)]
    pub fault: Option<Fault>,
    /// The same for all pictures of one part.
    #[serde(default)]
    #[schema(value_type = Option<String>)]
    pub part_id: Option<Id>,
    /// What this picture gave by itself.
    #[serde(default)]
    pub picture_verdict: Option<Verdict>,
    /// Null if an earlier version stored it.
    #[serde(default)]
    pub judged_by: Option<Box<JudgedBy>>,
    /// Tells the later of two copies.
    #[schema(value_type = String)]
    pub revision: Id,
}

#[derive(Clone, Copy, PartialEq)]
pub enum PartLabel<'a> {
    Serial(&'a str),
    Trigger(&'a str),
}

impl Occurrence {
    /// What ties its picture to other pictures of the same part, whichever request they came in.
    pub fn part_labels(&self) -> impl Iterator<Item = PartLabel<'_>> {
        let serial = self.external_media_id.as_deref().map(str::trim).filter(|it| !it.is_empty());
        let trigger = self.trigger_id.as_deref().filter(|it| !it.is_empty());
        trigger.map(PartLabel::Trigger).into_iter().chain(serial.map(PartLabel::Serial))
    }

    /// Makes its verdict `error`.
    pub fn spoil(&mut self, fault: Fault, reason: String) {
        self.verdict = Some(Verdict::Error);
        self.fault = Some(fault);
        self.reasons.push(reason);
    }
}

/// How many occurrences there were. Those of one inspected part count once.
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
    pub fn of(&Occurrence { direction, verdict, .. }: &Occurrence) -> Self {
        Self {
            total: 1,
            forward: u64::from(direction == Some(Direction::Forward)),
            backward: u64::from(direction == Some(Direction::Backward)),
            pass: u64::from(verdict == Some(Verdict::Pass)),
            fail: u64::from(verdict == Some(Verdict::Fail)),
            error: u64::from(verdict == Some(Verdict::Error)),
        }
    }

    pub fn add(&mut self, more: Self) {
        self.total = self.total.saturating_add(more.total);
        self.forward = self.forward.saturating_add(more.forward);
        self.backward = self.backward.saturating_add(more.backward);
        self.pass = self.pass.saturating_add(more.pass);
        self.fail = self.fail.saturating_add(more.fail);
        self.error = self.error.saturating_add(more.error);
    }

    pub fn includes(self, some: Self) -> bool {
        some.without(self) == Self::default()
    }

    pub fn without(self, some: Self) -> Self {
        Self {
            total: self.total.saturating_sub(some.total),
            forward: self.forward.saturating_sub(some.forward),
            backward: self.backward.saturating_sub(some.backward),
            pass: self.pass.saturating_sub(some.pass),
            fail: self.fail.saturating_sub(some.fail),
            error: self.error.saturating_sub(some.error),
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
