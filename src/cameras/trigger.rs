//! Taking a picture because somebody asks for one now.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::try_join_all;
use tokio::{sync::oneshot, time};

use super::{
    Cameras, State,
    inbox::{Inbox, Work},
};
use crate::{
    analysis::{Priority, rulebook::Occasion},
    decode::{Feed, Frame},
    domain::{Camera, Kind, Metadata, Name, Occurrence, Result, Rule},
    ingest::{Analysed, CaptureOrder, StoredMedia},
};

const BEFORE_SECOND_TRY: Duration = Duration::from_millis(300);
/// A stream with no key frames, joined anywhere, may give a few frames before one is whole.
const UNTIL_WHOLE: Duration = Duration::from_secs(1);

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
        let order =
            self.expect(CaptureOrder::plain(subject_uid, sender), Occasion::Taken, &metadata);
        let taking = async {
            let _place = self.workers.admit_trigger()?;
            self.take_all(metadata, order.clone()).await
        };
        order.expected.conclude(taking.await).await
    }

    /// Takes a new picture, and waits for its detections and occurrences.
    pub async fn capture(
        &self,
        camera: &Camera,
        metadata: Metadata,
        order: CaptureOrder,
    ) -> Result<Analysed> {
        let network_camera_id = Some(camera.network_camera_id.to_string());
        let metadata = Metadata { network_camera_id, ..metadata };
        let order = self.expect(order, Occasion::Taken, &metadata);
        let taking = async {
            let _place = self.workers.admit_trigger()?;
            let frame = self.new_frame(camera).await?;
            self.ingest.process_frame(camera, frame, metadata, order.clone()).await
        };
        order.expected.conclude(taking.await).await
    }

    /// Has the rule judge a new picture from each of its cameras, and returns one of them with the
    /// part's verdict. There is none outside the rule's schedule.
    pub async fn inspect(&self, rule: &Rule, timeout: Duration) -> Result<Option<Occurrence>> {
        let (metadata, occasion) = (self.new_trigger(), Occasion::Triggered(rule.rule_id.clone()));
        let order =
            self.expect(CaptureOrder::plain(rule.input_subject.clone(), None), occasion, &metadata);
        let outcome = time::timeout(timeout, self.take_all(metadata, order.clone())).await;
        let too_late =
            |_| Err(Kind::Stalled.because(format!("it took over {timeout:?} (modbus.timeout)")));
        let all_stored = order.expected.conclude(outcome.unwrap_or_else(too_late)).await?;
        let mut occurrences = all_stored.into_iter().flat_map(|stored| stored.recorded.occurrences);
        Ok(occurrences.rfind(|occurrence| occurrence.rule_id == rule.rule_id))
    }

    fn expect(&self, order: CaptureOrder, occasion: Occasion, metadata: &Metadata) -> CaptureOrder {
        let expected = self.ingest.expect_part(&order.subject_uid, occasion.clone());
        expected.describe(metadata.clone());
        CaptureOrder { occasion, expected, ..order }
    }

    async fn take_all(&self, metadata: Metadata, order: CaptureOrder) -> Result<Vec<StoredMedia>> {
        let frames = self.new_frames_of(&order.subject_uid).await?;
        self.ingest.store_frames(&frames, metadata, order).await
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
            Ok(Err(error)) => error.message,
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
        let (mut feed, mut first_came) = (Feed::default(), None);
        loop {
            // Nothing asks this connection to thin its stream.
            let (Work::Newest(backlog), _) = inbox.take(true).await else { continue };
            if backlog.follows_gap {
                feed.forget();
            }
            let decoding = self.ingest.newest_frame(&mut feed, backlog.packets, &Priority::Trigger);
            if let Some((frame, _)) = decoding.await?
                && (!matches!(frame, Frame::Decoded(_, Some(_)))
                    || first_came.get_or_insert_with(Instant::now).elapsed() > UNTIL_WHOLE)
            {
                return Ok(Arc::new(frame));
            }
        }
    }
}
