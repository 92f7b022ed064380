//! One camera's task: staying connected, and having its newest frame analysed.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::time;

use super::{
    inbox::{Backlog, Inbox, Work},
    status::{Mode, Monitor},
};
use crate::{
    analysis::Priority,
    config::Limits,
    decode::Frame,
    domain::{Camera, Error, Kind, Result},
    ingest::{Examined, Ingest, Watch},
    store::Store,
};

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub struct Puller {
    pub camera: Camera,
    pub store: Store,
    pub ingest: Arc<Ingest>,
    pub limits: Limits,
    pub monitor: Arc<Monitor>,
    pub inbox: Arc<Inbox>,
}

/// What came of the packets that were taken from the inbox.
#[derive(PartialEq)]
pub(super) enum Decoded {
    Analysed,
    /// A decoder that puts frames in order gives one only after a few more packets.
    NeedsMorePackets,
    /// It was decoded only for a trigger.
    NotDue,
}

impl Puller {
    pub async fn run(self) {
        let is_connected = AtomicBool::new(false);
        tokio::join!(self.stay_connected(&is_connected), self.analyse(&is_connected));
    }

    async fn stay_connected(&self, is_connected: &AtomicBool) {
        let mut pause = FIRST_RETRY;
        loop {
            let analysed = self.monitor.status().frames_analysed;
            is_connected.store(true, Ordering::Relaxed);
            let Err(error) = self.read().await;
            is_connected.store(false, Ordering::Relaxed);
            self.inbox.cut();
            self.monitor.failed(&error, self.store.now());
            self.inbox.note_disconnection();
            time::sleep(FIRST_RETRY).await;
            // Judged only now, since the last frames may still have been waiting for a worker.
            if self.monitor.status().frames_analysed > analysed {
                pause = FIRST_RETRY;
            }
            time::sleep(pause - FIRST_RETRY).await;
            pause = LONGEST_RETRY.min(pause * 2);
            self.monitor.reconnecting();
        }
    }

    /// Connects once, and fills the inbox until that connection fails.
    pub(super) async fn read(&self) -> Result<Infallible> {
        match self.camera.url.reveal().scheme() {
            "rtsp" | "rtsps" => self.read_rtsp().await,
            _ => self.read_http().await,
        }
    }

    async fn analyse(&self, is_connected: &AtomicBool) {
        let mut watch = Watch::default();
        // Set while a frame that was due has not come out of the decoder yet.
        let mut owed_since = None::<Instant>;
        loop {
            let (work, due_frames) = self.inbox.take(owed_since.is_some()).await;
            let is_due = due_frames > 0 || owed_since.is_some();
            if !matches!(&work, Work::Newest(backlog) if !backlog.follows_gap) {
                owed_since = None;
            }
            let outcome = self.work_on(&mut watch, work, due_frames, is_due).await;
            let is_owed = is_due && matches!(outcome, Ok(Decoded::NeedsMorePackets));
            owed_since = is_owed.then(|| owed_since.unwrap_or_else(Instant::now));
            self.inbox.allow_rest(watch.may_rest(&self.camera));
            self.inbox.watch_closely(watch.wants_every_frame());

            let now = self.store.now();
            let has_stalled =
                owed_since.is_some_and(|since| since.elapsed() > self.limits.stalled_request);
            match outcome {
                Ok(Decoded::Analysed) if is_connected.load(Ordering::Relaxed) => {
                    self.monitor.streaming()
                }
                Ok(Decoded::NeedsMorePackets) if has_stalled => {
                    self.monitor.failed(&Error::invalid("its video cannot be decoded"), now)
                }
                Ok(_) => {}
                Err(error) => self.monitor.failed(&error.within("its picture"), now),
            }
        }
    }

    async fn work_on(
        &self,
        watch: &mut Watch,
        work: Work,
        due_frames: u64,
        is_due: bool,
    ) -> Result<Decoded> {
        match work {
            Work::Newest(backlog) => {
                self.monitor.skipped(due_frames.saturating_sub(1));
                self.look_at_newest(watch, backlog, is_due).await
            }
            Work::KeyFrame(key_frame) => self.look_at_key_frame(watch, key_frame, due_frames).await,
            Work::Unseen(stretch) => {
                watch.feed.forget();
                self.catch_up(watch, stretch).await?;
                Ok(Decoded::NeedsMorePackets)
            }
        }
    }

    async fn look_at_newest(
        &self,
        watch: &mut Watch,
        backlog: Backlog,
        is_due: bool,
    ) -> Result<Decoded> {
        let Backlog { packets, follows_gap, arrived } = backlog;
        if follows_gap {
            watch.feed.forget();
        }
        let newest = self.ingest.newest_frame(&mut watch.feed, packets, &self.priority()).await?;
        let Some((frame, number)) = newest else { return Ok(Decoded::NeedsMorePackets) };
        let frame = Arc::new(frame);
        self.inbox.answer(&frame, number);
        if !is_due {
            return Ok(Decoded::NotDue);
        }
        self.monitor.set_mode(Mode::Full);
        self.look_at(watch, frame, arrived).await?;
        Ok(Decoded::Analysed)
    }

    pub(super) fn priority(&self) -> Priority {
        Priority::Stream(self.camera.network_camera_id.clone())
    }

    pub(super) async fn look_at(
        &self,
        watch: &mut Watch,
        frame: Arc<Frame>,
        arrived: Instant,
    ) -> Result<()> {
        let examined = self.ingest.examine(watch, &self.camera, frame, false).await?;
        self.conclude(watch, examined, arrived).await
    }

    pub(super) async fn conclude(
        &self,
        watch: &mut Watch,
        examined: Examined,
        arrived: Instant,
    ) -> Result<()> {
        let frame = examined.frame.clone();
        let looked = self.ingest.conclude(watch, &self.camera, examined, arrived).await?;
        self.monitor.analysed(frame, looked, self.store.now());
        Ok(())
    }

    /// Fails if `step` takes as long as a stall may last.
    pub(super) async fn patiently<T>(&self, step: impl Future<Output = Result<T>>) -> Result<T> {
        let patience = self.limits.stalled_request;
        time::timeout(patience, step).await.map_err(|_| {
            Kind::Stalled
                .because(format!("no picture came for {patience:?} (limits.stalled_request)"))
        })?
    }
}
