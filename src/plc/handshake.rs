//! One unit's side of the handshake that smart cameras use: trigger, result, acknowledgement.

use crate::outputs::PlcResult;

pub const COILS: usize = 32;
const TRIGGER_ENABLE: usize = 0;
const TRIGGER: usize = 1;
const RESULTS_ACK: usize = 3;

#[derive(Default)]
pub struct Handshake {
    pub coils: [bool; COILS],
    /// The trigger that is set now has been taken.
    pub is_trigger_taken: bool,
    pub is_busy: bool,
    /// It changes with each result.
    pub completed: bool,
    pub has_overrun: bool,
    /// The result that is valid.
    pub answer: Option<PlcResult>,
    pub number: u16,
    /// The last result has not been acknowledged, be it still valid or not.
    awaits_ack: bool,
    last_answer: Option<PlcResult>,
}

impl Handshake {
    pub fn is_ready(&self) -> bool {
        self.coils[TRIGGER_ENABLE] && !self.is_busy
    }

    /// Takes the coils as a write has left them. Returns whether an inspection is to begin.
    ///
    /// Only edges count, since a PLC writes the same values in every cycle.
    pub fn write(&mut self, coils: [bool; COILS]) -> bool {
        let before = std::mem::replace(&mut self.coils, coils);
        let rises = |coil: usize| coils[coil] && !before[coil];
        if rises(RESULTS_ACK) {
            (self.answer, self.awaits_ack, self.has_overrun) = (None, false, false);
        }
        self.is_trigger_taken &= coils[TRIGGER];
        if rises(TRIGGER) {
            // A new part is in view, whether its trigger is taken or not.
            self.withdraw_pass();
        }
        // A trigger that comes with its enable may have been held since before a restart.
        if !rises(TRIGGER) || !before[TRIGGER_ENABLE] || !coils[TRIGGER_ENABLE] {
            return false;
        }
        if self.is_busy {
            self.has_overrun = true;
            return false;
        }
        // The last part's result must not be read as this one's.
        (self.answer, self.is_trigger_taken, self.is_busy) = (None, true, true);
        true
    }

    /// The result of the inspection that was triggered.
    pub fn finish(&mut self, answer: PlcResult) {
        self.is_busy = false;
        self.offer(answer);
    }

    /// A result that no trigger asked for. It must not be taken for that of one.
    pub fn offer(&mut self, answer: PlcResult) {
        if self.is_busy {
            self.has_overrun = true;
            return;
        }
        self.has_overrun |= self.awaits_ack;
        (self.answer, self.last_answer, self.awaits_ack) = (Some(answer), Some(answer), true);
        self.completed = !self.completed;
        self.number = self.number.wrapping_add(1);
    }

    /// The part of the last result has got a further picture. The result keeps its number.
    pub fn revise(&mut self, answer: PlcResult) {
        let has_changed = self.last_answer.replace(answer) != Some(answer);
        // The PLC may have acted on the better result already.
        self.has_overrun |= has_changed && (self.is_busy || !self.awaits_ack);
        if !self.is_busy && (has_changed || self.awaits_ack) {
            (self.answer, self.awaits_ack) = (Some(answer), true);
        }
    }

    /// A PLC that never acknowledges must not read an old pass as that of a part that was not judged.
    pub fn withdraw_pass(&mut self) {
        self.answer.take_if(|answer| *answer == PlcResult::Pass);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn coils(enable: bool, trigger: bool, ack: bool) -> [bool; COILS] {
        let mut coils = [false; COILS];
        (coils[TRIGGER_ENABLE], coils[TRIGGER], coils[RESULTS_ACK]) = (enable, trigger, ack);
        coils
    }

    #[test]
    fn a_trigger_that_was_held_through_a_restart_is_not_taken() {
        let mut handshake = Handshake::default();
        assert!(!handshake.write(coils(true, true, false)));
        assert!(!handshake.write(coils(true, true, false)));
        assert!(!handshake.write(coils(true, false, false)));
        assert!(handshake.write(coils(true, true, false)));
    }

    #[test]
    fn a_trigger_that_is_not_taken_leaves_no_old_pass() {
        let mut handshake = Handshake::default();
        handshake.offer(PlcResult::Pass);
        assert!(!handshake.write(coils(true, true, false)));
        assert_eq!(handshake.answer, None);
    }

    #[test]
    fn an_ack_that_is_held_does_not_take_the_next_result_unseen() {
        let mut handshake = Handshake::default();
        handshake.write(coils(false, false, true));
        handshake.offer(PlcResult::Fail);
        handshake.write(coils(false, false, true));
        assert_eq!(handshake.answer, Some(PlcResult::Fail));
    }

    #[test]
    fn a_further_picture_of_a_part_is_no_further_result() {
        let mut handshake = Handshake::default();
        handshake.offer(PlcResult::Pass);
        handshake.revise(PlcResult::Fail);
        assert_eq!((handshake.answer, handshake.has_overrun), (Some(PlcResult::Fail), false));
        handshake.write(coils(false, false, true));
        handshake.revise(PlcResult::Fail);
        assert_eq!((handshake.answer, handshake.number), (None, 1));

        handshake.offer(PlcResult::Pass);
        handshake.write(coils(false, false, false));
        handshake.write(coils(false, false, true));
        handshake.revise(PlcResult::Fail);
        let shown = (handshake.answer, handshake.number, handshake.has_overrun);
        assert_eq!(shown, (Some(PlcResult::Fail), 2, true));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        /// Triggered inspections all fail here, and all other pictures pass.
        #[test]
        fn after_a_trigger_no_other_result_is_valid_before_its_own(
            moves in prop::collection::vec((0..4u8, any::<[bool; 3]>()), 1..200),
        ) {
            let mut handshake = Handshake::default();
            let mut is_owed = false;
            for (kind, [enable, trigger, ack]) in moves {
                let number = handshake.number;
                match kind {
                    0 => handshake.offer(PlcResult::Pass),
                    1 if is_owed => {
                        handshake.finish(PlcResult::Fail);
                        is_owed = false;
                        prop_assert_eq!((handshake.answer, handshake.number), (Some(PlcResult::Fail), number + 1));
                    }
                    _ if handshake.write(coils(enable, trigger, ack)) => {
                        prop_assert!(!is_owed);
                        is_owed = true;
                    }
                    _ => {}
                }
                prop_assert!(!is_owed || handshake.answer.is_none() && !handshake.is_ready());
            }
        }
    }
}
