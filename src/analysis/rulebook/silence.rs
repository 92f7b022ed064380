//! Closing zones and parts for which no further picture will come, and dropping what their rules
//! remember.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use tokio::time;
use tokio_util::sync::CancellationToken;

use super::recorder::Recorder;
use crate::{
    domain::{
        Camera, Capture, Entity, HeldPart, Id, Occurrence, Result, Rule, RuleMemory, RuleMemoryId,
        RuleType, Sequence, Timestamp, Topic,
    },
    store::{Lane, Store, Txn, View},
};

const LOOK_EVERY: Duration = Duration::from_millis(500);
const FORGOTTEN_AT_ONCE: usize = 100;
/// For a part whose deadline does not come, since the clock has been set back.
const LONGEST_HOLD_SECONDS: f64 = 60.0;
const MOST_CLIPS_LOOKED_AT: usize = 100;

/// A memory as it was when it was looked at.
struct Seen {
    id: RuleMemoryId,
    revision: Id,
    patience_seconds: f64,
    is_orphan: bool,
}

pub struct Silence {
    store: Store,
    recorder: Recorder,
    /// Since when each revision has been the last. After a start, every camera has its full time.
    unchanged_since: HashMap<Id, Instant>,
}

impl Silence {
    pub fn new(store: Store, recorder: Recorder) -> Self {
        Self { store, recorder, unchanged_since: HashMap::new() }
    }

    pub async fn run(mut self, stop: CancellationToken) -> Result<()> {
        while !stop.is_cancelled() {
            let started = Instant::now();
            let trouble = self.look().await.err();
            let trouble = trouble.map(|error| format!("cannot close zones: {error}"));
            self.store.problems().set(Topic::SilentZones, trouble);
            // With very many senders, looking at them all must not become the main work.
            stop.run_until_cancelled(time::sleep(LOOK_EVERY + started.elapsed() * 10)).await;
        }
        if let Err(error) = self.store_open_zones().await {
            tracing::warn!("cannot store how long the open zones have held: {error}");
        }
        Ok(())
    }

    /// A zone whose camera is not back in time after the next start has lasted until now.
    async fn store_open_zones(&self) -> Result<()> {
        let unstored = self.recorder.held_until.lock().clone();
        let storing = self.store.write(move |txn| {
            txn.use_reserve();
            for (id, held_until) in unstored {
                if let Some(memory) = txn.view().get::<RuleMemory>(id)? {
                    txn.put(RuleMemory {
                        held_until: memory.held_until.max(held_until),
                        ..memory
                    })?;
                }
            }
            Ok(())
        });
        storing.await
    }

    async fn look(&mut self) -> Result<()> {
        self.recorder.rule_states.raise_totals(self.store.read(|view| view.rule_totals()).await?);
        let before = std::mem::take(&mut self.unchanged_since);
        let mut ended = Vec::new();
        let backlog = self.backlog().await?;
        let now = self.store.now();
        for seen in self.store.read(move |view| survey(view, now)).await? {
            let since = before.get(&seen.revision).copied().unwrap_or_else(Instant::now);
            self.unchanged_since.insert(seen.revision, since);
            let silence = match seen.id.sequence {
                // It may wait for as long as it has to.
                Sequence::Clip(_) => Duration::ZERO,
                Sequence::Posts { .. } => since.elapsed().saturating_sub(backlog),
                Sequence::Stream(_) | Sequence::Part(_) => since.elapsed(),
            };
            if seen.is_orphan || silence.as_secs_f64() > seen.patience_seconds {
                ended.push(seen);
            }
        }
        while !ended.is_empty() {
            let some = ended.split_off(ended.len().saturating_sub(FORGOTTEN_AT_ONCE));
            let recorder = self.recorder.clone();
            let forgetting = self.store.write(move |txn| {
                txn.use_reserve();
                for Seen { id, revision, .. } in some {
                    // A frame may have come since.
                    let memory = txn.view().get::<RuleMemory>(id)?;
                    if let Some(memory) = memory.filter(|memory| memory.revision == revision) {
                        recorder.abandon(txn, memory)?;
                    }
                }
                Ok(())
            });
            forgetting.await?;
        }
        Ok(())
    }

    /// How long the oldest picture has waited for the applications. Its camera has not been silent.
    async fn backlog(&self) -> Result<Duration> {
        let oldest = self.store.read(|view| view.captures(Lane::Pictures, None, 1)).await?.pop();
        let waited = |capture: Capture| self.store.now().since(capture.capture_id.moment().at);
        Ok(oldest.map_or(Duration::ZERO, waited))
    }
}

impl Recorder {
    /// For a change of rules or cameras. A later look could miss one that is undone at once.
    pub fn forget_orphans(&self, txn: &mut Txn) -> Result<()> {
        let memories: Vec<RuleMemory> = txn.view().rule_memories().collect::<Result<_>>()?;
        for memory in memories {
            if is_orphan(&txn.view(), &memory)? {
                self.abandon(txn, memory)?;
            }
        }
        Ok(())
    }

    fn abandon(&self, txn: &mut Txn, mut memory: RuleMemory) -> Result<()> {
        if let Some(part) = memory.part.take() {
            self.give_up_on(txn, &memory, part)?;
        }
        self.forget(txn, memory)
    }
}

fn survey(view: &View, now: Timestamp) -> Result<Vec<Seen>> {
    let mut all = Vec::new();
    for memory in view.rule_memories() {
        let memory = memory?;
        all.push(Seen {
            id: memory.id(),
            revision: memory.revision,
            patience_seconds: match &memory.part {
                Some(part) if may_still_grow(view, part)? => f64::INFINITY,
                Some(part) if now > part.deadline() => 0.0,
                Some(_) => LONGEST_HOLD_SECONDS,
                None => memory.patience_seconds,
            },
            is_orphan: is_orphan(view, &memory)?,
        });
    }
    Ok(all)
}

/// Whether a picture or a clip that came in time for the part is still to be analysed.
fn may_still_grow(view: &View, part: &HeldPart) -> Result<bool> {
    let mut pending = view.captures(Lane::Clips, None, MOST_CLIPS_LOOKED_AT)?;
    pending.retain(|clip| clip.subject_uid == part.pictures[0].input_subject);
    pending.extend(view.captures(Lane::Pictures, None, 1)?);
    Ok(pending.iter().any(|capture| capture.arrived().id.moment().at <= part.deadline()))
}

/// Whether its rule, its camera, its clip or its open occurrence is no longer there for it.
fn is_orphan(view: &View, memory: &RuleMemory) -> Result<bool> {
    if let Sequence::Clip(id) = memory.sequence {
        return Ok(view.get::<Capture>(id)?.is_none_or(|capture| !capture.state.is_pending()));
    }
    let Some(rule) = view.get::<Rule>(memory.rule_id.clone())? else { return Ok(true) };
    let has_changed = memory.open.as_ref().is_some_and(|open| {
        open.input_subject != rule.input_subject || rule.condition.kind() != RuleType::Zone
    });
    let is_watched = match &memory.sequence {
        Sequence::Stream(id) => view
            .get::<Camera>(id.clone())?
            .is_some_and(|camera| camera.streams_to(&rule.input_subject)),
        _ => true,
    };
    let has_ended = match &memory.open {
        Some(open) => view.get::<Occurrence>(open.id())?.is_some_and(|it| it.ended_at.is_some()),
        None => false,
    };
    Ok(!rule.active || has_changed || !is_watched || has_ended)
}
