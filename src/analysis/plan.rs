//! The active applications, ready to run, and how one's results feed the next.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::{
    allowances::Allowances,
    live::Live,
    results::{Results, Scene},
    rulebook::{Recorder, Rulebook},
    signature::Signature,
    stage::Stage,
};
use crate::{
    domain::{AppData, Application, Assertion, Focus, Name, Rect, Result, Size},
    rules::Thing,
};

pub struct Plan {
    by_input: HashMap<Name, Vec<Arc<Stage>>>,
    /// By application. One that has just lost its model may still have results on their way.
    pub(super) post_urls: HashMap<Name, Vec<String>>,
    pub(super) allowances: Arc<Allowances>,
    /// By application.
    problems: BTreeMap<Name, String>,
    pub rulebook: Arc<Rulebook>,
    pub live: Arc<Live>,
}

/// The part of a scene that an application is given.
#[derive(Clone, Copy)]
struct Feed {
    region: Option<Rect>,
    /// The place, among the results, of the assertion that found this region.
    parent: Option<usize>,
}

impl Plan {
    pub(super) fn empty(recorder: Recorder) -> Self {
        Self {
            by_input: HashMap::new(),
            post_urls: HashMap::new(),
            allowances: Arc::default(),
            problems: BTreeMap::new(),
            rulebook: Arc::new(Rulebook::empty(recorder)),
            live: Arc::default(),
        }
    }

    /// An empty plan that goes on with this one's hourly allowances and live pictures.
    pub(super) fn successor(&self) -> Self {
        Self {
            allowances: self.allowances.clone(),
            live: self.live.clone(),
            ..Self::empty(self.rulebook.recorder.clone())
        }
    }

    pub(super) fn add(&mut self, stage: Stage) {
        if let Some(problem) = stage.problem() {
            self.problems.insert(stage.application.application_id.clone(), problem);
        }
        let stage = Arc::new(stage);
        for input in &stage.application.input_subjects {
            self.by_input.entry(input.clone()).or_default().push(stage.clone());
        }
    }

    /// What the addresses in webhooks begin with.
    pub fn public_url(&self) -> &str {
        &self.rulebook.recorder.public_url
    }

    pub fn stages(&self, input: &Name) -> &[Arc<Stage>] {
        self.by_input.get(input).map_or(&[], Vec::as_slice)
    }

    /// Whether any application takes this subject.
    pub fn takes(&self, subject: &Name) -> bool {
        self.by_input.contains_key(subject)
    }

    /// The subjects that applications take, in no order.
    pub fn inputs(&self) -> impl Iterator<Item = &Name> {
        self.by_input.keys()
    }

    /// The applications whose zones have found their size in a picture, with that size.
    pub(super) fn measured_zones(&self) -> Vec<Application> {
        let stages = self.by_input.values().flatten();
        let measured = stages.filter(|it| it.zones.drawn_on() != it.application.zones_drawn_on);
        measured
            .map(|it| Application { zones_drawn_on: it.zones.drawn_on(), ..it.application.clone() })
            .collect()
    }

    /// What keeps applications from giving their results, by application.
    pub fn problems(&self) -> &BTreeMap<Name, String> {
        &self.problems
    }

    /// How far a picture may be shrunk as it is decoded. Not at all if a model will see a crop.
    pub fn bounds(&self, input: &Name, focus: Option<Focus>) -> Option<Size> {
        let is_cropped = focus.is_some_and(|focus| focus.rect.is_some());
        // A picture that no model sees may still be compared with the one before.
        let mut side = if self.takes(input) { Signature::LEAST_SIDE } else { Signature::BEST_SIDE };
        for stage in self.stages(input) {
            let outputs = &stage.application.output_subjects;
            if is_cropped || outputs.iter().any(|output| self.takes(output)) {
                return None;
            }
            side = side.max(stage.bounds()?.width);
        }
        Some(Size::square(side))
    }

    /// Runs one stage on `region`, then the applications that its results feed.
    pub(super) fn run(
        &self,
        stage: &Stage,
        scene: &Scene,
        region: Option<Rect>,
        results: &mut Results,
    ) -> Result<()> {
        self.feed(stage, scene, Feed { region, parent: None }, results)?;
        for doubt in &mut results.doubts {
            if doubt.signature.is_none() && self.allowances.has_room_for(doubt) {
                doubt.signature = Some(scene.signature().clone());
            }
        }
        Ok(())
    }

    fn feed(&self, stage: &Stage, scene: &Scene, feed: Feed, results: &mut Results) -> Result<()> {
        let own = stage.run(scene, feed.region)?;
        Thing::merge(&mut results.things, own.things);
        results.applications.extend(own.applications);
        results.measures.extend(own.measures);
        for (id, search) in own.searches {
            results.searches.entry(id).or_default().add(search);
        }
        results.places.extend(own.places);
        results.doubts.extend(own.doubts);
        for assertion in own.assertions {
            let index = results.assertions.len();
            let next_stages = self.stages(&assertion.subject_uid);
            let regions = regions_found(&assertion);
            let parent_distance = feed.parent.map(|parent| index - parent);
            results.assertions.push(Assertion { parent_distance, ..assertion });
            for next in next_stages {
                for &region in &regions {
                    self.feed(next, scene, Feed { region, parent: Some(index) }, results)?;
                }
            }
        }
        Ok(())
    }
}

/// What an assertion hands on to the next application. `None` is the whole picture.
fn regions_found(assertion: &Assertion) -> Vec<Option<Rect>> {
    match &assertion.app_data {
        Some(AppData::BoxSet(boxes)) => boxes.iter().map(|scored| Some(scored.rect)).collect(),
        Some(AppData::Count(0.0)) => Vec::new(),
        _ => vec![assertion.focus.and_then(|focus| focus.rect)],
    }
}
