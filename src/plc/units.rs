//! The units: answering a PLC's reads and writes, and running the inspections that it triggers.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    sync::broadcast::{self, error::TryRecvError},
    time,
};
use tokio_modbus::{ExceptionCode, Request, Response};

use super::{
    handshake::{Answer, COILS, Fault, Handshake},
    map::{self, FIRST_REGISTER},
};
use crate::{
    cameras::Cameras,
    domain::{Id, Kind, Occurrence, Rule, RuleType},
    outputs::{Board, News, Standing},
    store::Store,
};

pub struct Units {
    store: Store,
    board: Arc<Board>,
    cameras: Arc<Cameras>,
    timeout: Duration,
    /// A picture that was captured before this is of a part that the PLC no longer waits for.
    first_id: Id,
    started: Instant,
    table: Mutex<Table>,
}

struct Table {
    news: broadcast::Receiver<Arc<News>>,
    units: BTreeMap<u8, Unit>,
}

struct Unit {
    standing: Standing,
    /// A trigger's task keeps this, so its result cannot reach a rule that has taken over the number.
    handshake: Arc<Mutex<Handshake>>,
}

impl Units {
    pub fn new(store: Store, board: Arc<Board>, cameras: Arc<Cameras>, timeout: Duration) -> Self {
        let table = Mutex::new(Table { news: board.news(), units: BTreeMap::new() });
        let (first_id, started) = (store.new_id(), Instant::now());
        Self { store, board, cameras, timeout, first_id, started, table }
    }

    /// Brings the units in line with the board.
    pub(super) fn catch_up(&self) {
        let table = &mut *self.table.lock();
        let mut before = std::mem::take(&mut table.units);
        for standing in self.board.standings() {
            let Some(number) = standing.rule.modbus_unit else { continue };
            let is_same = |old: &Unit| {
                old.standing.rule.rule_id == standing.rule.rule_id
                    && old.standing.state.kind == standing.state.kind
            };
            let mut handshake: Arc<Mutex<Handshake>> = Arc::default();
            if let Some(old) = before.remove(&number).filter(is_same) {
                if map::fault_of(&old.standing).is_none() && map::fault_of(&standing).is_some() {
                    old.handshake.lock().withdraw_pass();
                }
                handshake = old.handshake;
            }
            table.units.insert(number, Unit { standing, handshake });
        }
        loop {
            match table.news.try_recv() {
                Ok(news) => {
                    if let News::Began { occurrence, is_triggered: false, .. } = &*news {
                        self.offer(&table.units, occurrence);
                    }
                }
                Err(TryRecvError::Lagged(_)) => {
                    for unit in table.units.values() {
                        unit.handshake.lock().has_overrun |= unit.is_inspection();
                    }
                }
                Err(_) => break,
            }
        }
    }

    /// Shows the verdict of a picture that came with no trigger.
    fn offer(&self, units: &BTreeMap<u8, Unit>, occurrence: &Occurrence) {
        let unit = units.values().find(|unit| unit.standing.rule.rule_id == occurrence.rule_id);
        let (Some(unit), Some(verdict)) = (unit, occurrence.verdict) else { return };
        if occurrence.capture_id.rank() < self.first_id.rank() {
            return;
        }
        let waited = self.store.now().since(occurrence.capture_id.moment().at);
        let answer =
            if waited > self.timeout { Answer::Error(Fault::TooLate) } else { verdict.into() };
        unit.handshake.lock().offer(answer);
    }

    pub(super) fn answer(&self, number: u8, request: Request) -> Result<Response, ExceptionCode> {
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
        &self,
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
            let inspecting =
                inspect(self.cameras.clone(), unit.standing.rule.clone(), self.timeout);
            let handshake = unit.handshake.clone();
            tokio::spawn(async move {
                let answer = inspecting.await;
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
}

/// With several cameras, the worst verdict counts.
async fn inspect(cameras: Arc<Cameras>, rule: Arc<Rule>, timeout: Duration) -> Answer {
    if !rule.active {
        return Answer::Error(Fault::RuleOff);
    }
    let (fault, cause) = match time::timeout(timeout, cameras.inspect(&rule)).await {
        Ok(Ok(Some(verdict))) => return verdict.into(),
        Ok(Ok(None)) => return Answer::Error(Fault::RuleOff),
        Ok(Err(error)) => match error.kind {
            Kind::NotFound => (Fault::NoCamera, error.message),
            Kind::DiskFull | Kind::Internal => (Fault::NotStored, error.message),
            _ => (Fault::NoPicture, error.message),
        },
        Err(_) => (Fault::TooLate, format!("it took over {timeout:?} (modbus.timeout)")),
    };
    tracing::warn!(rule = %rule.rule_id, "a trigger gave no verdict: {cause}");
    Answer::Error(fault)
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
