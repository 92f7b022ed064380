//! The records that sync keeps: on a gateway what it owes, on a tenant what it knows of each.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{Id, Manifest, MediaId, ModelFile, ModelVersion, Name, Seq, Timestamp};

/// Names one start of the daemon. Two histories that part ways, as a restored backup and its
/// original do, differ in the run that wrote the same sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    /// The bytes wait until the events through this one have been sent.
    pub after_seq: Seq,
    pub done: bool,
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
        }
    }
}

/// What the tenant wants a gateway to have. Entries hold the fields of the HTTP API.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct DesiredState {
    /// Set by the tenant, and greater each time.
    pub revision: u64,
    #[schema(value_type = Vec<Object>)]
    pub subjects: Vec<Map<String, Value>>,
    #[schema(value_type = Vec<Object>)]
    pub applications: Vec<Map<String, Value>>,
    /// Versions from the tenant's own registry, to be made live.
    pub models: Vec<DesiredModel>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct DesiredModel {
    pub name: Name,
    pub version: Name,
    /// The tenant fills in these two.
    pub manifest: Option<Manifest>,
    pub file: Option<ModelFile>,
}

impl DesiredModel {
    pub fn resolved(&self) -> Option<ModelVersion> {
        let (version, manifest) = (self.version.clone(), self.manifest.clone()?);
        Some(ModelVersion {
            version,
            manifest,
            file: self.file.clone(),
            created_at: Timestamp::default(),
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
