//! The active applications, ready to run: which models see a capture, and what their labels mean.

use std::{collections::HashMap, sync::Arc};

use super::{
    Models,
    gate::{Gate, Source},
    pool::Load,
};
use crate::{
    decode::Picture,
    domain::{
        AppData, Application, Assertion, Author, Focus, Name, Probability, Rect, Result, ScoredBox,
        Size, Subject,
    },
    infer::{Finding, Model, WHOLE},
};

#[derive(Default)]
pub struct Plan {
    by_input: HashMap<Name, Vec<Arc<Stage>>>,
}

pub struct Stage {
    pub application: Application,
    model: Arc<Model>,
    /// For each of the model's labels, the subject that it asserts, if any.
    outputs: Vec<Option<Name>>,
    gate: Gate,
}

/// One picture, or one frame of a clip, on its way through the applications.
pub struct Scene<'a> {
    pub picture: &'a Picture,
    pub source: Source,
    pub frame: Option<u32>,
    pub load: &'a Load,
}

impl Plan {
    pub fn new(
        applications: Vec<Application>,
        subjects: &[Subject],
        models: &Models,
    ) -> Result<Self> {
        let mut plan = Self::default();
        for application in
            applications.into_iter().filter(|it| it.active && it.gateway_id.is_none())
        {
            let Some(model) =
                application.model_id.as_ref().map(|name| models.get(name)).transpose()?
            else {
                continue;
            };
            let outputs = model
                .labels
                .iter()
                .map(|label| subject_for(label, &application, subjects))
                .collect();
            let stage = Arc::new(Stage { application, model, outputs, gate: Gate::default() });
            for input in &stage.application.input_subjects {
                plan.by_input.entry(input.clone()).or_default().push(stage.clone());
            }
        }
        Ok(plan)
    }

    pub fn stages(&self, input: &Name) -> &[Arc<Stage>] {
        self.by_input.get(input).map_or(&[], Vec::as_slice)
    }

    /// How far a picture may be shrunk as it is decoded. Not at all if a model will see a crop.
    pub fn bounds(&self, input: &Name, focus: Option<Focus>) -> Option<Size> {
        let mut side = 1;
        for stage in self.stages(input) {
            let feeds_another =
                stage.application.output_subjects.iter().any(|it| !self.stages(it).is_empty());
            if feeds_another || focus.is_some_and(|it| it.rect.is_some()) {
                return None;
            }
            let Size { width, height } = stage.model.input_size();
            side = side.max(width).max(height);
        }
        Some(Size::square(side))
    }

    /// Runs `stage` on `region`, then the applications that its results feed on each box.
    pub fn run(
        &self,
        stage: &Stage,
        scene: &Scene,
        region: Option<Rect>,
        results: &mut Vec<Assertion>,
    ) -> Result<()> {
        let (findings, reused) = stage.find(scene, region)?;
        for (subject, boxes) in
            stage.by_subject(findings, region.unwrap_or(scene.picture.dimensions.rect()))
        {
            let best = boxes
                .iter()
                .filter_map(|it| it.probability)
                .fold(Probability::NO, Probability::max);
            results.push(Assertion {
                focus: Focus { rect: region, frame: scene.frame, segment: None }.if_any(),
                app_data: Some(AppData::BoxSet(boxes.clone())),
                reused,
                ..Assertion::new(subject.clone(), stage.author(), best)
            });
            for next in self.stages(subject) {
                boxes.iter().try_for_each(|it| self.run(next, scene, Some(it.rect), results))?;
            }
        }
        Ok(())
    }
}

impl Stage {
    fn author(&self) -> Author {
        Author {
            app_id: Some(self.application.application_id.clone()),
            model_id: Some(self.model.id()),
            user_id: None,
        }
    }

    /// The findings, and whether they are an earlier frame's.
    fn find(&self, scene: &Scene, region: Option<Rect>) -> Result<(Vec<Finding>, bool)> {
        let thresholds =
            self.outputs.iter().flatten().map(|it| self.application.threshold_of(it).get());
        let (lowest, Picture { pixels, dimensions, .. }) =
            (thresholds.fold(1.0, f64::min), scene.picture);
        let corners = region.map_or(WHOLE, |it| it.fractions_of(*dimensions));
        self.gate.pass(
            Source::of((scene.source, region)),
            pixels,
            self.application.change_threshold,
            || self.model.run(pixels, corners, lowest as f32, scene.load.threads()),
        )
    }

    /// The boxes of each subject that was found, best subject and best box first.
    fn by_subject(&self, findings: Vec<Finding>, region: Rect) -> Vec<(&Name, Vec<ScoredBox>)> {
        let threshold = |subject: &Name| self.application.threshold_of(subject);
        let mut found: Vec<(&Name, Vec<ScoredBox>)> = Vec::new();
        for finding in findings {
            let probability = Probability::of_score(finding.score);
            let subject =
                self.outputs[finding.label].as_ref().filter(|it| probability >= threshold(it));
            let Some((subject, rect)) = subject.zip(region.part(finding.corners)) else { continue };
            let scored = ScoredBox { rect, probability: Some(probability) };
            match found.iter_mut().find(|(known, _)| *known == subject) {
                Some((_, boxes)) => boxes.push(scored),
                None => found.push((subject, vec![scored])),
            }
        }
        found
    }
}

/// A label asserts the output subject with its uid, or else the one with its name.
fn subject_for(label: &str, application: &Application, subjects: &[Subject]) -> Option<Name> {
    let slug = Name::slug(label);
    let outputs = &application.output_subjects;
    let by_name = || {
        let named = subjects
            .iter()
            .filter(|it| outputs.contains(&it.subject_uid))
            .find(|it| Name::slug(&it.name) == slug);
        named.map(|it| &it.subject_uid)
    };
    outputs.iter().find(|uid| **uid == slug).or_else(by_name).cloned()
}
