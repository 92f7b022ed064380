//! What the applications made of one picture or frame.

use crate::{
    domain::{FramePlace, Name},
    rules::{
        Measure, Thing,
        coverage::Searches,
        inspection::{Unfit, Whole},
    },
};

#[derive(Clone)]
pub struct Observation {
    pub frame: Option<FramePlace>,
    pub picture: Result<Whole, Unfit>,
    pub things: Vec<Thing>,
    pub measures: Vec<Measure>,
    pub searches: Searches,
}

impl Default for Observation {
    fn default() -> Self {
        let (things, measures, searches) = Default::default();
        Self { frame: None, picture: Err(Unfit::Unchecked), things, measures, searches }
    }
}

impl Observation {
    /// For damage to a clip that no analysed frame shows.
    pub fn damaged(frame: FramePlace, damage: String) -> Self {
        Self { frame: Some(frame), picture: Err(Unfit::Damaged(damage)), ..Self::default() }
    }

    pub(super) fn has_run(&self, application_id: &Name) -> bool {
        self.searches.get(application_id).is_some_and(|search| search.has_run())
    }
}
