//! One application at work: its model is run, and the findings become assertions.

use std::{collections::HashSet, sync::Arc};

use super::{
    examples::Examples,
    look::Look,
    reading::{Conclusion, DOUBT, Reading, is_in_a_zone},
    result_cache::{CacheKey, ResultCache},
    results::{Doubt, Results, Scene},
    rulebook::Provider,
    types::{self, Type},
};
use crate::{
    domain::{
        AppData, Application, Assertion, Author, Focus, Name, Probability, Proposal, Reason, Rect,
        Result, Size, Subject, manifest::Head, text,
    },
    infer::{Finding, Model, WHOLE},
    registry::Shadows,
    rules::{Measure, Thing},
};

pub struct Stage {
    pub application: Application,
    kind: &'static dyn Type,
    /// An application whose model is gone fails its captures, rather than the whole gateway.
    model: Result<Arc<Model>>,
    shadow: Option<(Arc<Model>, Shadows)>,
    /// For each of the model's labels, the subject that it asserts, if any.
    outputs: Vec<Option<Name>>,
    lowest_threshold: f32,
    cache: ResultCache,
    examples: Examples,
}

impl Stage {
    pub(super) fn new(
        application: Application,
        subjects: &[Subject],
        model: Result<Arc<Model>>,
        shadow: Option<(Arc<Model>, Shadows)>,
        examples: Examples,
    ) -> Self {
        let kind = types::of(application.kind);
        let outputs = match &model {
            Ok(model) => kind.subjects_for(&model.manifest.labels, &application, subjects),
            Err(_) => Vec::new(),
        };
        let thresholds = outputs.iter().flatten().map(|uid| application.threshold_of(uid).get());
        let lowest_threshold = thresholds.fold(1.0, f64::min) as f32;
        let cache = ResultCache::default();
        Self { application, kind, model, shadow, outputs, lowest_threshold, cache, examples }
    }

    pub(super) fn problem(&self) -> Option<String> {
        let Application { application_id, input_subjects, output_subjects, .. } = &self.application;
        let cause = match &self.model {
            Err(error) => format!("cannot run: {error}"),
            Ok(_) if output_subjects.is_empty() && !input_subjects.is_empty() => {
                "has no output_subjects, so it never gives a result".into()
            }
            Ok(model) => self.name_idle_outputs(model)?,
        };
        Some(format!("the application `{application_id}` {cause}"))
    }

    pub(super) fn provider(&self) -> Provider {
        Provider {
            application: self.application.clone(),
            trouble: self.model.as_ref().err().map(|error| format!("cannot run: {error}")),
            idle_outputs: self.idle_outputs().cloned().collect(),
        }
    }

    /// The output subjects that none of the model's labels asserts.
    fn idle_outputs(&self) -> impl Iterator<Item = &Name> {
        let asserted: HashSet<&Name> = self.outputs.iter().flatten().collect();
        self.application.output_subjects.iter().filter(move |uid| !asserted.contains(uid))
    }

    fn name_idle_outputs(&self, model: &Model) -> Option<String> {
        let for_review = &self.application.review_subjects;
        let mut idle = self.idle_outputs().filter(|uid| !for_review.contains(uid));
        let first = idle.next()?;
        let others = match idle.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        let labels = model.manifest.labels.iter().map(String::as_str);
        let hint = match text::closest(first, labels) {
            Some(label) => format!("; the nearest is `{label}`"),
            None => String::new(),
        };
        Some(format!(
            "never gives a result for `{first}`{others} of its output_subjects: `{}` has no such \
             label{hint}",
            model.id
        ))
    }

    /// The size of picture that is enough for its model. `None` if it needs every pixel.
    pub(super) fn bounds(&self) -> Option<Size> {
        if self.crops_zones() {
            return None;
        }
        self.model.as_ref().ok()?.manifest.bounds()
    }

    /// Zones filter a detector's boxes. Any other model is shown each zone by itself.
    fn crops_zones(&self) -> bool {
        let finds_boxes =
            self.model.as_ref().is_ok_and(|model| model.manifest.output.head.finds_boxes());
        !finds_boxes && !self.application.zones.is_empty()
    }

    /// `given` is a box from an earlier application, or from the sender.
    pub(super) fn run(&self, scene: &Scene, given: Option<Rect>) -> Result<Results> {
        let mut results = Results::default();
        for region in self.regions(scene.picture.dimensions, given) {
            self.run_on(scene, region, &mut results)?;
        }
        let picture = scene.picture.dimensions;
        if let Some(zone) = self.unseen_zone(picture, given) {
            let (Rect { x0, y0, x1, y1 }, Size { width, height }) = (zone, picture);
            let cause = format!(
                "has a zone, from {x0},{y0} to {x1},{y1}, that does not fit this picture of \
                 {width}x{height}"
            );
            results.blind_spots.insert(self.application.application_id.clone(), cause);
        }
        if let Some(damage) = &scene.picture.damage {
            let cause = format!("was given a damaged picture: {damage}");
            results.blind_spots.insert(self.application.application_id.clone(), cause);
        }
        Ok(results)
    }

    /// A zone that was drawn for a larger picture. One that only filters boxes may reach past the edge.
    fn unseen_zone(&self, picture: Size, given: Option<Rect>) -> Option<Rect> {
        let must_be_whole = self.crops_zones() && given.is_none();
        let is_unseen = |zone: &Rect| {
            if must_be_whole {
                zone.check(picture).is_err()
            } else {
                within(picture, zone).is_none()
            }
        };
        self.application.zones.iter().copied().find(is_unseen)
    }

    fn measures(&self, reading: &Reading) -> Vec<Measure> {
        let Application { application_id, kind, output_subjects, .. } = &self.application;
        let mut measures = Vec::new();
        for subject in output_subjects.iter().filter(|_| kind.measures()) {
            let measure = |value| Measure {
                subject: subject.clone(),
                application_id: application_id.clone(),
                value,
            };
            match &self.kind.values_of(subject, reading)[..] {
                [] => measures.push(measure(None)),
                values => measures.extend(values.iter().map(|value| measure(Some(*value)))),
            }
        }
        measures
    }

    /// What the model is to be shown. `None` is the whole picture.
    fn regions(&self, picture: Size, given: Option<Rect>) -> Vec<Option<Rect>> {
        let zones = &self.application.zones;
        let within_picture = |zone: &Rect| within(picture, zone);
        if !self.crops_zones() {
            // Zones that were drawn for a larger picture must not make this one look empty.
            let sees_something =
                zones.is_empty() || zones.iter().any(|it| within_picture(it).is_some());
            return if sees_something { vec![given] } else { Vec::new() };
        }
        match given {
            Some(rect) if is_in_a_zone(zones, rect) => vec![given],
            Some(_) => Vec::new(),
            None => zones.iter().filter_map(within_picture).map(Some).collect(),
        }
    }

    fn run_on(&self, scene: &Scene, region: Option<Rect>, results: &mut Results) -> Result<()> {
        let model = self.model.clone()?;
        let (mut findings, reused) = self.find(&model, scene, region)?;
        results.applications.insert(self.application.application_id.clone());
        let manifest = &model.manifest;
        if manifest.output.head == Head::Number && findings.len() < manifest.labels.len() {
            let cause = "got a value from its model that is no number".into();
            results.blind_spots.insert(self.application.application_id.clone(), cause);
        }
        if self.kind.picks_one() {
            findings.truncate(1);
        }
        let reading = Reading {
            application: &self.application,
            outputs: &self.outputs,
            findings: &findings,
            area: region.unwrap_or(scene.picture.dimensions.rect()),
            zones: if self.crops_zones() { &[] } else { &self.application.zones },
            slack: 0.0,
        };
        let focus = Focus { rect: region, frame: scene.frame, segment: None }.if_any();

        let lenient = Reading { slack: DOUBT, ..reading };
        let reason = if scene.force_feedback {
            Some((Reason::Forced, reading.area))
        } else if reused || self.application.requested_feedback_per_hour == 0 {
            None
        } else {
            reason_to_ask(&lenient)
        };
        if let Some((reason, place)) = reason {
            results.doubts.push(Doubt {
                application_id: self.application.application_id.clone(),
                focus,
                reason,
                model_id: model.id.clone(),
                subjects: self.proposals(&lenient),
                per_hour: self.application.requested_feedback_per_hour,
                area: place.fractions_of(scene.picture.dimensions),
                signature: None,
            });
        }

        results.places.extend(self.kind.places(&reading));
        results.measures.extend(self.measures(&reading));
        let author = Author {
            app_id: Some(self.application.application_id.clone()),
            model_id: Some(model.id.clone()),
            user_id: None,
        };
        let conclusions = self.kind.conclude(&reading);
        Thing::merge(&mut results.things, reading.things(&conclusions));
        for Conclusion { subject, probability, app_data } in conclusions {
            let assertion = Assertion::new(subject, author.clone(), probability);
            results.assertions.push(Assertion { focus, app_data, reused, ..assertion });
        }
        Ok(())
    }

    /// The findings, and whether they are an earlier frame's.
    fn find(
        &self,
        model: &Arc<Model>,
        scene: &Scene,
        region: Option<Rect>,
    ) -> Result<(Vec<Finding>, bool)> {
        let look = Look {
            application: &self.application,
            model,
            pixels: &scene.picture.pixels,
            region: region.map_or(WHOLE, |rect| rect.fractions_of(scene.picture.dimensions)),
            threads: scene.threads,
            examples: &self.examples,
            threshold: self.lowest_threshold,
            shadow: self.shadow.as_ref(),
        };
        let threshold = self.application.change_threshold;
        let Some(camera) = scene.cache_key.filter(|_| threshold > 0) else {
            return Ok((self.kind.find(&look)?, false));
        };
        let key = CacheKey::of((camera, region, self.kind.findings_revision(&look)));
        if let Some(findings) = self.cache.get(key, scene.signature(), threshold) {
            return Ok((findings, true));
        }
        let findings = self.kind.find(&look)?;
        self.cache.insert(key, scene.signature().as_ref().clone(), findings.clone());
        Ok((findings, false))
    }

    /// What a reviewer is offered as the answer.
    fn proposals(&self, reading: &Reading) -> Vec<Proposal> {
        let mut conclusions = self.kind.conclude(reading);
        if self.kind.judges_every_subject() {
            for subject in &self.application.output_subjects {
                if conclusions.iter().all(|found| found.subject != *subject) {
                    let subject = subject.clone();
                    let probability = Probability::NO;
                    conclusions.push(Conclusion { subject, probability, app_data: None });
                }
            }
        }
        let mut proposals = Vec::new();
        for Conclusion { subject, probability, app_data } in conclusions {
            let (app_data_type, app_data) = app_data.as_ref().map(AppData::to_fields).unzip();
            proposals.push(Proposal { subject_uid: subject, probability, app_data_type, app_data });
        }
        proposals
    }
}

/// The part of `zone` that lies in the picture.
fn within(picture: Size, zone: &Rect) -> Option<Rect> {
    picture.rect().part(zone.fractions_of(picture))
}

/// A result is in doubt if any of its boxes is near the subject's threshold, on either side. Also
/// returns the most doubtful box.
fn reason_to_ask(reading: &Reading) -> Option<(Reason, Rect)> {
    let mut narrowest_margin = DOUBT;
    let mut doubtful = None;
    for sighting in reading.sightings() {
        let threshold = reading.application.threshold_of(sighting.subject).get();
        let margin = sighting.least().get() - threshold;
        if margin < narrowest_margin {
            narrowest_margin = margin;
            doubtful = sighting.boxes.last().map(|least_sure| least_sure.rect);
        }
    }
    let reason = if narrowest_margin < 0.0 { Reason::NearMiss } else { Reason::Uncertain };
    Some((reason, doubtful?))
}
