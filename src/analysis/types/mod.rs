//! What sets each type of application apart. Each has one file here.

mod box_detection;
mod classification;
mod detection_fullframe;
mod nearest_example;
mod ocr;
mod position;
mod static_count;

use std::collections::HashMap;

use self::position::Position;
use super::{
    look::Look,
    reading::{Conclusion, Reading},
};
use crate::{
    domain::{
        AppDataType, Application, ApplicationType, Name, Probability, Rect, Result, Subject,
        manifest::Head,
    },
    infer::Finding,
    registry::Models,
};

pub fn of(kind: ApplicationType) -> &'static dyn Type {
    match kind {
        ApplicationType::BoxDetection => &box_detection::BoxDetection,
        ApplicationType::Classification => &classification::Classification,
        ApplicationType::DetectionFullframe => &detection_fullframe::DetectionFullframe,
        ApplicationType::StaticCount => &static_count::StaticCount,
        ApplicationType::Ocr => &ocr::Ocr,
        ApplicationType::NearestExample => &nearest_example::NearestExample,
        ApplicationType::Point => &Position::Point,
        ApplicationType::OffsetX => &Position::OffsetX,
        ApplicationType::OffsetY => &Position::OffsetY,
    }
}

/// The type of a new application that names only its model.
pub fn suited_to(head: Head) -> ApplicationType {
    match head {
        Head::Classification => ApplicationType::Classification,
        Head::Ocr => ApplicationType::Ocr,
        Head::Embedding => ApplicationType::NearestExample,
        Head::Point | Head::PointNormalized => ApplicationType::Point,
        Head::Number => ApplicationType::OffsetX,
        _ => ApplicationType::BoxDetection,
    }
}

pub trait Type: Sync {
    /// Whether it can use a model with this head.
    fn runs(&self, head: Head) -> bool;

    /// What it says of its output subjects, given the model's findings.
    fn conclude(&self, reading: &Reading) -> Vec<Conclusion>;

    /// The offsets or counts of `subject` that an inspection can bound.
    fn values_of(&self, _subject: &Name, _: &Reading) -> Vec<f64> {
        Vec::new()
    }

    /// What its results hold beside a probability.
    fn app_data_type(&self) -> Option<AppDataType> {
        None
    }

    /// Whether it says of each picture or box that it is exactly one thing.
    fn picks_one(&self) -> bool {
        false
    }

    /// Whether a review needs a yes or a no for each output subject.
    fn judges_every_subject(&self) -> bool {
        false
    }

    fn default_model(&self, _: &Models) -> Option<Name> {
        None
    }

    fn default_threshold(&self) -> Probability {
        Application::DEFAULT_THRESHOLD
    }

    /// For each of the model's labels, the subject that it asserts. That is the output subject whose
    /// uid is the label, or else the one whose name is.
    fn subjects_for(
        &self,
        labels: &[String],
        application: &Application,
        subjects: &[Subject],
    ) -> Vec<Option<Name>> {
        let outputs = &application.output_subjects;
        let mut by_label = HashMap::new();
        for subject in subjects.iter().filter(|subject| outputs.contains(&subject.subject_uid)) {
            by_label.insert(Name::slug(&subject.name), subject.subject_uid.clone());
        }
        for uid in outputs {
            by_label.insert(uid.clone(), uid.clone());
        }
        labels.iter().map(|label| by_label.get(&Name::slug(label)).cloned()).collect()
    }

    /// Runs the model. The best finding comes first.
    fn find(&self, look: &Look) -> Result<Vec<Finding>> {
        look.scored_labels()
    }

    /// The output subjects that it cannot recognise yet.
    fn unlearnt(&self, _: &Look) -> Result<Vec<Name>> {
        Ok(Vec::new())
    }

    /// A number that changes when the same picture could give other findings than before.
    fn findings_revision(&self, _: &Look) -> u64 {
        0
    }

    /// The parts of the picture that its results are about.
    fn places(&self, reading: &Reading) -> Vec<Rect> {
        let boxes = reading.sightings().into_iter().flat_map(|sighting| sighting.boxes);
        boxes.map(|scored| scored.rect).collect()
    }
}
