//! Trying a version beside the live one. It runs on a thread of its own and skips what it cannot
//! keep up with, so it delays no reply, and it stores nothing.

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
    thread,
};

use image::RgbImage;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::mpsc;
use utoipa::ToSchema;

use crate::infer::{Corners, Finding, Model, Threads, overlap};

const SAME_BOX: f32 = 0.5;
/// A share of the number, or for a point of the picture.
const SAME_MEASURE: f32 = 0.02;
const WAITING_TRIALS: usize = 2;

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
    trials: Arc<OnceLock<mpsc::Sender<Trial>>>,
    scores: Scores,
}

impl Shadows {
    pub fn agreement(&self, live: String, shadow: String) -> Agreement {
        self.scores.lock().get(&(live, shadow)).copied().unwrap_or_default()
    }

    /// A trial holds a copy of the picture, so it is made only if there is room for it.
    pub fn offer(&self, make_trial: impl FnOnce() -> Trial) {
        if let Ok(place) = self.trials.get_or_init(|| self.start_thread()).try_reserve() {
            place.send(make_trial());
        }
    }

    fn start_thread(&self) -> mpsc::Sender<Trial> {
        let (sender, mut trials) = mpsc::channel::<Trial>(WAITING_TRIALS);
        let scores = self.scores.clone();
        // If the thread cannot start, the channel closes and trials are skipped.
        let _ = thread::Builder::new().name("shadow".into()).spawn(move || {
            while let Some(trial) = trials.blocking_recv() {
                trial.score(&scores);
            }
        });
        sender
    }
}

impl Trial {
    fn score(self, scores: &Scores) {
        let outcome = self.shadow.run(&self.pixels, self.region, self.threshold, Threads::One);
        let mut scores = scores.lock();
        let score = scores.entry((self.live.id.clone(), self.shadow.id.clone())).or_default();
        score.compared += 1;
        match outcome {
            Ok(findings) => score.agreed += u64::from(self.agrees_with(findings)),
            Err(_) => score.failed += 1,
        }
    }

    /// It goes by the labels' names, since two versions may number them differently.
    fn agrees_with(&self, mut unpaired: Vec<Finding>) -> bool {
        for live in &self.live_findings {
            let is_same = |other: &Finding| {
                self.shadow.manifest.labels[other.label] == self.live.manifest.labels[live.label]
                    && self.is_alike(live, other)
            };
            let Some(partner) = unpaired.iter().position(is_same) else { return false };
            unpaired.remove(partner);
        }
        unpaired.is_empty()
    }

    fn is_alike(&self, live: &Finding, other: &Finding) -> bool {
        if let (Some(ours), Some(theirs)) = (live.number, other.number) {
            return (ours - theirs).abs() <= SAME_MEASURE * ours.abs();
        }
        if self.live.manifest.output.head.finds_points() {
            let mut sides = live.corners.iter().zip(other.corners);
            return sides.all(|(ours, theirs)| (ours - theirs).abs() <= SAME_MEASURE);
        }
        overlap(other.corners, live.corners) >= SAME_BOX
    }
}
