//! Making a version of a model from an application's answers, as a job.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{BatchStatus, Name, RunId, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Training {
    pub training_id: RunId,
    pub application_id: Name,
    /// The model that gets the new version.
    pub model: Name,
    pub status: BatchStatus,
    /// How often it has been begun, since an abrupt stop makes it begin again.
    pub attempts: u8,
    pub version: Option<Name>,
    pub error: Option<String>,
    pub created_at: Timestamp,
    pub ended_at: Option<Timestamp>,
}

impl Training {
    pub fn new(training_id: RunId, application_id: Name, model: Name) -> Self {
        Self {
            training_id,
            application_id,
            model,
            status: BatchStatus::Pending,
            attempts: 0,
            version: None,
            error: None,
            created_at: training_id.moment().at,
            ended_at: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.ended_at.is_none()
    }
}
