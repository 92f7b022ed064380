//! Putting a captured picture or clip through the rules, in the transaction that stores its results.

use std::collections::BTreeSet;

use super::{
    book::Rulebook,
    ready::{FrameTime, Observation, ReadyRule, Shown},
    recorder::{Evidence, recall, take_follower},
};
use crate::{
    domain::{
        Camera, Capture, CaptureState, Entity, FramePlace, Media, Name, Occurrence, Result,
        RuleMemory, Sequence, Verdict,
    },
    rules::{Sampling, inspection::Judgement},
    store::{Txn, View},
};

/// Why a picture was captured.
#[derive(Clone, Default, PartialEq)]
pub enum Occasion {
    /// Somebody sent it, or asked for it.
    #[default]
    Sent,
    /// A PLC triggered this rule.
    Triggered(Name),
    /// It is a stream's frame, which has met the rules already.
    Watched,
}

/// One capture on its way through the rules.
struct Case<'a> {
    book: &'a Rulebook,
    capture: &'a Capture,
    media: Media,
}

impl Rulebook {
    /// `capture` is in its new state. Returns a picture's occurrences. Those of a clip may be many, and
    /// are to be read from the store.
    pub fn apply(
        &self,
        txn: &mut Txn,
        capture: &Capture,
        observations: &[Observation],
        occasion: &Occasion,
    ) -> Result<Vec<Occurrence>> {
        // A clip's end also settles what rules had begun that are gone by now.
        let has_work = self.watches(&capture.subject_uid) || capture.is_clip;
        if !has_work || capture.is_rerun || *occasion == Occasion::Watched {
            return Ok(Vec::new());
        }
        let counted = rules_that_counted(&txn.view(), capture)?;
        let rules = self.on(&capture.subject_uid).iter().map(|ready| &**ready);
        let rules: Vec<_> = rules.filter(|ready| !counted.contains(&ready.rule.rule_id)).collect();
        let case = Case { book: self, capture, media: txn.view().require(&capture.media_id)? };
        if capture.is_clip {
            case.clip(txn, &rules, observations)?;
            return Ok(Vec::new());
        }
        if capture.state.is_pending() {
            return Ok(Vec::new());
        }
        let unseen = Observation::default();
        case.picture(txn, &rules, observations.first().unwrap_or(&unseen), occasion)
    }
}

/// The rules that have counted this media in an earlier capture of the same kind.
fn rules_that_counted(view: &View, capture: &Capture) -> Result<BTreeSet<Name>> {
    let mut twins = view.captures_of(capture.media_id)?;
    twins.retain(|other| other.capture_id != capture.capture_id && other.focus == capture.focus);
    let mut rule_ids = BTreeSet::new();
    if twins.is_empty() {
        return Ok(rule_ids);
    }
    for occurrence in view.occurrences_of(capture.media_id) {
        let Occurrence { rule_id, capture_id, verdict, .. } = occurrence?;
        let is_of_twin = twins.iter().any(|twin| twin.capture_id == capture_id);
        // What could not be judged may be tried again.
        if is_of_twin && verdict != Some(Verdict::Error) {
            rule_ids.insert(rule_id);
        }
    }
    Ok(rule_ids)
}

impl Case<'_> {
    fn picture(
        &self,
        txn: &mut Txn,
        rules: &[&ReadyRule],
        observation: &Observation,
        occasion: &Occasion,
    ) -> Result<Vec<Occurrence>> {
        let sequence = Sequence::Posts {
            sender: self.media.uploaded_by_user.clone(),
            camera: self.media.metadata.network_camera_id.clone(),
        };
        let mut occurrences = Vec::new();
        for ready in rules {
            if ready.is_inspection() {
                occurrences.extend(self.inspect(txn, ready, observation, occasion)?);
            } else if !self.is_of_a_stream(&txn.view())? {
                let frames = std::slice::from_ref(observation);
                occurrences.extend(self.follow(txn, ready, &sequence, frames)?);
            }
        }
        Ok(occurrences)
    }

    /// Zones and lines follow such a camera already, and would count its things twice.
    fn is_of_a_stream(&self, view: &View) -> Result<bool> {
        let Some(Ok(id)) = self.media.metadata.network_camera_id.as_deref().map(str::parse) else {
            return Ok(false);
        };
        let camera = view.get::<Camera>(id)?;
        Ok(camera.is_some_and(|it| it.streams_to(&self.capture.subject_uid)))
    }

    fn inspect(
        &self,
        txn: &mut Txn,
        ready: &ReadyRule,
        observation: &Observation,
        occasion: &Occasion,
    ) -> Result<Option<Occurrence>> {
        let rule = &ready.rule;
        let is_triggered = matches!(occasion, Occasion::Triggered(_));
        let is_another_units = rule.modbus_unit.is_some()
            && matches!(occasion, Occasion::Triggered(id) if *id != rule.rule_id);
        let shown = self.shown(observation);
        if is_another_units {
            return Ok(None);
        }
        let Some(mut judgement) = ready.judge(shown) else {
            self.book.recorder.pass_over(txn, rule);
            return Ok(None);
        };
        if let CaptureState::Failed(cause) = &self.capture.state {
            judgement = Judgement::error(format!("it could not be analysed: {cause}"));
        }
        let occurrence = self.evidence(None).judged(txn, rule, shown.time.at, judgement);
        self.book.recorder.begin(txn, &rule.post_urls, occurrence.clone(), is_triggered)?;
        Ok(Some(occurrence))
    }

    /// Shows a zone or a line the next frames of a sequence. Returns the occurrences that begin.
    fn follow(
        &self,
        txn: &mut Txn,
        ready: &ReadyRule,
        sequence: &Sequence,
        observations: &[Observation],
    ) -> Result<Vec<Occurrence>> {
        let recorder = &self.book.recorder;
        let mut memory = recall(txn, &ready.rule, sequence)?;
        let mut follower = take_follower(&mut memory);
        let mut occurrences = Vec::new();
        let mut last_time = None;
        for observation in observations {
            let shown = self.shown(observation);
            let Some(happenings) = ready.follow(&mut follower, shown) else { continue };
            let evidence = Some(self.evidence(observation.frame));
            for happening in happenings {
                let begun =
                    recorder.note(txn, &ready.rule, &mut memory, happening, shown.time, evidence);
                occurrences.extend(begun?);
            }
            last_time = Some(shown.time);
        }
        let Some(time) = last_time else { return Ok(occurrences) };
        // A camera that posts on motion sends nothing more once the scene is empty.
        if let Some((_, all_gone_at)) = follower.doubt() {
            memory.patience_seconds = memory.patience_seconds.min(all_gone_at - time.seconds);
        }
        recorder.remember(txn, memory, &follower, time)?;
        Ok(occurrences)
    }

    fn clip(&self, txn: &mut Txn, rules: &[&ReadyRule], frames: &[Observation]) -> Result<()> {
        let sequence = Sequence::Clip(self.capture.id());
        for ready in rules {
            if ready.is_inspection() {
                self.look_for_worse(txn, ready, &sequence, frames)?;
            } else {
                self.follow(txn, ready, &sequence, frames)?;
            }
        }
        if self.capture.state.is_pending() {
            return Ok(());
        }

        let has_failed = matches!(self.capture.state, CaptureState::Failed(_));
        let mut unjudged = rules.to_vec();
        for mut memory in txn.view().memories_of(&sequence)? {
            if let Some(worst) = memory.worst.take().filter(|_| !has_failed) {
                unjudged.retain(|ready| ready.rule.rule_id != worst.rule_id);
                self.book.recorder.begin(txn, &memory.post_urls, worst, false)?;
            }
            self.book.recorder.forget(txn, memory)?;
        }
        if has_failed || self.capture.applications.is_empty() {
            for ready in unjudged {
                self.inspect(txn, ready, &Observation::default(), &Occasion::Sent)?;
            }
        }
        Ok(())
    }

    /// A clip's verdict is that of its worst frame.
    fn look_for_worse(
        &self,
        txn: &mut Txn,
        ready: &ReadyRule,
        sequence: &Sequence,
        frames: &[Observation],
    ) -> Result<()> {
        for observation in frames.iter().filter(|frame| ready.has_all_of(frame)) {
            let shown = self.shown(observation);
            let Some(judgement) = ready.judge(shown) else {
                self.book.recorder.pass_over(txn, &ready.rule);
                continue;
            };
            let memory = recall(txn, &ready.rule, sequence)?;
            if Some(judgement.verdict) > memory.worst.as_ref().and_then(|worst| worst.verdict) {
                let evidence = self.evidence(observation.frame);
                let worst = evidence.judged(txn, &ready.rule, shown.time.at, judgement);
                txn.put(RuleMemory { worst: Some(worst), ..memory })?;
            }
        }
        Ok(())
    }

    fn shown<'a>(&self, observation: &'a Observation) -> Shown<'a> {
        Shown {
            observation,
            size: self.media.dimensions(),
            time: FrameTime::of(self.media.time_of(observation.frame)),
            sampling: if self.capture.is_clip { Sampling::Steady } else { Sampling::Posted },
        }
    }

    fn evidence(&self, frame: Option<FramePlace>) -> Evidence<'_> {
        let frame = frame.map(|frame| frame.number);
        Evidence { media: &self.media, capture_id: self.capture.capture_id, frame }
    }
}
