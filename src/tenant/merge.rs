//! What a gateway's events change on the tenant. Both stores go by these rules, which do no I/O.
//!
//! An event is *fresh* if it is news, and a *copy* if it was written before a restore, a repair or a
//! rename, or has been received before. A fresh event is somebody's latest word. A copy counts only
//! if its revision is not older than what is here.
//!
//! A gateway whose disk is a copy of another's, or may be, changes nothing of that original's. It only
//! adds records from before the copy that are lacking here, and none of its deletions is passed on.

use std::collections::{HashMap, HashSet};

use crate::domain::{
    Change, Confirmed, Event, Expiry, Gateway, Id, MediaId, Name, PendingRequest, Position, Record,
    RecordId, Refusal, Seq, Shipment, Tombstone,
};

/// Events that continue one store's history from `after` to `through`.
pub struct Delivery {
    pub gateway_id: Name,
    pub store_id: String,
    pub after: Position,
    pub through: Position,
    pub copied_through: Seq,
    /// In order.
    pub events: Vec<Event>,
    /// Why one of the message's events is not among them.
    pub refusal: Option<String>,
}

/// Records that the tenant holds, and the media among them whose files it holds too.
#[derive(Default)]
pub struct Known {
    pub records: HashMap<RecordId, Record>,
    pub files: HashSet<MediaId>,
}

impl Known {
    /// Without the deletions of other gateways.
    pub fn met_by(mut self, gateway: &Gateway) -> Self {
        self.records.retain(|_, record| match record {
            Record::Tombstone(it) => it.gateway_id.as_ref().is_none_or(|id| gateway.has_been(id)),
            _ => true,
        });
        self
    }

    pub fn is_deleted(&self, id: &RecordId) -> bool {
        self.records.contains_key(&id.tombstone())
    }
}

/// What a delivery has come to.
pub struct Receipt {
    pub gateway: Gateway,
    /// Media whose files the gateway takes for confirmed, and that are not here.
    pub lacks_files: Vec<MediaId>,
}

/// The ids that tell whether some media is here, or was deleted.
pub fn ids_of_media(media_id: MediaId) -> [RecordId; 2] {
    [RecordId::Media(media_id), RecordId::Media(media_id).tombstone()]
}

impl Delivery {
    /// The records that [`Self::merge`] must know of.
    pub fn lookups(&self, gateway: &Gateway) -> HashSet<RecordId> {
        let mut ids = HashSet::new();
        let last_copy = self.last_copy(gateway);
        for event in &self.events {
            let id = target_of(&event.change);
            ids.extend(id.media_id().into_iter().flat_map(ids_of_media));
            let is_copy = event.seq <= last_copy;
            match id {
                RecordId::Association(_) | RecordId::Feedback(_) => {
                    if is_copy && matches!(event.change, Change::Delete(_)) {
                        ids.insert(RecordId::PendingRequest(PendingRequest::to_correct(
                            self.gateway_id.clone(),
                            id.clone(),
                        )));
                    }
                    ids.extend([id.tombstone(), id]);
                }
                RecordId::Occurrence(_) | RecordId::Quarter(_) => _ = ids.insert(id),
                // Detections never change, and a fresh one cannot have been deleted.
                RecordId::Detection(_) if is_copy => {
                    ids.insert(id.tombstone());
                    ids.extend(gateway.is_copy().then_some(id));
                }
                _ => {}
            }
        }
        ids
    }

    /// The media whose records it brings from before a restore, a repair or a rename.
    pub fn copied_media(&self) -> Vec<MediaId> {
        let mut media_ids = Vec::new();
        for event in self.events.iter().filter(|event| event.seq <= self.copied_through) {
            if let Change::Put(Record::Media(media)) = &event.change {
                media_ids.push(media.media_id);
            }
        }
        media_ids
    }

    fn last_copy(&self, gateway: &Gateway) -> Seq {
        let seen = gateway.histories.get(&self.store_id).map_or(0, |history| history.seen);
        self.copied_through.max(seen)
    }

    /// Moves the gateway's position on, and returns the changes to store with it. There are none unless
    /// the position is still `after`, which is what makes each event take effect once.
    ///
    /// The deletion of media stands for all the records about it. That of a subject, an application
    /// or a rule says only that this gateway no longer has it.
    pub fn merge(&self, mut gateway: Gateway, known: Known) -> (Vec<Change>, Receipt) {
        if gateway.position(&self.store_id) != self.after {
            return (Vec::new(), Receipt { gateway, lacks_files: Vec::new() });
        }
        let last_copy = self.last_copy(&gateway);
        let mut merge = Merge {
            gateway: &gateway,
            known,
            changes: Vec::new(),
            lacks_files: Vec::new(),
            refusal: self.refusal.clone(),
        };
        for event in &self.events {
            merge.take(event.change.clone(), event.seq > last_copy);
        }
        let Merge { changes, lacks_files, refusal, .. } = merge;

        gateway.positions.insert(self.store_id.clone(), self.through);
        let history = gateway.histories.entry(self.store_id.clone()).or_default();
        history.seen = history.seen.max(self.through.seq);
        if history.refusal.is_none() {
            history.refusal = refusal.map(|cause| Refusal { after: self.after, cause });
        }
        (changes, Receipt { gateway, lacks_files })
    }
}

/// The record that a change, or a note, is about.
fn target_of(change: &Change) -> RecordId {
    match change {
        Change::Put(Record::Tombstone(tombstone)) => (*tombstone.of).clone(),
        Change::Put(Record::Expiry(expiry)) => RecordId::Media(expiry.media_id),
        other => other.record_id(),
    }
}

struct Merge<'a> {
    gateway: &'a Gateway,
    /// Kept up to date with `changes`.
    known: Known,
    changes: Vec<Change>,
    lacks_files: Vec<MediaId>,
    refusal: Option<String>,
}

impl Merge<'_> {
    fn take(&mut self, change: Change, is_fresh: bool) {
        let id = target_of(&change);
        if !self.may_change(&id, &change, is_fresh) {
            return;
        }
        match change {
            Change::Put(Record::Tombstone(tombstone)) => self.take_tombstone(*tombstone),
            Change::Put(Record::Shipment(shipment)) => {
                self.expect_file(shipment.media_id, shipment.done)
            }
            Change::Put(Record::Expiry(expiry)) => self.take_expiry(&expiry),
            Change::Put(record) => self.take_record(record, is_fresh),
            Change::Delete(id) => self.take_deletion(id, is_fresh),
            Change::Expire(_) => {}
        }
    }

    /// Not if its media has been deleted, or if the record or its media is another gateway's.
    fn may_change(&mut self, id: &RecordId, change: &Change, is_fresh: bool) -> bool {
        let media = id.media_id().map(RecordId::Media);
        let is_record = matches!(change, Change::Put(record) if record.id().is_public());
        if let Some(media) = media.as_ref().filter(|media| self.known.is_deleted(media)) {
            // It came back while this gateway was not yet known to be the one that had deleted it.
            if self.known.records.contains_key(media) {
                self.make(Change::Delete(media.clone()));
            }
            if is_record {
                self.ask_gateway_to_correct(media);
            }
            return false;
        }
        let records = media.iter().chain([id]).filter(|id| !id.is_shared());
        let mut owners = records.filter_map(|id| self.known.records.get(id)?.gateway_id());
        let Some(owner) = owners.find(|owner| !self.gateway.speaks_for(owner)) else { return true };
        if self.gateway.shares_store_with(owner) {
            let is_lacking = is_record && !is_fresh && !self.known.records.contains_key(id);
            return is_lacking || matches!(change, Change::Put(Record::Shipment(_)));
        }
        if let Some(media_id) = id.media_id().filter(|_| is_record && self.refusal.is_none()) {
            self.refusal = Some(format!(
                "media {media_id} came from the gateway `{owner}`; if this is that gateway, sync once under that id"
            ));
        }
        false
    }

    fn take_record(&mut self, mut record: Record, is_fresh: bool) {
        let id = record.id();
        if self.is_outdated(&record, is_fresh) {
            return self.ask_gateway_to_correct(&id);
        }
        if self.known.is_deleted(&id)
            && rank_of(self.known.records.get(&id.tombstone())) > rank(&record)
        {
            self.make(Change::Delete(id.tombstone()));
        }
        self.place(&mut record);
        // That the gateway has dropped its file says nothing of ours.
        if let Record::Media(media) = &mut record {
            let was_dropped =
                matches!(self.known.records.get(&id), Some(Record::Media(it)) if it.bytes_dropped);
            media.bytes_dropped =
                (media.bytes_dropped || was_dropped) && !self.known.files.contains(&media.media_id);
        }
        self.make(Change::Put(record));
    }

    /// A gateway before protocol 5 does not say which camera a picture came from. Its first bare
    /// capture does.
    fn place(&mut self, record: &mut Record) {
        let stored =
            record.id().media_id().and_then(|id| self.known.records.get(&RecordId::Media(id)));
        let Some(Record::Media(mut stored)) = stored.cloned() else { return };
        match record {
            Record::Media(media) => {
                media.input_subject = media.input_subject.take().or(stored.input_subject)
            }
            Record::Association(it) if it.taken_at.is_none() => {
                if stored.input_subject.is_none() && it.is_bare_capture() {
                    stored.input_subject = Some(it.subject_uid.clone());
                    self.make(Change::Put(Record::Media(stored.clone())));
                }
                **it = it.clone().placed(&stored);
            }
            _ => {}
        }
    }

    fn is_outdated(&self, record: &Record, is_fresh: bool) -> bool {
        let id = record.id();
        let stored = self.known.records.get(&id);
        let is_older =
            rank_of(stored).max(rank_of(self.known.records.get(&id.tombstone()))) > rank(record);
        match (record, stored) {
            // Only a person's word changes what a person has settled. A gateway that deleted the label
            // first has said so in a tombstone.
            (Record::Association(new), Some(Record::Association(old)))
                if old.consensus.is_some() && new.consensus.is_none() =>
            {
                true
            }
            // Dropping a file is nobody's word on the media's fields.
            (Record::Media(media), _) if media.bytes_dropped => is_older,
            _ => is_older && !is_fresh,
        }
    }

    fn take_deletion(&mut self, id: RecordId, is_fresh: bool) {
        if let RecordId::Media(media_id) = id {
            return self.take_tombstone(Tombstone::new(id, *media_id));
        }
        // The event does not say which version it deleted. A later one may be here if this deletion has
        // come before, or if the copy before it was outdated. Its tombstone then decides.
        let request = RecordId::PendingRequest(PendingRequest::to_correct(
            self.gateway.gateway_id.clone(),
            id.clone(),
        ));
        let is_in_doubt = self.known.is_deleted(&id) || self.known.records.contains_key(&request);
        if is_fresh || !is_in_doubt {
            self.make(Change::Delete(id));
        }
    }

    fn take_tombstone(&mut self, tombstone: Tombstone) {
        let (id, deleted_at) = ((*tombstone.of).clone(), Some(tombstone.revision.rank()));
        match id {
            // A gateway that has one shows it again, so no tombstone is kept.
            _ if id.is_shared() => {
                return self.make(Change::Delete(id));
            }
            RecordId::Association(_) | RecordId::Feedback(_)
                if rank_of(self.known.records.get(&id)) > deleted_at =>
            {
                self.ask_gateway_to_correct(&id)
            }
            _ => self.make(Change::Delete(id.clone())),
        }
        // The original may have yet to send what its copy has deleted.
        if !self.gateway.is_copy() && rank_of(self.known.records.get(&id.tombstone())) < deleted_at
        {
            let gateway_id = Some(self.gateway.gateway_id.clone());
            self.make(Change::Put(Tombstone { gateway_id, ..tombstone }.into()));
        }
    }

    fn take_expiry(&mut self, &Expiry { media_id, confirmed }: &Expiry) {
        match confirmed {
            Confirmed::RecordsAndFile => self.expect_file(media_id, false),
            Confirmed::Records if !self.known.records.contains_key(&RecordId::Media(media_id)) => {
                self.ask_for(media_id)
            }
            Confirmed::Records | Confirmed::Nothing => {}
        }
    }

    fn expect_file(&mut self, media_id: MediaId, was_confirmed: bool) {
        // The audit goes by this. It is the same each time, so it is written once.
        let owed = Shipment { media_id, ticket: *media_id, done: true, stuck: None };
        self.changes.push(Change::Put(owed.into()));
        if !self.known.files.contains(&media_id) {
            self.ask_for(media_id);
            self.lacks_files.extend(was_confirmed.then_some(media_id));
        }
    }

    fn ask_for(&mut self, media_id: MediaId) {
        let request = PendingRequest::for_media(self.gateway.gateway_id.clone(), media_id);
        self.make(Change::Put(request.into()));
    }

    fn ask_gateway_to_correct(&mut self, id: &RecordId) {
        let request = PendingRequest::to_correct(self.gateway.gateway_id.clone(), id.clone());
        self.make(Change::Put(request.into()));
    }

    fn make(&mut self, change: Change) {
        match &change {
            Change::Put(Record::Detection(_)) => {}
            Change::Put(record) => _ = self.known.records.insert(record.id(), record.clone()),
            Change::Delete(id) | Change::Expire(id) => _ = self.known.records.remove(id),
        }
        self.changes.push(change);
    }
}

fn rank(record: &Record) -> Option<u128> {
    record.revision().map(Id::rank)
}

fn rank_of(record: Option<&Record>) -> Option<u128> {
    record.and_then(rank)
}
