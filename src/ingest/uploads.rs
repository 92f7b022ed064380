//! What a sender can do with whole files: store them, capture them, and change what is said of them.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;

use super::{
    Ingest,
    capture::CaptureOrder,
    prepared::{Arrival, Prepared, StoredMedia},
};
use crate::{
    analysis::{Priority, Recorded},
    domain::{
        CaptureId, CaptureRef, Kind, Media, MediaId, Metadata, Name, Occurrence, Result, Subject,
    },
};

pub struct Analysed {
    pub media: Media,
    /// Those that looked at it.
    pub applications: BTreeSet<Name>,
    pub found: Findings,
    /// The inspections that may hold its part's verdict back for further pictures.
    pub gathering_rules: Vec<Name>,
}

/// Its detections and occurrences.
pub enum Findings {
    InPicture(Recorded),
    /// They may be too many to hold, so they are to be read from the store. For a retry, the rules
    /// have `judged` the first capture of the same clip.
    InClip {
        analysed: CaptureRef,
        judged: CaptureRef,
    },
}

impl Ingest {
    /// Fails if there is no such subject.
    pub async fn require_subject(&self, uid: &Name) -> Result<()> {
        // That an application takes it proves, without a read, that it exists.
        if !self.planner.plan().takes(uid) {
            self.store.require::<Subject>(uid.clone()).await?;
        }
        Ok(())
    }

    /// Stores all of `arrivals` or none. Their captures are worked on afterwards.
    pub async fn store_all(
        &self,
        arrivals: Vec<Arrival>,
        order: Option<CaptureOrder>,
    ) -> Result<Vec<StoredMedia>> {
        if arrivals.len() > 1 {
            let paths = Vec::from_iter(arrivals.iter().map(|it| it.file.path().to_owned()));
            self.workers.run(move |decoder, _| decoder.admit_together(&paths)).await?;
        }
        let prepare = |arrival| self.prepare(arrival, order.as_ref(), Priority::Ordinary);
        let all_prepared = try_join_all(arrivals.into_iter().map(prepare)).await?;
        self.record_all(all_prepared, order).await
    }

    pub(super) async fn record_all(
        &self,
        all_prepared: Vec<Prepared>,
        order: Option<CaptureOrder>,
    ) -> Result<Vec<StoredMedia>> {
        let files = all_prepared.iter().map(Prepared::id_and_size).collect();
        let recording = self
            .queue
            .write_captures(move |plan, txn| Prepared::record_all(all_prepared, txn, plan, order));
        let all_stored = self.retention.accept(files, recording).await?;
        for stored in &all_stored {
            self.activity.note(&stored.media, self.store.now());
        }
        Ok(all_stored)
    }

    /// Stores, captures and returns the detections.
    ///
    /// A picture is analysed while its file syncs, and all is then recorded in one write. A clip goes
    /// through the queue.
    pub async fn process(&self, arrival: Arrival, order: CaptureOrder) -> Result<Analysed> {
        let prepared = if order.is_input() {
            self.prepare_analysed(arrival, &order).await?
        } else {
            self.prepare(arrival, Some(&order), Priority::Ordinary).await?
        };
        self.record_and_wait(prepared, order).await
    }

    pub(super) async fn record_and_wait(
        &self,
        prepared: Prepared,
        order: CaptureOrder,
    ) -> Result<Analysed> {
        let rulebook = self.planner.plan().rulebook.clone();
        let is_inspected = rulebook.inspects(&order.subject_uid);
        let gathering_rules = rulebook
            .inspections(&order.subject_uid, &order.occasion)
            .filter(|it| {
                it.rule.condition.pictures_per_part() > 1 && it.is_scheduled(self.store.now())
            })
            .map(|it| it.rule.rule_id.clone())
            .collect();
        let files = vec![prepared.id_and_size()];
        let recording =
            self.queue.write_captures(move |plan, txn| prepared.record(txn, plan, Some(order)));
        let StoredMedia { media, capture_id, retry_of, mut applications, mut recorded } =
            self.retention.accept(files, recording).await?;
        self.activity.note(&media, self.store.now());
        let wait_for = async |CaptureRef { media_id, capture_id }| {
            match self.queue.wait_for(media_id, capture_id).await {
                Ok(capture) => Ok(capture.applications),
                // The capture failed, which its verdict says.
                Err(error) if error.kind == Kind::Conflict && is_inspected => Ok(BTreeSet::new()),
                Err(error) => Err(error),
            }
        };
        if let Some(original) = retry_of {
            wait_for(original).await?;
        }
        let found = if let (Some(_), Some(capture_id)) = (media.clip, capture_id) {
            let analysed = CaptureRef { media_id: media.media_id, capture_id };
            applications = wait_for(analysed).await?;
            Findings::InClip { analysed, judged: retry_of.unwrap_or(analysed) }
        } else {
            self.store.files().uncache(&media);
            if let Some(original) = retry_of {
                let reading = self.store.read(move |view| view.occurrences_by(original).collect());
                let first: Vec<Occurrence> = reading.await?;
                recorded.occurrences.extend(first);
            }
            Findings::InPicture(recorded)
        };
        Ok(Analysed { media, applications, found, gathering_rules })
    }

    /// Captures media that is stored already.
    pub async fn capture(&self, media_id: MediaId, order: CaptureOrder) -> Result<CaptureId> {
        self.queue.held.note_capture(media_id, &order);
        let capturing = self.queue.write_captures(move |plan, txn| {
            let media = txn.view().require::<Media>(&media_id)?;
            order.expected.describe(media.metadata.clone());
            let company = order.receive(txn, plan, vec![&media])?[0];
            order.record(txn, plan, &media, None, company)
        });
        let (capture, _) = capturing.await?;
        Ok(capture.capture_id)
    }

    /// `edit` is given the present metadata, with no other change in between.
    pub async fn edit_media(
        &self,
        media_id: MediaId,
        edit: impl FnOnce(&Metadata) -> Result<Metadata> + Send + 'static,
    ) -> Result<Media> {
        let editing = self.store.write(move |txn| {
            let old = txn.view().require::<Media>(&media_id)?;
            let metadata = edit(&old.metadata)?;
            if metadata == old.metadata {
                return Ok(old);
            }
            let set_assignment = metadata.set_assignment(&old.md5);
            let media = Media { set_assignment, metadata, revision: Some(txn.new_id()), ..old };
            txn.change_media(media.clone())?;
            Ok(media)
        });
        editing.await
    }

    pub async fn delete_media(&self, media_id: MediaId) -> Result<()> {
        self.store.require::<Media>(media_id).await?;
        self.store.delete_media(media_id).await
    }
}
