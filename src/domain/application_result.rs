//! Keeping each application's result when several are about one subject in one place.
//!
//! They share one association. It lists them all, and its own fields show the one that says most.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{
    AppDataType, Association, Consensus, Detection, DetectionId, Id, Name, Probability, ScoredBox,
    Segment,
};

/// The latest that an application's model, or a person who reviewed it, has said.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ApplicationResult {
    pub app_id: Name,
    pub detection_id: DetectionId,
    pub probability: Probability,
    pub consensus: Option<Consensus>,
    pub app_data_type: Option<AppDataType>,
    pub app_data: Option<Value>,
}

impl ApplicationResult {
    /// `None` if the detection is of no application.
    pub fn of(detection: &Detection) -> Option<Self> {
        Some(Self {
            app_id: detection.app_id.clone()?,
            detection_id: detection.detection_id,
            probability: detection.probability,
            consensus: detection.consensus,
            app_data_type: detection.app_data_type,
            app_data: detection.app_data.clone(),
        })
    }

    fn is_zero_count(&self) -> bool {
        self.app_data_type.is_some_and(|kind| kind.is_zero_count(self.app_data.as_ref()))
    }

    /// In how many boxes or frames it shows its subject.
    fn places(&self) -> usize {
        let app_data = self.app_data.as_ref();
        if self.app_data_type != Some(AppDataType::SegmentList) {
            return ScoredBox::all_in(app_data).len();
        }
        let segments = app_data.and_then(|data| Vec::<Segment>::deserialize(data).ok());
        let mut frames = 0;
        for Segment { segment, .. } in segments.unwrap_or_default() {
            frames += segment.f1.saturating_sub(segment.f0) as usize + 1;
        }
        frames
    }
}

impl Association {
    /// The association that `newest` makes, given the results that were there before it. A detection
    /// of no application speaks of the subject as a whole, and replaces them all.
    pub fn after(newest: &Detection, mut earlier: Vec<ApplicationResult>) -> Self {
        let mut association = Self::from(newest);
        let Some(result) = ApplicationResult::of(newest) else { return association };
        earlier.retain(|other| other.app_id != result.app_id);
        if !earlier.is_empty() {
            association.application_results = earlier;
            association.application_results.push(result);
            association.show_fullest_result();
        }
        association
    }

    /// Whether a person's word stands against a model's result for this application. `results` are its own.
    pub fn is_settled_for(&self, results: &[ApplicationResult], app_id: Option<&Name>) -> bool {
        let is_answered =
            |it: &ApplicationResult| Some(&it.app_id) == app_id && it.consensus.is_some();
        self.consensus.is_some()
            && (app_id.is_none() || results.is_empty() || results.iter().any(is_answered))
    }

    /// The detections that it stands for. One that a bare capture made has that capture's id here.
    pub fn detection_ids(&self) -> Vec<DetectionId> {
        if self.application_results.is_empty() {
            return vec![DetectionId(self.revision)];
        }
        self.application_results.iter().map(|result| result.detection_id).collect()
    }

    /// Gives it these results, of which there must be at least one.
    pub fn stand_for(&mut self, results: Vec<ApplicationResult>, revision: Id) {
        self.application_results = results;
        self.revision = revision;
        self.updated_at = revision.moment().at;
        self.show_fullest_result();
    }

    /// A person's word comes before a model's, a yes before a no, and "there are none" after all else.
    fn show_fullest_result(&mut self) {
        let mut candidates: Vec<_> = self.application_results.iter().collect();
        self.consensus = [Consensus::True, Consensus::Sidelined, Consensus::False]
            .into_iter()
            .find(|word| candidates.iter().any(|result| result.consensus == Some(*word)));
        candidates.retain(|result| result.consensus == self.consensus);
        if candidates.iter().any(|result| !result.is_zero_count()) {
            candidates.retain(|result| !result.is_zero_count());
        }
        let Some(fullest) = candidates.iter().max_by_key(|result| result.places()) else { return };
        self.app_data_type = fullest.app_data_type;
        self.app_data = fullest.app_data.clone();
        let probabilities = candidates.iter().map(|result| result.probability);
        self.probability = probabilities.fold(Probability::NO, Probability::max);
    }
}
