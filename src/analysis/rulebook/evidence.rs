//! Making occurrences of what a picture shows, or of its absence.

use super::ready::ReadyRule;
use crate::{
    domain::{CaptureRef, Id, Metadata, Moment, Occurrence, OccurrenceId, Timestamp},
    rules::{Thing, Witness, inspection::Judgement},
    store::Txn,
};

/// The picture that shows an occurrence.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    /// `None` if it never came, or could not be stored.
    pub capture: Option<CaptureRef>,
    pub frame: Option<u32>,
    pub metadata: &'a Metadata,
}

/// It has the time that the occurrence started at, so that lists are in that order.
pub fn occurrence_id(txn: &Txn, started_at: Timestamp) -> OccurrenceId {
    OccurrenceId(Id::new(Moment { at: started_at, ..txn.new_id().moment() }, rand::random()))
}

impl Evidence<'_> {
    fn occurrence(
        self,
        txn: &Txn,
        ready: &ReadyRule,
        at: Timestamp,
        thing: Option<Thing>,
    ) -> Occurrence {
        let rule = &ready.rule;
        Occurrence {
            occurrence_id: occurrence_id(txn, at),
            rule_id: rule.rule_id.clone(),
            gateway_id: None,
            kind: rule.condition.kind(),
            input_subject: rule.input_subject.clone(),
            started_at: at,
            ended_at: Some(at),
            media_id: self.capture.map(|capture| capture.media_id),
            frame: self.frame,
            capture_id: self.capture.map(|capture| capture.capture_id),
            external_media_id: self.metadata.external_media_id.clone(),
            trigger_id: self.metadata.trigger_id.clone(),
            network_camera_id: self.metadata.network_camera_id.clone(),
            rect: thing.as_ref().map(|thing| thing.rect),
            subject_uid: thing.map(|thing| thing.subject),
            track_id: None,
            direction: None,
            verdict: None,
            reasons: Vec::new(),
            fault: None,
            part_id: None,
            picture_verdict: None,
            judged_by: Some(ready.as_it_judges().into()),
            revision: txn.new_id(),
        }
    }

    pub(super) fn witnessed(
        self,
        txn: &Txn,
        ready: &ReadyRule,
        at: Timestamp,
        by: Option<Witness>,
    ) -> Occurrence {
        let track_id = by.as_ref().map(|witness| witness.track_id);
        Occurrence { track_id, ..self.occurrence(txn, ready, at, by.map(|witness| witness.thing)) }
    }

    pub(super) fn judged(
        self,
        txn: &Txn,
        ready: &ReadyRule,
        at: Timestamp,
        judgement: Judgement,
    ) -> Occurrence {
        let verdict = judgement.verdict();
        Occurrence {
            verdict: Some(verdict),
            picture_verdict: Some(verdict),
            reasons: judgement.reasons,
            fault: judgement.fault,
            ..self.occurrence(txn, ready, at, judgement.culprit)
        }
    }
}
