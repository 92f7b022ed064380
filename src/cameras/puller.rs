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
        let (mut watch, mut owed_since) = (Watch::default(), None::<Instant>);
        loop {
            // A decoder that puts frames in order gives one only after a few more packets.
            let (work, due_frames) = self.inbox.take(owed_since.is_some()).await;
            let is_due = due_frames > 0 || owed_since.is_some();
            let (outcome, since) = match work {
                Work::Newest(backlog) => {
                    self.monitor.skipped(due_frames.saturating_sub(1));
                    let since = owed_since.filter(|_| !backlog.follows_gap);
                    (self.look(&mut watch, backlog, is_due).await, since)
                }
                Work::KeyFrame(key_frame) => {
                    (self.look_at_key_frame(&mut watch, key_frame, due_frames).await, None)
                }
                Work::Unseen(stretch) => {
                    watch.feed.forget();
                    (self.catch_up(&mut watch, stretch).await.map(|()| false), None)
                }
            };
            let since = since.unwrap_or_else(Instant::now);
            owed_since = (is_due && matches!(outcome, Ok(false))).then_some(since);
            self.inbox.allow_rest(watch.may_rest(&self.camera));
            let now = self.store.now();
            match outcome {
                Ok(true) if is_connected.load(Ordering::Relaxed) => self.monitor.streaming(),
                Ok(false) if since.elapsed() > self.limits.stalled_request => {
                    self.monitor.failed(&Error::invalid("its video cannot be decoded"), now)
                }
                Ok(_) => {}
                Err(error) => self.monitor.failed(&error.within("its picture"), now),
            }
        }
    }

    /// Returns whether a frame was analysed. One that is not due is only decoded, for a trigger.
    async fn look(&self, watch: &mut Watch, backlog: Backlog, is_due: bool) -> Result<bool> {
        let Backlog { packets, follows_gap, arrived } = backlog;
        if follows_gap {
            watch.feed.forget();
        }
        let newest = self.ingest.newest_frame(&mut watch.feed, packets).await?;
        let Some((frame, number)) = newest else { return Ok(false) };
        let frame = Arc::new(frame);
        self.inbox.answer(&frame, number);
        if is_due {
            self.monitor.set_mode(Mode::Full);
            self.look_at(watch, frame, arrived).await?;
        }
        Ok(is_due)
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
