//! Telling inspections of a picture that was on its way and did not make it.

use std::sync::Arc;

use super::Ingest;
use crate::{domain::Name, outputs::RuleStates};

/// If this is dropped before [`Self::arrived`], a part has gone by unjudged, and the pass of the part
/// before it is withdrawn.
pub struct Expected {
    /// `None` if nobody needs to know.
    inspected: Option<(Arc<RuleStates>, Name)>,
}

impl Ingest {
    pub fn expect_picture(&self, input: &Name) -> Expected {
        let rulebook = &self.planner.plan().rulebook;
        let to_tell = || (rulebook.recorder.rule_states.clone(), input.clone());
        Expected { inspected: rulebook.inspects(input).then(to_tell) }
    }
}

impl Expected {
    pub fn arrived(mut self) {
        self.inspected = None;
    }
}

impl Drop for Expected {
    fn drop(&mut self) {
        if let Some((rule_states, input)) = &self.inspected {
            rule_states.miss_picture(input);
        }
    }
}
