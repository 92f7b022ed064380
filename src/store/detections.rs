//! Reading the detections and associations of one media item, of which a long clip has very many.
//!
//! These iterators borrow nothing and hold no lock, so a reply can keep one while its client reads.

use std::{collections::BTreeSet, iter, ops::Range};

use super::{Records, View, keys::Table, view::decode_as};
use crate::domain::{
    ApplicationResult, Association, AssociationId, Detection, Error, Focus, Kind, MediaId, Name,
    Result,
};

/// The detections that some media had at one moment.
pub(super) struct DetectionSpan {
    media_id: MediaId,
    /// It ends at the newest of them, which leaves out all that are added later.
    keys: Range<Vec<u8>>,
    /// Of all their keys. It tells whether a later reading met the same detections.
    checksum: u32,
}

impl View<'_> {
    pub(super) fn detection_span(&self, media_id: MediaId) -> Result<DetectionSpan> {
        let all = Table::Detection.of_media(media_id).range();
        let mut checksum = crc32fast::Hasher::new();
        let mut end = all.start.clone();
        for entry in self.entries(all.clone(), false) {
            let (key, _) = entry?;
            checksum.update(&key);
            end = [&key[..], &[0]].concat();
        }
        Ok(DetectionSpan { media_id, keys: all.start..end, checksum: checksum.finalize() })
    }

    /// Oldest first. If any has been deleted meanwhile, the last item is an error.
    pub(super) fn detections_in(
        &self,
        span: &DetectionSpan,
    ) -> impl Iterator<Item = Result<Detection>> + Send + use<> {
        let DetectionSpan { media_id, checksum: expected, .. } = *span;
        let mut entries = self.entries(span.keys.clone(), false);
        let mut checksum = Some(crc32fast::Hasher::new());
        iter::from_fn(move || match entries.next() {
            Some(Ok((key, value))) => {
                checksum.as_mut()?.update(&key);
                Some(decode_as(&value))
            }
            Some(Err(error)) => Some(Err(error)),
            None => {
                let is_whole = checksum.take()?.finalize() == expected;
                if is_whole { None } else { Some(Err(detections_changed(media_id))) }
            }
        })
    }

    /// One at a time, since a chain of applications can make very many.
    pub fn each_association_of(
        &self,
        media_id: MediaId,
    ) -> impl Iterator<Item = Result<Association>> + Send + use<> {
        self.stream(&Table::Association.of_media(media_id))
    }

    pub fn results_in(&self, association: Association) -> Result<Vec<ApplicationResult>> {
        <dyn Records>::results_in(self, association)
    }

    /// The subjects that are associated with any part of the media, at one look-up for each.
    pub fn subjects_of(&self, media_id: MediaId) -> Result<BTreeSet<Name>> {
        let of_media = Table::Association.of_media(media_id);
        let mut subjects = BTreeSet::new();
        let mut from = of_media.0.clone();
        while let Some(entry) = self.entries(from..of_media.end(), false).next() {
            let (_, value) = entry?;
            let subject_uid = decode_as::<Association>(&value)?.subject_uid;
            from = of_media.clone().name(&subject_uid).end();
            subjects.insert(subject_uid);
        }
        Ok(subjects)
    }

    /// The associations with exactly this focus.
    pub fn associations_at(
        &self,
        media_id: MediaId,
        focus: Option<Focus>,
    ) -> Result<Vec<Association>> {
        let mut found = Vec::new();
        for subject_uid in self.subjects_of(media_id)? {
            found.extend(self.get::<Association>(AssociationId {
                media_id,
                subject_uid,
                focus,
            })?);
        }
        Ok(found)
    }
}

pub fn detections_changed(media_id: MediaId) -> Error {
    Kind::Conflict.because(format!(
        "the detections of media `{media_id}` changed while they were read; ask again"
    ))
}
