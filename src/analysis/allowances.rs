//! Spreading an application's review requests over time and over scenes.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{results::Doubt, signature::Signature};
use crate::{domain::Name, infer::Corners};

/// Of an hour's requests, this share may come at once.
const BURST: f64 = 0.1;
/// A scene that stays the same is asked about again after this long.
const SCENE_REMEMBERED_FOR: Duration = Duration::from_hours(1);
const MOST_SCENES: usize = 64;
/// In levels of 255. It is what a camera takes for a change, unless told otherwise.
const LEAST_CHANGE: u8 = 24;

/// By application.
#[derive(Default)]
pub struct Allowances(Mutex<HashMap<Name, Spent>>);

/// What is owed is counted, and not what is left, so that a change of rate takes effect at once.
struct Spent {
    requests: f64,
    as_of: Instant,
    /// The latest first.
    scenes: VecDeque<AskedScene>,
}

struct AskedScene {
    signature: Arc<Signature>,
    area: Corners,
    at: Instant,
}

impl Allowances {
    /// Whether the application's rate allows one more request now.
    pub fn has_room_for(&self, doubt: &Doubt) -> bool {
        let all = self.0.lock();
        all.get(&doubt.application_id).is_none_or(|spent| spent.has_room(doubt.per_hour))
    }

    /// Returns whether the doubt may be queued, and then counts it.
    pub fn spend(&self, doubt: &Doubt) -> bool {
        let Some(signature) = &doubt.signature else { return false };
        let now = Instant::now();
        let mut all = self.0.lock();
        let spent = all.entry(doubt.application_id.clone()).or_insert_with(|| Spent {
            requests: 0.0,
            as_of: now,
            scenes: VecDeque::new(),
        });
        spent.scenes.retain(|scene| scene.at.elapsed() < SCENE_REMEMBERED_FOR);
        let is_repeat = spent.scenes.iter().any(|scene| scene.is_like(signature, doubt.area));
        if is_repeat || !spent.has_room(doubt.per_hour) {
            return false;
        }
        spent.requests = spent.owed(doubt.per_hour) + 1.0;
        spent.as_of = now;
        spent.scenes.push_front(AskedScene {
            signature: signature.clone(),
            area: doubt.area,
            at: now,
        });
        spent.scenes.truncate(MOST_SCENES);
        true
    }
}

impl Spent {
    fn owed(&self, per_hour: u32) -> f64 {
        let earned = self.as_of.elapsed().as_secs_f64() * f64::from(per_hour) / 3600.0;
        (self.requests - earned).max(0.0)
    }

    fn has_room(&self, per_hour: u32) -> bool {
        let at_once = (f64::from(per_hour) * BURST).max(1.0);
        self.owed(per_hour) + 1.0 <= at_once
    }
}

impl AskedScene {
    /// Only the doubtful things count, so that traffic behind a parked one does not make it new.
    fn is_like(&self, signature: &Signature, area: Corners) -> bool {
        let is_unchanged = |area| self.signature.is_like_within(signature, area, LEAST_CHANGE);
        is_unchanged(self.area) && is_unchanged(area)
    }
}
