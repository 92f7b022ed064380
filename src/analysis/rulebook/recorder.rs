//! Storing what rules decide, together with its totals, its webhooks and what must be remembered.

use std::{collections::HashMap, sync::Arc, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use parking_lot::Mutex;
use serde_json::Value;

use super::{evidence::Evidence, ready::ReadyRule, time::FrameTime};
use crate::{
    config::Config,
    domain::{
        Entity, Error, Name, Occurrence, Result, Rule, RuleMemory, RuleMemoryId, Sequence,
        Timestamp, Totals,
    },
    outputs::{News, RuleStates},
    rules::{Follower, Happening},
    store::Txn,
};

#[derive(Clone)]
pub struct Recorder {
    pub rule_states: Arc<RuleStates>,
    /// What the addresses in webhooks begin with.
    pub public_url: String,
    /// `None` if no PLC is served.
    pub(super) plc_timeout: Option<Duration>,
    /// Until when each stream's open zone has held. That is stored only now and then.
    pub(super) held_until: Arc<Mutex<HashMap<RuleMemoryId, Timestamp>>>,
}

/// What a rule has stored of a sequence, or a blank memory.
pub fn recall(txn: &Txn, rule: &Rule, sequence: &Sequence) -> Result<RuleMemory> {
    let id = RuleMemoryId { rule_id: rule.rule_id.clone(), sequence: sequence.clone() };
    let stored = txn.view().get::<RuleMemory>(id.clone())?;
    let memory = stored.unwrap_or_else(|| RuleMemory::blank(id, txn.new_id()));
    Ok(RuleMemory {
        post_urls: rule.post_urls.clone(),
        patience_seconds: rule.condition.max_gap_seconds(),
        ..memory
    })
}

/// Takes the tracks out of a memory.
pub fn take_follower(memory: &mut RuleMemory) -> Follower {
    let Value::String(packed) = memory.follower.take() else { return Follower::default() };
    let bytes = STANDARD.decode(packed).unwrap_or_default();
    rmp_serde::from_slice(&bytes).unwrap_or_default()
}

/// Until when its zone is known to have held, after the frame at `time`.
pub fn held_until(follower: &Follower, time: FrameTime) -> Timestamp {
    follower.doubt().map_or(time.at, |(since, _)| time.at(since))
}

impl Recorder {
    pub fn new(rule_states: Arc<RuleStates>, config: &Config) -> Self {
        Self {
            rule_states,
            public_url: config.public_url(),
            plc_timeout: config.modbus.listen.map(|_| config.modbus.timeout),
            held_until: Arc::default(),
        }
    }

    /// For anything but a part.
    pub(super) fn begin(&self, txn: &mut Txn, rule: &Rule, occurrence: Occurrence) -> Result<()> {
        txn.put(occurrence.clone())?;
        let totals = txn.count_occurrence(&occurrence)?;
        self.tell(txn, &rule.post_urls, News::Began(occurrence), Some(totals))
    }

    /// Ends the memory's open occurrence at the last frame that showed it.
    fn break_off(&self, txn: &mut Txn, memory: &mut RuleMemory) -> Result<()> {
        if memory.open.is_none() {
            return Ok(());
        }
        let unstored = self.held_until.lock().get(&memory.id()).copied().unwrap_or_default();
        self.end(txn, memory, memory.held_until.max(unstored))
    }

    /// Ends the memory's open occurrence, if it has one.
    fn end(&self, txn: &mut Txn, memory: &mut RuleMemory, at: Timestamp) -> Result<()> {
        let Some(open) = memory.open.take() else { return Ok(()) };
        let ended_at = Some(at.max(open.started_at));
        let mut ended = Occurrence { ended_at, revision: txn.new_id(), ..open };
        match txn.view().get::<Occurrence>(ended.id())? {
            // After a restore, the tenant has told when it really ended.
            Some(stored) if stored.ended_at.is_some() => ended = stored,
            Some(_) => txn.put(ended.clone())?,
            // It has gone with its media.
            None => {}
        }
        self.tell(txn, &memory.post_urls, News::Ended(ended), None)
    }

    /// For a picture that an inspection does not judge, since it is outside its schedule.
    pub(super) fn pass_over(&self, txn: &mut Txn, rule: &Rule) {
        let (rule_states, rule_id) = self.to_tell(rule);
        txn.on_commit(move || rule_states.pass_over(&rule_id));
    }

    pub(super) fn to_tell(&self, rule: &Rule) -> (Arc<RuleStates>, Name) {
        (self.rule_states.clone(), rule.rule_id.clone())
    }

    fn tell(
        &self,
        txn: &mut Txn,
        urls: &[String],
        news: News,
        totals: Option<Totals>,
    ) -> Result<()> {
        news.enqueue_for(txn, urls, &self.public_url)?;
        let rule_states = self.rule_states.clone();
        txn.on_commit(move || rule_states.publish(news, totals));
        Ok(())
    }

    /// Returns the occurrence that begins with `happening`.
    pub(super) fn note(
        &self,
        txn: &mut Txn,
        ready: &ReadyRule,
        memory: &mut RuleMemory,
        happening: Happening,
        time: FrameTime,
        evidence: Evidence,
    ) -> Result<Option<Occurrence>> {
        let occurrence = match happening {
            Happening::Closed { at } => {
                self.end(txn, memory, time.at(at))?;
                return Ok(None);
            }
            Happening::Crossed { direction, witness } => Occurrence {
                direction: Some(direction),
                ..evidence.witnessed(txn, ready, time.at, Some(witness))
            },
            Happening::Opened { since, witness } => {
                self.break_off(txn, memory)?;
                let begun = evidence.witnessed(txn, ready, time.at(since), witness);
                memory.open.insert(Occurrence { ended_at: None, ..begun }).clone()
            }
        };
        self.begin(txn, &ready.rule, occurrence.clone())?;
        Ok(Some(occurrence))
    }

    /// Stores the memory as it is after the frame at `time`.
    pub(super) fn remember(
        &self,
        txn: &mut Txn,
        mut memory: RuleMemory,
        follower: &Follower,
        time: FrameTime,
    ) -> Result<()> {
        if !follower.is_open() {
            self.break_off(txn, &mut memory)?;
        }
        memory.held_until = held_until(follower, time);
        // As one string, since the store copies and reads a record several times for each write.
        let packed = rmp_serde::to_vec_named(follower).map_err(Error::internal)?;
        memory.follower = STANDARD.encode(packed).into();
        txn.put(RuleMemory { revision: txn.new_id(), ..memory })
    }

    /// For a sequence that has ended.
    pub(super) fn forget(&self, txn: &mut Txn, mut memory: RuleMemory) -> Result<()> {
        self.break_off(txn, &mut memory)?;
        txn.delete::<RuleMemory>(memory.id())?;
        Ok(())
    }
}
