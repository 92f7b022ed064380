//! What is remembered of records and files that are gone.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Id, MediaId, Name, RecordId};

/// Says that somebody deleted a record. It outlives the deletion's event, so that neither a restored
/// tenant nor a restored gateway brings the record back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tombstone {
    pub of: Box<RecordId>,
    /// Later than every revision of the record that was deleted.
    pub revision: Id,
    /// On a tenant, whose deletion it was. It does not bind that gateway's copies, or its original.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gateway_id: Option<Name>,
}

impl Tombstone {
    pub fn new(of: RecordId, revision: Id) -> Self {
        Self { of: of.into(), revision, gateway_id: None }
    }
}

/// Says that retention removed some media, so that a restored tenant can tell that it lacks it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Expiry {
    pub media_id: MediaId,
    pub confirmed: Confirmed,
}

/// How much of some media the tenant had confirmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Confirmed {
    /// Its loss has been counted.
    Nothing,
    Records,
    RecordsAndFile,
}

/// What has been given up since the data directory was made.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Losses {
    /// Files that were removed while their records stayed.
    pub dropped_files: u64,
    /// Media that was removed with all its records.
    pub expired_media: u64,
    /// How many of those two the tenant did not have yet.
    pub unsynced: u64,
    /// How many of those two no model had seen yet.
    pub unanalysed: u64,
    /// Resumable uploads that were never finished.
    pub abandoned_uploads: u64,
    /// Webhook messages that made room before they could be posted.
    pub dropped_webhooks: u64,
    /// Uploads refused for lack of room. This one is counted since the daemon started.
    pub refused_uploads: u64,
}

impl Losses {
    /// The name that they are stored under.
    pub const SETTING: &str = "retention";
}

/// Something that cannot be undone. It is a problem until somebody dismisses it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Loss {
    pub kind: LossKind,
    pub count: u64,
    /// Of the latest.
    pub cause: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LossKind {
    Unsynced,
    Unanalysed,
    Webhooks,
    AtTenant,
    Records,
    JournalMended,
}

impl Loss {
    pub const SETTING: &str = "undismissed_losses";
}

impl fmt::Display for Loss {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let count = self.count;
        match self.kind {
            LossKind::Unsynced => write!(
                out,
                "media that the tenant did not have has been removed to make room: {count} in all"
            ),
            LossKind::Unanalysed => write!(
                out,
                "media has been removed to make room before any model had seen it: {count} in all"
            ),
            LossKind::Webhooks => write!(out, "webhook messages have been dropped: {count} in all"),
            LossKind::AtTenant => write!(
                out,
                "the tenant lacks {count} media that the gateway no longer has either, as after a restore from an old backup"
            ),
            LossKind::Records => write!(
                out,
                "the records of {count} media files are lost, and the files are now in lost+found; test the disk"
            ),
            LossKind::JournalMended => write!(
                out,
                "the journal was damaged in {count} events, and has been mended from the index; test the disk"
            ),
        }?;
        self.cause.iter().try_for_each(|cause| write!(out, ", the last {cause}"))
    }
}
