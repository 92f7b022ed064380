//! A set of changes that is stored whole or not at all.

use std::fmt::Display;

use super::{
    Incoming, Shared, View,
    index::{Draft, StoredRecord},
    keys::Table,
};
use crate::domain::{
    Change, Definition, DefinitionId, Entity, Error, Event, FeedbackRequest, Id, LossKind, Losses,
    Media, MediaId, Name, Record, RecordId, Result, Run, Setting, Shipment, Timestamp, Tombstone,
    Webhook, stored_json,
};

/// A long clip's records are removed this many at a time, so that other writes get their turn.
const REMOVED_AT_ONCE: usize = 500;
/// A transaction lies in one segment of the journal, and compacting that needs room for a copy.
pub(super) const LONG_BYTES: u64 = 256 << 10;

/// What transactions have done, before any of it is on disk.
pub(super) struct Pending {
    pub draft: Draft,
    pub events: Vec<Event>,
    /// What the events take in the journal.
    pub bytes: u64,
    /// Files to move into place once the events are on disk.
    pub arriving: Vec<(Incoming, Media)>,
    /// Files to remove then.
    pub leaving: Vec<Media>,
    /// What to do then, in order.
    pub afterwards: Vec<Box<dyn FnOnce()>>,
}

impl Pending {
    pub fn new(draft: Draft) -> Self {
        Self {
            draft,
            events: Vec::new(),
            bytes: 0,
            arriving: Vec::new(),
            leaving: Vec::new(),
            afterwards: Vec::new(),
        }
    }

    pub fn absorb(&mut self, later: Self) {
        self.draft.absorb(later.draft);
        self.events.extend(later.events);
        self.bytes += later.bytes;
        self.arriving.extend(later.arriving);
        self.leaving.extend(later.leaving);
        self.afterwards.extend(later.afterwards);
    }
}

pub struct Txn<'a> {
    shared: &'a Shared,
    /// Earlier transactions that share this one's sync.
    group: &'a Draft,
    pub(super) pending: Pending,
    pub(super) reserve_share: ReserveShare,
}

/// How much of the reserve a transaction may use on a full disk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ReserveShare {
    None,
    Half,
    All,
}

impl<'a> Txn<'a> {
    pub(super) fn new(shared: &'a Shared, group: &'a Draft) -> Self {
        let pending = Pending::new(Draft::after(group.tally.clone()));
        Self { shared, group, pending, reserve_share: ReserveShare::None }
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

    pub fn run(&self) -> Run {
        self.shared.run.0
    }

    /// Has `tell` called once the changes are on disk, before their caller is answered. It must not
    /// block.
    pub fn on_commit(&mut self, tell: impl FnOnce() + 'static) {
        self.pending.afterwards.push(Box::new(tell));
    }

    /// Lets it through on a full disk. This is for changes that free space, or lead to that.
    pub fn use_reserve(&mut self) {
        self.reserve_share = ReserveShare::All;
    }

    /// Lets it through on a full disk while half of the reserve is left, for freeing space later.
    pub fn use_half_of_reserve(&mut self) {
        self.reserve_share = self.reserve_share.max(ReserveShare::Half);
    }

    /// Whether it has done as much as one turn at the writer should.
    pub fn is_long(&self) -> bool {
        self.pending.events.len() >= REMOVED_AT_ONCE || self.pending.bytes >= LONG_BYTES
    }

    /// How many bytes of records it has removed, less those that it has added.
    pub fn freed_bytes(&self) -> i64 {
        self.group.tally.live_bytes as i64 - self.pending.draft.tally.live_bytes as i64
    }

    /// How many media, associations, detections and occurrences it has removed.
    pub fn freed_records(&self) -> i64 {
        self.group.tally.counts().records() as i64
            - self.pending.draft.tally.counts().records() as i64
    }

    pub fn put(&mut self, record: impl Into<Record>) -> Result<()> {
        let record = record.into();
        // These have no revision to tell a new one from the one that was deleted.
        if record.id().is_shared() {
            self.apply(Change::Delete(record.id().tombstone()))?;
            self.delete::<Definition>(DefinitionId { of: record.id().into(), gateway_id: None })?;
        }
        self.apply(Change::Put(record)).map(drop)
    }

    pub fn set(&mut self, name: &str, value: &impl serde::Serialize) -> Result<()> {
        self.put(Setting {
            name: Name::slug(name),
            value: serde_json::to_value(value).map_err(Error::internal)?,
        })
    }

    pub fn count_losses(&mut self, count: impl FnOnce(&mut Losses)) -> Result<()> {
        let mut losses = self.view().setting(Losses::SETTING)?;
        count(&mut losses);
        self.set(Losses::SETTING, &losses)
    }

    /// Returns whether there was such a record.
    pub fn delete<T: Entity>(&mut self, id: T::Id) -> Result<bool> {
        self.delete_record(T::record_id(id))
    }

    /// Like [`Self::delete`], but it is an error if there is no such record.
    pub fn remove<T: Entity<Id: Clone + Display>>(&mut self, id: T::Id) -> Result<()> {
        self.view().require::<T>(&id)?;
        self.delete::<T>(id).map(drop)
    }

    /// A record that the tenant may have leaves a tombstone.
    pub fn delete_record(&mut self, id: RecordId) -> Result<bool> {
        if matches!(id, RecordId::Application(_) | RecordId::Rule(_))
            && let Some(record) = self.view().record(&id)?
        {
            self.put(Definition { record, deleted_at: Some(self.now()) })?;
        }
        let existed = self.apply(Change::Delete(id.clone()))?;
        if existed && id.is_public() {
            self.put(Tombstone::new(id, self.new_id()))?;
        }
        Ok(existed)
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
        self.add_event(change, old).map(|()| true)
    }

    /// Gives a record a new event with the same content, so that it is journalled and sent again.
    pub fn write_again(&mut self, id: &RecordId) -> Result<()> {
        match self.view().stored(id)? {
            Some(old) => self.add_event(Change::Put(old.1.clone()), Some(old)),
            None => Ok(()),
        }
    }

    fn add_event(&mut self, change: Change, old: Option<StoredRecord>) -> Result<()> {
        let seq = self.pending.draft.tally.applied + 1;
        let event = Event { seq, replaces: old.as_ref().map(|(seq, _)| *seq), change };
        // An event that cannot be read back would stop every later rebuild of the index.
        let line = serde_json::to_vec(&event).map_err(Error::internal)?;
        if matches!(event.change, Change::Put(_)) {
            stored_json::read::<Event>(&line)
                .map_err(|error| error.within("this cannot be stored"))?;
        }
        self.pending.draft.tally.labelled =
            self.view().labelled_after(&self.pending.draft.tally, &event.change, old.as_ref())?;
        self.pending.draft.stage(seq, &event.change, old.as_ref())?;
        self.pending.bytes += line.len() as u64;
        self.pending.events.push(event);
        Ok(())
    }

    /// Stores new media. Its `file` must already be synced (invariant 3).
    pub fn add_media(&mut self, media: Media, file: Incoming) -> Result<()> {
        self.put(media.clone())?;
        self.pending.arriving.push((file, media));
        Ok(())
    }

    /// Removes the file of some media and all work that needs it, and keeps what is known about it.
    pub fn drop_bytes(&mut self, media_id: MediaId) -> Result<()> {
        self.use_reserve();
        let view = self.view();
        let media = Media { bytes_dropped: true, ..view.require(&media_id)? };
        let mut undoable = Vec::new();
        if view.get::<Shipment>(media_id)?.is_some_and(|shipment| !shipment.done) {
            undoable.push(RecordId::Shipment(media_id));
        }
        for request in view.all::<FeedbackRequest>(&Table::FeedbackRequest.of_media(media_id))? {
            undoable.push(RecordId::FeedbackRequest(request.id()));
        }
        for capture in view.captures_of(media_id)? {
            if capture.state.is_pending() {
                undoable.push(RecordId::Capture(capture.id()));
            }
        }
        for id in undoable {
            self.apply(Change::Delete(id))?;
        }
        self.pending.leaving.push(media.clone());
        self.put(media)
    }

    /// Deletes media with everything that refers to it. Returns whether it is gone: a long clip
    /// takes several transactions, and its own record goes in the last.
    pub fn delete_media(&mut self, media_id: MediaId) -> Result<bool> {
        if !self.remove_parts(media_id, Change::Delete)? {
            return Ok(false);
        }
        self.delete_record(RecordId::Media(media_id)).map(|_| true)
    }

    /// Like [`Self::delete_media`], but only from this store: a tenant keeps it.
    pub fn expire_media(&mut self, media_id: MediaId) -> Result<bool> {
        if !self.remove_parts(media_id, Change::Expire)? {
            return Ok(false);
        }
        self.apply(Change::Expire(RecordId::Media(media_id))).map(|_| true)
    }

    /// Returns whether only the media's own record is left.
    pub fn remove_parts(
        &mut self,
        media_id: MediaId,
        removal: fn(RecordId) -> Change,
    ) -> Result<bool> {
        self.use_reserve();
        let parts = self.view().parts_of(media_id, None, REMOVED_AT_ONCE)?;
        let is_all = parts.len() < REMOVED_AT_ONCE;
        for id in parts {
            self.apply(removal(id))?;
        }
        if is_all {
            self.apply(removal(RecordId::Shipment(media_id)))?;
        }
        Ok(is_all)
    }

    /// Deletes the oldest messages for an address, and returns how many those were.
    pub fn drop_webhooks(&mut self, url: &str, limit: usize, cause: String) -> Result<u64> {
        let oldest = self.view().webhooks(url, limit)?;
        for webhook in &oldest {
            self.delete::<Webhook>(webhook.id())?;
        }
        self.count_losses(|losses| losses.dropped_webhooks += oldest.len() as u64)?;
        self.note_loss(LossKind::Webhooks, oldest.len() as u64, Some(cause))?;
        Ok(oldest.len() as u64)
    }
}
