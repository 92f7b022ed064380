//! A set of changes that is stored whole or not at all.

use std::fmt::Display;

use super::{Incoming, Shared, View, index::Draft, keys::Table};
use crate::domain::{
    Assertion, Association, Capture, Change, Detection, DetectionId, DetectionRef, Entity, Error,
    Event, Feedback, FeedbackRequest, Id, Lineage, Media, MediaId, Name, Record, RecordId, Result,
    Setting, Shipment, Timestamp,
};

/// What transactions have done, before any of it is on disk.
pub(super) struct Pending {
    pub draft: Draft,
    pub events: Vec<Event>,
    /// Files to move into place once the events are on disk.
    pub arriving: Vec<(Incoming, Media)>,
    /// Files to remove then.
    pub leaving: Vec<Media>,
}

impl Pending {
    pub fn new(draft: Draft) -> Self {
        Self { draft, events: Vec::new(), arriving: Vec::new(), leaving: Vec::new() }
    }

    pub fn absorb(&mut self, later: Self) {
        self.draft.absorb(later.draft);
        self.events.extend(later.events);
        self.arriving.extend(later.arriving);
        self.leaving.extend(later.leaving);
    }
}

pub struct Txn<'a> {
    shared: &'a Shared,
    /// Earlier transactions that share this one's sync.
    group: &'a Draft,
    pub(super) pending: Pending,
}

impl<'a> Txn<'a> {
    pub(super) fn new(shared: &'a Shared, group: &'a Draft) -> Self {
        Self { shared, group, pending: Pending::new(Draft::after(group.tally.clone())) }
    }

    pub fn view(&self) -> View<'_> {
        self.shared.index.view().with(&self.group.edits).with(&self.pending.draft.edits)
    }

    pub fn new_id(&self) -> Id {
        self.shared.clock.new_id()
    }

    pub fn now(&self) -> Timestamp {
        self.new_id().moment().at
    }

    pub fn put(&mut self, record: impl Into<Record>) -> Result<()> {
        self.apply(Change::Put(record.into())).map(drop)
    }

    pub fn set(&mut self, name: &str, value: &impl serde::Serialize) -> Result<()> {
        self.put(Setting {
            name: Name::slug(name),
            value: serde_json::to_value(value).map_err(Error::internal)?,
        })
    }

    /// Returns whether there was such a record.
    pub fn delete<T: Entity>(&mut self, id: T::Id) -> Result<bool> {
        self.apply(Change::Delete(T::record_id(id)))
    }

    /// Like [`Self::delete`], but it is an error if there is no such record.
    pub fn remove<T: Entity<Id: Clone + Display>>(&mut self, id: T::Id) -> Result<()> {
        self.view().require::<T>(&id)?;
        self.delete::<T>(id).map(drop)
    }

    /// Returns whether anything changed; a change that changes nothing leaves no event.
    pub fn apply(&mut self, change: Change) -> Result<bool> {
        let old = self.view().stored(&change.record_id())?;
        match (&change, &old) {
            (Change::Delete(_) | Change::Expire(_), None) => return Ok(false),
            (Change::Put(new), Some((_, old))) if new == old => return Ok(false),
            (Change::Delete(_) | Change::Expire(_), Some((_, Record::Media(media)))) => {
                self.pending.leaving.push((**media).clone())
            }
            _ => {}
        }
        let seq = self.pending.draft.tally.applied + 1;
        self.pending.draft.stage(seq, &change, old.as_ref())?;
        self.pending.events.push(Event { seq, replaces: old.map(|(seq, _)| seq), change });
        Ok(true)
    }

    /// Stores new media. Its `file` must already be synced (invariant 3).
    pub fn add_media(&mut self, media: Media, file: Incoming) -> Result<()> {
        self.put(media.clone())?;
        self.pending.arriving.push((file, media));
        Ok(())
    }

    /// Removes the file of some media, and keeps all that is known about it.
    pub fn drop_bytes(&mut self, media_id: MediaId) -> Result<()> {
        let media = Media { bytes_dropped: true, ..self.view().require(&media_id)? };
        self.pending.leaving.push(media.clone());
        self.delete::<Shipment>(media_id)?;
        self.review_requests(media_id)?
            .into_iter()
            .try_for_each(|id| self.apply(Change::Delete(id)).map(drop))?;
        self.put(media)
    }

    /// Deletes media with everything that refers to it.
    pub fn delete_media(&mut self, media_id: MediaId) -> Result<()> {
        self.remove_media(media_id, Change::Delete)
    }

    /// Like [`Self::delete_media`], but only from this store: a tenant keeps it.
    pub fn expire_media(&mut self, media_id: MediaId) -> Result<()> {
        self.remove_media(media_id, Change::Expire)
    }

    fn remove_media(&mut self, media_id: MediaId, removal: fn(RecordId) -> Change) -> Result<()> {
        let view = self.view();
        let mut doomed = ids(view.all::<Detection>(&Table::Detection.of_media(media_id))?);
        doomed.extend(ids::<Association>(view.associations_of(media_id)?));
        doomed.extend(ids::<Capture>(view.captures_of(media_id)?));
        doomed.extend(ids(view.all::<Feedback>(&Table::Feedback.of_media(media_id))?));
        doomed.extend(self.review_requests(media_id)?);
        doomed.extend([RecordId::Shipment(media_id), RecordId::Media(media_id)]);
        doomed.into_iter().try_for_each(|id| self.apply(removal(id)).map(drop))
    }

    fn review_requests(&self, media_id: MediaId) -> Result<Vec<RecordId>> {
        self.view().all::<FeedbackRequest>(&Table::FeedbackRequest.of_media(media_id)).map(ids)
    }

    /// Records an assertion as a detection, and updates the association that it is about.
    pub fn assert(
        &mut self,
        media_id: MediaId,
        lineage: Lineage,
        assertion: Assertion,
    ) -> Result<Detection> {
        let before = self.view().get::<Association>(assertion.about(media_id))?;
        let id = DetectionRef { media_id, detection_id: DetectionId(self.new_id()) };
        let (detection, after) = assertion.resolve(id, lineage, before.as_ref());
        self.put(detection.clone())?;
        after.map(|association| self.put(association)).transpose()?;
        Ok(detection)
    }
}

fn ids<T: Entity>(records: Vec<T>) -> Vec<RecordId> {
    records.iter().map(|record| T::record_id(record.id())).collect()
}
