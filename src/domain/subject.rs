use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{Name, Timestamp, lenient::nullable};

/// A thing to find (`person`) or a source of media (`line_3`).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Subject {
    pub subject_uid: Name,
    /// On a tenant, the gateway that last wrote it.
    pub gateway_id: Option<Name>,
    pub name: String,
    pub description: Option<String>,
    pub external_id: Option<String>,
    pub custom_data: Option<Value>,
    /// It stands for something that nobody has named yet.
    #[serde(default)]
    pub unknown: bool,
    pub created_at: Timestamp,
    pub modified_at: Timestamp,
    /// It was made for a camera or for a model's label, and nobody has edited it. It is deleted when
    /// the last thing that uses it goes, if it has no media.
    #[serde(default)]
    pub automatic: bool,
    /// Null until its first use has shown it.
    #[serde(default)]
    pub kind: Option<SubjectKind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum SubjectKind {
    /// Pictures are sent to it.
    Source,
    /// It is found in pictures.
    Thing,
}

impl Subject {
    /// What a `nearest_example` application says when no example is near.
    pub fn unknown_uid() -> Name {
        Name::slug("unknown")
    }

    pub fn new(subject_uid: Name, name: String, now: Timestamp) -> Self {
        Self {
            unknown: subject_uid == Self::unknown_uid(),
            subject_uid,
            gateway_id: None,
            name,
            description: None,
            external_id: None,
            custom_data: None,
            created_at: now,
            modified_at: now,
            automatic: false,
            kind: None,
        }
    }

    pub fn is_source(&self) -> bool {
        self.kind == Some(SubjectKind::Source)
    }
}

/// A field that is left out keeps its value.
#[derive(Clone, Debug, Default, Deserialize, ToSchema)]
#[serde(default)]
pub struct SubjectEdit {
    /// On creation only. Without it, one is made from the name.
    pub subject_uid: Option<Name>,
    pub name: Option<String>,
    #[serde(deserialize_with = "nullable")]
    description: Option<Option<String>>,
    #[serde(deserialize_with = "nullable")]
    external_id: Option<Option<String>>,
    #[serde(deserialize_with = "nullable")]
    custom_data: Option<Option<Value>>,
    unknown: Option<bool>,
    kind: Option<SubjectKind>,
}

impl SubjectEdit {
    pub fn apply(self, old: Subject) -> Subject {
        Subject {
            name: self.name.unwrap_or(old.name),
            description: self.description.unwrap_or(old.description),
            external_id: self.external_id.unwrap_or(old.external_id),
            custom_data: self.custom_data.unwrap_or(old.custom_data),
            unknown: self.unknown.unwrap_or(old.unknown),
            kind: self.kind.or(old.kind),
            automatic: false,
            ..old
        }
    }
}
