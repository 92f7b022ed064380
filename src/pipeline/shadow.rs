//! Trying a version beside the live one. It runs on a thread of its own and skips what it cannot
//! keep up with, so it delays no reply, and it stores nothing.

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock, mpsc},
    thread,
};

use image::RgbImage;
use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use crate::infer::{Corners, Finding, Model, Threads, overlap};

const SAME_BOX: f32 = 0.5;

/// Counted since the daemon started.
#[derive(Clone, Copy, Default, Serialize, ToSchema)]
pub struct Agreement {
    pub compared: u64,
    /// Pictures in which both found the same things, with boxes that overlap by half or more.
    pub agreed: u64,
    pub failed: u64,
}

pub struct Trial {
    pub live: Arc<Model>,
    pub shadow: Arc<Model>,
    pub pixels: RgbImage,
    pub region: Corners,
    pub threshold: f32,
    pub live_findings: Vec<Finding>,
}

/// By the ids of the live and the shadow version.
type Scores = Arc<Mutex<HashMap<(String, String), Agreement>>>;

#[derive(Clone, Default)]
pub struct Shadows {
    trials: Arc<OnceLock<mpsc::SyncSender<Trial>>>,
    scores: Scores,
}

impl Shadows {
    pub fn agreement(&self, live: String, shadow: String) -> Agreement {
        self.scores.lock().get(&(live, shadow)).copied().unwrap_or_default()
    }

    pub fn offer(&self, trial: Trial) {
        let trials = self.trials.get_or_init(|| {
            let ((sender, trials), scores) = (mpsc::sync_channel::<Trial>(2), self.scores.clone());
            // If the thread cannot start, the channel closes and trials are skipped.
            let _ = thread::Builder::new()
                .name("shadow".into())
                .spawn(move || trials.into_iter().for_each(|it| it.score(&scores)));
            sender
        });
        let _ = trials.try_send(trial);
    }
}

impl Trial {
    fn score(self, scores: &Scores) {
        let agrees = self
            .shadow
            .run(&self.pixels, self.region, self.threshold, Threads::One)
            .map(|found| self.matches(found));
        let mut scores = scores.lock();
        let score = scores.entry((self.live.id.clone(), self.shadow.id.clone())).or_default();
        score.compared += 1;
        score.agreed += u64::from(matches!(agrees, Ok(true)));
        score.failed += u64::from(agrees.is_err());
    }

    /// By the labels' names, since two versions may number them differently.
    fn matches(&self, mut theirs: Vec<Finding>) -> bool {
        let all_paired = self.live_findings.iter().all(|ours| {
            let is_same = |it: &mut Finding| {
                self.shadow.manifest.labels[it.label] == self.live.manifest.labels[ours.label]
                    && overlap(it.corners, ours.corners) >= SAME_BOX
            };
            theirs.extract_if(.., is_same).next().is_some()
        });
        all_paired && theirs.is_empty()
    }
}
