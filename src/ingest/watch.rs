//! Watching one camera: its frames are analysed in memory, and only those worth keeping are stored.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Ingest,
    capture::CaptureOrder,
    prepared::Prepared,
    sight::{Sight, Stillness},
};
use crate::{
    analysis::{
        Content, Load, Provenance, Results, Scene, Signature, Source,
        rulebook::{Evidence, Observation, Occasion, Rulebook, StreamRules, Turn},
    },
    decode::{Feed, Frame},
    domain::{Camera, Keep, Metadata, Name, Probe, Result, Size},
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

    pub fn sees_no_change_in(&self, examined: &Examined) -> bool {
        self.stillness.as_ref().is_some_and(|stillness| stillness.goes_on_in(&examined.sight))
    }
}

impl Ingest {
    /// Runs the applications on `frame`. If it `can_wait`, a model gets one core even when more are
    /// idle, which takes longer and costs less.
    pub async fn examine(
        &self,
        watch: &mut Watch,
        camera: &Camera,
        frame: Arc<Frame>,
        can_wait: bool,
    ) -> Result<Examined> {
        let plan = self.planner.plan();
        let input = camera.subject_uid.clone();
        let keep = camera.keep;
        let source = Some(Source::of(&camera.network_camera_id));
        let mut scaler = std::mem::take(&mut watch.feed.scaler);
        let looking = self.workers.run(move |decoder, load| {
            let bounds = plan.bounds(&input, None).map(Signature::enough);
            let (format, picture) = decoder.picture_of(&frame, bounds, &mut scaler)?;
            let load = if can_wait { &Load::default() } else { load };
            let scene =
                Scene { picture: &picture, source, frame: None, force_feedback: false, load };
            let results = plan.analyse(&scene, &input, None)?;
            let probe = Probe { format, dimensions: picture.dimensions, clip: None };
            let (sight, rulebook) = (Sight::of(&picture, &results, keep), plan.rulebook.clone());
            let (sampling, is_stand_in) = (Sampling::Steady, false);
            Ok((scaler, Examined { frame, sampling, probe, sight, results, rulebook, is_stand_in }))
        });
        let (scaler, examined) = looking.await?;
        watch.feed.scaler = scaler;
        Ok(examined)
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
        let turn = rules.turn(
            &rulebook,
            &observation,
            probe.dimensions,
            sampling,
            arrived,
            self.store.now(),
        );
        let turn = Arc::new(turn);
        let was_stored = is_news || turn.needs_picture();
        let mut closed = Vec::new();
        if was_stored {
            let media_timestamp = (arrived.elapsed() > LATE).then(|| turn.time());
            let metadata = Metadata { media_timestamp, ..Metadata::default() };
            let (arrival, on_disk) = self.file_frame(camera, frame, metadata, None).await?;
            let prepared = Prepared::new(arrival, on_disk, probe, Some(results));
            closed = self.store_frame(camera, prepared, turn.clone()).await?;
            watch.stored = Some(sight);
            self.activity.note_frame();
        } else if turn.has_changes() {
            let turn = turn.clone();
            let recording = self.store.write(move |txn| {
                // An alarm must be able to end on a full disk.
                txn.use_reserve();
                turn.record(txn, None)
            });
            closed = recording.await?;
        }
        rules.complete(&turn, &closed);
        Ok(Looked { dimensions: probe.dimensions, was_stored })
    }

    /// Returns what [`Turn::record`] does.
    async fn store_frame(
        &self,
        camera: &Camera,
        prepared: Prepared,
        turn: Arc<Turn>,
    ) -> Result<Vec<Name>> {
        let plain = CaptureOrder::plain(camera.subject_uid.clone(), None);
        let order = CaptureOrder { occasion: Occasion::Watched, ..plain };
        let storing = self.queue.write_captures(move |plan, txn| {
            let stored = prepared.record(txn, plan, Some(order))?;
            let shown_by = |capture_id| Evidence { media: &stored.media, capture_id, frame: None };
            turn.record(txn, stored.capture_id.map(shown_by))
        });
        storing.await
    }
}
