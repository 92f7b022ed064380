//! What a person has said for one application, of one picture and focus.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{AppDataType, ApplicationResult, Consensus, Detection, DetectionId, Name};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Answer {
    /// At most one for each subject.
    pub subjects: Vec<Statement>,
    /// Of the whole picture, whatever is said of its subjects.
    pub is_unsure: bool,
    /// What may be there, as by the model, and nothing is said of.
    pub unreviewed: BTreeSet<Name>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Statement {
    pub subject_uid: Name,
    pub result: Consensus,
    pub app_data_type: Option<AppDataType>,
    pub app_data: Option<Value>,
    /// Its entry in the subject's history.
    pub detection_id: DetectionId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AnswerKind {
    Labelled,
    /// The only kind that makes a negative example.
    NothingThere,
    Unsure,
    PartlyReviewed,
}

impl Answer {
    pub fn kind(&self) -> AnswerKind {
        let has = |result| self.subjects.iter().any(|statement| statement.result == result);
        if self.is_unsure || has(Consensus::Sidelined) {
            AnswerKind::Unsure
        } else if !self.unreviewed.is_empty() {
            AnswerKind::PartlyReviewed
        } else if has(Consensus::True) {
            AnswerKind::Labelled
        } else {
            AnswerKind::NothingThere
        }
    }

    pub fn labels(&self) -> impl Iterator<Item = &Statement> {
        self.subjects.iter().filter(|statement| statement.result == Consensus::True)
    }

    pub fn about(&self, uid: &Name) -> Option<&Statement> {
        self.subjects.iter().find(|statement| statement.subject_uid == *uid)
    }

    /// It replaces what was said of that subject.
    pub fn state(&mut self, statement: Statement) {
        self.subjects.retain(|earlier| earlier.subject_uid != statement.subject_uid);
        self.unreviewed.remove(&statement.subject_uid);
        self.subjects.push(statement);
    }
}

impl Statement {
    /// `None` if it is no person's word.
    pub fn of(detection: &Detection) -> Option<Self> {
        Some(Self {
            subject_uid: detection.subject_uid.clone(),
            result: detection.consensus?,
            app_data_type: detection.app_data_type,
            app_data: detection.app_data.clone(),
            detection_id: detection.detection_id,
        })
    }

    /// Likewise.
    pub fn of_result(subject_uid: Name, result: ApplicationResult) -> Option<Self> {
        let ApplicationResult { detection_id, consensus, app_data_type, app_data, .. } = result;
        Some(Self { subject_uid, result: consensus?, app_data_type, app_data, detection_id })
    }
}
