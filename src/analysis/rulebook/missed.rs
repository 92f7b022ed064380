//! A part whose picture was refused, empty or never came. It counts as an error.

use super::{
    book::{Occasion, Rulebook},
    evidence::Evidence,
    parts::Approach,
};
use crate::{
    domain::{Arrived, Fault, Metadata, Name, Result},
    rules::inspection::Judgement,
    store::Txn,
};

#[derive(Clone)]
pub struct Missed {
    pub input: Name,
    pub occasion: Occasion,
    pub arrived: Arrived,
    /// As much of it as came.
    pub metadata: Metadata,
    pub fault: Fault,
    pub cause: String,
}

impl Rulebook {
    pub fn record_missed(&self, txn: &mut Txn, missed: &Missed) -> Result<()> {
        let Missed { arrived, metadata, fault, cause, .. } = missed;
        let (at, is_triggered) = (arrived.id.moment().at, missed.occasion.is_by_plc());
        for ready in self.inspections(&missed.input, &missed.occasion) {
            if !ready.is_scheduled(at) {
                self.recorder.pass_over(txn, &ready.rule);
                continue;
            }
            let evidence = Evidence { capture: None, frame: None, metadata };
            let picture = evidence.judged(txn, ready, at, Judgement::error(*fault, cause.clone()));
            let approach = Approach::of_none(*arrived, is_triggered);
            self.recorder.add_picture(txn, &ready.rule, picture, approach)?;
        }
        Ok(())
    }

    /// What the rules can say of it with no disk. This comes first, and is all if the write fails.
    pub fn announce_missed(&self, missed: &Missed) {
        let rule_states = &self.recorder.rule_states;
        for ready in self.inspections(&missed.input, &missed.occasion) {
            rule_states.end_pass_before(&ready.rule.rule_id, missed.arrived.id);
        }
        if missed.occasion != Occasion::Sent {
            return;
        }
        for ready in self.on(&missed.input).iter().filter(|ready| !ready.is_inspection()) {
            let problem = format!("its pictures are refused: {}", missed.cause);
            rule_states.note_refusal(
                &ready.rule.rule_id,
                problem,
                missed.fault == Fault::NotStored,
            );
        }
    }
}
