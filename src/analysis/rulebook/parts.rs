//! Gathering a part's pictures, and giving the part one verdict: the worst of theirs.
//!
//! 1. Each judged picture joins the part that is held under its label or its request.
//! 2. The part is concluded once all that were sent are judged, and they are `pictures_per_part`.
//!    If they do not come, it is concluded as an error.
//! 3. All its pictures are then stored as occurrences with its verdict, and it is counted once.
//! 4. A picture that comes just after that joins the stored part, and can only make it worse.

use super::{
    evidence::occurrence_id,
    recorder::{Recorder, recall},
};
use crate::{
    domain::{
        Arrived, Entity, Fault, HeldPart, Id, Media, Occurrence, Result, Rule, RuleMemory,
        Sequence, Timestamp,
    },
    outputs::{Conclusion, News, Novelty},
    store::{Txn, View},
};

const MOST_REASONS: usize = 100;

/// How a picture reached its rule.
#[derive(Clone)]
pub struct Approach {
    pub arrived: Arrived,
    /// A PLC asked for it, and is answered directly.
    pub is_triggered: bool,
    /// Its sender, and when that says it was taken.
    pub stated: Option<(Sequence, Timestamp)>,
    /// The same for the same file from the same sender.
    pub shot: Option<String>,
}

impl Approach {
    /// For a picture that is missing.
    pub fn of_none(arrived: Arrived, is_triggered: bool) -> Self {
        Self { arrived, is_triggered, stated: None, shot: None }
    }
}

impl Recorder {
    /// Takes a picture with its own verdict. Returns it as it is stored, unless its part is held.
    pub(super) fn add_picture(
        &self,
        txn: &mut Txn,
        rule: &Rule,
        mut picture: Occurrence,
        approach: Approach,
    ) -> Result<Option<Occurrence>> {
        let arrival = approach.arrived.id;
        if let Some(timeout) = self.plc_timeout.filter(|_| rule.modbus_unit.is_some())
            && txn.now().since(arrival.moment().at) > timeout
            && picture.media_id.is_some()
        {
            picture.spoil(Fault::TooLate, format!("it took over {timeout:?} (modbus.timeout)"));
        }
        // A trigger has taken all the pictures that it ever will.
        let can_grow = picture.part_labels().next().is_some() && !approach.is_triggered;
        let mut memory = match held_part(&txn.view(), &picture, arrival)? {
            Some(memory) => memory,
            None => recall(txn, rule, &Sequence::Part(arrival))?,
        };
        let mut part = memory.part.take().unwrap_or_else(|| HeldPart::new(arrival));
        part.add(picture, approach.arrived, approach.shot.clone());

        let stored = stored_part(&txn.view(), &part)?;
        let wanted = rule.condition.pictures_per_part();
        let is_short = stored.is_none() && part.judged() < wanted;
        if part.unjudged() > 0 || is_short && can_grow {
            txn.put(RuleMemory { part: Some(part), revision: txn.new_id(), ..memory })?;
            let (rule_states, rule_id) = self.to_tell(rule);
            txn.on_commit(move || rule_states.end_pass_before(&rule_id, arrival));
            return Ok(None);
        }
        txn.delete::<RuleMemory>(memory.id())?;
        if is_short {
            let hint = if can_grow || approach.is_triggered {
                ""
            } else {
                "; send them in one request, or with one external_media_id"
            };
            let reason = format!("only {} of its {wanted} pictures came{hint}", part.judged());
            part.pictures[0].spoil(Fault::NoPicture, reason);
        }
        self.conclude(txn, &memory.post_urls, part, stored, approach).map(Some)
    }

    /// For a part whose other pictures have not come.
    pub(super) fn give_up_on(
        &self,
        txn: &mut Txn,
        memory: &RuleMemory,
        mut part: HeldPart,
    ) -> Result<()> {
        let (judged, first) = (part.judged(), &part.pictures[0]);
        let asked = first.judged_by.as_ref().map_or(1, |it| it.condition.pictures_per_part());
        let wanted = asked.max(judged + part.unjudged());
        let stored = stored_part(&txn.view(), &part)?;
        let reason = format!("only {judged} of its {wanted} pictures came");
        part.pictures[0].spoil(Fault::NoPicture, reason);
        let arrived = Arrived { id: part.last_arrival, pictures: 1 };
        let approach = Approach::of_none(arrived, false);
        self.conclude(txn, &memory.post_urls, part, stored, approach).map(drop)
    }

    /// `stored` is a picture of it that has been stored already. Returns the last of the others.
    fn conclude(
        &self,
        txn: &mut Txn,
        post_urls: &[String],
        part: HeldPart,
        stored: Option<Occurrence>,
        approach: Approach,
    ) -> Result<Occurrence> {
        let shared = SharedFields::of(stored.iter().chain(&part.pictures), part.first_arrival);
        let novelty = match &stored {
            None => Novelty::New,
            Some(stored) if stored.verdict < shared.worst.verdict => Novelty::Worse,
            Some(_) => Novelty::Unchanged,
        };
        if let (Some(stored), Novelty::Worse) = (&stored, novelty) {
            txn.uncount_occurrence(stored)?;
            for earlier in txn.view().pictures_of_part(&stored.rule_id, shared.part_id)? {
                txn.put(shared.give_to(earlier, txn))?;
            }
        }
        let mut pictures = Vec::new();
        for mut picture in part.pictures {
            // It may have been deleted while its part was held.
            if let Some(media_id) = picture.media_id
                && txn.view().get::<Media>(media_id)?.is_none()
            {
                (picture.media_id, picture.capture_id) = (None, None);
            }
            let occurrence_id = occurrence_id(txn, shared.started_at);
            let picture = shared.give_to(Occurrence { occurrence_id, ..picture }, txn);
            txn.put(picture.clone())?;
            News::Began(picture.clone()).enqueue_for(txn, post_urls, &self.public_url)?;
            pictures.push(picture);
        }
        let last = pictures[pictures.len() - 1].clone();
        let totals = match novelty {
            Novelty::Unchanged => None,
            _ => Some(txn.count_occurrence(&last)?),
        };
        let Approach { is_triggered, stated, .. } = approach;
        let arrival = part.last_arrival;
        let conclusion = Conclusion { pictures, totals, novelty, arrival, is_triggered, stated };
        let rule_states = self.rule_states.clone();
        txn.on_commit(move || rule_states.conclude(conclusion));
        Ok(last)
    }
}

fn held_part(view: &View, picture: &Occurrence, arrival: Id) -> Result<Option<RuleMemory>> {
    for memory in view.held_parts() {
        let memory = memory?;
        let takes_it = memory.part.as_ref().is_some_and(|part| part.takes(picture, arrival));
        if memory.rule_id == picture.rule_id && takes_it {
            return Ok(Some(memory));
        }
    }
    Ok(None)
}

/// One picture of the stored part that these pictures belong to. Other requirements begin a new part.
fn stored_part(view: &View, part: &HeldPart) -> Result<Option<Occurrence>> {
    let condition_of = |it: &Occurrence| it.judged_by.as_ref().map(|by| by.condition.clone());
    for picture in &part.pictures {
        for label in picture.part_labels() {
            let is_tied = |part_id| HeldPart::is_tied_by(label, part_id, part.first_arrival);
            if let Some(newest) = view.newest_part(&picture.rule_id, label)?
                && newest.part_id.is_some_and(is_tied)
                && condition_of(&newest) == condition_of(picture)
            {
                return Ok(Some(newest));
            }
        }
    }
    Ok(None)
}

/// What all pictures of a part say alike.
struct SharedFields {
    part_id: Id,
    started_at: Timestamp,
    worst: Occurrence,
    reasons: Vec<String>,
}

impl SharedFields {
    /// There is at least one picture. The first gives the part its time, and its id if it has one.
    fn of<'a>(pictures: impl Iterator<Item = &'a Occurrence>, first_arrival: Id) -> Self {
        let mut pictures: Vec<&Occurrence> = pictures.collect();
        let (part_id, started_at) = (pictures[0].part_id, pictures[0].started_at);
        pictures.sort_by_key(|picture| std::cmp::Reverse(picture.verdict));
        let mut reasons: Vec<String> = Vec::new();
        for reason in pictures.iter().flat_map(|picture| &picture.reasons) {
            if !reasons.contains(reason) && reasons.len() < MOST_REASONS {
                reasons.push(reason.clone());
            }
        }
        let worst = pictures[0].clone();
        Self { part_id: part_id.unwrap_or(first_arrival), started_at, worst, reasons }
    }

    fn give_to(&self, picture: Occurrence, txn: &Txn) -> Occurrence {
        Occurrence {
            part_id: Some(self.part_id),
            started_at: self.started_at,
            ended_at: Some(self.started_at),
            verdict: self.worst.verdict,
            fault: self.worst.fault,
            reasons: self.reasons.clone(),
            revision: txn.new_id(),
            ..picture
        }
    }
}
