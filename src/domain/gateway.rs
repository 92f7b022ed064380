//! The records that sync keeps: on a gateway what it owes, on a tenant what it knows of each.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{DesiredState, Id, MediaId, Name, RecordId, Seq, Timestamp};

/// Names one start of the daemon. Two histories that part ways, as a restored backup and its
/// original do, differ in the run that wrote the same sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Run(#[serde(with = "hex")] pub [u8; 8]);

/// A point in one store's history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub seq: Seq,
    pub run: Run,
}

/// The bytes of some media are to go to the tenant, or have.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shipment {
    pub media_id: MediaId,
    /// Its place in the queue.
    pub ticket: Id,
    /// The tenant has confirmed that it holds them.
    pub done: bool,
    /// Why they are out of the queue. They are tried again now and then.
    #[serde(default)]
    pub stuck: Option<Stuck>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stuck {
    Unreadable,
    /// The tenant could not keep them.
    Refused,
}

/// Something that a tenant must settle with a gateway. It is raised until the gateway has answered.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PendingRequest {
    pub gateway_id: Name,
    pub need: Need,
}

impl PendingRequest {
    pub fn for_media(gateway_id: Name, media_id: MediaId) -> Self {
        Self { gateway_id, need: Need::Media(media_id) }
    }

    pub fn to_correct(gateway_id: Name, id: RecordId) -> Self {
        Self { gateway_id, need: Need::Correction(id.into()) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Need {
    /// The tenant should have this media's record and file, and lacks one of them.
    Media(MediaId),
    /// The gateway's copy of this record is older than the tenant's, or was deleted.
    Correction(Box<RecordId>),
}

/// Up to format 5, the gateways that had a subject, an application or a rule. It becomes their definitions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holders {
    pub of: Box<RecordId>,
    pub gateways: BTreeSet<Name>,
}

/// What a tenant knows of one store besides its position.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// The version of the protocol that its events were received in.
    pub protocol: u32,
    /// The id of the store that it descends from, through restores and repairs.
    #[serde(rename = "family")]
    pub first_store_id: String,
    /// The furthest that its position has been. Events up to here are repeats.
    pub seen: Seq,
    pub refusal: Option<Refusal>,
}

/// The tenant could not take one of the events after this position, and confirms none of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    pub after: Position,
    pub cause: String,
}

/// A small value that must change in step with other records.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setting {
    pub name: Name,
    pub value: Value,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gateway {
    pub gateway_id: Name,
    pub online: bool,
    pub last_seen: Option<Timestamp>,
    pub status: Option<Value>,
    /// How far each store that it has had is stored here, by store id.
    pub positions: BTreeMap<String, Position>,
    pub desired: DesiredState,
    /// Those it has not yet reported as done, oldest first.
    pub commands: Vec<Command>,
    /// By store id.
    #[serde(default)]
    pub histories: BTreeMap<String, History>,
    /// Other ids that its stores have synced under, before a rename or as a clone.
    #[serde(default, rename = "kin")]
    pub linked_ids: BTreeSet<Name>,
    /// What the tenant finds wrong with it.
    #[serde(default)]
    pub problems: Vec<String>,
    /// The linked ids that had synced before it did.
    #[serde(default, rename = "elders")]
    pub previous_ids: BTreeSet<Name>,
    /// Those of them that a person has said were this very gateway. It is a copy of the others.
    #[serde(default)]
    pub renamed_from: BTreeSet<Name>,
    /// Whether a person has said which those are.
    #[serde(default)]
    pub is_origin_known: bool,
    /// Its `last_seen`, when somebody said that its silence since then is no problem.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub excused_since: Option<Timestamp>,
}

impl Gateway {
    pub fn new(gateway_id: Name) -> Self {
        Self {
            gateway_id,
            online: false,
            last_seen: None,
            status: None,
            positions: BTreeMap::new(),
            desired: DesiredState::default(),
            commands: Vec::new(),
            histories: BTreeMap::new(),
            linked_ids: BTreeSet::new(),
            problems: Vec::new(),
            previous_ids: BTreeSet::new(),
            renamed_from: BTreeSet::new(),
            is_origin_known: false,
            excused_since: None,
        }
    }

    pub fn position(&self, store_id: &str) -> Position {
        self.positions.get(store_id).copied().unwrap_or_default()
    }

    pub fn refusal(&self, store_id: &str) -> Option<&Refusal> {
        self.histories.get(store_id)?.refusal.as_ref()
    }

    /// The version of the protocol that its last status named, or 0 if that named none.
    pub fn protocol(&self) -> Option<u64> {
        Some(self.status.as_ref()?["progress"]["protocol"].as_u64().unwrap_or(0))
    }

    /// For how long it has been away, beyond any pause that its schedule plans.
    pub fn overdue_at(&self, now: Timestamp) -> Option<Duration> {
        let planned = self.status.as_ref()?["progress"]["longest_pause_seconds"].as_u64();
        now.since(self.last_seen?).checked_sub(Duration::from_secs(planned.unwrap_or(0)))
    }

    /// What its last status found wrong with its sync.
    pub fn reported_problems(&self) -> Vec<String> {
        let listed =
            self.status.as_ref().and_then(|status| status["progress"]["problems"].as_array());
        listed.into_iter().flatten().filter_map(Value::as_str).map(String::from).collect()
    }

    pub fn is_refusing(&self) -> bool {
        self.status
            .as_ref()
            .is_some_and(|it| it["sync"]["refused_revision"] == self.desired.revision)
    }

    /// Whether an entry such as `rules/door` was sent, and the gateway has not refused that.
    pub fn has_applied(&self, key: &str) -> bool {
        let applied = self.status.as_ref().and_then(|it| it["sync"]["state_revision"].as_u64());
        let changed_in = self.desired.changed_in.get(key).copied().unwrap_or(0);
        self.desired.entries().contains_key(key)
            && (!self.is_refusing() || Some(changed_in) <= applied)
    }

    /// Whether it has applied its desired state, and the tenant has the records that came of that.
    pub fn has_reported_all(&self) -> bool {
        let Some(status) = self.status.as_ref().filter(|_| self.desired.revision > 0) else {
            return false;
        };
        let position = self.position(status["store_id"].as_str().unwrap_or_default());
        status["sync"]["state_revision"] == self.desired.revision
            && status["progress"]["state_seq"].as_u64().is_none_or(|seq| seq <= position.seq)
    }

    /// All that its last status says is wrong, and why it refused its desired state if it did.
    pub fn own_problems(&self) -> Vec<&str> {
        let Some(status) = &self.status else { return Vec::new() };
        let refusal = Some(&status["sync"]["refusal"]).filter(|_| self.is_refusing());
        let listed = status["problems"].as_array().into_iter().flatten();
        refusal.into_iter().chain(listed).filter_map(Value::as_str).collect()
    }

    /// Whether it may change records that came from `owner`.
    pub fn speaks_for(&self, owner: &Name) -> bool {
        self.shares_store_with(owner) && self.originals().all(|original| original != owner)
    }

    /// Whether that is its id, or was.
    pub fn has_been(&self, id: &Name) -> bool {
        *id == self.gateway_id || self.renamed_from.contains(id)
    }

    pub fn shares_store_with(&self, other: &Name) -> bool {
        *other == self.gateway_id || self.linked_ids.contains(other)
    }

    /// The gateways whose disk it is a copy of, or may be.
    pub fn originals(&self) -> impl Iterator<Item = &Name> {
        self.previous_ids.difference(&self.renamed_from)
    }

    pub fn is_copy(&self) -> bool {
        self.originals().next().is_some()
    }

    /// The gateways that it may have been renamed from, until a person has said.
    pub fn ids_in_question(&self) -> Vec<Name> {
        self.originals().filter(|_| !self.is_origin_known).cloned().collect()
    }

    /// As a problem, for both ends.
    pub fn origin_question(&self) -> Option<String> {
        let ids = self.ids_in_question();
        let named = Vec::from_iter(ids.iter().map(|id| format!("`{id}`"))).join(" or ");
        (!ids.is_empty()).then(|| {
            format!(
                "it has the data of the gateway {named}, and changes nothing of that until somebody \
                 says on the tenant whether it is that gateway renamed, or a copy of its disk"
            )
        })
    }
}

/// A request for bytes that the upload policy left behind.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Command {
    /// Set by the tenant, and greater each time.
    pub number: u64,
    #[serde(default)]
    pub media_ids: Vec<MediaId>,
    /// With `end`, asks for all media stored in that time.
    pub start: Option<Timestamp>,
    pub end: Option<Timestamp>,
}
