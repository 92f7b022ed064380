//! One application at work: its model's findings as assertions, by the rules of its type.

use std::{collections::HashMap, sync::Arc};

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
        AppData, Application, ApplicationType, Assertion, Author, Focus, Name, Probability,
        Proposal, Reason, Rect, Result, ScoredBox, Size, Subject,
    },
    infer::{Finding, Model, WHOLE},
    store::View,
};

/// How near its threshold a result must be for a person to be asked about it.
const DOUBT: f64 = 0.15;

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

/// The boxes of each subject, best subject and best box first.
type Sightings<'a> = Vec<(&'a Name, Vec<ScoredBox>)>;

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
            let boxes =
                self.sightings(&findings, area, 0.0).into_iter().flat_map(|(_, boxes)| boxes);
            results.places.extend(boxes.map(|it| it.rect));
            results
                .places
                .extend((self.application.kind == ApplicationType::NearestExample).then_some(area));
            for (subject, probability, app_data) in self.interpret(&findings, area, 0.0) {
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

    fn threshold(&self, subject: &Name, slack: f64) -> f64 {
        eased(self.application.threshold_of(subject).get(), slack)
    }

    fn reason_to_ask(&self, findings: &[Finding], region: Rect) -> Option<Reason> {
        let sightings = self.sightings(findings, region, DOUBT);
        let margins = sightings.iter().flat_map(|(uid, boxes)| {
            boxes.iter().filter_map(|it| Some(it.probability?.get() - self.threshold(uid, 0.0)))
        });
        let narrowest = margins
            .reduce(f64::min)
            .filter(|it| *it < DOUBT && self.application.requested_feedback_per_hour > 0)?;
        Some(if narrowest < 0.0 { Reason::NearMiss } else { Reason::Uncertain })
    }

    fn proposals(&self, findings: &[Finding], region: Rect) -> Vec<Proposal> {
        let proposal = |(uid, probability, app_data): (&Name, _, Option<AppData>)| {
            let (app_data_type, app_data) = app_data.as_ref().map(AppData::to_fields).unzip();
            Proposal { subject_uid: uid.clone(), probability, app_data_type, app_data }
        };
        let mut proposed = self.interpret(findings, region, DOUBT);
        if self.application.kind == ApplicationType::DetectionFullframe {
            let unseen: Vec<_> = self
                .application
                .output_subjects
                .iter()
                .filter(|uid| proposed.iter().all(|it| it.0 != *uid))
                .collect();
            proposed.extend(unseen.into_iter().map(|uid| (uid, Probability::NO, None)));
        }
        proposed.into_iter().map(proposal).collect()
    }

    fn is_in_a_zone(&self, rect: Rect) -> bool {
        self.application.zones.is_empty()
            || self.application.zones.iter().any(|zone| zone.holds_centre_of(rect))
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

    fn interpret(
        &self,
        findings: &[Finding],
        region: Rect,
        slack: f64,
    ) -> Vec<(&Name, Probability, Option<AppData>)> {
        let kind = self.application.kind;
        let sightings = self.sightings(findings, region, slack);
        let probabilities =
            |boxes: &[ScoredBox]| boxes.iter().filter_map(|it| it.probability).collect::<Vec<_>>();
        let best = |boxes: &[ScoredBox]| {
            probabilities(boxes).into_iter().fold(Probability::NO, Probability::max)
        };
        // A count or a text is as sure as its least sure part.
        let least = |boxes: &[ScoredBox]| {
            probabilities(boxes).into_iter().fold(Probability::YES, Probability::min)
        };
        match kind {
            ApplicationType::BoxDetection => sightings
                .into_iter()
                .map(|(uid, boxes)| (uid, best(&boxes), Some(AppData::BoxSet(boxes))))
                .collect(),
            ApplicationType::Point | ApplicationType::OffsetX | ApplicationType::OffsetY => {
                Vec::new()
            }
            ApplicationType::NearestExample if sightings.is_empty() => {
                let unlike =
                    Probability::of_score(1.0 - findings.first().map_or(0.0, |it| it.score));
                let unknown = self
                    .application
                    .output_subjects
                    .iter()
                    .find(|it| **it == Subject::unknown_uid());
                Vec::from_iter(unknown.map(|uid| (uid, unlike, None)))
            }
            ApplicationType::Classification
            | ApplicationType::DetectionFullframe
            | ApplicationType::NearestExample => {
                sightings.into_iter().map(|(uid, boxes)| (uid, best(&boxes), None)).collect()
            }
            ApplicationType::StaticCount => {
                let counted = self
                    .application
                    .output_subjects
                    .iter()
                    .filter(|uid| self.outputs.iter().flatten().any(|it| it == *uid));
                let boxes_of = |uid| {
                    sightings.iter().find(|(it, _)| *it == uid).map_or(&[][..], |(_, boxes)| boxes)
                };
                counted
                    .map(|uid| {
                        (
                            uid,
                            least(boxes_of(uid)),
                            Some(AppData::Count(boxes_of(uid).len() as f64)),
                        )
                    })
                    .collect()
            }
            ApplicationType::Ocr => {
                let text = |uid| {
                    findings
                        .iter()
                        .filter(|it| f64::from(it.score) >= self.threshold(uid, slack))
                        .filter_map(|it| it.text.as_deref())
                        .collect::<Vec<_>>()
                        .join("\n")
                };
                sightings
                    .into_iter()
                    .map(|(uid, lines)| (uid, least(&lines), Some(AppData::Ocr(text(uid)))))
                    .collect()
            }
        }
    }

    fn sightings(&self, findings: &[Finding], region: Rect, slack: f64) -> Sightings<'_> {
        let mut found = Sightings::new();
        let most = if self.application.kind.picks_one() { 1 } else { usize::MAX };
        for finding in findings.iter().take(most) {
            let probability = Probability::of_score(finding.score);
            let subject = self.outputs[finding.label]
                .as_ref()
                .filter(|it| probability.get() >= self.threshold(it, slack));
            let rect = region
                .part(finding.corners)
                .filter(|rect| !self.finds_boxes() || self.is_in_a_zone(*rect));
            let Some((subject, rect)) = subject.zip(rect) else { continue };
            let scored = ScoredBox { rect, probability: Some(probability) };
            match found.iter_mut().find(|(known, _)| *known == subject) {
                Some((_, boxes)) => boxes.push(scored),
                None => found.push((subject, vec![scored])),
            }
        }
        found
    }
}

/// A threshold less `slack`, but never under half of it.
fn eased(threshold: f64, slack: f64) -> f64 {
    f64::max(threshold - slack, threshold / 2.0)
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
