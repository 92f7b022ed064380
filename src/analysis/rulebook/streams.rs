//! Putting a network camera's frames through the rules. Their tracks stay in memory, and are stored only
//! with an occurrence, and now and then while a zone is open.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Instant,
};

use super::{
    book::Rulebook,
    ready::{FrameTime, Observation, ReadyRule, Shown},
    recorder::{Evidence, Recorder, recall, take_follower},
};
use crate::{
    domain::{Camera, Name, Result, Sequence, Size, Timestamp},
    outputs::RuleStates,
    rules::{Follower, Happening, Sampling, inspection::Judgement, inspection::RunningVerdict},
    store::{Store, Txn},
};

/// An open zone is stored this many times within the silence that would close it.
const SAVES_PER_GAP: f64 = 5.0;
const RAREST_SAVE_SECONDS: f64 = 60.0;

pub struct StreamRules {
    camera_id: Name,
    input: Name,
    /// One moment on both clocks.
    began: (Instant, Timestamp),
    /// By rule.
    watched: HashMap<Name, Watched>,
}

#[derive(Clone, Default)]
struct Watched {
    follower: Follower,
    verdict: RunningVerdict,
    saved_at: f64,
    saved_for: Weak<ReadyRule>,
}

/// What one frame does to the rules. It takes effect only once it is stored, so that after a failed
/// write the next frame does the same.
pub struct FrameEffects {
    sequence: Sequence,
    recorder: Recorder,
    time: FrameTime,
    steps: Vec<Step>,
}

struct Step {
    ready: Arc<ReadyRule>,
    after: Watched,
    happenings: Vec<Happening>,
    judgement: Option<Judgement>,
    must_be_saved: bool,
}

impl StreamRules {
    /// Goes on with the zones that were open when the camera was last watched.
    pub async fn resume(store: &Store, camera: &Camera) -> Result<Self> {
        let camera_id = camera.network_camera_id.clone();
        let sequence = Sequence::Stream(camera_id.clone());
        let mut watched = HashMap::new();
        for mut memory in store.read(move |view| view.memories_of(&sequence)).await? {
            let follower = take_follower(&mut memory);
            watched.insert(memory.rule_id, Watched { follower, ..Watched::default() });
        }
        let began = (Instant::now(), store.now());
        Ok(Self { camera_id, input: camera.subject_uid.clone(), began, watched })
    }

    /// For a frame that `arrived` a moment before `now`.
    pub fn effects_of(
        &self,
        book: &Rulebook,
        observation: &Observation,
        size: Size,
        sampling: Sampling,
        arrived: Instant,
        now: Timestamp,
    ) -> FrameEffects {
        let (began, began_at) = self.began;
        let time = FrameTime {
            at: now.plus(-arrived.elapsed().as_secs_f64()),
            seconds: f64::from(began_at) + arrived.duration_since(began).as_secs_f64(),
        };
        let shown = Shown { observation, size, time, sampling };
        let recorder = book.recorder.clone();
        let step = |ready| self.step(ready, shown, &recorder.rule_states);
        let steps = book.on(&self.input).iter().map(step).collect();
        FrameEffects { sequence: Sequence::Stream(self.camera_id.clone()), recorder, time, steps }
    }

    fn step(&self, ready: &Arc<ReadyRule>, shown: Shown, rule_states: &RuleStates) -> Step {
        let now = shown.time.seconds;
        let mut step = Step {
            ready: ready.clone(),
            after: self.watched.get(&ready.rule.rule_id).cloned().unwrap_or_default(),
            happenings: Vec::new(),
            judgement: None,
            must_be_saved: false,
        };
        if ready.is_continuous() {
            let reported = rule_states.verdict_of(&ready.rule.rule_id, &self.camera_id);
            match ready.judge(shown) {
                Some(judgement) if step.after.verdict.step(now, reported, judgement.verdict) => {
                    step.judgement = Some(judgement)
                }
                None if reported.is_some() => rule_states.pass_over(&ready.rule.rule_id),
                _ => {}
            }
        } else if !ready.is_inspection()
            && let Some(happenings) = ready.follow(&mut step.after.follower, shown)
        {
            let save_every =
                RAREST_SAVE_SECONDS.min(ready.rule.condition.max_gap_seconds() / SAVES_PER_GAP);
            // A change of the rules may have ended the zone, which saving it finds out.
            let is_new = !std::ptr::eq(step.after.saved_for.as_ptr(), Arc::as_ptr(ready));
            let is_save_due =
                step.after.follower.is_open() && (is_new || now - step.after.saved_at > save_every);
            step.must_be_saved = is_save_due || !happenings.is_empty();
            step.happenings = happenings;
            if step.must_be_saved {
                (step.after.saved_at, step.after.saved_for) = (now, Arc::downgrade(ready));
            }
        }
        step
    }

    /// `closed` is what [`FrameEffects::record`] returned, if there was anything to record.
    pub fn complete(&mut self, effects: &FrameEffects, closed: &[Name]) {
        self.watched.clear();
        for Step { ready, after, .. } in &effects.steps {
            let mut after = after.clone();
            if closed.contains(&ready.rule.rule_id) {
                after.follower.finish();
            }
            self.watched.insert(ready.rule.rule_id.clone(), after);
        }
    }
}

impl FrameEffects {
    /// When its frame arrived.
    pub fn time(&self) -> Timestamp {
        self.time.at
    }

    /// Whether an occurrence begins.
    pub fn needs_picture(&self) -> bool {
        let begins = |happening: &Happening| !matches!(happening, Happening::Closed { .. });
        self.steps.iter().any(|step| step.judgement.is_some() || step.happenings.iter().any(begins))
    }

    pub fn has_changes(&self) -> bool {
        self.steps.iter().any(|step| step.must_be_saved)
    }

    /// Returns the rules whose zones it took to be open, and that have been closed meanwhile.
    pub fn record(&self, txn: &mut Txn, evidence: Option<Evidence>) -> Result<Vec<Name>> {
        let Self { sequence, recorder, time, steps } = self;
        let mut closed = Vec::new();
        for Step { ready, after, happenings, judgement, must_be_saved } in steps {
            let rule = &ready.rule;
            if let (Some(judgement), Some(evidence)) = (judgement, evidence) {
                let occurrence = evidence.judged(txn, rule, time.at, judgement.clone());
                recorder.begin(txn, &rule.post_urls, occurrence, false)?;
            }
            if !must_be_saved {
                continue;
            }
            let mut memory = recall(txn, rule, sequence)?;
            for happening in happenings {
                recorder.note(txn, rule, &mut memory, happening.clone(), *time, evidence)?;
            }
            if after.follower.is_open() && memory.open.is_none() {
                closed.push(rule.rule_id.clone());
            } else {
                recorder.remember(txn, memory, &after.follower, *time)?;
            }
        }
        Ok(closed)
    }
}
