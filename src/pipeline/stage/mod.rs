//! One application at work: its model is run, and the findings become assertions.

mod meaning;

use std::{collections::HashMap, sync::Arc};

use image::RgbImage;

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
    infer::{Corners, Finding, Model, Threads, WHOLE},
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

    fn learns_from_examples(&self) -> bool {
        self.application.kind == ApplicationType::NearestExample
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
            results.places.extend(self.learns_from_examples().then_some(area));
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
        let Picture { pixels, dimensions, .. } = scene.picture;
        let corners = region.map_or(WHOLE, |it| it.fractions_of(*dimensions));
        // What was unknown in a still scene may have been taught since.
        let taught = self.learns_from_examples().then(|| self.examples.revision());
        let source = Source::of((scene.source, region, taught));
        self.gate.pass(source, pixels, self.application.change_threshold, || {
            self.infer(model, pixels, corners, scene.load.threads())
        })
    }

    fn infer(
        &self,
        model: &Arc<Model>,
        pixels: &RgbImage,
        region: Corners,
        threads: Threads,
    ) -> Result<Vec<Finding>> {
        let Application { kind, characters, output_subjects, .. } = &self.application;
        match kind {
            ApplicationType::Ocr => model.read_text(pixels, region, characters, threads),
            ApplicationType::NearestExample => self.examples.nearest(
                model,
                output_subjects,
                &model.embed(pixels, region, threads)?,
            ),
            _ => {
                let threshold = self.lowest_threshold;
                let findings =
                    model.run(pixels, region, eased(threshold.into(), DOUBT) as f32, threads)?;
                if let Some((shadow, shadows)) = &self.shadow {
                    let sure = findings.iter().filter(|it| it.score >= threshold);
                    shadows.offer(Trial {
                        live: model.clone(),
                        shadow: shadow.clone(),
                        pixels: pixels.clone(),
                        region,
                        threshold,
                        live_findings: sure.cloned().collect(),
                    });
                }
                Ok(findings)
            }
        }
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
