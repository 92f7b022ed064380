//! Putting a network camera's frames through the rules. Their tracks stay in memory, and are stored only
//! with an occurrence, and now and then while a zone is open.

use std::{
    collections::HashMap,
    slice,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use super::{
    book::Rulebook,
    evidence::Evidence,
    observation::Observation,
    ready::{ReadyRule, Shown},
    recorder::{Recorder, held_until, recall, take_follower},
    time::FrameTime,
};
use crate::{
    domain::{Camera, Name, Result, RuleMemoryId, Sequence, Size, Timestamp, Verdict},
    outputs::{RuleStates, Trouble},
    rules::{
        Follower, Happening, Sampling,
        inspection::{Judgement, RunningVerdict},
    },
    store::{Store, Txn},
};

/// An open zone is stored this many times within the silence that would close it.
const SAVES_PER_GAP: f64 = 5.0;
/// A power cut takes this share off a stay at most, within the two limits.
const UNSAVED_SHARE: f64 = 0.1;
const OFTENEST_SAVE_SECONDS: f64 = 2.0;
const RAREST_SAVE_SECONDS: f64 = 60.0;
/// A frame bears a continuous pass out for this many frame times, and for the time to analyse the next.
const FRESH_FRAME_TIMES: u32 = 3;
const TIME_TO_ANALYSE: Duration = Duration::from_secs(1);

pub struct StreamRules {
    camera_id: Name,
    input: Name,
    period: Duration,
    /// One moment on both clocks.
    began: (Instant, Timestamp),
    /// By rule.
    watched: HashMap<Name, Watched>,
}

#[derive(Clone, Default)]
struct Watched {
    follower: Follower,
    verdict: RunningVerdict,
    /// When its zone was first and last stored as open.
    opened_at: Option<f64>,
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
    trouble: Option<Trouble>,
    /// The frame was searched for its subjects.
    has_followed: bool,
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
        Ok(Self {
            camera_id,
            input: camera.subject_uid.clone(),
            period: camera.period(),
            began,
            watched,
        })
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
        let step = |ready| self.step(ready, shown, arrived, &recorder.rule_states);
        let steps = book.on(&self.input).iter().map(step).collect();
        FrameEffects { sequence: Sequence::Stream(self.camera_id.clone()), recorder, time, steps }
    }

    fn step(
        &self,
        ready: &Arc<ReadyRule>,
        shown: Shown,
        arrived: Instant,
        rule_states: &RuleStates,
    ) -> Step {
        let now = shown.time.seconds;
        let mut step = Step {
            ready: ready.clone(),
            after: self.watched.get(&ready.rule.rule_id).cloned().unwrap_or_default(),
            happenings: Vec::new(),
            judgement: None,
            trouble: None,
            has_followed: false,
            must_be_saved: false,
        };
        if ready.is_continuous() {
            let reported = rule_states.verdict_of(&ready.rule.rule_id, &self.camera_id);
            let judgement = ready.judge(shown);
            if judgement.as_ref().is_some_and(|it| it.verdict() == Verdict::Pass) {
                let until = arrived + self.period * FRESH_FRAME_TIMES + TIME_TO_ANALYSE;
                rule_states.renew(&ready.rule.rule_id, &self.camera_id, until);
            }
            match judgement {
                Some(judgement) if step.after.verdict.step(now, reported, judgement.verdict()) => {
                    step.judgement = Some(judgement)
                }
                None if reported.is_some() => rule_states.pass_over(&ready.rule.rule_id),
                _ => {}
            }
        } else if !ready.is_inspection() {
            step.follow(shown);
        }
        step
    }

    /// Whether a zone's wait has begun, which key frames alone cannot decide.
    pub fn want_every_frame(&self) -> bool {
        self.watched.values().any(|watched| watched.follower.wants_every_frame())
    }

    /// `closed` is what [`FrameEffects::record`] returned, if there was anything to record.
    pub fn complete(&mut self, effects: &FrameEffects, closed: &[Name]) {
        self.watched.clear();
        let FrameEffects { sequence, recorder, time, steps } = effects;
        for Step { ready, after, trouble, has_followed, .. } in steps {
            let (rule_id, mut after) = (&ready.rule.rule_id, after.clone());
            if closed.contains(rule_id) {
                after.follower.finish();
            }
            if !ready.is_inspection() {
                recorder.rule_states.set_trouble(rule_id, sequence.clone(), trouble.clone());
            }
            if after.follower.is_open() && *has_followed {
                let id = RuleMemoryId { rule_id: rule_id.clone(), sequence: sequence.clone() };
                recorder.held_until.lock().insert(id, held_until(&after.follower, *time));
            }
            self.watched.insert(rule_id.clone(), after);
        }
    }
}

impl Step {
    fn follow(&mut self, shown: Shown) {
        let (ready, watched, now) = (&self.ready, &mut self.after, shown.time.seconds);
        let happenings = ready.follow(&mut watched.follower, shown);
        self.trouble = ready.trouble_in(slice::from_ref(shown.observation), &watched.follower);
        self.has_followed = happenings.is_some();
        let Some(happenings) = happenings else { return };
        watched.opened_at = watched.follower.is_open().then(|| watched.opened_at.unwrap_or(now));
        // A change of the rules may have ended the zone, which saving it finds out.
        let is_new = !std::ptr::eq(watched.saved_for.as_ptr(), Arc::as_ptr(ready));
        let is_save_due = watched.opened_at.is_some_and(|opened_at| {
            let save_every = ((now - opened_at) * UNSAVED_SHARE)
                .clamp(OFTENEST_SAVE_SECONDS, RAREST_SAVE_SECONDS)
                .min(ready.rule.condition.max_gap_seconds() / SAVES_PER_GAP);
            is_new || now - watched.saved_at > save_every
        });
        self.must_be_saved = is_save_due || !happenings.is_empty();
        self.happenings = happenings;
        if self.must_be_saved {
            (watched.saved_at, watched.saved_for) = (now, Arc::downgrade(ready));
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
        self.steps.iter().any(|step| step.must_be_saved) || self.needs_picture()
    }

    /// Returns the rules whose zones it took to be open, and that have been closed meanwhile.
    pub fn record(&self, txn: &mut Txn, evidence: Evidence) -> Result<Vec<Name>> {
        let Self { sequence, recorder, time, steps } = self;
        let mut closed = Vec::new();
        for Step { ready, after, happenings, judgement, must_be_saved, .. } in steps {
            let rule = &ready.rule;
            if let Some(judgement) = judgement {
                let occurrence = evidence.judged(txn, ready, time.at, judgement.clone());
                recorder.begin(txn, rule, occurrence)?;
            }
            if !must_be_saved {
                continue;
            }
            let mut memory = recall(txn, rule, sequence)?;
            for happening in happenings {
                recorder.note(txn, ready, &mut memory, happening.clone(), *time, evidence)?;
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
