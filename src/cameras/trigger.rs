//! Taking a picture because somebody asks for one now.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use tokio::{sync::oneshot, time};

use super::{
    Cameras, State,
    inbox::{Inbox, Work},
};
use crate::{
    analysis::{Priority, rulebook::Occasion},
    decode::{Feed, Frame},
    domain::{Address, Camera, Kind, Metadata, Name, Result, Rule, Verdict},
    ingest::{Analysed, CaptureOrder, Findings, StoredMedia},
};

const BEFORE_SECOND_TRY: Duration = Duration::from_millis(300);

impl Cameras {
    /// Captures a new picture from each camera of a subject, paused ones too. All are stored, with one
    /// `trigger_id`, or none.
    pub async fn trigger(
        &self,
        subject_uid: Name,
        domain_unit: Option<String>,
        sender: Option<Name>,
    ) -> Result<Vec<StoredMedia>> {
        let metadata = Metadata { domain_unit, ..self.new_trigger() };
        let frames = self.new_frames_of(&subject_uid).await?;
        self.ingest.store_frames(&frames, metadata, CaptureOrder::plain(subject_uid, sender)).await
    }

    /// Takes a new picture, and waits for its detections and occurrences.
    pub async fn capture(
        &self,
        camera: &Camera,
        metadata: Metadata,
        order: CaptureOrder,
    ) -> Result<Analysed> {
        let expected = self.ingest.expect_picture(&order.subject_uid);
        let frame = self.new_frame(camera).await?;
        let analysed = self.ingest.process_frame(camera, frame, metadata, order).await?;
        expected.arrived();
        Ok(analysed)
    }

    /// Has the rule judge a new picture from each of its cameras, and returns the worst verdict. There
    /// is none outside the rule's schedule.
    pub async fn inspect(&self, rule: &Rule) -> Result<Option<Verdict>> {
        let metadata = self.new_trigger();
        let order = CaptureOrder {
            occasion: Occasion::Triggered(rule.rule_id.clone()),
            ..CaptureOrder::plain(rule.input_subject.clone(), None)
        };
        // All pictures first, so that no pass is counted for a part that one camera has not seen.
        let frames = self.new_frames_of(&rule.input_subject).await?;
        let capturing = frames.iter().map(|(camera, frame)| {
            self.ingest.process_frame(camera, frame.clone(), metadata.clone(), order.clone())
        });
        let mut worst = None;
        for analysed in try_join_all(capturing).await? {
            let Findings::InPicture(recorded) = analysed.found else { return Ok(None) };
            let own = recorded.occurrences.iter().find(|it| it.rule_id == rule.rule_id);
            let Some(own) = own else { return Ok(None) };
            worst = worst.max(own.verdict);
        }
        Ok(worst)
    }

    fn new_trigger(&self) -> Metadata {
        Metadata { trigger_id: Some(self.store.new_id().to_string()), ..Metadata::default() }
    }

    /// One from each camera of the subject, taken at the same time.
    async fn new_frames_of(&self, subject_uid: &Name) -> Result<Vec<(Camera, Arc<Frame>)>> {
        let mut cameras = self.store.read(|view| view.cameras()).await?;
        cameras.retain(|camera| camera.subject_uid == *subject_uid);
        if cameras.is_empty() {
            let cause = format!("there is no network camera with the subject `{subject_uid}`");
            return Err(Kind::NotFound.because(cause));
        }
        let frames = try_join_all(cameras.iter().map(|camera| self.new_frame(camera))).await?;
        Ok(cameras.into_iter().zip(frames).collect())
    }

    /// From the connection that is open already, if it works, since many cameras serve only one viewer.
    async fn new_frame(&self, camera: &Camera) -> Result<Arc<Frame>> {
        let _awaited = self.workers.await_camera(&camera.network_camera_id);
        let taking = async {
            if let Some(answer) = self.ask_watcher(camera)
                && let Ok(frame) = answer.await
            {
                return Ok(frame);
            }
            if let Ok(frame) = self.frame_from_own_connection(camera).await {
                return Ok(frame);
            }
            time::sleep(BEFORE_SECOND_TRY).await;
            self.frame_from_own_connection(camera).await
        };
        let patience = self.limits.stalled_request;
        let cause = match time::timeout(patience, taking).await {
            Ok(Ok(frame)) => return Ok(frame),
            Ok(Err(error)) => Address::mask(&error.message),
            Err(_) => format!("no picture came for {patience:?} (limits.stalled_request)"),
        };
        Err(Kind::Conflict.because(format!("camera `{}`: {cause}", camera.network_camera_id)))
    }

    /// `None` unless the camera is being watched.
    fn ask_watcher(&self, camera: &Camera) -> Option<oneshot::Receiver<Arc<Frame>>> {
        let running = self.running.lock();
        let watcher = running.get(&camera.network_camera_id).filter(|it| it.camera == *camera)?;
        // Asked first, so that a failure from now on ends the request.
        let answer = watcher.inbox.ask();
        let state = watcher.monitor.status().state;
        matches!(state, State::Streaming | State::Connecting).then_some(answer)
    }

    async fn frame_from_own_connection(&self, camera: &Camera) -> Result<Arc<Frame>> {
        let puller = self.puller(camera);
        tokio::select! {
            frame = self.first_frame(&puller.inbox) => frame,
            Err(error) = puller.read() => Err(error),
        }
    }

    async fn first_frame(&self, inbox: &Inbox) -> Result<Arc<Frame>> {
        let mut feed = Feed::default();
        loop {
            // Nothing asks this connection to thin its stream.
            let (Work::Newest(backlog), _) = inbox.take(true).await else { continue };
            if backlog.follows_gap {
                feed.forget();
            }
            let decoding = self.ingest.newest_frame(&mut feed, backlog.packets, &Priority::Trigger);
            if let Some((frame, _)) = decoding.await? {
                return Ok(Arc::new(frame));
            }
        }
    }
}
