//! The gateway's half of a comparison: sending what the tenant lacks, and taking what it has newer.

use super::{
    Uplink,
    protocol::{Compare, Compared},
    shipments::queue,
};
use crate::{
    domain::{
        Change, Confirmed, Expiry, LossKind, Media, MediaId, Record, RecordId, Result, Seq,
        Shipment, Subject,
    },
    store::{Txn, View},
};

/// The setting that counts media which neither end has any more.
pub const LOST_MEDIA: &str = "lost_media";
const SENT_AGAIN_AT_ONCE: usize = 200;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lack {
    Record,
    File,
}

/// What the gateway can do about media that the tenant lacks.
#[derive(PartialEq, Eq)]
enum Answer {
    Coming,
    /// It was deleted, or its loss is counted already.
    Gone,
    Lost,
}

impl Uplink {
    /// `None` if it was meant for another store.
    pub(super) async fn take_compare(&self, compare: Compare) -> Result<Option<Compared>> {
        let Compare { store_id, through_seq, lacks_records, lacks_files, corrections } = compare;
        if store_id != self.cursor.lock().store_id {
            return Ok(None);
        }
        let mut corrected = Vec::new();
        for change in corrections {
            let id = change.record_id();
            if self.correct(change, through_seq).await? {
                corrected.push(id);
            }
        }
        for &media_id in &lacks_records {
            self.send_records_again(media_id, through_seq).await?;
        }
        let lacking = lacks_records.into_iter().map(|id| (id, Lack::Record));
        let lacking: Vec<_> =
            lacking.chain(lacks_files.into_iter().map(|id| (id, Lack::File))).collect();
        let is_caught_up = through_seq >= self.store.last_seq_before_run();
        let answering = self.store.write(move |txn| {
            txn.use_reserve();
            let (mut gone, mut lost) = (Vec::new(), 0);
            for (media_id, lack) in lacking {
                let answer = answer(txn, media_id, lack, is_caught_up)?;
                lost += u64::from(answer == Answer::Lost);
                if answer != Answer::Coming {
                    gone.push(media_id);
                }
            }
            let total = txn.view().setting::<u64>(LOST_MEDIA)? + lost;
            if lost > 0 {
                txn.set(LOST_MEDIA, &total)?;
            }
            txn.note_loss(LossKind::AtTenant, lost, None)?;
            Ok(gone)
        });
        let gone = answering.await?;
        Ok(Some(Compared { gone, corrected }))
    }

    /// Returns `false` if the tenant has yet to see the gateway's own version. It then asks again.
    async fn correct(&self, change: Change, through_seq: Seq) -> Result<bool> {
        if let Change::Delete(RecordId::Media(media_id)) = change {
            if self.store.read(move |view| view.get::<Media>(media_id)).await?.is_some() {
                tracing::warn!(
                    "deleting media {media_id}, which had been deleted after this copy of the store was made"
                );
                self.store.delete_media(media_id).await?;
            }
            return Ok(true);
        }
        let store = self.store.clone();
        let correcting = self.store.write(move |txn| {
            let id = change.record_id();
            let media = match id.media_id() {
                Some(media_id) if id.is_public() => txn.view().get::<Media>(media_id)?,
                _ => None,
            };
            if media.is_none() && !matches!(id, RecordId::Quarter(_)) {
                return Ok(true);
            }
            if has_changed_after(&txn.view(), &id, through_seq)? {
                return Ok(false);
            }
            txn.use_reserve();
            match change {
                Change::Put(record) => {
                    // Whatever is changed here next must come after it.
                    store.pass(record.revision().map(|id| id.moment()).unwrap_or_default());
                    adopt(txn, record, media)?;
                }
                Change::Delete(id) | Change::Expire(id) => {
                    txn.delete_record(id)?;
                }
            }
            Ok(true)
        });
        correcting.await
    }

    /// Gives all the records of some media new events, unless the tenant has yet to see its own.
    async fn send_records_again(&self, media_id: MediaId, through_seq: Seq) -> Result<()> {
        let own_id = RecordId::Media(media_id);
        let starting = self.store.write(move |txn| {
            let is_due = txn.view().seq_of(&own_id)?.is_some_and(|seq| seq <= through_seq);
            if is_due {
                txn.use_reserve();
                txn.write_again(&own_id)?;
            }
            Ok(is_due)
        });
        if !starting.await? {
            return Ok(());
        }
        let mut after: Option<RecordId> = None;
        loop {
            let writing = self.store.write(move |txn| {
                txn.use_reserve();
                let mut parts =
                    txn.view().parts_of(media_id, after.as_ref(), SENT_AGAIN_AT_ONCE)?;
                for id in parts.iter().filter(|id| id.is_public()) {
                    txn.write_again(id)?;
                }
                Ok(parts.pop())
            });
            after = writing.await?;
            if after.is_none() {
                return Ok(());
            }
        }
    }
}

fn has_changed_after(view: &View, id: &RecordId, seq: Seq) -> Result<bool> {
    Ok(view.seq_of(id)?.max(view.seq_of(&id.tombstone())?) > Some(seq))
}

/// Takes the tenant's later version of a record. `media` is what it is about, if anything.
fn adopt(txn: &mut Txn, mut record: Record, media: Option<Media>) -> Result<()> {
    if let Some(owner) = record.owner_mut() {
        *owner = None;
    }
    match record {
        // Only what an edit can change: the rest describes the file, which is here.
        Record::Media(later) if let Some(media) = media => {
            let Media { metadata, set_assignment, revision, .. } = *later;
            txn.change_media(Media { metadata, set_assignment, revision, ..media })
        }
        Record::Association(later)
            if txn.view().get::<Subject>(later.subject_uid.clone())?.is_none() =>
        {
            Ok(())
        }
        Record::Association(later) => txn.associate(*later),
        Record::Quarter(later) => txn.take_quarter(*later),
        record => txn.put(record),
    }
}

/// A loss is noted as it is counted, so that asking twice counts it once. `is_caught_up` says that the
/// tenant has all the events from before this start.
fn answer(txn: &mut Txn, media_id: MediaId, lack: Lack, is_caught_up: bool) -> Result<Answer> {
    let view = txn.view();
    if let Some(media) = view.get::<Media>(media_id)? {
        if lack == Lack::Record {
            return Ok(Answer::Coming);
        }
        if !media.bytes_dropped {
            return queue(txn, media_id, true).map(|()| Answer::Coming);
        }
        // The shipment of a dropped file is kept only if the tenant had confirmed it.
        let was_confirmed = txn.delete::<Shipment>(media_id)?;
        return Ok(if was_confirmed { Answer::Lost } else { Answer::Gone });
    }
    if view.record(&RecordId::Media(media_id).tombstone())?.is_some() {
        return Ok(Answer::Gone);
    }
    let is_lost = match view.get::<Expiry>(media_id)?.map(|expiry| expiry.confirmed) {
        Some(Confirmed::Nothing) => false,
        Some(Confirmed::Records) => lack == Lack::Record,
        // An earlier version may have deleted it, in an event that the tenant has yet to see.
        None if !is_caught_up => return Ok(Answer::Coming),
        // With no trace at all, it came after the backup that this store was restored from.
        Some(Confirmed::RecordsAndFile) | None => true,
    };
    if !is_lost {
        return Ok(Answer::Gone);
    }
    txn.put(Expiry { media_id, confirmed: Confirmed::Nothing })?;
    Ok(Answer::Lost)
}
