//! Watching one camera: its frames are analysed in memory, and only those worth keeping are stored.

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use super::{Ingest, capture::CaptureOrder, prepared::Prepared};
use crate::{
    analysis::{
        Content, Provenance, Results, Scene, Signature, Source,
        rulebook::{Evidence, Observation, Occasion, StreamRules, Turn},
    },
    decode::{Feed, Frame, Picture},
    domain::{AppData, Camera, Keep, Metadata, Name, Probe, Result, Size},
    infer::{Corners, WHOLE},
};

/// A display that counts up gives new readings for ever in a scene that never changes.
const MOST_REMEMBERED: usize = 256;

/// What is carried from one frame of a camera to the next.
#[derive(Default)]
pub struct Watch {
    pub feed: Feed,
    stored: Option<Sight>,
    /// From the first frame on.
    rules: Option<StreamRules>,
}

/// What became of a frame.
pub struct Looked {
    pub dimensions: Size,
    pub was_stored: bool,
}

/// A frame, as far as is needed to tell whether another repeats it.
struct Sight {
    signature: Signature,
    /// Only these parts count, so that the clock in a corner does not make every frame new.
    areas: Vec<Corners>,
    /// Each with its count or text, if it has one.
    subjects: BTreeSet<(Name, String)>,
}

impl Sight {
    fn of(picture: &Picture, results: &Results, keep: Keep) -> Self {
        let mut subjects = BTreeSet::new();
        for assertion in &results.assertions {
            let reading = match &assertion.app_data {
                Some(AppData::Count(0.0)) => continue,
                Some(AppData::Count(count)) => count.to_string(),
                Some(AppData::Ocr(text)) => text.clone(),
                _ => String::new(),
            };
            subjects.insert((assertion.subject_uid.clone(), reading));
        }
        let mut areas: Vec<_> =
            results.places.iter().map(|place| place.fractions_of(picture.dimensions)).collect();
        if keep == Keep::All {
            areas.push(WHOLE);
        }
        Self { signature: Signature::of(&picture.pixels), areas, subjects }
    }

    /// Whether nothing has moved where either frame shows something.
    fn looks_like(&self, other: &Self, threshold: u8) -> bool {
        let mut areas = self.areas.iter().chain(&other.areas);
        areas.all(|area| self.signature.is_like_within(&other.signature, *area, threshold))
    }
}

impl Watch {
    /// Whether `sight` shows something that the last stored frame does not.
    fn is_news(&mut self, sight: &mut Sight, threshold: u8) -> bool {
        self.stored.take_if(|stored| !stored.looks_like(sight, threshold));
        let Some(stored) = &self.stored else { return !sight.areas.is_empty() };
        // A still thing whose score hovers at the threshold is news once, not at each crossing.
        let is_news = !sight.subjects.is_subset(&stored.subjects);
        sight.subjects.extend(stored.subjects.iter().take(MOST_REMEMBERED).cloned());
        is_news
    }
}

impl Ingest {
    /// Runs the applications and the rules on `frame`, and stores it if it is news.
    pub async fn look_at(
        &self,
        watch: &mut Watch,
        camera: &Camera,
        frame: Arc<Frame>,
        arrived: Instant,
    ) -> Result<Looked> {
        let plan = self.planner.plan();
        let (rulebook, live) = (plan.rulebook.clone(), plan.live.clone());
        let seen = frame.clone();
        let input = camera.subject_uid.clone();
        let keep = camera.keep;
        let source = Some(Source::of(&camera.network_camera_id));
        let mut scaler = std::mem::take(&mut watch.feed.scaler);
        let looking = self.workers.run(move |decoder, load| {
            let bounds = plan.bounds(&input, None).map(Signature::enough);
            let (format, picture) = decoder.picture_of(&seen, bounds, &mut scaler)?;
            let scene =
                Scene { picture: &picture, source, frame: None, force_feedback: false, load };
            let results = plan.analyse(&scene, &input, None)?;
            let probe = Probe { format, dimensions: picture.dimensions, clip: None };
            Ok((scaler, probe, Sight::of(&picture, &results, keep), results))
        });
        let (scaler, probe, mut sight, mut results) = looking.await?;
        watch.feed.scaler = scaler;
        live.show(
            Provenance::NetworkCamera(camera.network_camera_id.clone()),
            self.store.now(),
            Content::Frame(frame.clone(), results.assertions.clone()),
        );
        let is_news =
            keep != Keep::Occurrences && watch.is_news(&mut sight, camera.change_threshold);

        let rules = match &mut watch.rules {
            Some(rules) => rules,
            none => none.insert(StreamRules::resume(&self.store, camera).await?),
        };
        let observation: Observation = results.observations.pop().unwrap_or_default();
        let turn = rules.turn(&rulebook, &observation, probe.dimensions, arrived, self.store.now());
        let turn = Arc::new(turn);
        let was_stored = is_news || turn.needs_picture();
        let mut closed = Vec::new();
        if was_stored {
            closed = self.store_frame(camera, frame, probe, results, turn.clone()).await?;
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
        frame: Arc<Frame>,
        probe: Probe,
        results: Results,
        turn: Arc<Turn>,
    ) -> Result<Vec<Name>> {
        let (arrival, on_disk) = self.file_frame(camera, frame, Metadata::default(), None).await?;
        let prepared = Prepared::new(arrival, on_disk, probe, Some(results));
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
