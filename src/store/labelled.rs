//! A running total of the media that has a label, which retention can never remove.

use super::{
    View,
    index::{LabelledTally, StoredRecord, Tally, on_disk},
    keys::{Table, label_listing},
};
use crate::domain::{Change, Media, MediaId, Record, Result};

impl LabelledTally {
    fn add(&mut self, media: &Media) {
        self.media += 1;
        self.file_bytes += file_bytes(media);
    }

    fn remove(&mut self, media: &Media) {
        self.media -= 1;
        self.file_bytes -= file_bytes(media);
    }
}

fn file_bytes(media: &Media) -> u64 {
    if media.bytes_dropped { 0 } else { on_disk(media.size) }
}

impl View<'_> {
    /// The total after `change`, which this view and `tally` do not have yet. In a compacted journal
    /// a label may come before its media.
    pub(super) fn labelled_after(
        &self,
        tally: &Tally,
        change: &Change,
        old: Option<&StoredRecord>,
    ) -> Result<LabelledTally> {
        let mut labelled = tally.labelled;
        let Some(media_id) = change.record_id().media_id() else { return Ok(labelled) };
        let old = old.map(|(_, record)| record);
        let new = match change {
            Change::Put(record) => Some(record),
            Change::Delete(_) | Change::Expire(_) => None,
        };
        if let Some(Record::Media(_)) = new.or(old) {
            if tally.count(Table::LabelByMedia) > 0 && self.labels_up_to_two(media_id)? > 0 {
                if let Some(Record::Media(old)) = old {
                    labelled.remove(old);
                }
                if let Some(Record::Media(new)) = new {
                    labelled.add(new);
                }
            }
            return Ok(labelled);
        }
        let [was_label, is_label] = [old, new].map(|it| it.and_then(label_listing).is_some());
        if was_label != is_label
            && let Some(media) = self.get::<Media>(media_id)?
        {
            match (self.labels_up_to_two(media_id)?, is_label) {
                (0, true) => labelled.add(&media),
                (1, false) => labelled.remove(&media),
                _ => {}
            }
        }
        Ok(labelled)
    }

    fn labels_up_to_two(&self, media_id: MediaId) -> Result<usize> {
        let mut labels = self.values(Table::LabelByMedia.of_media(media_id).range()).take(2);
        labels.try_fold(0, |count, label| label.map(|_| count + 1))
    }
}
