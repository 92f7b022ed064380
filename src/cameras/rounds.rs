//! Looking at how the cameras fare every few seconds, and holding some back if not all fit.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{
    CameraStatus, Cameras, Mode, State,
    overload::{Claim, Sharing, is_overloaded},
};
use crate::domain::{Name, Topic};

const ROUND: Duration = Duration::from_secs(2);
/// A shorter overload that no camera can give way for is only a burst.
const ROUNDS_TO_REPORT: u32 = 3;

/// How things stood when the round began.
pub struct Round {
    sharing: Sharing,
    began: Instant,
    time_worked: Duration,
    statuses: BTreeMap<Name, CameraStatus>,
    overloaded_in_a_row: u32,
}

impl Cameras {
    pub(super) fn first_round(&self) -> Round {
        Round {
            sharing: Sharing::new(self.workers.count()),
            began: Instant::now(),
            time_worked: self.workers.time_worked(),
            statuses: BTreeMap::new(),
            overloaded_in_a_row: 0,
        }
    }

    /// Does nothing until the round is over.
    pub(super) fn share_out(&self, round: &mut Round) {
        let length = round.began.elapsed();
        if length < ROUND {
            return;
        }
        let (statuses, time_worked) = (self.statuses(), self.workers.time_worked());
        let busy = (time_worked - round.time_worked).div_duration_f64(length)
            / self.workers.count() as f64;
        let rulebook = self.planner.plan().rulebook.clone();
        let running = self.running.lock();
        let mut claims = Vec::new();
        let (mut analysed, mut skipped) = (0, 0);
        for (id, now) in &statuses {
            let Some(watched) = running.get(id) else { continue };
            if now.state != State::Streaming || now.mode == Mode::Resting {
                continue;
            }
            let is_urgent = rulebook.needs_every_frame(&watched.camera.subject_uid);
            let mut claim = Claim { id: id.clone(), is_urgent, analysed: 0, skipped: 0 };
            if let Some(before) = round.statuses.get(id)
                && (before.mode, now.mode) == (Mode::Full, Mode::Full)
            {
                // A camera that was changed counts from 0 again.
                claim.analysed = now.frames_analysed.saturating_sub(before.frames_analysed);
                claim.skipped = now.frames_skipped.saturating_sub(before.frames_skipped);
            }
            analysed += claim.analysed;
            skipped += claim.skipped;
            if watched.inbox.can_thin() {
                claims.push(claim);
            }
        }
        round.overloaded_in_a_row = match is_overloaded(busy, analysed, skipped) {
            true => round.overloaded_in_a_row + 1,
            false => 0,
        };

        let held_back = round.sharing.next_round(&claims, busy);
        for (id, watched) in running.iter() {
            watched.inbox.hold_back(held_back.contains(id));
        }
        let urgent = claims.iter().filter(|claim| claim.is_urgent && held_back.contains(&claim.id));
        let mut problem = problem_of_turns(held_back.len(), urgent.count());
        if round.overloaded_in_a_row >= ROUNDS_TO_REPORT {
            problem
                .get_or_insert("the gateway is overloaded, so cameras' frames are skipped".into());
        }
        self.store.problems().set(Topic::Overload, problem);
        (round.began, round.time_worked, round.statuses) = (Instant::now(), time_worked, statuses);
    }
}

fn problem_of_turns(held_back: usize, urgent: usize) -> Option<String> {
    let cameras = match held_back {
        0 => return None,
        1 => "one camera at a time gets".into(),
        count => format!("{count} cameras at a time get"),
    };
    let harm = if urgent > 0 { "; lines and inspections miss things meanwhile" } else { "" };
    Some(format!("the gateway is overloaded, so {cameras} only key frames analysed{harm}"))
}
