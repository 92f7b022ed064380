//! What people are asked about, what they answer, and how that compares with the model.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{
    Answer, AppData, AppDataType, Assertion, Consensus, Detection, Focus, Id, MediaId, Name,
    Probability, Rect, ScoredBox, Timestamp,
};

/// One application's look at one part of some media.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ReviewRef {
    pub media_id: MediaId,
    pub application_id: Name,
    pub focus: Option<Focus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// Something was found, only just.
    Uncertain,
    /// Something was only just not found.
    NearMiss,
    Forced,
}

/// What the model would say, near misses included.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Proposal {
    pub subject_uid: Name,
    pub probability: Probability,
    pub app_data_type: Option<AppDataType>,
    pub app_data: Option<Value>,
}

/// An entry of an application's review queue.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FeedbackRequest {
    pub about: ReviewRef,
    /// Its place in the queue.
    pub ticket: Id,
    pub reason: Reason,
    pub model_id: Option<String>,
    pub subjects: Vec<Proposal>,
}

/// A person's answer, and how it compares with the model's result. Associations are derived from it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Feedback {
    pub media_id: MediaId,
    pub application_id: Name,
    pub focus: Option<Focus>,
    pub gateway_id: Option<Name>,
    pub user_id: Option<Name>,
    /// The version that was judged.
    pub model_id: Option<String>,
    pub verdicts: BTreeMap<Name, Ruling>,
    pub client_data: Option<Value>,
    pub decision_time: Option<f64>,
    pub created_at: Timestamp,
    /// Set by each answer, so that the later of two copies can be told.
    #[serde(default)]
    pub revision: Option<Id>,
    /// Up to format 5, it was kept in the associations alone.
    #[serde(default)]
    pub answer: Option<Answer>,
    /// The last few that it has replaced, oldest first, and the request that it has closed. Taking it
    /// back returns to these.
    #[serde(default)]
    pub earlier: Vec<Feedback>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<FeedbackRequest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ruling {
    Confirmed,
    Corrected,
    False,
    Missed,
}

impl Ruling {
    /// A box that moved less than this was only touched.
    const SAME_BOX: f64 = 0.9;

    /// `None` if both say that the subject is not there, or the person has not decided.
    pub fn of(said: &Assertion, found: Option<&Detection>) -> Option<Self> {
        let found = found.filter(|it| !it.is_zero_count());
        let is_there =
            said.consensus? == Consensus::True && said.app_data != Some(AppData::Count(0.0));
        match (found, is_there) {
            _ if said.consensus == Some(Consensus::Sidelined) => None,
            (None, there) => there.then_some(Self::Missed),
            (Some(_), false) => Some(Self::False),
            (Some(found), true) if Self::agree(said.app_data.as_ref(), found) => {
                Some(Self::Confirmed)
            }
            (Some(_), true) => Some(Self::Corrected),
        }
    }

    fn agree(said: Option<&AppData>, found: &Detection) -> bool {
        let Some(AppData::BoxSet(boxes)) = said else {
            return said.map(|it| it.to_fields().1) == found.app_data;
        };
        let theirs = ScoredBox::all_in(found.app_data.as_ref());
        let is_matched =
            |rect: Rect| theirs.iter().any(|it| it.rect.overlap(rect) >= Self::SAME_BOX);
        theirs.len() == boxes.len() && boxes.iter().all(|it| is_matched(it.rect))
    }
}
