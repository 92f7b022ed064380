//! Watching one camera: its frames are analysed in memory, and only those worth keeping are stored.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Instant,
};

use bytes::Bytes;

use super::{
    Arrival, CaptureOrder, Pipeline, UploadLimit,
    gate::{Signature, Source},
    ingest::{self, Prepared},
    plan::{Results, Scene},
    pool::TURN,
};
use crate::{
    decode::{Coding, Feed, Frame, Picture},
    domain::{AppData, Assertion, Camera, Keep, Metadata, Name, Probe, Result},
    infer::{Corners, WHOLE},
};

/// A display that counts up gives new readings for ever in a scene that never changes.
const MOST_REMEMBERED: usize = 256;

/// What is carried from one frame of a camera to the next.
#[derive(Default)]
pub struct Watch {
    pub feed: Feed,
    stored: Option<Sight>,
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
        let found = results.assertions.iter().filter(|it| it.app_data != Some(AppData::Count(0.0)));
        let said = |it: &Assertion| match &it.app_data {
            Some(AppData::Ocr(text)) => (it.subject_uid.clone(), text.clone()),
            Some(AppData::Count(count)) => (it.subject_uid.clone(), count.to_string()),
            _ => (it.subject_uid.clone(), String::new()),
        };
        let areas = results.places.iter().map(|it| it.fractions_of(picture.dimensions));
        Self {
            signature: Signature::of(&picture.pixels),
            areas: areas.chain((keep == Keep::All).then_some(WHOLE)).collect(),
            subjects: found.map(said).collect(),
        }
    }
}

impl Watch {
    /// Whether `sight` shows something that the last stored frame does not.
    fn is_news(&mut self, sight: &mut Sight, threshold: u8) -> bool {
        self.stored = self.stored.take().filter(|stored| {
            let mut areas = stored.areas.iter().chain(&sight.areas);
            areas.all(|area| stored.signature.is_like_within(&sight.signature, *area, threshold))
        });
        let Some(stored) = &self.stored else { return !sight.areas.is_empty() };
        // A still thing whose score hovers at the threshold is news once, not at each crossing.
        let is_news = !sight.subjects.is_subset(&stored.subjects);
        sight.subjects.extend(stored.subjects.iter().take(MOST_REMEMBERED).cloned());
        is_news
    }
}

impl Pipeline {
    /// Decodes all of `packets`, and returns the last frame.
    pub async fn newest_frame(
        &self,
        watch: &mut Watch,
        coding: Coding,
        mut packets: VecDeque<Bytes>,
    ) -> Result<Option<Frame>> {
        let mut newest = None;
        while !packets.is_empty() {
            let (decoder, mut feed) = (self.decoder.clone(), std::mem::take(&mut watch.feed));
            let turn = self.pool.run(move |_| {
                let started = Instant::now();
                while let Some(packet) = packets.pop_front_if(|_| started.elapsed() < TURN) {
                    newest = decoder.decode(&mut feed, coding, packet)?.or(newest);
                }
                Ok((feed, packets, newest))
            });
            (watch.feed, packets, newest) = turn.await?;
        }
        Ok(newest)
    }

    /// Runs the applications on `frame`, and returns whether it was stored.
    pub async fn look_at(
        self: &Arc<Self>,
        watch: &mut Watch,
        camera: &Camera,
        frame: Arc<Frame>,
    ) -> Result<bool> {
        let (decoder, plan, seen) = (self.decoder.clone(), self.plan(), frame.clone());
        let (input, keep) = (camera.subject_uid.clone(), camera.keep);
        let (source, mut scaler) =
            (Source::of(&camera.network_camera_id), std::mem::take(&mut watch.feed.scaler));
        let looking = self.pool.run(move |load| {
            let bounds = plan.bounds(&input, None).map(Signature::enough);
            let (format, picture) = decoder.picture_of(&seen, bounds, &mut scaler)?;
            let scene =
                Scene { picture: &picture, source, frame: None, force_feedback: false, load };
            let results = ingest::analyse(&plan, &scene, &input, None)?;
            let probe = Probe { format, dimensions: picture.dimensions, clip: None };
            Ok((scaler, probe, Sight::of(&picture, &results, keep), results))
        });
        let (scaler, probe, mut sight, results) = looking.await?;
        watch.feed.scaler = scaler;
        if !watch.is_news(&mut sight, camera.change_threshold) {
            return Ok(false);
        }

        let mut spool = self.spool(UploadLimit::Media(self.limits.upload));
        spool.write(self.file_of_frame(frame).await?).await?;
        let network_camera_id = Some(camera.network_camera_id.to_string());
        let metadata = Metadata { network_camera_id, ..Metadata::default() };
        let arrival = Arrival { file: spool.finish().await?, metadata, sender: None };
        let synced = ingest::sync(&arrival.file).await??;
        let prepared = Prepared::new(arrival, synced, probe, Some(results));
        let order = CaptureOrder::plain(camera.subject_uid.clone(), None);
        self.write_captures(move |plan, txn| prepared.record(txn, plan, Some(order))).await?;
        watch.stored = Some(sight);
        Ok(true)
    }

    pub async fn file_of_frame(&self, frame: Arc<Frame>) -> Result<Bytes> {
        let decoder = self.decoder.clone();
        self.pool.run(move |_| decoder.file_of(&frame)).await
    }
}
