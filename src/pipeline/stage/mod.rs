//! One application at work: its model is run, and the findings become assertions.

mod meaning;

use std::{collections::HashMap, sync::Arc};

use self::meaning::{DOUBT, eased};
use super::{
    Pipeline,
    examples::Examples,
    gate::{Gate, Source},
    plan::{Results, Scene},
    review_queue::Doubt,
    shadow::{Shadows, Trial},
};
use crate::{
    decode::Picture,
    domain::{
        Application, ApplicationType, Assertion, Author, Focus, Name, Reason, Rect, Result, Size,
        Subject,
    },
    infer::{Finding, Model, WHOLE},
    store::View,
};

pub struct Stage {
    pub application: Application,
    /// An application whose model is gone fails its captures, rather than the whole gateway.
    model: Result<Arc<Model>>,
    shadow: Option<(Arc<Model>, Shadows)>,
    /// For each of the model's labels, the subject that it asserts, if any.
    outputs: Vec<Option<Name>>,
    lowest_threshold: f32,
    gate: Gate,
    examples: Examples,
}

impl Stage {
    /// `None` if the application has no model.
    pub fn new(
        application: Application,
        subjects: &[Subject],
        view: &View,
        pipeline: &Pipeline,
    ) -> Result<Option<Self>> {
        let models = &pipeline.models;
        let Some(name) = &application.model_id else { return Ok(None) };
        let registered = models.find(view, name)?;
        let shadow = registered
            .and_then(|it| models.version(name, it.version(it.shadow.as_ref()?).ok()?).ok());
        let model = models.live(view, name);
        let outputs = model
            .as_ref()
            .map_or(Vec::new(), |it| subjects_for(&it.manifest.labels, &application, subjects));
        let lowest_threshold = outputs
            .iter()
            .flatten()
            .map(|it| application.threshold_of(it).get())
            .fold(1.0, f64::min) as f32;
        let shadow = shadow.map(|it| (it, models.shadows.clone()));
        Ok(Some(Self {
            application,
            model,
            shadow,
            outputs,
            lowest_threshold,
            gate: Gate::default(),
            examples: Examples::new(pipeline.store.clone(), pipeline.embedder.clone()),
        }))
    }

    pub fn problem(&self) -> Option<String> {
        self.model.as_ref().err().map(|error| {
            format!("the application `{}` cannot run: {error}", self.application.application_id)
        })
    }

    pub fn bounds(&self) -> Option<Size> {
        let model = self
            .model
            .as_ref()
            .ok()
            .filter(|_| self.application.zones.is_empty() || self.finds_boxes())?;
        model.manifest.bounds()
    }

    fn finds_boxes(&self) -> bool {
        self.model.as_ref().is_ok_and(|it| it.manifest.output.head.finds_boxes())
    }

    /// Zones filter a detector's boxes. Any other model is shown each zone, or, when it is given a
    /// box by an earlier application, is run only if that box is in one.
    pub fn run(&self, scene: &Scene, region: Option<Rect>) -> Result<Results> {
        let (zones, picture) = (&self.application.zones, scene.picture.dimensions);
        let regions = match region {
            _ if zones.is_empty() || self.finds_boxes() => vec![region],
            Some(rect) => Vec::from_iter(self.is_in_a_zone(rect).then_some(region)),
            None => zones
                .iter()
                .filter_map(|zone| picture.rect().part(zone.fractions_of(picture)))
                .map(Some)
                .collect(),
        };
        let mut results = Results::default();
        for region in regions {
            let model = self.model.clone()?;
            let (findings, reused) = self.find(&model, scene, region)?;
            let author = Author {
                app_id: Some(self.application.application_id.clone()),
                model_id: Some(model.id.clone()),
                user_id: None,
            };
            let focus = Focus { rect: region, frame: scene.frame, segment: None }.if_any();
            let area = region.unwrap_or(picture.rect());
            let reason = if scene.force_feedback {
                Some(Reason::Forced)
            } else {
                self.reason_to_ask(&findings, area).filter(|_| !reused)
            };
            results.doubts.extend(reason.map(|reason| Doubt {
                application_id: self.application.application_id.clone(),
                focus,
                reason,
                model_id: model.id.clone(),
                subjects: self.proposals(&findings, area),
                per_hour: self.application.requested_feedback_per_hour,
            }));
            let sightings = self.sightings(&findings, area, 0.0);
            results.places.extend(sightings.iter().flat_map(|(_, boxes)| boxes).map(|it| it.rect));
            results
                .places
                .extend((self.application.kind == ApplicationType::NearestExample).then_some(area));
            for (subject, probability, app_data) in self.interpret(&findings, sightings, 0.0) {
                results.assertions.push(Assertion {
                    focus,
                    app_data,
                    reused,
                    ..Assertion::new(subject.clone(), author.clone(), probability)
                });
            }
        }
        Ok(results)
    }

    /// The findings, and whether they are an earlier frame's.
    fn find(
        &self,
        model: &Arc<Model>,
        scene: &Scene,
        region: Option<Rect>,
    ) -> Result<(Vec<Finding>, bool)> {
        let (lowest, Picture { pixels, dimensions, .. }) = (self.lowest_threshold, scene.picture);
        let threshold = eased(lowest.into(), DOUBT) as f32;
        let corners = region.map_or(WHOLE, |it| it.fractions_of(*dimensions));
        // What was unknown in a still scene may have been taught since.
        let taught = (self.application.kind == ApplicationType::NearestExample)
            .then(|| self.examples.revision());
        self.gate.pass(
            Source::of((scene.source, region, taught)),
            pixels,
            self.application.change_threshold,
            || {
                if self.application.kind == ApplicationType::Ocr {
                    return model.read_text(
                        pixels,
                        corners,
                        &self.application.characters,
                        scene.load.threads(),
                    );
                }
                if self.application.kind == ApplicationType::NearestExample {
                    let vector = model.embed(pixels, corners, scene.load.threads())?;
                    return self.examples.nearest(
                        model,
                        &self.application.output_subjects,
                        &vector,
                    );
                }
                let findings = model.run(pixels, corners, threshold, scene.load.threads())?;
                if let Some((shadow, shadows)) = &self.shadow {
                    let (live, shadow, pixels) = (model.clone(), shadow.clone(), pixels.clone());
                    shadows.offer(Trial {
                        live,
                        shadow,
                        pixels,
                        region: corners,
                        threshold: lowest,
                        live_findings: findings
                            .iter()
                            .filter(|it| it.score >= lowest)
                            .cloned()
                            .collect(),
                    });
                }
                Ok(findings)
            },
        )
    }
}

/// A label asserts the output subject with its uid, or else the one with its name. Text goes to
/// the first output, whatever that is called, and examples are numbered as the outputs are.
pub fn subjects_for(
    labels: &[String],
    application: &Application,
    subjects: &[Subject],
) -> Vec<Option<Name>> {
    let outputs = &application.output_subjects;
    match application.kind {
        ApplicationType::Ocr => return vec![outputs.first().cloned(); labels.len()],
        ApplicationType::NearestExample => return outputs.iter().cloned().map(Some).collect(),
        _ => {}
    }
    let by_name = subjects
        .iter()
        .filter(|it| outputs.contains(&it.subject_uid))
        .map(|it| (Name::slug(&it.name), &it.subject_uid));
    let known: HashMap<_, _> =
        by_name.chain(outputs.iter().map(|uid| (uid.clone(), uid))).collect();
    labels.iter().map(|label| known.get(&Name::slug(label)).map(|uid| (*uid).clone())).collect()
}
