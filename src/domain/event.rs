//! The changes that make up the journal.
//!
//! The JSON form of these types is both the stored format and the MQTT one. A field can be added
//! if it has a default; none can be renamed or removed.

use serde::{Deserialize, Serialize};

use super::{
    Application, Association, AssociationId, Batch, BatchId, BatchItem, BatchItemRef, Camera,
    Capture, CaptureRef, Cluster, ClusterRun, Definition, DefinitionId, Detection, DetectionRef,
    Expiry, Feedback, FeedbackRequest, Gateway, Holders, Id, Key, Media, MediaId, Name, Occurrence,
    OccurrenceRef, PendingRequest, Quarter, QuarterId, RegisteredModel, ReviewRef, Rule,
    RuleMemory, RuleMemoryId, RuleTotals, RunId, Setting, Shipment, Subject, Timestamp, Tombstone,
    Training, Trigger, Upload, Webhook, WebhookRef,
};

/// An event's place in the journal. The first is 1, so 0 means "nothing yet".
pub type Seq = u64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub seq: Seq,
    /// The event that last wrote this record. Compaction needs nothing else to know it is dead.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaces: Option<Seq>,
    #[serde(flatten)]
    pub change: Change,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Put(Record),
    Delete(RecordId),
    /// Removed from the gateway to make room or for its age. A tenant keeps its copy.
    Expire(RecordId),
}

impl Change {
    /// When it happened, if its record says.
    pub fn time(&self) -> Option<Timestamp> {
        match self {
            Self::Put(Record::Media(it)) => Some(it.created_at),
            Self::Put(Record::Association(it)) => Some(it.updated_at),
            Self::Put(Record::Detection(it)) => Some(it.created_at),
            Self::Put(Record::Subject(it)) => Some(it.modified_at),
            Self::Put(Record::Application(it)) => Some(it.modified_at),
            Self::Put(Record::Rule(it)) => Some(it.modified_at),
            _ => None,
        }
    }

    pub fn record_id(&self) -> RecordId {
        match self {
            Self::Put(record) => record.id(),
            Self::Delete(id) | Self::Expire(id) => id.clone(),
        }
    }
}

impl Record {
    /// As it must be after its store has lost events: a tenant then asks its gateways for everything.
    pub fn after_loss(mut self) -> Self {
        if let Self::Gateway(gateway) = &mut self {
            gateway.positions.clear();
            gateway.histories.values_mut().for_each(|history| history.refusal = None);
        }
        self
    }

    /// Of two copies of one record, the later has the revision of higher rank.
    pub fn revision(&self) -> Option<Id> {
        match self {
            Self::Media(it) => it.revision,
            Self::Association(it) => Some(it.revision),
            Self::Feedback(it) => it.revision,
            Self::Tombstone(it) => Some(it.revision),
            Self::Occurrence(it) => Some(it.revision),
            Self::Quarter(it) => Some(it.revision),
            _ => None,
        }
    }
}

impl RecordId {
    /// The id that its tombstone has.
    pub fn tombstone(&self) -> Self {
        Self::Tombstone(self.clone().into())
    }

    /// Whether people choose its id. Several gateways may then have it, and it has no revision.
    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Subject(_) | Self::Application(_) | Self::Rule(_))
    }

    /// The stored media that it is about.
    pub fn media_id(&self) -> Option<MediaId> {
        match self {
            Self::Media(id) | Self::Shipment(id) => Some(*id),
            Self::Association(it) => Some(it.media_id),
            Self::Detection(it) => Some(it.media_id),
            Self::Capture(it) => Some(it.media_id),
            Self::Occurrence(it) => it.media_id,
            Self::Feedback(it) | Self::FeedbackRequest(it) => Some(it.media_id),
            _ => None,
        }
    }
}

/// One kind of record.
pub trait Entity: Into<Record> {
    type Id;
    /// What an error calls it.
    const NOUN: &str;

    fn id(&self) -> Self::Id;
    fn record_id(id: Self::Id) -> RecordId;
    fn from_record(record: Record) -> Option<Self>;
}

/// Each line gives a record's type, the type of its id, its noun, and how to get its id.
///
/// A record stays on the gateway unless its line ends in `=> synced(name, owner)`. `name` is its name
/// in JSON, and `owner` the field in which a tenant notes the gateway that it came from.
macro_rules! records {
    ($(
        $(#[$attribute:meta])*
        $kind:ident($id:ty), $noun:literal, |$it:ident| $id_of:expr
        $(=> synced($name:literal, $owner:ident))?;
    )*) => {
        const SYNCED_KINDS: &[&str] = &[$($($name,)?)*];

        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub enum Record {
            $($(#[$attribute])* $(#[serde(rename = $name)])? $kind(Box<$kind>)),*
        }

        #[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub enum RecordId {
            $($(#[$attribute])* $(#[serde(rename = $name)])? $kind($id)),*
        }

        impl Record {
            pub fn id(&self) -> RecordId {
                match self {
                    $(Self::$kind(it) => RecordId::$kind(it.id())),*
                }
            }

            /// Where a record that goes to the tenant says whose it is.
            pub fn owner_mut(&mut self) -> Option<&mut Option<Name>> {
                match self {
                    $($(Self::$kind(it) => Some(&mut it.$owner),)?)*
                    _ => None,
                }
            }

            /// On a tenant, the gateway that it came from.
            pub fn gateway_id(&self) -> Option<&Name> {
                match self {
                    $($(Self::$kind(it) => it.$owner.as_ref(),)?)*
                    _ => None,
                }
            }
        }

        impl RecordId {
            /// Whether records of its kind go to the tenant.
            pub fn is_public(&self) -> bool {
                self.synced_kind().is_some()
            }

            fn synced_kind(&self) -> Option<&'static str> {
                match self {
                    $($(Self::$kind(_) => Some($name),)?)*
                    _ => None,
                }
            }
        }

        $(impl From<$kind> for Record {
            fn from(it: $kind) -> Self {
                Self::$kind(Box::new(it))
            }
        }

        impl Entity for $kind {
            type Id = $id;
            const NOUN: &str = $noun;

            fn id(&self) -> $id {
                let $it = self;
                $id_of
            }

            fn record_id(id: $id) -> RecordId {
                RecordId::$kind(id)
            }

            fn from_record(record: Record) -> Option<Self> {
                if let Record::$kind(it) = record { Some(*it) } else { None }
            }
        })*
    };
}

records! {
    Media(MediaId), "media", |it| it.media_id => synced("media", gateway_id);
    Subject(Name), "subject", |it| it.subject_uid.clone() => synced("subject", gateway_id);
    Application(Name), "application", |it| it.application_id.clone() => synced("application", gateway_id);
    Association(AssociationId), "association", |it| AssociationId {
        media_id: it.media_id,
        subject_uid: it.subject_uid.clone(),
        focus: it.focus,
    } => synced("association", gateway_id);
    Detection(DetectionRef), "detection", |it| DetectionRef {
        media_id: it.media_id,
        detection_id: it.detection_id,
    } => synced("detection", gateway_id);
    Capture(CaptureRef), "capture", |it| CaptureRef {
        media_id: it.media_id,
        capture_id: it.capture_id,
    };
    Upload(MediaId), "upload session", |it| it.media_id;
    Key(Name), "key", |it| it.name.clone();
    Shipment(MediaId), "shipment", |it| it.media_id;
    Setting(Name), "setting", |it| it.name.clone();
    Feedback(ReviewRef), "feedback", |it| ReviewRef {
        media_id: it.media_id,
        application_id: it.application_id.clone(),
        focus: it.focus,
    } => synced("feedback", gateway_id);
    FeedbackRequest(ReviewRef), "feedback request", |it| it.about.clone();
    RegisteredModel(Name), "model", |it| it.name.clone();
    Webhook(WebhookRef), "webhook", |it| WebhookRef { url: it.url.clone(), id: it.id };
    Batch(BatchId), "batch", |it| it.batch_id;
    BatchItem(BatchItemRef), "batch item", |it| BatchItemRef {
        batch_id: it.batch_id,
        media_id: it.media_id,
    };
    Gateway(Name), "gateway", |it| it.gateway_id.clone();
    Camera(Name), "camera", |it| it.network_camera_id.clone();
    Cluster(Name), "cluster", |it| it.cluster_id.clone();
    ClusterRun(RunId), "run", |it| it.run_id;
    Training(RunId), "training", |it| it.training_id;
    Trigger(Name), "trigger", |it| it.trigger_id.clone();
    Tombstone(Box<RecordId>), "tombstone", |it| it.of.clone();
    Expiry(MediaId), "expiry", |it| it.media_id;
    #[serde(rename = "errand")]
    PendingRequest(PendingRequest), "pending request", |it| it.clone();
    Holders(Box<RecordId>), "holders", |it| it.of.clone();
    Definition(DefinitionId), "definition", |it| DefinitionId {
        of: it.record.id().into(),
        gateway_id: it.record.gateway_id().cloned(),
    };
    Rule(Name), "rule", |it| it.rule_id.clone() => synced("rule", gateway_id);
    Occurrence(OccurrenceRef), "occurrence", |it| OccurrenceRef {
        media_id: it.media_id,
        occurrence_id: it.occurrence_id,
    } => synced("occurrence", gateway_id);
    Quarter(QuarterId), "quarter", |it| QuarterId {
        rule_id: it.rule_id.clone(),
        start: it.start,
        run: it.run,
    } => synced("quarter", gateway_id);
    RuleTotals(Name), "totals", |it| it.rule_id.clone();
    RuleMemory(RuleMemoryId), "memory", |it| RuleMemoryId {
        rule_id: it.rule_id.clone(),
        sequence: it.sequence.clone(),
    };
}

/// What the first bytes of an event's JSON say, which is all that sending it needs.
#[derive(Debug, PartialEq, Eq)]
pub struct EventLine<'a> {
    pub seq: Seq,
    pub kind: &'a str,
    action: &'a str,
}

impl<'a> EventLine<'a> {
    pub fn read(line: &'a [u8]) -> Option<Self> {
        let rest = line.strip_prefix(br#"{"seq":"#)?;
        let until = |bytes: &'a [u8], end: u8| {
            str::from_utf8(&bytes[..bytes.iter().position(|it| *it == end)?]).ok()
        };
        let (head, record) = rest.split_at(rest.iter().position(|byte| *byte == b'{')?);
        let (seq, kind) = (until(rest, b',')?.parse().ok()?, until(record.get(2..)?, b'"')?);
        let action = str::from_utf8(head.rsplit(|byte| *byte == b'"').nth(1)?).ok()?;
        Some(Self { seq, kind, action })
    }

    /// Whether it tells the tenant what it should hold, or should not.
    pub fn is_note(&self) -> bool {
        self.action == "put" && matches!(self.kind, "shipment" | "tombstone" | "expiry")
    }

    /// Whether it leaves the gateway. Of the expiries, only that of media does.
    pub fn is_public(&self) -> bool {
        SYNCED_KINDS.contains(&self.kind) && (self.action != "expire" || self.kind == "media")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_tenants_records_keep_the_names_that_they_are_stored_under() {
        let request = json!({"gateway_id": "b", "need": {"media": "0".repeat(32)}});
        let gateway = json!({
            "gateway_id": "b", "online": false, "last_seen": null, "status": null, "positions": {},
            "desired": {"revision": 0, "subjects": [], "applications": [], "models": [], "rules": [],
                        "changed_in": {}, "replaces": null, "withdrawn": null},
            "histories": {"s2": {"protocol": 1, "family": "s1", "seen": 7, "refusal": null}},
            "commands": [], "problems": [], "kin": ["a", "c"], "elders": ["a"],
            "renamed_from": [], "is_origin_known": false,
        });
        for stored in [
            json!({"put": {"gateway": gateway}}),
            json!({"put": {"errand": request}}),
            json!({"delete": {"errand": request}}),
        ] {
            assert_eq!(json!(Change::deserialize(&stored).unwrap()), stored);
        }
    }
}
