//! From bytes to stored detections. Every source of media enters here.
//!
//! [`Ingest`] takes media in and records it. Captures that nobody waits for are left to the
//! [`Queue`], and [`Batches`] feed stored media to that queue again.

mod activity;
mod batches;
mod capture;
mod clips;
mod expected;
mod external;
mod frames;
mod held;
mod markers;
mod prepared;
mod queue;
mod rerun;
mod resumable;
mod retries;
mod sight;
mod spool;
mod trial;
mod uploads;
mod watch;

use std::sync::Arc;

use self::activity::Activity;
pub use self::{
    activity::ActivityBody,
    batches::Batches,
    capture::CaptureOrder,
    expected::Expected,
    external::place_of,
    frames::Packets,
    prepared::{Arrival, StoredMedia},
    queue::Queue,
    spool::{Spool, UploadLimit},
    trial::TriedPicture,
    uploads::{Analysed, Findings},
    watch::{Examined, Looked, Watch},
};
use crate::{
    analysis::{Planner, Workers},
    config::Limits,
    retention::Retention,
    store::Store,
};

pub struct Ingest {
    store: Store,
    retention: Arc<Retention>,
    workers: Arc<Workers>,
    planner: Arc<Planner>,
    queue: Arc<Queue>,
    limits: Limits,
    pub activity: Activity,
}

impl Ingest {
    pub fn new(
        store: Store,
        retention: Arc<Retention>,
        workers: Arc<Workers>,
        planner: Arc<Planner>,
        queue: Arc<Queue>,
        limits: &Limits,
    ) -> Arc<Self> {
        let limits = limits.clone();
        let activity = Activity::default();
        Arc::new(Self { store, retention, workers, planner, queue, limits, activity })
    }
}
