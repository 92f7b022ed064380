//! Putting a captured picture or clip through the rules, in the transaction that stores its results.

use std::{collections::BTreeSet, time::Duration};

use super::{
    book::{Occasion, Rulebook},
    evidence::Evidence,
    observation::Observation,
    parts::Approach,
    ready::{ReadyRule, Shown},
    recorder::{recall, take_follower},
    time::FrameTime,
};
use crate::{
    domain::{
        Camera, Capture, CaptureState, Entity, Fault, FramePlace, Media, Name, Occurrence, Result,
        Rule, RuleMemory, Sequence, Verdict,
    },
    outputs::Trouble,
    rules::{Sampling, inspection::Judgement},
    store::{Txn, View},
};

/// A picture that is dated further from its arrival than this was not just slow to come.
const CLOCK_TOLERANCE: Duration = Duration::from_mins(10);

/// One capture on its way through the rules.
struct Case<'a> {
    book: &'a Rulebook,
    capture: &'a Capture,
    occasion: &'a Occasion,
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
        let media = txn.view().require(&capture.media_id)?;
        let case = Case { book: self, capture, occasion, media };
        let rules = case.rules_to_meet(txn)?;
        if capture.is_clip {
            case.clip(txn, &rules, observations)?;
            return Ok(Vec::new());
        }
        if capture.state.is_pending() {
            return Ok(Vec::new());
        }
        case.picture(txn, &rules, observations.first().unwrap_or(&Observation::default()))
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
        let is_of_twin = twins.iter().any(|twin| Some(twin.capture_id) == capture_id);
        // What could not be judged may be tried again.
        if is_of_twin && verdict != Some(Verdict::Error) {
            rule_ids.insert(rule_id);
        }
    }
    Ok(rule_ids)
}

/// Among a clip's frames, one that fails says more than one that is black.
fn severity(verdict: Option<Verdict>, fault: Option<Fault>) -> u8 {
    match (verdict, fault) {
        (None | Some(Verdict::Pass), _) => 0,
        (Some(Verdict::Error), Some(Fault::NoPicture)) => 1,
        (Some(Verdict::Fail), _) => 2,
        (Some(Verdict::Error), _) => 3,
    }
}

impl<'a> Case<'a> {
    /// Without those that have met this very picture or clip before.
    fn rules_to_meet(&self, txn: &mut Txn) -> Result<Vec<&'a ReadyRule>> {
        let counted = rules_that_counted(&txn.view(), self.capture)?;
        let mut rules = Vec::new();
        for ready in self.book.on(&self.capture.subject_uid) {
            // Whether a zone or a line is shown a picture again depends on what it has seen since.
            let is_retry =
                self.capture.retry_of.is_some() && (ready.is_inspection() || self.capture.is_clip);
            if is_retry || counted.contains(&ready.rule.rule_id) {
                let (rule_states, rule_id) = self.book.recorder.to_tell(&ready.rule);
                let arrival = self.capture.arrived().id;
                txn.on_commit(move || rule_states.expect_no_part(&rule_id, arrival));
            } else if !ready.is_inspection() || self.occasion.concerns(&ready.rule) {
                rules.push(&**ready);
            }
        }
        Ok(rules)
    }

    fn picture(
        &self,
        txn: &mut Txn,
        rules: &[&ReadyRule],
        observation: &Observation,
    ) -> Result<Vec<Occurrence>> {
        let mut occurrences = Vec::new();
        for ready in rules {
            if ready.is_inspection() {
                occurrences.extend(self.inspect(txn, ready, observation)?);
                self.report(txn, ready, None);
            } else if !self.is_of_a_stream(&txn.view())? {
                let frames = std::slice::from_ref(observation);
                occurrences.extend(self.follow(txn, ready, &self.sender(), frames)?);
            }
        }
        Ok(occurrences)
    }

    fn sender(&self) -> Sequence {
        Sequence::Posts {
            sender: self.media.uploaded_by_user.clone(),
            camera: self.media.metadata.network_camera_id.clone(),
        }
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
    ) -> Result<Option<Occurrence>> {
        let shown = self.shown(observation);
        let Some(mut judgement) = ready.judge(shown) else {
            self.book.recorder.pass_over(txn, &ready.rule);
            return Ok(None);
        };
        if let CaptureState::Failed(cause) = &self.capture.state {
            judgement =
                Judgement::error(Fault::NotAnalysed, format!("it could not be analysed: {cause}"));
        }
        let picture = self.evidence(None).judged(txn, ready, shown.time.at, judgement);
        self.book.recorder.add_picture(txn, &ready.rule, picture, self.approach())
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
        let last_stated = memory.stated_time.map(|time| time.stated);
        if self.capture.retry_of.is_some() && last_stated != self.media.metadata.media_timestamp {
            return Ok(Vec::new());
        }
        let mut follower = take_follower(&mut memory);
        let mut occurrences = Vec::new();
        let mut last_time = None;
        for observation in observations {
            let mut shown = self.shown(observation);
            if !self.capture.is_clip {
                shown.time = FrameTime::after(&mut memory.stated_time, &self.media);
            }
            let Some(happenings) = ready.follow(&mut follower, shown) else { continue };
            let evidence = self.evidence(observation.frame);
            for happening in happenings {
                let begun = recorder.note(txn, ready, &mut memory, happening, shown.time, evidence);
                occurrences.extend(begun?);
            }
            last_time = Some(shown.time);
        }
        if !observations.is_empty() {
            self.report(txn, ready, ready.trouble_in(observations, &follower));
        }
        let Some(time) = last_time else { return Ok(occurrences) };
        // A camera that posts on motion sends nothing more once the scene is empty.
        if let Some((_, all_gone_at)) = follower.doubt() {
            memory.patience_seconds = memory.patience_seconds.min(all_gone_at - time.seconds);
        }
        recorder.remember(txn, memory, &follower, time)?;
        Ok(occurrences)
    }

    /// Has the rule's state say what is wrong with this sender's pictures, or that nothing is.
    fn report(&self, txn: &mut Txn, ready: &ReadyRule, trouble: Option<Trouble>) {
        let failure = match &self.capture.state {
            CaptureState::Failed(cause) if !ready.is_inspection() => {
                Some(Trouble::Problem(format!("its last picture could not be analysed: {cause}")))
            }
            _ => None,
        };
        let trouble = failure.or_else(|| self.clock_trouble(ready)).or(trouble);
        let (rule_states, rule_id) = self.book.recorder.to_tell(&ready.rule);
        let sender = self.sender();
        txn.on_commit(move || rule_states.set_trouble(&rule_id, sender, trouble));
    }

    /// If the schedule would have decided otherwise by the gateway's own clock.
    fn clock_trouble(&self, ready: &ReadyRule) -> Option<Trouble> {
        let (stated, arrived) =
            (FrameTime::of(&self.media, None).at, self.media.time_of(None, None));
        let is_off = stated.abs_diff(arrived) > CLOCK_TOLERANCE;
        if !is_off || ready.is_scheduled(stated) == ready.is_scheduled(arrived) {
            return None;
        }
        let text = "its schedule goes by the pictures' media_timestamp, which is far from the \
                    gateway's time; set the camera's clock, or send no media_timestamp";
        // Recordings are often sent later, and an inspection's PLC gets no pass meanwhile.
        let is_silenced =
            ready.is_scheduled(arrived) && !ready.is_inspection() && !self.capture.is_clip;
        Some(if is_silenced {
            Trouble::Problem(text.into())
        } else {
            Trouble::Warning(text.into())
        })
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
            if let Some(worst) = memory.worst.take().filter(|_| !has_failed)
                && let Some(rule) = txn.view().get::<Rule>(memory.rule_id.clone())?
            {
                unjudged.retain(|ready| ready.rule.rule_id != rule.rule_id);
                self.book.recorder.add_picture(txn, &rule, worst, self.approach())?;
            }
            self.book.recorder.forget(txn, memory)?;
        }
        // A rule that was made meanwhile was never meant to see it.
        let captured_at = self.capture.capture_id.moment().at;
        for ready in unjudged {
            if ready.is_inspection() && ready.rule.created_at < captured_at {
                self.inspect(txn, ready, &Observation::default())?;
            }
            if has_failed || ready.is_inspection() {
                self.report(txn, ready, None);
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
        for observation in frames.iter().filter(|frame| ready.is_due_for(frame)) {
            let shown = self.shown(observation);
            let Some(judgement) = ready.judge(shown) else { continue };
            let memory = recall(txn, &ready.rule, sequence)?;
            let so_far = memory.worst.as_ref().map(|worst| severity(worst.verdict, worst.fault));
            if Some(severity(Some(judgement.verdict()), judgement.fault)) > so_far {
                let evidence = self.evidence(observation.frame);
                let worst = evidence.judged(txn, ready, shown.time.at, judgement);
                txn.put(RuleMemory { worst: Some(worst), ..memory })?;
            }
        }
        Ok(())
    }

    fn approach(&self) -> Approach {
        Approach {
            arrived: self.capture.arrived(),
            is_triggered: self.occasion.is_by_plc(),
            stated: self.media.metadata.media_timestamp.map(|time| (self.sender(), time)),
            shot: (*self.occasion == Occasion::Sent)
                .then(|| format!("{} {:?}", self.media.md5, self.sender())),
        }
    }

    fn shown<'b>(&self, observation: &'b Observation) -> Shown<'b> {
        Shown {
            observation,
            size: self.media.dimensions(),
            time: FrameTime::of(&self.media, observation.frame),
            sampling: if self.capture.is_clip { Sampling::Steady } else { Sampling::Posted },
        }
    }

    fn evidence(&self, frame: Option<FramePlace>) -> Evidence<'_> {
        let frame = frame.map(|frame| frame.number);
        Evidence { capture: Some(self.capture.id()), frame, metadata: &self.media.metadata }
    }
}
