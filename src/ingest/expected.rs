//! A part that is on its way to the rules. Unless its pictures are stored, it counts as an error.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{runtime::Handle, task::JoinHandle, time};

use super::Ingest;
use crate::{
    analysis::{
        Planner,
        rulebook::{Missed, Occasion},
    },
    domain::{Arrived, Fault, Id, Metadata, Name, Result},
    store::Store,
};

/// Whoever is refused waits this long at most for the error to be counted.
const PATIENCE: Duration = Duration::from_secs(2);

/// It is empty if no rule watches the input.
#[derive(Clone, Default)]
pub struct Expected(Option<Arc<Awaited>>);

struct Awaited {
    store: Store,
    planner: Arc<Planner>,
    /// The last copy may be dropped by the store's writer.
    runtime: Handle,
    state: Mutex<State>,
}

struct State {
    /// What is recorded if nothing comes of it.
    missed: Missed,
    is_settled: bool,
}

impl Ingest {
    pub fn expect_part(&self, input: &Name, occasion: Occasion) -> Expected {
        let rulebook = &self.planner.plan().rulebook;
        if !rulebook.watches(input) {
            return Expected::default();
        }
        let arrived = Arrived { id: self.store.new_id(), pictures: 1 };
        for ready in rulebook.inspections(input, &occasion) {
            rulebook.recorder.rule_states.expect_part(&ready.rule.rule_id, arrived.id);
        }
        let missed = Missed {
            input: input.clone(),
            occasion,
            arrived,
            metadata: Metadata::default(),
            fault: Fault::NoPicture,
            cause: "its sender hung up before the picture was stored".into(),
        };
        Expected(Some(Arc::new(Awaited {
            store: self.store.clone(),
            planner: self.planner.clone(),
            runtime: Handle::current(),
            state: Mutex::new(State { missed, is_settled: false }),
        })))
    }
}

impl Expected {
    fn with_state<T>(&self, read: impl FnOnce(&mut State) -> T) -> Option<T> {
        self.0.as_ref().map(|awaited| read(&mut awaited.state.lock()))
    }

    pub(super) fn arrival(&self) -> Option<Id> {
        self.with_state(|state| state.missed.arrived.id)
    }

    pub fn is_inspected(&self) -> bool {
        let inspects =
            |it: &Arc<Awaited>| it.planner.plan().rulebook.inspects(&it.state.lock().missed.input);
        self.0.as_ref().is_some_and(inspects)
    }

    /// Gives it its serial, trigger and camera.
    pub fn describe(&self, metadata: Metadata) {
        self.with_state(|state| state.missed.metadata = metadata);
    }

    /// For one picture that was lost, of `pictures` that were sent together.
    pub(super) fn one_missed(&self, cause: String, pictures: u32) -> Option<Missed> {
        let missed = self.with_state(|state| state.missed.clone())?;
        Some(Missed { cause, arrived: Arrived { pictures, ..missed.arrived }, ..missed })
    }

    /// Its pictures are on the disk, and the rules will meet them.
    pub(super) fn settle(&self) {
        self.with_state(|state| state.is_settled = true);
    }

    /// It was no part, but something like a heartbeat.
    pub fn dismiss(&self) {
        let Some(awaited) = &self.0 else { return };
        let rulebook = &awaited.planner.plan().rulebook;
        let State { missed, is_settled } = &mut *awaited.state.lock();
        *is_settled = true;
        for ready in rulebook.inspections(&missed.input, &missed.occasion) {
            rulebook.recorder.rule_states.expect_no_part(&ready.rule.rule_id, missed.arrived.id);
        }
    }

    /// Passes on how it went, once an error has been counted.
    pub async fn conclude<T>(&self, outcome: Result<T>) -> Result<T> {
        let Some(awaited) = &self.0 else { return outcome };
        let unsettled = self.with_state(|state| {
            let was_settled = std::mem::replace(&mut state.is_settled, true);
            // What a PLC is told is the part's verdict, even if its pictures are stored by then.
            (!was_settled || state.missed.occasion.is_by_plc()).then(|| state.missed.clone())
        });
        if let (Err(error), Some(missed)) = (&outcome, unsettled.flatten()) {
            let (fault, cause) = (missed.occasion.fault_of(error), error.message.clone());
            let _ =
                time::timeout(PATIENCE, awaited.record(Missed { fault, cause, ..missed })).await;
        }
        outcome
    }
}

impl Awaited {
    fn record(&self, missed: Missed) -> JoinHandle<()> {
        let (store, rulebook) = (self.store.clone(), self.planner.plan().rulebook.clone());
        rulebook.announce_missed(&missed);
        self.runtime.spawn(async move {
            let recording = store.write(move |txn| {
                txn.use_half_of_reserve();
                rulebook.record_missed(txn, &missed)
            });
            if let Err(error) = recording.await {
                tracing::warn!("cannot count a part whose picture is missing: {error}");
            }
        })
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        let State { missed, is_settled } = &*self.state.lock();
        if !is_settled {
            self.record(missed.clone());
        }
    }
}
