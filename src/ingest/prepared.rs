//! A received file on its way to becoming media: synced, decoded, and at last recorded.

use std::{collections::BTreeSet, fs::File};

use tokio::try_join;

use super::{Ingest, capture::CaptureOrder, spool::on_disk};
use crate::{
    analysis::{Origin, Pixels, Plan, Priority, Recorded, Results},
    decode::{Decoder, Opened},
    domain::{
        CaptureId, CaptureRef, Format, Media, MediaId, Metadata, Name, Probe, Result, SubjectKind,
    },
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

pub struct StoredMedia {
    pub media: Media,
    pub capture_id: Option<CaptureId>,
    pub retry_of: Option<CaptureRef>,
    /// These two are empty unless the applications had run already.
    pub applications: BTreeSet<Name>,
    pub recorded: Recorded,
}

/// A file that is safely on the disk.
pub struct OnDisk {
    size: u64,
    md5: String,
}

impl Ingest {
    /// Decodes the file, which proves it whole, and syncs it meanwhile. If the applications are likely
    /// to want the picture, it is held for them.
    pub(super) async fn prepare(
        &self,
        arrival: Arrival,
        order: Option<&CaptureOrder>,
        priority: Priority,
    ) -> Result<Prepared> {
        let (media_id, path) = (arrival.file.id(), arrival.file.path().to_owned());
        let held = self.queue.held.clone();
        let demand = held.foresee(&self.planner.plan(), arrival.sender.as_ref(), order);
        let decoding = self.workers.run_as(priority.clone(), move |decoder, _| {
            held.decode(decoder, (media_id, &path), demand)
        });
        let (opened, on_disk) = try_join!(decoding, OnDisk::sync(&arrival.file, &priority))?;
        let probe = match opened {
            Opened::Picture(format, dimensions) => Probe { format, dimensions, clip: None },
            Opened::Clip(format) => self.probe_clip(&arrival.file, format).await?,
        };
        Ok(Prepared::new(arrival, on_disk, probe, None))
    }

    /// Like [`Self::prepare`], and runs the applications on a picture at once.
    pub(super) async fn prepare_analysed(
        &self,
        arrival: Arrival,
        order: &CaptureOrder,
    ) -> Result<Prepared> {
        let origin = Origin::posted(arrival.sender.as_ref(), &arrival.metadata);
        let job = order.job(self.planner.plan(), origin);
        let analysing = job.run(&self.workers, Pixels::File(arrival.file.path().to_owned()));
        let (opened, on_disk) =
            try_join!(analysing, OnDisk::sync(&arrival.file, &Priority::Ordinary))?;
        let (probe, results) = match opened {
            Opened::Picture(format, analysis) => (analysis.probe(format), Some(analysis.results)),
            Opened::Clip(format) => (self.probe_clip(&arrival.file, format).await?, None),
        };
        Ok(Prepared::new(arrival, on_disk, probe, results))
    }

    async fn probe_clip(&self, file: &Incoming, format: Format) -> Result<Probe> {
        let path = file.path().to_owned();
        self.workers.read_clip(move |decoder: &Decoder| decoder.probe_clip(&path, format)).await
    }
}

impl OnDisk {
    pub async fn sync(file: &Incoming, priority: &Priority) -> Result<Self> {
        let (path, known_md5) = (file.path().to_owned(), file.md5.clone());
        on_disk(priority, move || {
            let file = File::open(&path)?;
            file.sync_data()?;
            let md5 = known_md5.map_or_else(|| md5_of(&path), Ok)?;
            Ok(Self { size: file.metadata()?.len(), md5 })
        })
        .await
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
            input_subject: None,
        };
        Self { media, file, results }
    }

    pub fn id_and_size(&self) -> (MediaId, u64) {
        (self.media.media_id, self.media.size)
    }

    /// Stores the media. With an order it stores the capture too, and any results that there are.
    pub fn record(
        self,
        txn: &mut Txn,
        plan: &Plan,
        order: Option<CaptureOrder>,
    ) -> Result<StoredMedia> {
        Ok(Self::record_all(vec![self], txn, plan, order)?.remove(0))
    }

    /// Like [`Self::record`], for the files of one request or trigger.
    pub fn record_all(
        all: Vec<Self>,
        txn: &mut Txn,
        plan: &Plan,
        order: Option<CaptureOrder>,
    ) -> Result<Vec<StoredMedia>> {
        let companies = match &order {
            Some(order) => order.receive(txn, plan, all.iter().map(|it| &it.media).collect())?,
            None => Vec::new(),
        };
        let mut all_stored = Vec::new();
        for (index, Self { mut media, file, results }) in all.into_iter().enumerate() {
            if let Some(order) = &order
                && order.learn_kind(txn)? == Some(SubjectKind::Source)
            {
                media.input_subject = Some(order.subject_uid.clone());
            }
            txn.add_media(media.clone(), file)?;
            let mut stored = StoredMedia {
                media,
                capture_id: None,
                retry_of: None,
                applications: BTreeSet::new(),
                recorded: Recorded::default(),
            };
            if let Some(order) = order.clone() {
                let capture;
                (capture, stored.recorded) =
                    order.record(txn, plan, &stored.media, results, companies[index])?;
                stored.capture_id = Some(capture.capture_id);
                (stored.retry_of, stored.applications) = (capture.retry_of, capture.applications);
            }
            all_stored.push(stored);
        }
        Ok(all_stored)
    }
}
