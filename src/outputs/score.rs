//! What one rule has come to so far.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use super::{news::Trouble, verdicts::Verdicts};
use crate::domain::{Occurrence, OccurrenceId, Sequence, Totals};

/// A sender can name a new camera with each picture.
const MOST_TROUBLES: usize = 256;
/// A camera that posts on motion may be silent for long, and may also have been taken down.
const TROUBLE_SHOWN_FOR: Duration = Duration::from_hours(24);
const REFUSALS_OF_A_PROBLEM: u32 = 3;

#[derive(Default)]
pub struct Score {
    pub totals: Totals,
    pub open: BTreeSet<OccurrenceId>,
    /// Of a zone or a line, the one that began last, whatever its time says.
    pub last_occurrence: Option<Occurrence>,
    pub verdicts: Verdicts,
    /// By source, with when it was last found. `None` stands for pictures that were refused.
    troubles: HashMap<Option<Sequence>, (Trouble, Instant)>,
    refusals_in_a_row: u32,
}

impl Score {
    /// For each picture that reaches the rule. Returns whether that changes anything.
    pub fn set_trouble(&mut self, source: Sequence, trouble: Option<Trouble>) -> bool {
        self.refusals_in_a_row = 0;
        if trouble.is_none() && self.troubles.is_empty() {
            return false;
        }
        let (before, source) = (self.trouble().cloned(), Some(source));
        self.troubles.remove(&None);
        self.troubles.remove(&source);
        if let Some(trouble) = trouble.filter(|_| self.troubles.len() < MOST_TROUBLES) {
            self.troubles.insert(source, (trouble, Instant::now()));
        }
        self.trouble() != before.as_ref()
    }

    /// A refusal that `will_last` is a problem at once.
    pub fn note_refusal(&mut self, problem: String, will_last: bool) {
        self.refusals_in_a_row += 1;
        if will_last || self.refusals_in_a_row >= REFUSALS_OF_A_PROBLEM {
            self.troubles.insert(None, (Trouble::Problem(problem), Instant::now()));
        }
    }

    /// A problem comes before a warning.
    pub fn trouble(&self) -> Option<&Trouble> {
        self.troubles.values().map(|(trouble, _)| trouble).min()
    }

    pub fn forget_troubles(&mut self) {
        self.troubles.clear();
    }

    /// Returns whether there were any.
    pub fn forget_old_troubles(&mut self, now: Instant) -> bool {
        self.troubles.extract_if(|_, (_, found)| now > *found + TROUBLE_SHOWN_FOR).count() > 0
    }
}
