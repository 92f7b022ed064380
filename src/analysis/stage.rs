//! One application at work: its model is run, and the findings become assertions.

use std::{collections::HashSet, sync::Arc};

use tokio::sync::Notify;

use super::{
    examples::Examples,
    look::Look,
    reading::{Conclusion, DOUBT, Reading, is_in_a_zone},
    result_cache::{CacheKey, ResultCache},
    results::{Doubt, Results, Scene},
    types::{self, Type},
    zones::{Fitted, Zones},
};
use crate::{
    domain::{
        AppData, Application, Assertion, Author, Focus, Name, Probability, Proposal, Reason, Rect,
        Result, Size, Subject, manifest::Head, text,
    },
    infer::{Finding, Model},
    registry::Shadows,
    rules::{
        Measure, Thing,
        coverage::{Provider, Search},
    },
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
    pub(super) zones: Zones,
}

impl Stage {
    pub(super) fn new(
        application: Application,
        subjects: &[Subject],
        model: Result<Arc<Model>>,
        shadow: Option<(Arc<Model>, Shadows)>,
        examples: Examples,
        zones_measured: Arc<Notify>,
    ) -> Self {
        let kind = types::of(application.kind);
        let outputs = match &model {
            Ok(model) => kind.subjects_for(&model.manifest.labels, &application, subjects),
            Err(_) => Vec::new(),
        };
        let thresholds = outputs.iter().flatten().map(|uid| application.threshold_of(uid).get());
        let lowest_threshold = thresholds.fold(1.0, f64::min) as f32;
        let cache = ResultCache::default();
        // Zones filter a detector's boxes. Any other model is shown each zone by itself.
        let finds_boxes = model.as_ref().is_ok_and(|it| it.manifest.output.head.finds_boxes());
        let zones = Zones::of(&application, !finds_boxes, zones_measured);
        Self { application, kind, model, shadow, outputs, lowest_threshold, cache, examples, zones }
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
        let application = self.application.clone();
        match &self.model {
            Err(error) => Provider::unable(application, format!("cannot run: {error}")),
            Ok(model) => Provider {
                application,
                model: Ok(model.id.clone()),
                idle_outputs: self.idle_outputs().cloned().collect(),
                finds_places: !matches!(
                    model.manifest.output.head,
                    Head::Classification | Head::Embedding | Head::Number
                ),
                picks_one: self.kind.picks_one(),
            },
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
        if self.zones.are_cropped() {
            return None;
        }
        self.model.as_ref().ok()?.manifest.bounds()
    }

    /// `given` is a box from an earlier application, or from the sender.
    pub(super) fn run(&self, scene: &Scene, given: Option<Rect>) -> Result<Results> {
        let picture = scene.picture.dimensions;
        let Fitted { zones, misfit } = self.zones.on(picture, given);
        let filter = if self.zones.are_cropped() { &[] } else { &zones[..] };
        let mut search = Search { blind_spot: misfit, ..Search::default() };
        let mut results = Results::default();
        for region in self.regions(picture, &zones, given) {
            self.run_on(scene, region, filter, &mut search, &mut results)?;
        }
        search.things = results.things.clone();
        results.searches.insert(self.application.application_id.clone(), search);
        Ok(results)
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
    fn regions(&self, picture: Size, zones: &[Rect], given: Option<Rect>) -> Vec<Option<Rect>> {
        let visible = zones.iter().filter_map(|zone| zone.shared_with(picture.rect()));
        match given {
            // Zones that were drawn for a larger picture must not make this one look empty.
            _ if !zones.is_empty() && visible.clone().next().is_none() => Vec::new(),
            _ if !self.zones.are_cropped() => vec![given],
            Some(rect) if is_in_a_zone(zones, rect) => vec![given],
            Some(_) => Vec::new(),
            None => visible.map(Some).collect(),
        }
    }

    /// Only findings with their centres in one of the zones of `filter` count, unless it is empty.
    fn run_on(
        &self,
        scene: &Scene,
        region: Option<Rect>,
        filter: &[Rect],
        search: &mut Search,
        results: &mut Results,
    ) -> Result<()> {
        let model = self.model.clone()?;
        let picture = scene.picture.dimensions;
        let area = region.unwrap_or(picture.rect());
        let look = Look {
            application: &self.application,
            model: &model,
            pixels: &scene.picture.pixels,
            region: area.fractions_of(picture),
            threads: scene.threads,
            examples: &self.examples,
            threshold: self.lowest_threshold,
            shadow: self.shadow.as_ref(),
        };
        let (mut findings, reused) = self.find(&look, scene, region)?;
        results.applications.insert(self.application.application_id.clone());
        let searched = if filter.is_empty() { &[area] } else { filter };
        let searched = searched.iter().filter_map(|zone| zone.shared_with(area));
        search.areas.extend(searched.map(|rect| rect.fractions_of(picture)));
        search.unlearnt = self.kind.unlearnt(&look)?;
        if self.kind.picks_one() {
            findings.truncate(1);
        }
        let reading = Reading {
            application: &self.application,
            outputs: &self.outputs,
            findings: &findings,
            area,
            zones: filter,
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
                area: place.fractions_of(picture),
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
        look: &Look,
        scene: &Scene,
        region: Option<Rect>,
    ) -> Result<(Vec<Finding>, bool)> {
        let threshold = self.application.change_threshold;
        let Some(camera) = scene.cache_key.filter(|_| threshold > 0) else {
            return Ok((self.kind.find(look)?, false));
        };
        let key = CacheKey::of((camera, region, self.kind.findings_revision(look)));
        if let Some(findings) = self.cache.get(key, scene.signature(), threshold) {
            return Ok((findings, true));
        }
        let findings = self.kind.find(look)?;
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
