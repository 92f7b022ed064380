//! The units: answering a PLC's reads and writes.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::broadcast::{self, error::TryRecvError};
use tokio_modbus::{ExceptionCode, Request, Response};

use super::{
    handshake::{COILS, Handshake},
    map::{self, FIRST_REGISTER},
    trigger::Trigger,
};
use crate::{
    cameras::Cameras,
    domain::{Id, Name, RuleType},
    outputs::{Offer, PlcResult, RuleStates, Standing},
    store::Store,
};

pub struct Units {
    rule_states: Arc<RuleStates>,
    trigger: Trigger,
    /// A picture that arrived before this is of a part that the PLC no longer waits for.
    first_id: Id,
    started: Instant,
    table: Mutex<Table>,
}

struct Table {
    offers: broadcast::Receiver<(Name, Offer)>,
    units: BTreeMap<u8, Unit>,
}

struct Unit {
    standing: Standing,
    /// A trigger's task keeps this, so its result cannot reach a rule that has taken over the number.
    handshake: Arc<Mutex<Handshake>>,
}

impl Units {
    pub fn new(
        store: Store,
        rule_states: Arc<RuleStates>,
        cameras: Arc<Cameras>,
        timeout: Duration,
    ) -> Self {
        let table = Mutex::new(Table { offers: rule_states.offers(), units: BTreeMap::new() });
        let (first_id, started) = (store.new_id(), Instant::now());
        let trigger = Trigger { store, cameras, timeout };
        Self { rule_states, trigger, first_id, started, table }
    }

    /// Brings the units in line with the rule states.
    pub(super) fn catch_up(&self) {
        let table = &mut *self.table.lock();
        let mut before = std::mem::take(&mut table.units);
        let mut turned = Vec::new();
        for standing in self.rule_states.standings() {
            let Some(number) = standing.rule.modbus_unit else { continue };
            let is_same = |old: &Unit| {
                old.standing.rule.rule_id == standing.rule.rule_id
                    && old.standing.state.kind == standing.state.kind
            };
            let mut handshake: Arc<Mutex<Handshake>> = Arc::default();
            if let Some(old) = before.remove(&number).filter(is_same) {
                if map::fault_of(&old.standing).is_some() != map::fault_of(&standing).is_some() {
                    turned.push(number);
                }
                handshake = old.handshake;
            }
            table.units.insert(number, Unit { standing, handshake });
        }
        loop {
            match table.offers.try_recv() {
                Ok((id, offer)) => {
                    let mut units = table.units.values();
                    if let Some(unit) = units.find(|unit| unit.standing.rule.rule_id == id) {
                        self.take(unit, offer);
                    }
                }
                Err(TryRecvError::Lagged(_)) => {
                    for unit in table.units.values().filter(|unit| unit.is_inspection()) {
                        let handshake = &mut *unit.handshake.lock();
                        handshake.has_overrun = true;
                        handshake.withdraw_pass();
                    }
                }
                Err(_) => break,
            }
        }
        turned.iter().for_each(|number| table.units[number].turn_on_or_off());
    }

    fn take(&self, unit: &Unit, offer: Offer) {
        let handshake = &mut *unit.handshake.lock();
        // While one of its cameras is away, the others' frames do not speak for the rule.
        let is_incomplete = unit.standing.is_continuous && map::fault_of(&unit.standing).is_some();
        match offer {
            Offer::Result(_, arrival) if arrival.rank() < self.first_id.rank() => {}
            Offer::Result(PlcResult::Pass, _) if is_incomplete => {}
            Offer::Result(answer, _) => handshake.offer(answer),
            Offer::Revision(answer) => handshake.revise(answer),
            Offer::Overtaken => handshake.has_overrun = true,
            Offer::Withdrawal => handshake.withdraw_pass(),
        }
    }

    pub(super) fn answer(
        self: &Arc<Self>,
        number: u8,
        request: Request,
    ) -> Result<Response, ExceptionCode> {
        self.catch_up();
        let table = self.table.lock();
        let unit = table.units.get(&number).ok_or(ExceptionCode::GatewayPathUnavailable)?;
        let handshake = &mut *unit.handshake.lock();
        let read_registers = |handshake: &Handshake, first: u16, count: u16| {
            let heartbeat = self.started.elapsed().as_secs() as u16;
            let all = map::registers(handshake, &unit.standing, heartbeat);
            part(&all, first.wrapping_sub(FIRST_REGISTER), count)
        };
        Ok(match request {
            Request::ReadCoils(first, count) => {
                Response::ReadCoils(part(&handshake.coils, first, count)?)
            }
            Request::ReadDiscreteInputs(first, count) => {
                let all = map::discrete_inputs(handshake, &unit.standing);
                Response::ReadDiscreteInputs(part(&all, first, count)?)
            }
            Request::ReadHoldingRegisters(first, count) => {
                Response::ReadHoldingRegisters(read_registers(handshake, first, count)?)
            }
            Request::ReadInputRegisters(first, count) => {
                Response::ReadInputRegisters(read_registers(handshake, first, count)?)
            }
            Request::WriteSingleCoil(address, value) => {
                self.write(unit, handshake, address, &[value])?;
                Response::WriteSingleCoil(address, value)
            }
            Request::WriteMultipleCoils(first, values) => {
                self.write(unit, handshake, first, &values)?;
                Response::WriteMultipleCoils(first, values.len() as u16)
            }
            _ => return Err(ExceptionCode::IllegalFunction),
        })
    }

    fn write(
        self: &Arc<Self>,
        unit: &Unit,
        handshake: &mut Handshake,
        first: u16,
        values: &[bool],
    ) -> Result<(), ExceptionCode> {
        let mut coils = handshake.coils;
        coils[span(first, values.len(), COILS)?].copy_from_slice(values);
        if !unit.is_inspection() {
            handshake.coils = coils;
        } else if handshake.write(coils) {
            let inspecting = self.trigger.clone().inspect(unit.standing.rule.clone());
            let (units, handshake) = (self.clone(), unit.handshake.clone());
            tokio::spawn(async move {
                let answer = inspecting.await;
                // What has been withdrawn meanwhile was an earlier part's pass.
                units.catch_up();
                handshake.lock().finish(answer);
            });
        }
        Ok(())
    }
}

impl Unit {
    fn is_inspection(&self) -> bool {
        self.standing.state.kind == RuleType::Inspection
    }

    /// For a unit that has just gone offline, or come back.
    fn turn_on_or_off(&self) {
        let handshake = &mut *self.handshake.lock();
        if map::fault_of(&self.standing).is_some() {
            handshake.withdraw_pass();
        } else if let Some(verdict) = self.standing.state.verdict
            && self.standing.is_continuous
            && handshake.answer != Some(PlcResult::of(verdict, None))
        {
            handshake.offer(PlcResult::of(verdict, None));
        }
    }
}

fn span(first: u16, count: usize, length: usize) -> Result<Range<usize>, ExceptionCode> {
    let span = usize::from(first)..usize::from(first) + count;
    if count == 0 {
        Err(ExceptionCode::IllegalDataValue)
    } else if span.end > length {
        Err(ExceptionCode::IllegalDataAddress)
    } else {
        Ok(span)
    }
}

fn part<T: Copy>(all: &[T], first: u16, count: u16) -> Result<Vec<T>, ExceptionCode> {
    Ok(all[span(first, count.into(), all.len())?].to_vec())
}
