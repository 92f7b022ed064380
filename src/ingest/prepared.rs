//! A received file on its way to becoming media: synced, decoded, and at last recorded.

use std::{collections::BTreeSet, fs::File, path::Path};

use tokio::task::{JoinHandle, spawn_blocking};

use super::{Ingest, capture::CaptureOrder};
use crate::{
    analysis::{Load, Plan, Recorded, Results, Scene, Source},
    decode::{Decoder, Opened},
    domain::{CaptureId, Format, Media, Metadata, Name, Probe, Result, Size},
    store::{Incoming, Txn, md5_of},
};

/// A file that has been received, and what came with it.
pub struct Arrival {
    pub file: Incoming,
    pub metadata: Metadata,
    pub sender: Option<Name>,
}

/// Media that has been checked and synced, and lacks only its events.
pub struct Prepared {
    pub media: Media,
    file: Incoming,
    /// Set if the applications have run already.
    results: Option<Results>,
}

pub struct Stored {
    pub media: Media,
    pub capture_id: Option<CaptureId>,
    /// These two are empty unless the applications had run already.
    pub applications: BTreeSet<Name>,
    pub recorded: Recorded,
}

/// A file that is safely on the disk.
pub struct OnDisk {
    size: u64,
    md5: String,
}

/// What the applications need to run on a picture before it is stored.
struct ToAnalyse {
    order: CaptureOrder,
    source: Source,
}

/// What a worker has made of a file.
enum Examined {
    Picture(Probe, Option<Box<Results>>),
    /// Only its format is known so far, since reading it all would hold the worker too long.
    Clip(Format),
}

impl Ingest {
    /// Decodes the file, which proves it whole. With `analyse_for`, it runs the applications on a
    /// picture too. The file syncs meanwhile.
    pub(super) async fn prepare(
        &self,
        arrival: Arrival,
        analyse_for: Option<CaptureOrder>,
    ) -> Result<Prepared> {
        let syncing = OnDisk::start(&arrival.file);
        let plan = self.planner.plan();
        let path = arrival.file.path().to_owned();
        let to_analyse = analyse_for.filter(CaptureOrder::is_input).map(|order| {
            let source = source_of(&order.subject_uid, arrival.sender.as_ref(), &arrival.metadata);
            ToAnalyse { order, source }
        });
        let examining =
            self.workers.run(move |decoder, load| examine(decoder, load, &path, &plan, to_analyse));
        let (probe, results) = match examining.await? {
            Examined::Picture(probe, results) => (probe, results.map(|boxed| *boxed)),
            Examined::Clip(format) => {
                let path = arrival.file.path().to_owned();
                let probing = move |decoder: &Decoder| decoder.probe_clip(&path, format);
                (self.workers.read_clip(probing).await?, None)
            }
        };
        Ok(Prepared::new(arrival, syncing.await??, probe, results))
    }
}

fn examine(
    decoder: &Decoder,
    load: &Load,
    path: &Path,
    plan: &Plan,
    to_analyse: Option<ToAnalyse>,
) -> Result<Examined> {
    // A picture that no model will see is decoded as small as it can be.
    let bounds = match &to_analyse {
        Some(ToAnalyse { order, .. }) => plan.bounds(&order.subject_uid, order.focus),
        None => Some(Size::square(1)),
    };
    let (format, picture) = match decoder.open(path, bounds)? {
        Opened::Picture(format, picture) => (format, picture),
        Opened::Clip(format) => return Ok(Examined::Clip(format)),
    };
    let probe = Probe { format, dimensions: picture.dimensions, clip: None };
    let Some(ToAnalyse { order, source }) = to_analyse else {
        return Ok(Examined::Picture(probe, None));
    };
    let force_feedback = order.force_feedback;
    let source = plan.gated(&order.subject_uid, source);
    let scene = Scene { picture: &picture, source, frame: None, force_feedback, load };
    let results = plan.inspect(&scene, &order.subject_uid, order.focus)?;
    Ok(Examined::Picture(probe, Some(results.into())))
}

/// Pictures are from one camera if their subject, their key and their camera id are the same.
pub fn source_of(subject: &Name, sender: Option<&Name>, metadata: &Metadata) -> Source {
    Source::of((subject, sender, &metadata.network_camera_id))
}

impl OnDisk {
    /// The work begins at once, before the handle is awaited.
    pub fn start(file: &Incoming) -> JoinHandle<Result<Self>> {
        let path = file.path().to_owned();
        spawn_blocking(move || {
            let file = File::open(&path)?;
            file.sync_data()?;
            Ok(Self { size: file.metadata()?.len(), md5: md5_of(&path)? })
        })
    }
}

impl Prepared {
    pub fn new(arrival: Arrival, on_disk: OnDisk, probe: Probe, results: Option<Results>) -> Self {
        let Arrival { file, metadata, sender } = arrival;
        let media = Media {
            media_id: file.id(),
            gateway_id: None,
            created_at: file.id().moment().at,
            media_format: probe.format,
            size: on_disk.size,
            image_width: probe.dimensions.width,
            image_height: probe.dimensions.height,
            clip: probe.clip,
            set_assignment: metadata.set_assignment(&on_disk.md5),
            md5: on_disk.md5,
            uploaded_by_user: sender,
            metadata,
            bytes_dropped: false,
            revision: None,
        };
        Self { media, file, results }
    }

    /// Stores the media. With an order it stores the capture too, and any results that there are.
    pub fn record(self, txn: &mut Txn, plan: &Plan, order: Option<CaptureOrder>) -> Result<Stored> {
        let Self { media, file, results } = self;
        txn.add_media(media.clone(), file)?;
        let Some(order) = order else {
            let applications = BTreeSet::new();
            return Ok(Stored {
                media,
                capture_id: None,
                applications,
                recorded: Recorded::default(),
            });
        };
        let (capture, recorded) = order.record(txn, plan, &media, results)?;
        let applications = capture.applications;
        Ok(Stored { media, capture_id: Some(capture.capture_id), applications, recorded })
    }
}
