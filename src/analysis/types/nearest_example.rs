//! `nearest_example`: which subject's confirmed examples a picture or a box looks most like.

use super::Type;
use crate::{
    analysis::{
        look::Look,
        reading::{Conclusion, Reading},
    },
    domain::{Application, Cluster, Name, Probability, Rect, Result, Subject, manifest::Head},
    infer::Finding,
    registry::Models,
};

pub struct NearestExample;

impl Type for NearestExample {
    fn runs(&self, head: Head) -> bool {
        head == Head::Embedding
    }

    /// What is like no example is `unknown`, and the more surely so the less alike it is.
    fn conclude(&self, reading: &Reading) -> Vec<Conclusion> {
        let recognised = reading.bare_conclusions();
        let unknown = Subject::unknown_uid();
        if !recognised.is_empty() || !reading.application.output_subjects.contains(&unknown) {
            return recognised;
        }
        let likeness = reading.findings.first().map_or(0.0, |nearest| nearest.score);
        let probability = Probability::of_score(1.0 - likeness);
        vec![Conclusion { subject: unknown, probability, app_data: None }]
    }

    fn picks_one(&self) -> bool {
        true
    }

    fn default_model(&self, _: &Models) -> Option<Name> {
        Some(Name::slug(Cluster::DEFAULT_MODEL))
    }

    fn default_threshold(&self) -> Probability {
        const { Probability::constant(0.55) }
    }

    /// The model has no labels. Findings are numbered as the output subjects are.
    fn subjects_for(
        &self,
        _: &[String],
        application: &Application,
        _: &[Subject],
    ) -> Vec<Option<Name>> {
        application.output_subjects.iter().cloned().map(Some).collect()
    }

    fn find(&self, look: &Look) -> Result<Vec<Finding>> {
        let vector = look.model.embed(look.pixels, look.region, look.threads)?;
        look.examples.nearest(look.model, &look.application.output_subjects, &vector)
    }

    fn unlearnt(&self, look: &Look) -> Result<Vec<Name>> {
        let mut unlearnt = look.examples.lacking(look.model, &look.application.output_subjects)?;
        unlearnt.retain(|uid| *uid != Subject::unknown_uid());
        Ok(unlearnt)
    }

    /// What was unknown in a still scene may have been taught since.
    fn findings_revision(&self, look: &Look) -> u64 {
        look.examples.revision()
    }

    /// It has a result, if only `unknown`, for all that it is shown.
    fn places(&self, reading: &Reading) -> Vec<Rect> {
        vec![reading.area]
    }
}
