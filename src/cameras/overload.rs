//! Sharing out the workers when not all streams fit.
//!
//! A stream pays for decoding all its frames, however few of them are analysed. If every camera merely
//! slowed down, decoding would take all the time. So some keep their full rate, and the others take
//! only key frames, in turn.

use std::collections::{BTreeMap, BTreeSet};

use crate::domain::Name;

/// With the workers this busy and this share of frames skipped, too many cameras have their full rate.
const SATURATED: f64 = 0.9;
const TOO_MANY_SKIPPED: f64 = 0.15;
/// With fewer skipped, one more may be tried.
const FEW_SKIPPED: f64 = 0.03;
/// Cameras follow a change at their next key frame, so the rounds after it say nothing.
const ROUNDS_TO_SETTLE: u32 = 1;
const ROUNDS_IN_A_TURN: u64 = 15;

/// How a camera that can do with key frames has fared in the last round.
pub struct Claim {
    pub id: Name,
    /// A line or an inspection needs its frames.
    pub is_urgent: bool,
    /// Both are 0 unless it had its full rate all the round.
    pub analysed: u64,
    pub skipped: u64,
}

/// `busy` is the share of a round for which the workers worked.
pub fn is_overloaded(busy: f64, analysed: u64, skipped: u64) -> bool {
    busy >= SATURATED && share_skipped(analysed, skipped) >= TOO_MANY_SKIPPED
}

fn share_skipped(analysed: u64, skipped: u64) -> f64 {
    skipped as f64 / (skipped + analysed).max(1) as f64
}

pub struct Sharing {
    /// Fewer would leave a worker idle.
    fewest_places: usize,
    /// How many cameras may have their full rate.
    places: usize,
    round: u64,
    unsettled_rounds: u32,
    /// For each camera, the last turn in which it had had its full rate for half a turn or more.
    last_turns: BTreeMap<Name, u64>,
    /// The cameras that have their full rate, each with the round since which it has.
    with_place: BTreeMap<Name, u64>,
}

impl Sharing {
    pub fn new(workers: usize) -> Self {
        Self {
            fewest_places: workers,
            places: usize::MAX,
            round: 0,
            unsettled_rounds: 0,
            last_turns: BTreeMap::new(),
            with_place: BTreeMap::new(),
        }
    }

    /// Returns the cameras that are to take only key frames. `busy` is the share of the round for
    /// which the workers worked.
    pub fn next_round(&mut self, claims: &[Claim], busy: f64) -> BTreeSet<Name> {
        self.round += 1;
        match self.unsettled_rounds.checked_sub(1) {
            Some(left) => self.unsettled_rounds = left,
            None => self.count_places(claims, busy),
        }
        let held_back = self.hand_out(claims);
        if held_back.is_empty() && self.places > claims.len() {
            // Cameras that come later, or wake, begin at their full rate.
            self.places = usize::MAX;
        }
        held_back
    }

    fn count_places(&mut self, claims: &[Claim], busy: f64) {
        let skipped: u64 = claims.iter().map(|claim| claim.skipped).sum();
        let analysed: u64 = claims.iter().map(|claim| claim.analysed).sum();
        let missing = share_skipped(analysed, skipped);
        let taken = self.places.min(claims.len());
        if is_overloaded(busy, analysed, skipped) {
            let fitting = (taken as f64 * (1.0 - missing)).ceil() as usize;
            self.places = fitting.min(taken - 1).max(self.fewest_places);
        } else if missing < FEW_SKIPPED {
            // As many as would fill half of the time that is left. One is tried even if none seems
            // left, since a worker that waits for a core counts as busy.
            let more = taken as f64 * (SATURATED - busy) / busy.max(0.1) / 2.0;
            self.places = self.places.saturating_add((more as usize).max(1));
        }
    }

    fn hand_out(&mut self, claims: &[Claim]) -> BTreeSet<Name> {
        let turn = self.round / ROUNDS_IN_A_TURN;
        let is_new_turn = self.round.is_multiple_of(ROUNDS_IN_A_TURN);
        let mut queue: Vec<&Claim> = claims.iter().collect();
        queue.sort_by_key(|claim| {
            let keeps_place = !is_new_turn && self.with_place.contains_key(&claim.id);
            (!claim.is_urgent, !keeps_place, self.last_turns.get(&claim.id))
        });
        let (first, others) = queue.split_at(self.places.min(queue.len()));
        let mut with_place = BTreeMap::new();
        for Claim { id, .. } in first {
            let since = self.with_place.get(id).copied().unwrap_or(self.round);
            if self.round - since >= ROUNDS_IN_A_TURN / 2 {
                self.last_turns.insert(id.clone(), turn);
            }
            with_place.insert(id.clone(), since);
        }
        if with_place != self.with_place && !others.is_empty() {
            self.unsettled_rounds = ROUNDS_TO_SETTLE;
        }
        self.last_turns.retain(|id, _| claims.iter().any(|claim| claim.id == *id));
        self.with_place = with_place;
        others.iter().map(|claim| claim.id.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Shares of the workers' time: for a stream's decoding, for analysing all its frames, and for its
    /// key frames alone. Twelve such streams fit.
    const DECODING: f64 = 0.04;
    const ANALYSING: f64 = 0.04;
    const KEY_FRAMES: f64 = 0.008;

    /// The cameras that are held back after each round. The last two are urgent.
    fn rounds(sharing: &mut Sharing, cameras: usize, count: usize) -> Vec<BTreeSet<Name>> {
        let mut history = vec![BTreeSet::new()];
        for _ in 0..count {
            let held_back = history.last().unwrap();
            let full = (cameras - held_back.len()) as f64;
            let fixed = full * DECODING + held_back.len() as f64 * KEY_FRAMES;
            let served = ((1.0 - fixed) / (full * ANALYSING)).clamp(0.05, 1.0);
            let claim = |number| {
                let id = Name::slug(&format!("c{number}"));
                let due = if held_back.contains(&id) { 0 } else { 100 };
                let analysed = (due as f64 * served) as u64;
                Claim { id, is_urgent: number + 2 >= cameras, analysed, skipped: due - analysed }
            };
            let claims: Vec<_> = (0..cameras).map(claim).collect();
            history.push(sharing.next_round(&claims, (fixed + full * ANALYSING).min(1.0)));
        }
        history.split_off(1)
    }

    #[test]
    fn as_many_as_fit_keep_their_rate_in_turn_and_the_urgent_ones_always() {
        let history = rounds(&mut Sharing::new(2), 48, 200);
        assert!(history[15..].iter().all(|held_back| (39..=41).contains(&held_back.len())));
        for number in 0..48 {
            let id = Name::slug(&format!("c{number}"));
            let rounds_held = history[15..].iter().filter(|held| held.contains(&id)).count();
            assert!(if number >= 46 { rounds_held == 0 } else { rounds_held <= 175 }, "{id}");
        }
    }

    #[test]
    fn a_place_that_is_soon_taken_back_does_not_use_up_a_turn() {
        let claims = ["a", "b", "c"].map(|id| Claim {
            id: Name::slug(id),
            is_urgent: false,
            analysed: 0,
            skipped: 0,
        });
        let (mut sharing, mut held_back) = (Sharing::new(1), BTreeSet::new());
        for round in 1..=ROUNDS_IN_A_TURN {
            (sharing.round, sharing.places) = (round, if round == 3 { 2 } else { 1 });
            held_back = sharing.hand_out(&claims);
        }
        assert_eq!(held_back, ["a", "c"].map(Name::slug).into());
    }

    #[test]
    fn nobody_is_held_back_once_all_fit_or_while_the_workers_have_time() {
        let mut sharing = Sharing::new(2);
        rounds(&mut sharing, 48, 30);
        assert!(rounds(&mut sharing, 10, 10)[5..].iter().all(BTreeSet::is_empty));
        let bursty = |id| Claim { id: Name::slug(id), is_urgent: false, analysed: 1, skipped: 9 };
        assert!(sharing.next_round(&["a", "b", "c"].map(bursty), 0.5).is_empty());
    }
}
