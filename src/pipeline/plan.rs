//! The active applications, ready to run, and how one's results feed the next.

use std::{collections::HashMap, sync::Arc};

use super::{
    Pipeline,
    gate::Source,
    pool::Load,
    review_queue::{Allowances, Doubt},
    stage::Stage,
};
use crate::{
    decode::Picture,
    domain::{AppData, Assertion, Focus, Name, Rect, Result, Size},
    store::View,
};

#[derive(Default)]
pub struct Plan {
    by_input: HashMap<Name, Vec<Arc<Stage>>>,
    /// By application, for those that have any.
    post_urls: HashMap<Name, Vec<String>>,
    /// Handed on from one plan to the next.
    pub allowances: Arc<Allowances>,
}

#[derive(Clone, Default)]
pub struct Results {
    pub assertions: Vec<Assertion>,
    pub doubts: Vec<Doubt>,
    /// Where the things are, also for results that hold no box.
    pub places: Vec<Rect>,
}

impl Results {
    pub fn extend(&mut self, more: Self) {
        self.assertions.extend(more.assertions);
        self.doubts.extend(more.doubts);
    }
}

/// One picture, or one frame of a clip, on its way through the applications.
pub struct Scene<'a> {
    pub picture: &'a Picture,
    pub source: Source,
    pub frame: Option<u32>,
    pub force_feedback: bool,
    pub load: &'a Load,
}

/// The part of a scene that an application is given, and the result that it came from.
#[derive(Clone, Copy)]
struct Feed {
    region: Option<Rect>,
    parent: Option<usize>,
}

impl Plan {
    pub fn new(view: &View, pipeline: &Pipeline) -> Result<Self> {
        let allowances = pipeline.plan().allowances.clone();
        let (mut plan, subjects) = (Self { allowances, ..Self::default() }, view.subjects()?);
        for application in
            view.applications()?.into_iter().filter(|it| it.active && it.gateway_id.is_none())
        {
            plan.post_urls
                .insert(application.application_id.clone(), application.gateway_post_urls.clone());
            let Some(stage) = Stage::new(application, &subjects, view, pipeline)?.map(Arc::new)
            else {
                continue;
            };
            for input in &stage.application.input_subjects {
                plan.by_input.entry(input.clone()).or_default().push(stage.clone());
            }
        }
        Ok(plan)
    }

    pub fn stages(&self, input: &Name) -> &[Arc<Stage>] {
        self.by_input.get(input).map_or(&[], Vec::as_slice)
    }

    pub fn post_urls(&self, application: Option<&Name>) -> &[String] {
        application.and_then(|id| self.post_urls.get(id)).map_or(&[], Vec::as_slice)
    }

    /// The applications that cannot run, and why.
    pub fn problems(&self) -> Vec<String> {
        let mut problems: Vec<_> =
            self.by_input.values().flatten().filter_map(|stage| stage.problem()).collect();
        problems.sort();
        problems.dedup();
        problems
    }

    /// How far a picture may be shrunk as it is decoded. Not at all if a model will see a crop.
    pub fn bounds(&self, input: &Name, focus: Option<Focus>) -> Option<Size> {
        let mut side = 1;
        for stage in self.stages(input) {
            let feeds_another =
                stage.application.output_subjects.iter().any(|it| !self.stages(it).is_empty());
            side = side.max(
                stage
                    .bounds()
                    .filter(|_| !feeds_another && focus.is_none_or(|it| it.rect.is_none()))?
                    .width,
            );
        }
        Some(Size::square(side))
    }

    /// Runs `stage` on `region`, then the applications that its results feed.
    pub fn run(
        &self,
        stage: &Stage,
        scene: &Scene,
        region: Option<Rect>,
        results: &mut Results,
    ) -> Result<()> {
        self.feed(stage, scene, Feed { region, parent: None }, results)
    }

    fn feed(&self, stage: &Stage, scene: &Scene, feed: Feed, results: &mut Results) -> Result<()> {
        let Results { assertions, doubts, places } = stage.run(scene, feed.region)?;
        results.places.extend(places);
        results.doubts.extend(doubts);
        for assertion in assertions {
            let (index, subject) = (results.assertions.len(), assertion.subject_uid.clone());
            let regions = match &assertion.app_data {
                Some(AppData::BoxSet(boxes)) => boxes.iter().map(|it| Some(it.rect)).collect(),
                Some(AppData::Count(0.0)) => Vec::new(),
                _ => vec![assertion.focus.and_then(|it| it.rect)],
            };
            results.assertions.push(Assertion {
                parent_distance: feed.parent.map(|parent| index - parent),
                ..assertion
            });
            for next in self.stages(&subject) {
                regions.iter().try_for_each(|region| {
                    self.feed(next, scene, Feed { region: *region, parent: Some(index) }, results)
                })?;
            }
        }
        Ok(())
    }
}
