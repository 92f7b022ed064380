//! What the rule states tell their listeners.

use crate::domain::{CaptureId, Occurrence, Totals, Verdict};

pub enum News {
    /// `is_triggered` if a PLC asked for it, which is answered directly.
    Began {
        occurrence: Occurrence,
        totals: Totals,
        is_triggered: bool,
    },
    Ended(Occurrence),
}

impl News {
    pub const BEGAN: &str = "occurrence";
    pub const ENDED: &str = "occurrence_ended";

    /// What every output calls it, and what it is about.
    pub fn parts(&self) -> (&'static str, &Occurrence) {
        match self {
            Self::Began { occurrence, .. } => (Self::BEGAN, occurrence),
            Self::Ended(occurrence) => (Self::ENDED, occurrence),
        }
    }
}

/// What an inspection has for a PLC that did not trigger it.
#[derive(Clone, Copy)]
pub enum Offer {
    Verdict(Verdict, CaptureId),
    /// The last pass no longer says anything of what is in view.
    Withdrawal,
}
