//! What goes into the applications, and what comes out.

use std::{cell::OnceCell, collections::BTreeSet, mem, sync::Arc};

use super::{
    result_cache::CacheKey,
    rulebook::{Observation, Rulebook},
    signature::Signature,
};
use crate::{
    decode::Picture,
    domain::{Assertion, Focus, FramePlace, Name, Proposal, Reason, Rect},
    infer::{Corners, Threads},
    rules::{Measure, Thing, coverage::Searches},
};

/// One picture, or one frame of a clip, on its way through the applications.
pub(super) struct Scene<'a> {
    pub picture: &'a Picture,
    /// `None` if no earlier picture's findings may stand in for its own.
    pub cache_key: Option<CacheKey>,
    pub frame: Option<u32>,
    pub force_feedback: bool,
    pub threads: Threads,
    pub signature: OnceCell<Arc<Signature>>,
}

impl Scene<'_> {
    pub fn signature(&self) -> &Arc<Signature> {
        self.signature.get_or_init(|| Arc::new(Signature::of(&self.picture.pixels)))
    }
}

#[derive(Clone, Default)]
pub struct Results {
    /// Those whose models were run.
    pub applications: BTreeSet<Name>,
    pub assertions: Vec<Assertion>,
    pub doubts: Vec<Doubt>,
    /// Where the things are, also for results that hold no box.
    pub places: Vec<Rect>,
    /// Every box, near misses too, until they become part of an observation.
    pub things: Vec<Thing>,
    /// Every offset and count, likewise.
    pub measures: Vec<Measure>,
    /// Where each application looked, likewise.
    pub searches: Searches,
    /// For each picture or frame, if any rule watches its input.
    pub observations: Vec<Observation>,
    /// Of the plan that ran, since only that knows what was looked for.
    pub rulebook: Option<Arc<Rulebook>>,
    /// Why the applications could not run.
    pub failure: Option<String>,
}

impl Results {
    /// Takes out what rules are shown of one picture or frame.
    pub fn take_observation(&mut self, frame: Option<FramePlace>) -> Observation {
        Observation {
            frame,
            things: mem::take(&mut self.things),
            measures: mem::take(&mut self.measures),
            searches: mem::take(&mut self.searches),
            ..Observation::default()
        }
    }

    /// Adds the results of a clip's next frame. Only watched streams need `places`.
    pub fn add_frame(&mut self, more: Self) {
        self.applications.extend(more.applications);
        self.assertions.extend(more.assertions);
        self.doubts.extend(more.doubts);
        self.observations.extend(more.observations);
        self.rulebook = more.rulebook.or(self.rulebook.take());
    }
}

/// A result that may be worth a person's look.
#[derive(Clone)]
pub struct Doubt {
    pub application_id: Name,
    pub focus: Option<Focus>,
    pub reason: Reason,
    pub model_id: String,
    pub subjects: Vec<Proposal>,
    pub per_hour: u32,
    /// Where in the picture the doubtful thing is.
    pub area: Corners,
    /// How the picture looks. It is worked out only while the application may queue a request.
    pub signature: Option<Arc<Signature>>,
}
