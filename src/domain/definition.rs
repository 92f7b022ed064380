//! Subjects, applications and rules, of which every gateway has its own under ids that people choose.

use serde::{Deserialize, Serialize};

use super::{Name, Record, RecordId, Timestamp};

/// One gateway's own version, on a tenant. A gateway keeps one too of each that it has deleted, so that
/// history has its name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    pub record: Record,
    pub deleted_at: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DefinitionId {
    pub of: Box<RecordId>,
    pub gateway_id: Option<Name>,
}

#[derive(Clone, Copy)]
pub enum DefinitionKind {
    Subject,
    Application,
    Rule,
}
