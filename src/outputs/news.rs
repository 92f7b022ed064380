//! What the rule states are told, and what they tell their listeners.

use crate::domain::{Fault, Id, Occurrence, Sequence, Timestamp, Totals, Verdict};

pub enum News {
    Began(Occurrence),
    Ended(Occurrence),
}

impl News {
    pub const BEGAN: &str = "occurrence";
    pub const ENDED: &str = "occurrence_ended";

    /// What every output calls it, and what it is about.
    pub fn parts(&self) -> (&'static str, &Occurrence) {
        match self {
            Self::Began(occurrence) => (Self::BEGAN, occurrence),
            Self::Ended(occurrence) => (Self::ENDED, occurrence),
        }
    }
}

/// A part has got its verdict, or has got further pictures after that.
pub struct Conclusion {
    /// Those that have just been stored. There is at least one.
    pub pictures: Vec<Occurrence>,
    /// The rule's, if they have changed.
    pub totals: Option<Totals>,
    pub novelty: Novelty,
    /// Of its last picture.
    pub arrival: Id,
    /// A PLC asked for it, and is answered directly.
    pub is_triggered: bool,
    /// Its sender, and when that says it was taken.
    pub stated: Option<(Sequence, Timestamp)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Novelty {
    New,
    Worse,
    Unchanged,
}

/// What a rule has found wrong with one source's pictures.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    /// It cannot do its job.
    Problem(String),
    /// It works, and may be wrong.
    Warning(String),
}

/// A result as a PLC reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlcResult {
    Pass,
    Fail,
    Error(Fault),
}

impl PlcResult {
    pub fn of(verdict: Verdict, fault: Option<Fault>) -> Self {
        match verdict {
            Verdict::Pass => Self::Pass,
            Verdict::Fail => Self::Fail,
            Verdict::Error => Self::Error(fault.unwrap_or(Fault::NotAnalysed)),
        }
    }
}

/// What an inspection has for a PLC that did not trigger it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Offer {
    /// For the part that arrived at this id.
    Result(PlcResult, Id),
    /// The last result's part has got a further picture, and stands at this.
    Revision(PlcResult),
    /// A result has come after that of a newer part.
    Overtaken,
    /// The last pass no longer says anything of what is in view.
    Withdrawal,
}
