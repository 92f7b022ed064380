//! API keys and their roles.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use super::{Name, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Everything
    Admin,
    /// Reads everything but keys, and gives feedback
    Review,
    /// Sends media and nothing else
    Camera,
    /// Reads everything but keys, and changes nothing
    View,
}

impl Role {
    pub const READERS: [Self; 3] = [Self::Admin, Self::Review, Self::View];
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Admin => "admin",
            Self::Review => "review",
            Self::Camera => "camera",
            Self::View => "view",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub name: Name,
    pub role: Role,
    /// The only subject that a camera key may send to.
    pub subject_uid: Option<Name>,
    pub sha256: String,
    pub created_at: Timestamp,
    /// What people call it, if that is no valid name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
}

impl Key {
    /// A fast hash is enough: keys are long random strings, not passwords that people think up.
    pub fn hash(secret: &str) -> String {
        hex::encode(Sha256::digest(secret))
    }
}
