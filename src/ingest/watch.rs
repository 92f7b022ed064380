//! Watching one camera: its frames are analysed in memory, and only those worth keeping are stored.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Ingest,
    capture::CaptureOrder,
    prepared::{Prepared, StoredMedia},
    sight::{Sight, Stillness},
};
use crate::{
    analysis::{
        Content, Job, Origin, Pixels, Priority, Provenance, Results,
        rulebook::{Evidence, FrameEffects, Observation, Occasion, Rulebook, StreamRules},
    },
    decode::{Feed, Frame},
    domain::{Camera, CaptureRef, Keep, Kind, Metadata, Name, Probe, Result, Size},
    rules::Sampling,
};

/// A frame that is stored later than this is given the time at which it arrived.
const LATE: Duration = Duration::from_millis(500);

/// What is carried from one frame of a camera to the next.
#[derive(Default)]
pub struct Watch {
    pub feed: Feed,
    stored: Option<Sight>,
    stillness: Option<Stillness>,
    /// From the first frame on.
    rules: Option<StreamRules>,
}

/// A frame that the applications have seen, and the rules not yet.
#[derive(Clone)]
pub struct Examined {
    pub frame: Arc<Frame>,
    pub sampling: Sampling,
    probe: Probe,
    sight: Sight,
    results: Results,
    rulebook: Arc<Rulebook>,
    is_stand_in: bool,
}

impl Examined {
    /// A copy to show the rules in place of an earlier frame. It is never news.
    pub fn stand_in(&self) -> Self {
        Self { is_stand_in: true, ..self.clone() }
    }
}

/// What became of a frame.
pub struct Looked {
    pub dimensions: Size,
    pub was_stored: bool,
}

impl Watch {
    /// Whether nothing has changed for as long as the camera waits before it rests.
    pub fn may_rest(&self, camera: &Camera) -> bool {
        let wait = Duration::from_secs_f64(camera.rest_after_seconds);
        self.stillness.as_ref().is_some_and(|stillness| stillness.length() >= wait)
    }

    pub fn wants_every_frame(&self) -> bool {
        self.rules.as_ref().is_some_and(StreamRules::want_every_frame)
    }

    pub fn sees_no_change_in(&self, examined: &Examined) -> bool {
        self.stillness.as_ref().is_some_and(|stillness| stillness.goes_on_in(&examined.sight))
    }
}

impl Ingest {
    /// Runs the applications on `frame`.
    pub async fn examine(
        &self,
        watch: &mut Watch,
        camera: &Camera,
        frame: Arc<Frame>,
        can_wait: bool,
    ) -> Result<Examined> {
        let plan = self.planner.plan();
        let rulebook = plan.rulebook.clone();
        let origin = Origin::Stream { camera: camera.network_camera_id.clone(), can_wait };
        let job = Job::new(plan, origin, camera.subject_uid.clone());
        let pixels = Pixels::Frame(frame.clone(), watch.feed.scaler.clone());
        let (format, analysis) = job.run(&self.workers, pixels).await?.picture()?;
        Ok(Examined {
            frame,
            sampling: Sampling::Steady,
            probe: analysis.probe(format),
            sight: Sight::of(&analysis, camera.keep),
            results: analysis.results,
            rulebook,
            is_stand_in: false,
        })
    }

    /// Shows the frame to the rules, and stores it if it is news or an occurrence begins in it.
    pub async fn conclude(
        &self,
        watch: &mut Watch,
        camera: &Camera,
        examined: Examined,
        arrived: Instant,
    ) -> Result<Looked> {
        let Examined { frame, sampling, probe, mut sight, mut results, rulebook, is_stand_in } =
            examined;
        let now = self.store.now();
        self.planner.plan().live.show(
            Provenance::NetworkCamera(camera.network_camera_id.clone()),
            now,
            Content::Frame(frame.clone(), results.assertions.clone()),
        );
        let stillness = watch.stillness.take();
        if camera.rest_after_seconds > 0.0 && rulebook.allows_rest(&camera.subject_uid) {
            watch.stillness = Some(Stillness::after(stillness, &sight, arrived));
        }
        let is_news = !is_stand_in
            && camera.keep != Keep::Occurrences
            && sight.is_news(&mut watch.stored, camera.change_threshold);

        let rules = match &mut watch.rules {
            Some(rules) => rules,
            none => none.insert(StreamRules::resume(&self.store, camera).await?),
        };
        let observation: Observation = results.observations.pop().unwrap_or_default();
        let effects = rules.effects_of(
            &rulebook,
            &observation,
            probe.dimensions,
            sampling,
            arrived,
            self.store.now(),
        );
        let effects = Arc::new(effects);
        let mut closed = None;
        if is_news || effects.needs_picture() {
            let media_timestamp = (arrived.elapsed() > LATE).then(|| effects.time());
            let metadata = Metadata { media_timestamp, ..Metadata::default() };
            match self.store_frame(camera, frame, metadata, probe, results, effects.clone()).await {
                Ok(rule_ids) => closed = Some(rule_ids),
                // The status says that there is no room. The rules go on without pictures.
                Err(error)
                    if error.kind == Kind::DiskFull && rulebook.watches(&camera.subject_uid) => {}
                Err(error) if effects.needs_picture() => {
                    tracing::warn!(camera = %camera.network_camera_id, "cannot store a picture: {error}")
                }
                Err(error) => return Err(error),
            }
        }
        let was_stored = closed.is_some();
        if was_stored {
            watch.stored = Some(sight);
            self.activity.note_frame();
        } else if effects.has_changes() {
            closed = Some(self.record_without_frame(camera, effects.clone()).await?);
        }
        rules.complete(&effects, &closed.unwrap_or_default());
        Ok(Looked { dimensions: probe.dimensions, was_stored })
    }

    /// Returns what [`FrameEffects::record`] does.
    async fn store_frame(
        &self,
        camera: &Camera,
        frame: Arc<Frame>,
        metadata: Metadata,
        probe: Probe,
        results: Results,
        effects: Arc<FrameEffects>,
    ) -> Result<Vec<Name>> {
        let priority = Priority::Stream(camera.network_camera_id.clone());
        let (arrival, on_disk) = self.file_frame(camera, frame, metadata, None, &priority).await?;
        let prepared = Prepared::new(arrival, on_disk, probe, Some(results));
        let plain = CaptureOrder::plain(camera.subject_uid.clone(), None);
        let order = CaptureOrder { occasion: Occasion::Watched, ..plain };
        let files = vec![prepared.id_and_size()];
        let storing = self.queue.write_captures(move |plan, txn| {
            let StoredMedia { media, capture_id, .. } = prepared.record(txn, plan, Some(order))?;
            let capture =
                capture_id.map(|capture_id| CaptureRef { media_id: media.media_id, capture_id });
            effects.record(txn, Evidence { capture, frame: None, metadata: &media.metadata })
        });
        self.retention.accept(files, storing).await
    }

    /// An alarm must be able to begin and to end on a full disk.
    async fn record_without_frame(
        &self,
        camera: &Camera,
        effects: Arc<FrameEffects>,
    ) -> Result<Vec<Name>> {
        let network_camera_id = Some(camera.network_camera_id.to_string());
        let metadata = Metadata { network_camera_id, ..Metadata::default() };
        let recording = self.store.write(move |txn| {
            match effects.needs_picture() {
                true => txn.use_half_of_reserve(),
                false => txn.use_reserve(),
            }
            effects.record(txn, Evidence { capture: None, frame: None, metadata: &metadata })
        });
        recording.await
    }
}
