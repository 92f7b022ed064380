//! `static_count`: how many of each subject are in a picture.

use super::Type;
use crate::{
    analysis::reading::{Conclusion, Reading, Sighting},
    domain::{AppData, AppDataType, Name, Probability, manifest::Head},
    registry::Models,
};

pub struct StaticCount;

impl Type for StaticCount {
    fn runs(&self, head: Head) -> bool {
        head.finds_boxes()
    }

    /// Zero is a result too, for each subject that the model could have found.
    fn conclude(&self, reading: &Reading) -> Vec<Conclusion> {
        let sightings = reading.sightings();
        let mut counts = Vec::new();
        for subject in &reading.application.output_subjects {
            if !reading.outputs.iter().flatten().any(|known| known == subject) {
                continue;
            }
            let sighting = sightings.iter().find(|sighting| sighting.subject == subject);
            let count = sighting.map_or(0, |sighting| sighting.boxes.len());
            counts.push(Conclusion {
                subject: subject.clone(),
                probability: sighting.map_or(Probability::YES, Sighting::least),
                app_data: Some(AppData::Count(count as f64)),
            });
        }
        counts
    }

    fn values_of(&self, subject: &Name, reading: &Reading) -> Vec<f64> {
        let sighting = reading.sightings().into_iter().find(|found| found.subject == subject);
        vec![sighting.map_or(0, |sighting| sighting.boxes.len()) as f64]
    }

    fn app_data_type(&self) -> Option<AppDataType> {
        Some(AppDataType::Count)
    }

    fn default_model(&self, models: &Models) -> Option<Name> {
        Some(models.default_name().clone())
    }
}
