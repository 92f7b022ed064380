//! Which verdict an inspection stands at, as parts and frames come and time passes. It does no I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use super::news::{Conclusion, Novelty, Offer, PlcResult};
use crate::domain::{HeldPart, Id, Name, Occurrence, Sequence, Timestamp, Verdict};

/// A pass outlasts the arrival of the next part by this much, within which most get their own verdict.
const PASS_WHILE_WAITING: Duration = Duration::from_millis(500);
/// Long enough for a person to read it.
const REJECT_SHOWN_FOR: Duration = Duration::from_secs(3);
/// A picture that is dated further back than this shows that its camera's clock has been set.
const LONGEST_DELAY: Duration = Duration::from_secs(15);
const MOST_AWAITED: usize = 1000;

#[derive(Default)]
pub struct Verdicts {
    /// The worst picture of the newest part, or the last change of a continuous verdict.
    last: Option<Occurrence>,
    /// `last` no longer says anything of what is in view.
    is_withdrawn: bool,
    /// The rank of the newest arrival that has a verdict.
    newest: u128,
    /// When that part's sender says it was taken, and when this was heard.
    stated: Option<(Sequence, Timestamp, Instant)>,
    /// The ranks of later arrivals, and when they end the pass.
    awaited: BTreeSet<u128>,
    pass_ends_at: Option<Instant>,
    /// The last that was no pass, and until when it is shown.
    reject: Option<(Occurrence, Instant)>,
    /// The cameras whose every frame is judged.
    cameras: BTreeMap<Name, Watched>,
}

#[derive(Default)]
struct Watched {
    verdict: Option<Verdict>,
    /// `None` once its last frame that passed is too old.
    fresh_until: Option<Instant>,
}

impl Verdicts {
    /// For a rule that is new or has changed.
    pub fn start_anew(&mut self, watched: &[Name]) {
        let cameras = watched.iter().map(|id| (id.clone(), Watched::default())).collect();
        *self = Self { cameras, newest: self.newest, ..Self::default() };
    }

    /// The worst of the watched cameras', or with none of those, the newest part's. A pass needs them all.
    pub fn verdict(&self) -> Option<Verdict> {
        if self.cameras.is_empty() {
            return self.last()?.verdict;
        }
        let verdicts = || self.cameras.values().map(|camera| camera.verdict);
        verdicts().max()?.filter(|it| *it != Verdict::Pass || verdicts().all(|it| it.is_some()))
    }

    /// The occurrence that gave [`Self::verdict`].
    pub fn last(&self) -> Option<&Occurrence> {
        let stands = |last: &&Occurrence| self.cameras.is_empty() || last.verdict == self.verdict();
        self.last.as_ref().filter(|_| !self.is_withdrawn).filter(stands)
    }

    pub fn recent_reject(&self) -> Option<&Occurrence> {
        self.reject.as_ref().map(|(occurrence, _)| occurrence)
    }

    pub fn verdict_of(&self, camera: &Name) -> Option<Verdict> {
        self.cameras.get(camera)?.verdict
    }

    /// A camera whose last frame is too old to bear out a pass.
    pub fn stale_camera(&self) -> Option<&Name> {
        let stale = self.cameras.iter().find(|(_, camera)| camera.fresh_until.is_none());
        stale.map(|(id, _)| id).filter(|_| self.verdict() == Some(Verdict::Pass))
    }

    /// For a request or a trigger that has begun.
    pub fn expect_part(&mut self, arrival: Id, now: Instant) {
        self.awaited.insert(arrival.rank());
        if self.awaited.len() > MOST_AWAITED {
            self.awaited.pop_first();
        }
        self.pass_ends_at.get_or_insert(now + PASS_WHILE_WAITING);
    }

    /// It has turned out to be a heartbeat or a retry.
    pub fn expect_no_part(&mut self, arrival: Id) {
        self.awaited.remove(&arrival.rank());
        self.pass_ends_at.take_if(|_| self.awaited.is_empty());
    }

    /// For a part that has arrived and has no verdict yet.
    pub fn end_pass_before(&mut self, arrival: Id) -> Option<Offer> {
        (arrival.rank() > self.newest).then(|| self.end_pass())?
    }

    fn end_pass(&mut self) -> Option<Offer> {
        let ends = self.cameras.is_empty() && self.verdict() == Some(Verdict::Pass);
        self.is_withdrawn |= ends;
        ends.then_some(Offer::Withdrawal)
    }

    /// For a picture outside the schedule.
    pub fn withdraw(&mut self) -> Offer {
        self.is_withdrawn = true;
        self.cameras.values_mut().for_each(|camera| camera.verdict = None);
        Offer::Withdrawal
    }

    pub fn conclude(&mut self, conclusion: &Conclusion, now: Instant) -> Option<Offer> {
        let Conclusion { pictures, novelty, arrival, stated, .. } = conclusion;
        let worst = pictures.iter().max_by_key(|picture| picture.picture_verdict)?;
        let verdict = worst.verdict?;
        let answer = PlcResult::of(verdict, worst.fault);
        if verdict != Verdict::Pass && *novelty != Novelty::Unchanged {
            self.reject = Some((worst.clone(), now + REJECT_SHOWN_FOR));
        }
        self.expect_no_part(*arrival);
        if !self.cameras.is_empty() {
            return self.worsen_cameras(worst, *arrival);
        }
        let is_shown = self.last.as_ref().is_some_and(|last| last.part_id == worst.part_id);
        let offer = match novelty {
            Novelty::New if !self.is_overtaken(conclusion, verdict, now) => {
                self.stated = stated.clone().map(|(sender, time)| (sender, time, now));
                Offer::Result(answer, *arrival)
            }
            Novelty::Worse | Novelty::Unchanged if is_shown => Offer::Revision(answer),
            Novelty::Unchanged => return None,
            Novelty::New | Novelty::Worse => return Some(Offer::Overtaken),
        };
        if *novelty != Novelty::Unchanged {
            self.last = Some(worst.clone());
        }
        self.is_withdrawn = false;
        self.newest = self.newest.max(arrival.rank());
        self.awaited = self.awaited.split_off(&self.newest);
        self.pass_ends_at = (!self.awaited.is_empty()).then_some(now + PASS_WHILE_WAITING);
        Some(offer)
    }

    /// A camera's clock may be set back, so its word keeps out only a pass, and only for a moment.
    fn is_overtaken(&self, conclusion: &Conclusion, verdict: Verdict, now: Instant) -> bool {
        let was_taken_earlier = match (&conclusion.stated, &self.stated) {
            (Some((sender, time)), Some((last_sender, last_time, heard))) => {
                let is_just_before = time < last_time && last_time.since(*time) < LONGEST_DELAY;
                sender == last_sender && is_just_before && now < *heard + HeldPart::WINDOW
            }
            _ => false,
        };
        conclusion.arrival.rank() < self.newest || was_taken_earlier && verdict == Verdict::Pass
    }

    /// A part that is no pass stands for all cameras, until their own frames say otherwise.
    fn worsen_cameras(&mut self, part: &Occurrence, arrival: Id) -> Option<Offer> {
        if part.verdict == Some(Verdict::Pass) {
            return None;
        }
        for camera in self.cameras.values_mut() {
            camera.verdict = camera.verdict.max(part.verdict);
        }
        self.change_to(part, arrival)
    }

    /// For a change of one watched camera's verdict.
    pub fn note_frame(&mut self, frame: &Occurrence, now: Instant) -> Option<Offer> {
        let id = frame.network_camera_id.as_deref()?.parse::<Name>().ok()?;
        self.cameras.get_mut(&id)?.verdict = frame.verdict;
        if frame.verdict != Some(Verdict::Pass) {
            self.reject = Some((frame.clone(), now + REJECT_SHOWN_FOR));
        }
        self.change_to(frame, frame.revision)
    }

    fn change_to(&mut self, cause: &Occurrence, arrival: Id) -> Option<Offer> {
        let verdict = self.verdict();
        if cause.verdict == verdict {
            (self.last, self.is_withdrawn) = (Some(cause.clone()), false);
        }
        match verdict.filter(|_| self.stale_camera().is_none()) {
            Some(verdict) => Some(Offer::Result(PlcResult::of(verdict, cause.fault), arrival)),
            None => Some(Offer::Withdrawal),
        }
    }

    /// For each frame that passes. Returns whether the camera has stopped or started being stale.
    pub fn renew(&mut self, camera: &Name, until: Instant, now: Instant) -> bool {
        let Some(camera) = self.cameras.get_mut(camera) else { return false };
        let fresh_until = Some(until).filter(|until| now < *until);
        std::mem::replace(&mut camera.fresh_until, fresh_until).is_some() != fresh_until.is_some()
    }

    /// Returns whether anything has changed, and what a PLC must be told.
    pub fn let_time_pass(&mut self, now: Instant) -> (bool, Option<Offer>) {
        let mut has_changed = self.reject.take_if(|(_, until)| *until <= now).is_some();
        for camera in self.cameras.values_mut() {
            has_changed |= camera.fresh_until.take_if(|until| *until <= now).is_some();
        }
        let offer = self.pass_ends_at.take_if(|at| *at <= now).and_then(|_| self.end_pass());
        (has_changed || offer.is_some(), offer)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn conclusion(arrival: Id, verdict: Verdict) -> Conclusion {
        let picture = json!({
            "occurrence_id": arrival, "rule_id": "rule", "type": "inspection", "input_subject": "line",
            "started_at": 0, "reasons": [], "verdict": verdict, "part_id": arrival, "revision": arrival,
        });
        Conclusion {
            pictures: vec![serde_json::from_value(picture).unwrap()],
            totals: None,
            novelty: Novelty::New,
            arrival,
            is_triggered: false,
            stated: None,
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        /// Parts arrive, and are judged in any order or never.
        #[test]
        fn a_pass_is_the_newest_verdict_and_does_not_outlast_the_wait_for_the_next(
            moves in prop::collection::vec((0..3u8, any::<prop::sample::Index>(), any::<bool>()), 1..100),
        ) {
            let (mut verdicts, mut now) = (Verdicts::default(), Instant::now());
            let mut waiting: Vec<(Id, Instant)> = Vec::new();
            let mut newest: Option<(Id, Verdict, Instant)> = None;
            for (step, (kind, index, passes)) in moves.into_iter().enumerate() {
                match kind {
                    0 => {
                        let arrival = Id::from_rank(step as u128 + 1);
                        verdicts.expect_part(arrival, now);
                        waiting.push((arrival, now));
                    }
                    1 if !waiting.is_empty() => {
                        let (arrival, _) = waiting.remove(index.index(waiting.len()));
                        let verdict = if passes { Verdict::Pass } else { Verdict::Fail };
                        let offer = verdicts.conclude(&conclusion(arrival, verdict), now);
                        let is_newest = newest.is_none_or(|(other, ..)| arrival > other);
                        prop_assert_eq!(offer == Some(Offer::Overtaken), !is_newest);
                        prop_assert!(passes || verdicts.recent_reject().is_some());
                        newest = if is_newest { Some((arrival, verdict, now)) } else { newest };
                    }
                    _ => now += Duration::from_millis(200),
                }
                verdicts.let_time_pass(now);
                let Some((shown, verdict, shown_at)) = newest else { continue };
                let later = waiting.iter().filter(|(arrival, _)| *arrival > shown);
                let has_waited = later.map(|(_, at)| shown_at.max(*at)).any(|at| now >= at + PASS_WHILE_WAITING);
                let expected = Some(verdict).filter(|_| verdict != Verdict::Pass || !has_waited);
                prop_assert_eq!(verdicts.verdict(), expected);
            }
        }
    }
}
