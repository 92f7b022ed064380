//! Storing what rules decide, together with its totals, its webhooks and what must be remembered.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

use super::ready::FrameTime;
use crate::{
    domain::{
        CaptureId, Entity, Error, Id, Media, Moment, Occurrence, OccurrenceId, Result, Rule,
        RuleMemory, RuleMemoryId, Sequence, Timestamp,
    },
    outputs::{News, RuleStates},
    rules::{Follower, Happening, Thing, Witness, inspection::Judgement},
    store::Txn,
};

#[derive(Clone)]
pub struct Recorder {
    pub rule_states: Arc<RuleStates>,
    /// What the addresses in webhooks begin with.
    pub public_url: String,
}

/// The picture that shows an occurrence.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub media: &'a Media,
    pub capture_id: CaptureId,
    pub frame: Option<u32>,
}

impl Evidence<'_> {
    /// Its id has the time that it started at, so that lists are in that order.
    fn occurrence(self, txn: &Txn, rule: &Rule, at: Timestamp, thing: Option<Thing>) -> Occurrence {
        let revision = txn.new_id();
        let id = Id::new(Moment { at, ..revision.moment() }, rand::random());
        Occurrence {
            occurrence_id: OccurrenceId(id),
            rule_id: rule.rule_id.clone(),
            gateway_id: None,
            kind: rule.condition.kind(),
            input_subject: rule.input_subject.clone(),
            started_at: at,
            ended_at: Some(at),
            media_id: self.media.media_id,
            frame: self.frame,
            capture_id: self.capture_id,
            external_media_id: self.media.metadata.external_media_id.clone(),
            network_camera_id: self.media.metadata.network_camera_id.clone(),
            rect: thing.as_ref().map(|thing| thing.rect),
            subject_uid: thing.map(|thing| thing.subject),
            track_id: None,
            direction: None,
            verdict: None,
            reasons: Vec::new(),
            revision,
        }
    }

    fn witnessed(self, txn: &Txn, rule: &Rule, at: Timestamp, by: Option<Witness>) -> Occurrence {
        let track_id = by.as_ref().map(|witness| witness.track_id);
        Occurrence { track_id, ..self.occurrence(txn, rule, at, by.map(|witness| witness.thing)) }
    }

    pub(super) fn judged(
        self,
        txn: &Txn,
        rule: &Rule,
        at: Timestamp,
        judgement: Judgement,
    ) -> Occurrence {
        let Judgement { verdict, reasons, culprit } = judgement;
        Occurrence { verdict: Some(verdict), reasons, ..self.occurrence(txn, rule, at, culprit) }
    }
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
    let follower = match memory.follower.take() {
        Value::String(packed) => {
            STANDARD.decode(packed).ok().and_then(|bytes| rmp_serde::from_slice(&bytes).ok())
        }
        // As version 0.2.0 stored them.
        tree => serde_json::from_value(tree).ok(),
    };
    follower.unwrap_or_default()
}

impl Recorder {
    pub(super) fn begin(
        &self,
        txn: &mut Txn,
        post_urls: &[String],
        occurrence: Occurrence,
        is_triggered: bool,
    ) -> Result<()> {
        let totals = txn.add_occurrence(&occurrence)?;
        self.tell(txn, post_urls, News::Began { occurrence, totals, is_triggered })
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
        self.tell(txn, &memory.post_urls, News::Ended(ended))
    }

    /// For a picture that an inspection does not judge, since it is outside its schedule.
    pub(super) fn pass_over(&self, txn: &mut Txn, rule: &Rule) {
        let (rule_states, rule_id) = (self.rule_states.clone(), rule.rule_id.clone());
        txn.on_commit(move || rule_states.pass_over(&rule_id));
    }

    fn tell(&self, txn: &mut Txn, post_urls: &[String], news: News) -> Result<()> {
        news.enqueue_for(txn, post_urls, &self.public_url)?;
        let rule_states = self.rule_states.clone();
        txn.on_commit(move || rule_states.publish(news));
        Ok(())
    }

    /// Returns the occurrence that begins with `happening`. Only an end needs no `evidence`.
    pub(super) fn note(
        &self,
        txn: &mut Txn,
        rule: &Rule,
        memory: &mut RuleMemory,
        happening: Happening,
        time: FrameTime,
        evidence: Option<Evidence>,
    ) -> Result<Option<Occurrence>> {
        let occurrence = match (happening, evidence) {
            (Happening::Closed { at }, _) => {
                self.end(txn, memory, time.at(at))?;
                return Ok(None);
            }
            (Happening::Crossed { direction, witness }, Some(evidence)) => Occurrence {
                direction: Some(direction),
                ..evidence.witnessed(txn, rule, time.at, Some(witness))
            },
            (Happening::Opened { since, witness }, Some(evidence)) => {
                self.end(txn, memory, memory.held_until)?;
                let begun = evidence.witnessed(txn, rule, time.at(since), witness);
                memory.open.insert(Occurrence { ended_at: None, ..begun }).clone()
            }
            (_, None) => return Err(Error::internal("an occurrence has no picture")),
        };
        self.begin(txn, &rule.post_urls, occurrence.clone(), false)?;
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
            let held_until = memory.held_until;
            self.end(txn, &mut memory, held_until)?;
        }
        memory.held_until = follower.doubt().map_or(time.at, |(since, _)| time.at(since));
        // As one string, since the store copies and reads a record several times for each write.
        let packed = rmp_serde::to_vec_named(follower).map_err(Error::internal)?;
        memory.follower = STANDARD.encode(packed).into();
        txn.put(RuleMemory { revision: txn.new_id(), ..memory })
    }

    /// For a sequence that has ended.
    pub(super) fn forget(&self, txn: &mut Txn, mut memory: RuleMemory) -> Result<()> {
        let held_until = memory.held_until;
        self.end(txn, &mut memory, held_until)?;
        txn.delete::<RuleMemory>(memory.id())?;
        Ok(())
    }
}
