//! What the applications made of one picture or frame.

use crate::{
    domain::{FramePlace, Name},
    rules::{Measure, Thing, coverage::Searches, inspection::Whole},
};

#[derive(Clone, Default)]
pub struct Observation {
    pub frame: Option<FramePlace>,
    /// Or why its pixels prove nothing. `None` if nobody has checked.
    pub picture: Option<Result<Whole, String>>,
    pub things: Vec<Thing>,
    pub measures: Vec<Measure>,
    pub searches: Searches,
}

impl Observation {
    /// For damage to a clip that no analysed frame shows.
    pub fn damaged(frame: FramePlace, damage: String) -> Self {
        let picture = Some(Whole::check(&[], Some(&damage)));
        Self { frame: Some(frame), picture, ..Self::default() }
    }

    pub(super) fn has_run(&self, application_id: &Name) -> bool {
        self.searches.get(application_id).is_some_and(|search| search.has_run())
    }
}
