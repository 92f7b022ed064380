//! Where each record lives in the index, and which lists point to it.
//!
//! The index is rebuilt from the journal when [`LAYOUT`] changes, so none of this is frozen.

use std::ops::Range;

use crate::domain::{
    Association, CaptureState, Consensus, Detection, Focus, Id, Media, MediaId, Moment, Name, Need,
    Occurrence, PartLabel, Probability, Record, RecordId, SearchField, Sequence, Stuck,
};

pub const LAYOUT: u32 = 15;

/// The first byte of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Tally,
    /// These come first, so that a journal written from the index has them before what they concern.
    Tombstone,
    DeletedMedia,
    Media,
    Subject,
    Application,
    Association,
    Detection,
    Capture,
    Upload,
    Key,
    Shipment,
    Setting,
    Gateway,
    Model,
    Webhook,
    Feedback,
    FeedbackRequest,
    Batch,
    BatchItem,
    Camera,
    Cluster,
    ClusterRun,
    Training,
    Trigger,
    Expiry,
    PendingRequest,
    Holders,
    Definition,
    Rule,
    Occurrence,
    OccurrenceWithoutMedia,
    Quarter,
    RuleTotals,
    RuleMemory,
    KeyByHash,
    MediaByTime,
    MediaByField,
    AssociationByTime,
    AssociationByProbability,
    DetectionBySubject,
    DetectionByApplication,
    PendingPictures,
    PendingClips,
    FailedCaptures,
    QueuedShipments,
    StuckShipments,
    RefusedShipments,
    FeedbackByApplication,
    ReviewQueue,
    OccurrenceByRule,
    OccurrenceBySerial,
    OccurrenceByLabel,
    OccurrenceByPart,
    LabelByMedia,
    AssociationByTaken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Pictures,
    Clips,
    Failed,
}

impl Lane {
    pub(super) fn table(self) -> Table {
        match self {
            Self::Pictures => Table::PendingPictures,
            Self::Clips => Table::PendingClips,
            Self::Failed => Table::FailedCaptures,
        }
    }
}

/// A key, or the beginning of some.
#[derive(Clone, Debug)]
pub struct KeyBuf(pub Vec<u8>);

impl Table {
    /// This and the tables after it are lists: their values point to records.
    pub const FIRST_LIST: Self = Self::KeyByHash;

    pub fn key(self) -> KeyBuf {
        KeyBuf(vec![self as u8])
    }

    pub fn of_media(self, media_id: MediaId) -> KeyBuf {
        self.key().id(*media_id)
    }
}

impl KeyBuf {
    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn name(self, name: &Name) -> Self {
        self.bytes(name.as_bytes()).bytes(&[0])
    }

    pub fn id(self, id: Id) -> Self {
        self.bytes(&id.rank().to_be_bytes())
    }

    /// The bits of a float that is not negative sort as the float does.
    fn probability(self, probability: Probability) -> Self {
        self.bytes(&probability.get().to_be_bytes())
    }

    /// Each part is tagged, so that two different focuses never give the same bytes.
    fn focus(self, focus: Option<Focus>) -> Self {
        let Focus { rect, frame, segment } = focus.unwrap_or_default();
        let frame = frame.into_iter().flat_map(|it| [1, it]);
        let segment = segment.into_iter().flat_map(|it| [2, it.f0, it.f1]);
        let rect = rect.into_iter().flat_map(|it| [3, it.x0, it.y0, it.x1, it.y1]);
        frame.chain(segment).chain(rect).fold(self, |key, part| key.bytes(&part.to_be_bytes()))
    }

    /// All the keys that begin with this one.
    pub fn range(&self) -> Range<Vec<u8>> {
        self.0.clone()..self.end()
    }

    /// The first key after all that begin with this one.
    pub fn end(&self) -> Vec<u8> {
        let mut end = self.0.clone();
        while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        end
    }
}

pub fn primary(id: &RecordId) -> KeyBuf {
    match id {
        RecordId::Media(id) => Table::Media.of_media(*id),
        RecordId::Subject(uid) => Table::Subject.key().name(uid),
        RecordId::Application(id) => Table::Application.key().name(id),
        RecordId::Association(it) => {
            Table::Association.of_media(it.media_id).name(&it.subject_uid).focus(it.focus)
        }
        RecordId::Detection(it) => Table::Detection.of_media(it.media_id).id(*it.detection_id),
        RecordId::Capture(it) => Table::Capture.of_media(it.media_id).id(*it.capture_id),
        RecordId::Upload(id) => Table::Upload.of_media(*id),
        RecordId::Key(name) => Table::Key.key().name(name),
        RecordId::Shipment(id) => Table::Shipment.of_media(*id),
        RecordId::Setting(name) => Table::Setting.key().name(name),
        RecordId::RegisteredModel(name) => Table::Model.key().name(name),
        RecordId::Webhook(it) => webhooks_to(&it.url).id(it.id),
        RecordId::Feedback(it) => {
            Table::Feedback.of_media(it.media_id).name(&it.application_id).focus(it.focus)
        }
        RecordId::FeedbackRequest(it) => {
            Table::FeedbackRequest.of_media(it.media_id).name(&it.application_id).focus(it.focus)
        }
        RecordId::Batch(id) => Table::Batch.key().id(**id),
        RecordId::BatchItem(it) => Table::BatchItem.key().id(*it.batch_id).id(*it.media_id),
        RecordId::Gateway(id) => Table::Gateway.key().name(id),
        RecordId::Cluster(id) => Table::Cluster.key().name(id),
        RecordId::ClusterRun(id) => Table::ClusterRun.key().id(**id),
        RecordId::Training(id) => Table::Training.key().id(**id),
        RecordId::Trigger(id) => Table::Trigger.key().name(id),
        RecordId::Camera(id) => Table::Camera.key().name(id),
        RecordId::Tombstone(of) => match **of {
            RecordId::Media(id) => Table::DeletedMedia.of_media(id),
            _ => Table::Tombstone.key().bytes(&primary(of).0),
        },
        RecordId::Expiry(id) => Table::Expiry.of_media(*id),
        RecordId::PendingRequest(it) => match &it.need {
            Need::Correction(of) => {
                pending_requests_of(&it.gateway_id).bytes(&[0]).bytes(&primary(of).0)
            }
            Need::Media(id) => pending_requests_of(&it.gateway_id).bytes(&[1]).id(**id),
        },
        RecordId::Holders(of) => Table::Holders.key().bytes(&primary(of).0),
        RecordId::Definition(it) => {
            definitions_of(&it.of).bytes(it.gateway_id.as_deref().unwrap_or_default().as_bytes())
        }
        RecordId::Rule(id) => Table::Rule.key().name(id),
        RecordId::Occurrence(it) => match it.media_id {
            Some(media_id) => Table::Occurrence.of_media(media_id).id(*it.occurrence_id),
            None => Table::OccurrenceWithoutMedia.key().id(*it.occurrence_id),
        },
        RecordId::Quarter(it) => quarters_from(&it.rule_id, it.start).bytes(&it.run.0),
        RecordId::RuleTotals(id) => Table::RuleTotals.key().name(id),
        RecordId::RuleMemory(it) => memories_of(&it.sequence).name(&it.rule_id),
    }
}

pub fn definitions_of(id: &RecordId) -> KeyBuf {
    Table::Definition.key().bytes(&primary(id).0)
}

pub fn quarters_from(rule_id: &Name, start: u64) -> KeyBuf {
    Table::Quarter.key().name(rule_id).bytes(&start.to_be_bytes())
}

pub fn memories_of(sequence: &Sequence) -> KeyBuf {
    let json = serde_json::to_vec(sequence).unwrap_or_default();
    memories(matches!(sequence, Sequence::Part(_))).bytes(&fast_md5::digest(json.as_ref()))
}

/// Those of parts lie together, since each inspected picture is compared with them all.
pub fn memories(of_parts: bool) -> KeyBuf {
    Table::RuleMemory.key().bytes(&[u8::from(of_parts)])
}

/// Each rule has a list for each input and outcome, so that a few fails among a million passes are
/// found at once.
pub fn occurrences_like(occurrence: &Occurrence) -> KeyBuf {
    let direction = occurrence.direction.map_or(0, |direction| direction as u8 + 1);
    let verdict = occurrence.verdict.map_or(0, |verdict| verdict as u8 + 1);
    let of_rule = Table::OccurrenceByRule.key().name(&occurrence.rule_id);
    of_rule.name(&occurrence.input_subject).bytes(&[direction, verdict])
}

pub fn occurrences_with_serial(serial: &str) -> KeyBuf {
    Table::OccurrenceBySerial.key().bytes(&fast_md5::digest(serial.as_ref())[..8])
}

/// The pictures with this label, by part.
pub fn parts_labelled(rule_id: &Name, label: PartLabel) -> KeyBuf {
    let (kind, text) = match label {
        PartLabel::Serial(text) => (0, text),
        PartLabel::Trigger(text) => (1, text),
    };
    let of_rule = Table::OccurrenceByLabel.key().name(rule_id);
    of_rule.bytes(&[kind]).bytes(&fast_md5::digest(text.as_ref()))
}

/// Only a part with a label is listed, since no other can be joined later.
pub fn pictures_of_part(rule_id: &Name, part_id: Id) -> KeyBuf {
    Table::OccurrenceByPart.key().name(rule_id).id(part_id)
}

pub fn pending_requests_of(gateway: &Name) -> KeyBuf {
    Table::PendingRequest.key().name(gateway)
}

/// Where the records about some media are, apart from its own and its shipment. In order of key.
pub fn parts_of(media_id: MediaId) -> [KeyBuf; 9] {
    let tombstones = |table: Table| Table::Tombstone.key().bytes(&table.of_media(media_id).0);
    [
        tombstones(Table::Association),
        tombstones(Table::Detection),
        tombstones(Table::Feedback),
        Table::Association.of_media(media_id),
        Table::Detection.of_media(media_id),
        Table::Capture.of_media(media_id),
        Table::Feedback.of_media(media_id),
        Table::FeedbackRequest.of_media(media_id),
        Table::Occurrence.of_media(media_id),
    ]
}

/// Each consensus has its own lists, so that a few labels among a million are found at once.
pub fn associations(table: Table, subject: &Name, consensus: Option<Consensus>) -> KeyBuf {
    table.key().name(subject).bytes(&[consensus.map_or(0, |it| it as u8 + 1)])
}

/// Each subject has a list for each camera and consensus, in the order of the time taken.
pub fn associations_like(it: &Association) -> KeyBuf {
    let input = it.input_subject.as_deref().unwrap_or_default();
    associations(Table::AssociationByTaken, &it.subject_uid, it.consensus)
        .bytes(input.as_bytes())
        .bytes(&[0])
}

pub fn detections(table: Table, owner: &Name, by_model: bool) -> KeyBuf {
    table.key().name(owner).bytes(&[u8::from(by_model)])
}

pub fn media_by_time(bytes_dropped: bool) -> KeyBuf {
    Table::MediaByTime.key().bytes(&[u8::from(bytes_dropped)])
}

pub fn media_with(field: SearchField, value: &str) -> KeyBuf {
    Table::MediaByField.key().bytes(&[field as u8]).bytes(&fast_md5::digest(value.as_ref())[..8])
}

pub fn webhooks_to(url: &str) -> KeyBuf {
    Table::Webhook.key().bytes(&fast_md5::digest(url.as_ref()))
}

pub fn key_with(sha256: &str) -> KeyBuf {
    Table::KeyByHash.key().bytes(sha256.as_bytes())
}

/// A list entry holds its record's probability, so that filters need not load the record.
pub struct Pointer<'a> {
    pub probability: f64,
    pub primary: &'a [u8],
}

impl<'a> Pointer<'a> {
    pub fn read(value: &'a [u8]) -> Option<Self> {
        let (probability, primary) = value.split_first_chunk()?;
        Some(Self { probability: f64::from_be_bytes(*probability), primary })
    }
}

/// The keys under which a record is listed, and the value they all have.
pub fn listings(record: &Record) -> (Vec<KeyBuf>, Vec<u8>) {
    let (mut keys, probability) = match record {
        Record::Media(it) => (media_listings(it), Probability::YES),
        Record::Association(it) => (association_listings(it), it.probability),
        Record::Detection(it) => (detection_listings(it), it.probability),
        Record::Capture(it) => {
            let lane = match it.state {
                CaptureState::Pending { .. } if it.is_clip => Some(Lane::Clips),
                CaptureState::Pending { .. } => Some(Lane::Pictures),
                CaptureState::Failed(_) => Some(Lane::Failed),
                CaptureState::Done => None,
            };
            (
                Vec::from_iter(lane.map(|lane| lane.table().key().id(*it.capture_id))),
                Probability::YES,
            )
        }
        Record::Feedback(it) => (
            vec![
                Table::FeedbackByApplication
                    .key()
                    .name(&it.application_id)
                    .id(*it.media_id)
                    .focus(it.focus),
            ],
            Probability::YES,
        ),
        Record::FeedbackRequest(it) => (
            vec![Table::ReviewQueue.key().name(&it.about.application_id).id(it.ticket)],
            Probability::YES,
        ),
        Record::Occurrence(it) => (occurrence_listings(it), Probability::YES),
        Record::Key(it) => (vec![key_with(&it.sha256)], Probability::YES),
        Record::Shipment(it) if !it.done => {
            let lists: &[Table] = match it.stuck {
                None => &[Table::QueuedShipments],
                Some(Stuck::Unreadable) => &[Table::StuckShipments],
                Some(Stuck::Refused) => &[Table::StuckShipments, Table::RefusedShipments],
            };
            (lists.iter().map(|list| list.key().id(it.ticket)).collect(), Probability::YES)
        }
        _ => Default::default(),
    };
    keys.extend(label_listing(record));
    (keys, KeyBuf(Vec::new()).probability(probability).bytes(&primary(&record.id()).0).0)
}

/// For a person's word on some media, which keeps retention from removing it.
pub fn label_listing(record: &Record) -> Option<KeyBuf> {
    let media_id = match record {
        Record::Association(it) if it.consensus.is_some() => it.media_id,
        Record::Feedback(it) => it.media_id,
        _ => return None,
    };
    Some(Table::LabelByMedia.of_media(media_id).bytes(&primary(&record.id()).0))
}

fn media_listings(media: &Media) -> Vec<KeyBuf> {
    let by_field = SearchField::ALL.map(|field| Some(media_with(field, media.searchable(field)?)));
    let lists = by_field.into_iter().flatten().chain([media_by_time(media.bytes_dropped)]);
    lists.map(|list| list.id(place(*media.media_id, media.gateway_id.as_ref()))).collect()
}

fn occurrence_listings(it: &Occurrence) -> Vec<KeyBuf> {
    let mut lists = vec![occurrences_like(it)];
    lists.extend(it.external_media_id.as_deref().map(occurrences_with_serial));
    if let (Some(part_id), Some(_), None) = (it.part_id, it.part_labels().next(), &it.gateway_id) {
        lists.push(pictures_of_part(&it.rule_id, part_id));
        lists.extend(it.part_labels().map(|label| parts_labelled(&it.rule_id, label).id(part_id)));
    }
    let place = place(*it.occurrence_id, it.gateway_id.as_ref());
    lists.into_iter().map(|list| list.id(place)).collect()
}

fn association_listings(it: &Association) -> Vec<KeyBuf> {
    let list = |table| associations(table, &it.subject_uid, it.consensus);
    let place = place(it.revision, it.gateway_id.as_ref());
    vec![
        list(Table::AssociationByTime).id(place),
        list(Table::AssociationByProbability).probability(it.probability).id(place),
        associations_like(it).id(it.place_taken()),
    ]
}

fn detection_listings(it: &Detection) -> Vec<KeyBuf> {
    let by_model = it.model_id.is_some();
    let by_application =
        it.app_id.iter().map(|app| detections(Table::DetectionByApplication, app, by_model));
    let lists =
        by_application.chain([detections(Table::DetectionBySubject, &it.subject_uid, by_model)]);
    lists.map(|list| list.id(place(*it.detection_id, it.gateway_id.as_ref()))).collect()
}

/// Eras of different gateways cannot be compared, so a tenant orders by time alone.
pub fn place(id: Id, gateway: Option<&Name>) -> Id {
    match gateway {
        Some(_) => Id::new(Moment { era: 0, ..id.moment() }, id.rank() as u64),
        None => id,
    }
}
