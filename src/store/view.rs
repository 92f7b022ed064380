//! Reading records.

use std::{collections::BTreeSet, fmt::Display, iter, ops::Range};

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};
use utoipa::ToSchema;

use super::{
    index::{StoredRecord, Tally},
    keys::{self, KeyBuf, Lane, Pointer, Table},
    kv::{Edits, Entry, Kv},
};
use crate::domain::{
    Application, Batch, BatchId, BatchItem, Camera, Capture, CaptureId, Cluster, ClusterRun,
    Definition, DefinitionKind, Detection, Entity, Error, Feedback, FeedbackRequest, Gateway, Id,
    Key, Kind, MediaId, Name, PendingRequest, Record, RecordId, RegisteredModel, Result, Seq,
    Setting, Shipment, Subject, Training, Trigger, Upload, Webhook,
};

/// The index, and inside a transaction also the changes that are on their way to it.
pub struct View<'a> {
    kv: &'a Kv,
    /// Oldest first.
    drafts: Vec<&'a Edits>,
}

#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
pub struct Counts {
    pub media: u64,
    pub media_bytes: u64,
    pub associations: u64,
    pub detections: u64,
    pub occurrences: u64,
    pub pending_captures: u64,
    pub failed_captures: u64,
}

impl Counts {
    pub fn records(self) -> u64 {
        self.media + self.associations + self.detections + self.occurrences
    }
}

impl Tally {
    pub fn counts(&self) -> Counts {
        Counts {
            media: self.count(Table::Media),
            media_bytes: self.media_bytes,
            associations: self.count(Table::Association),
            detections: self.count(Table::Detection),
            occurrences: self.count(Table::Occurrence),
            pending_captures: self.count(Table::PendingPictures) + self.count(Table::PendingClips),
            failed_captures: self.count(Table::FailedCaptures),
        }
    }
}

impl<'a> View<'a> {
    pub(super) fn new(kv: &'a Kv) -> Self {
        Self { kv, drafts: Vec::new() }
    }

    pub(super) fn with(mut self, edits: &'a Edits) -> Self {
        self.drafts.push(edits);
        self
    }

    pub fn get<T: Entity>(&self, id: T::Id) -> Result<Option<T>> {
        self.at(&keys::primary(&T::record_id(id)).0)
    }

    pub fn require<T: Entity<Id: Clone + Display>>(&self, id: &T::Id) -> Result<T> {
        let missing = || Kind::NotFound.because(format!("there is no {} `{id}`", T::NOUN));
        self.get(id.clone())?.ok_or_else(missing)
    }

    pub fn subjects(&self) -> Result<Vec<Subject>> {
        self.all(&Table::Subject.key())
    }

    pub fn applications(&self) -> Result<Vec<Application>> {
        self.all(&Table::Application.key())
    }

    /// On a gateway its own and those that it has deleted, and on a tenant those of every gateway.
    pub fn definitions(&self, kind: DefinitionKind) -> Result<Vec<Definition>> {
        let table = match kind {
            DefinitionKind::Subject => Table::Subject,
            DefinitionKind::Application => Table::Application,
            DefinitionKind::Rule => Table::Rule,
        };
        let mut all = Vec::new();
        for stored in self.records_after(&table.key(), None) {
            let (_, record) = stored?;
            all.extend(
                record.gateway_id().is_none().then_some(Definition { record, deleted_at: None }),
            );
        }
        all.extend(self.all(&Table::Definition.key().bytes(&table.key().0))?);
        Ok(all)
    }

    pub fn definitions_of(&self, id: &RecordId) -> Result<Vec<Definition>> {
        self.all(&keys::definitions_of(id))
    }

    /// The sources that some application takes.
    pub fn sources_in_use(&self) -> Result<BTreeSet<Name>> {
        let mut sources = BTreeSet::new();
        for uid in self.applications()?.into_iter().flat_map(|it| it.input_subjects) {
            sources.extend(
                self.get::<Subject>(uid)?.filter(Subject::is_source).map(|it| it.subject_uid),
            );
        }
        Ok(sources)
    }

    pub fn cameras(&self) -> Result<Vec<Camera>> {
        self.all(&Table::Camera.key())
    }

    pub fn clusters(&self) -> Result<Vec<Cluster>> {
        self.all(&Table::Cluster.key())
    }

    /// Oldest first.
    pub fn cluster_runs(&self) -> Result<Vec<ClusterRun>> {
        self.all(&Table::ClusterRun.key())
    }

    /// Oldest first.
    pub fn trainings(&self) -> Result<Vec<Training>> {
        self.all(&Table::Training.key())
    }

    pub fn triggers(&self) -> Result<Vec<Trigger>> {
        self.all(&Table::Trigger.key())
    }

    pub fn keys(&self) -> Result<Vec<Key>> {
        self.all(&Table::Key.key())
    }

    pub fn gateways(&self) -> Result<Vec<Gateway>> {
        self.all(&Table::Gateway.key())
    }

    pub fn models(&self) -> Result<Vec<RegisteredModel>> {
        self.all(&Table::Model.key())
    }

    pub fn batches(&self) -> Result<Vec<Batch>> {
        self.all(&Table::Batch.key())
    }

    pub fn batch_items(&self, id: BatchId, limit: usize) -> Result<Vec<BatchItem>> {
        self.stream(&Table::BatchItem.key().id(*id)).take(limit).collect()
    }

    pub fn webhooks(&self, url: &str, limit: usize) -> Result<Vec<Webhook>> {
        self.stream(&keys::webhooks_to(url)).take(limit).collect()
    }

    /// The addresses for which messages wait, found by jumping from one's queue to the next.
    pub fn webhook_urls(&self) -> Result<Vec<String>> {
        let (mut urls, mut from) = (Vec::new(), Table::Webhook.key().0);
        while let Some(bytes) = self.values(from..Table::Webhook.key().end()).next() {
            let url = decode_as::<Webhook>(&bytes?)?.url;
            from = keys::webhooks_to(&url).end();
            urls.push(url);
        }
        Ok(urls)
    }

    /// The address for which the most messages wait, and how many those are.
    pub fn longest_webhook_queue(&self) -> Result<Option<(String, usize)>> {
        let mut longest: Option<(String, usize)> = None;
        for url in self.webhook_urls()? {
            let length = self.count(&keys::webhooks_to(&url))?;
            if longest.as_ref().is_none_or(|(_, most)| length > *most) {
                longest = Some((url, length));
            }
        }
        Ok(longest)
    }

    /// Oldest first.
    pub fn feedback_requests(
        &self,
        application: &Name,
    ) -> impl Iterator<Item = Result<FeedbackRequest>> {
        self.listed(Table::ReviewQueue.key().name(application))
    }

    /// Whether at least `count` are queued.
    pub fn has_feedback_requests(&self, application: &Name, count: usize) -> bool {
        self.values(Table::ReviewQueue.key().name(application).range()).take(count).count() == count
    }

    pub fn feedback_on(&self, application: &Name) -> impl Iterator<Item = Result<Feedback>> {
        self.listed(Table::FeedbackByApplication.key().name(application))
    }

    /// The answers about some media, and the associations that a person has settled.
    pub fn labels_of(&self, media_id: MediaId) -> Result<Vec<RecordId>> {
        let mut ids = Vec::new();
        for pointer in self.values(Table::LabelByMedia.of_media(media_id).range()) {
            let stored =
                Pointer::read(&pointer?).map_or(Ok(None), |it| self.stored_at(it.primary))?;
            ids.extend(stored.map(|(_, record)| record.id()));
        }
        Ok(ids)
    }

    pub(super) fn listed<T: Entity>(&self, list: KeyBuf) -> impl Iterator<Item = Result<T>> {
        self.values(list.range())
            .filter_map(|pointer| pointer.and_then(|it| self.follow(&it)).transpose())
    }

    pub fn uploads(&self) -> Result<Vec<Upload>> {
        self.all(&Table::Upload.key())
    }

    pub fn captures_of(&self, media_id: MediaId) -> Result<Vec<Capture>> {
        self.all(&Table::Capture.of_media(media_id))
    }

    /// Oldest first, one at a time, since a long clip has very many.
    pub fn detections_of(&self, media_id: MediaId) -> impl Iterator<Item = Result<Detection>> {
        self.stream(&Table::Detection.of_media(media_id))
    }

    pub fn key_with(&self, sha256: &str) -> Result<Option<Key>> {
        self.bytes(&keys::key_with(sha256).0)?.map_or(Ok(None), |pointer| self.follow(&pointer))
    }

    /// The first captures in a lane, oldest first.
    pub fn captures(
        &self,
        lane: Lane,
        after: Option<CaptureId>,
        limit: usize,
    ) -> Result<Vec<Capture>> {
        self.queue(lane.table(), after.map(|id| id.0), limit)
    }

    /// The first file in the queue for the tenant whose ticket is later than `mark`.
    pub fn shipment_after(&self, mark: Option<Id>) -> Result<Option<Shipment>> {
        Ok(self.queue(Table::QueuedShipments, mark, 1)?.pop())
    }

    /// The files that could not be sent, in the order of their tickets.
    pub fn stuck_shipments(&self, after: Option<Id>, limit: usize) -> Result<Vec<Shipment>> {
        self.queue(Table::StuckShipments, after, limit)
    }

    /// In the order of their media.
    pub fn shipments(&self, after: Option<MediaId>, limit: usize) -> Result<Vec<Shipment>> {
        self.page_of(&Table::Shipment.key(), after.map(RecordId::Shipment), limit)
    }

    pub fn pending_requests(
        &self,
        gateway: &Name,
        after: Option<PendingRequest>,
        limit: usize,
    ) -> Result<Vec<PendingRequest>> {
        self.page_of(
            &keys::pending_requests_of(gateway),
            after.map(RecordId::PendingRequest),
            limit,
        )
    }

    /// The records under `prefix` that come after the one with the id `after`.
    fn page_of<T: Entity>(
        &self,
        prefix: &KeyBuf,
        after: Option<RecordId>,
        limit: usize,
    ) -> Result<Vec<T>> {
        self.records_after(prefix, after.as_ref())
            .take(limit)
            .map(|stored| as_entity(stored?.1))
            .collect()
    }

    pub(super) fn records_after(
        &self,
        prefix: &KeyBuf,
        after: Option<&RecordId>,
    ) -> impl Iterator<Item = Result<StoredRecord>> + use<> {
        let mut keys = prefix.range();
        if let Some(id) = after {
            keys.start = keys.start.max(keys::primary(id).bytes(&[0]).0);
        }
        self.values(keys).map(|bytes| decode(&bytes?))
    }

    /// A setting that was never made has its default value.
    pub fn setting<T: DeserializeOwned + Default>(&self, name: &str) -> Result<T> {
        let value =
            self.get::<Setting>(Name::slug(name))?.map(|it| serde_json::from_value(it.value));
        Ok(value.transpose().map_err(Error::internal)?.unwrap_or_default())
    }

    fn queue<T: Entity>(&self, table: Table, after: Option<Id>, limit: usize) -> Result<Vec<T>> {
        let start = after.map_or_else(|| table.key().0, |id| table.key().id(id).end());
        let pointers = self.values(start..table.key().end());
        let records = pointers.map(|pointer| self.follow(&pointer?));
        records.filter_map(Result::transpose).take(limit).collect()
    }

    pub fn record(&self, id: &RecordId) -> Result<Option<Record>> {
        Ok(self.stored(id)?.map(|(_, record)| record))
    }

    /// The event that last wrote a record.
    pub fn seq_of(&self, id: &RecordId) -> Result<Option<Seq>> {
        Ok(self.stored(id)?.map(|(seq, _)| seq))
    }

    pub(super) fn stored(&self, id: &RecordId) -> Result<Option<StoredRecord>> {
        self.stored_at(&keys::primary(id).0)
    }

    pub(super) fn stored_at(&self, key: &[u8]) -> Result<Option<StoredRecord>> {
        self.bytes(key)?.map(|bytes| decode(&bytes)).transpose()
    }

    fn at<T: Entity>(&self, key: &[u8]) -> Result<Option<T>> {
        self.bytes(key)?.map(|bytes| decode_as(&bytes)).transpose()
    }

    pub(super) fn follow<T: Entity>(&self, pointer: &[u8]) -> Result<Option<T>> {
        Pointer::read(pointer).map_or(Ok(None), |pointer| self.at(pointer.primary))
    }

    fn bytes(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.drafts.iter().rev().find_map(|edits| edits.get(key)) {
            Some(edited) => Ok(edited.clone().map(Bytes::from)),
            None => self.kv.get(key),
        }
    }

    /// The index's entries, with the drafts' edits in their places.
    pub(super) fn entries(
        &self,
        keys: Range<Vec<u8>>,
        reverse: bool,
    ) -> impl Iterator<Item = Result<Entry>> + use<> {
        let drafts = self.drafts.iter().filter(|_| !keys.is_empty());
        let edits = drafts.flat_map(|it| it.range(keys.clone()));
        let mut edits: Edits = edits.map(|(key, value)| (key.clone(), value.clone())).collect();
        let mut edits =
            iter::from_fn(move || if reverse { edits.pop_last() } else { edits.pop_first() })
                .peekable();
        let mut stored = self.kv.range(keys, reverse).peekable();
        iter::from_fn(move || {
            while let Some((key, value)) = edits.next_if(|(key, _)| match stored.peek() {
                Some(Ok((next, _))) => next == key || (next < key) == reverse,
                other => other.is_none(),
            }) {
                stored.next_if(|it| it.as_ref().is_ok_and(|(replaced, _)| *replaced == key));
                if let Some(value) = value {
                    return Some(Ok((key.into(), value.into())));
                }
            }
            stored.next()
        })
    }

    pub(super) fn values(
        &self,
        keys: Range<Vec<u8>>,
    ) -> impl Iterator<Item = Result<Bytes>> + use<> {
        self.entries(keys, false).map(|entry| Ok(entry?.1))
    }

    pub(super) fn count(&self, prefix: &KeyBuf) -> Result<usize> {
        self.values(prefix.range()).map(|value| value.map(|_| 1)).sum()
    }

    pub(super) fn all<T: Entity>(&self, prefix: &KeyBuf) -> Result<Vec<T>> {
        self.stream(prefix).collect()
    }

    pub(super) fn stream<T: Entity>(
        &self,
        prefix: &KeyBuf,
    ) -> impl Iterator<Item = Result<T>> + use<T> {
        self.values(prefix.range()).map(|bytes| decode_as(&bytes?))
    }

    /// Every record, in the order of their tables.
    pub(super) fn everything(&self) -> impl Iterator<Item = Result<StoredRecord>> {
        let records = Table::Tally.key().end()..Table::FIRST_LIST.key().0;
        self.values(records).map(|bytes| decode(&bytes?))
    }
}

fn decode(bytes: &[u8]) -> Result<StoredRecord> {
    rmp_serde::from_slice(bytes).map_err(|error| Error::internal(format!("index: {error}")))
}

pub(super) fn decode_as<T: Entity>(bytes: &[u8]) -> Result<T> {
    as_entity(decode(bytes)?.1)
}

fn as_entity<T: Entity>(record: Record) -> Result<T> {
    T::from_record(record).ok_or_else(|| Error::internal("index: a record is in the wrong table"))
}
