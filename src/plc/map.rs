//! Which bit and which register says what. `docs/rules.md` has the same map.

use super::handshake::Handshake;
use crate::{
    domain::{Fault, RuleType, Totals},
    outputs::{PlcResult, Standing},
};

/// PLCs read whole words and blocks, so the addresses between and after those in use read as 0.
const INPUTS: usize = 32;
const REGISTERS: usize = 32;
pub const FIRST_REGISTER: u16 = 7000;

/// Why the rule cannot work now.
pub fn fault_of(standing: &Standing) -> Option<Fault> {
    if !standing.state.active {
        Some(Fault::RuleOff)
    } else if standing.is_camera_failing {
        Some(Fault::NoPicture)
    } else {
        standing.state.problem.as_ref().map(|_| Fault::NotAnalysed)
    }
}

/// An inspection's error is that of its result. A zone or a line has one while it cannot see.
fn shown_fault(handshake: &Handshake, standing: &Standing) -> Option<Fault> {
    match (standing.state.kind, handshake.answer) {
        (RuleType::Inspection, Some(PlcResult::Error(fault))) => Some(fault),
        (RuleType::Inspection, _) => None,
        _ => fault_of(standing),
    }
}

pub fn discrete_inputs(handshake: &Handshake, standing: &Standing) -> [bool; INPUTS] {
    let mut inputs = [false; INPUTS];
    inputs[0] = handshake.is_ready() && standing.state.kind == RuleType::Inspection;
    inputs[1] = handshake.is_trigger_taken;
    inputs[7] = fault_of(standing).is_none();
    inputs[8] = handshake.is_busy;
    inputs[9] = handshake.completed;
    inputs[10] = handshake.has_overrun;
    inputs[11] = handshake.answer.is_some();
    inputs[15] = shown_fault(handshake, standing).is_some();
    inputs[20] = handshake.answer == Some(PlcResult::Pass);
    inputs[21] = standing.state.open;
    inputs
}

/// From [`FIRST_REGISTER`] on.
pub fn registers(handshake: &Handshake, standing: &Standing, heartbeat: u16) -> [u16; REGISTERS] {
    let mut registers = [0; REGISTERS];
    registers[1] = shown_fault(handshake, standing).map_or(0, |fault| fault as u16);
    registers[3] = handshake.number;
    registers[4] = match handshake.answer {
        None => 0,
        Some(PlcResult::Pass) => 1,
        Some(PlcResult::Fail) => 2,
        Some(PlcResult::Error(_)) => 3,
    };
    registers[5] = heartbeat;
    let Totals { total, forward, backward, pass, fail, error } = standing.state.totals;
    let totals = match standing.state.kind {
        RuleType::Zone => [total, 0, 0],
        RuleType::Line => [forward, backward, 0],
        RuleType::Inspection => [pass, fail, error],
    };
    for (index, count) in totals.into_iter().enumerate() {
        registers[6 + 2 * index] = (count >> 16) as u16;
        registers[7 + 2 * index] = count as u16;
    }
    registers
}
