//! The `[retention]` section. Its defaults follow the size of the disk.

use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

use super::amounts;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    #[serde(deserialize_with = "amounts::disk_size")]
    pub max_size: Option<ByteSize>,
    #[serde(deserialize_with = "amounts::time")]
    pub max_age: Option<Duration>,
    #[serde(deserialize_with = "amounts::size")]
    min_free: Option<ByteSize>,
    max_records: Option<std::num::NonZeroU32>,
    pub when_full: WhenFull,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    #[default]
    Drop,
    Refuse,
}

impl Retention {
    /// The journal and the index need some room to work in, whatever is asked for.
    pub const LEAST_FREE: u64 = 8 << 20;
    /// What a record takes in journal and index, with the dead data that surrounds it.
    const RECORD_BYTES: u64 = 2000;

    /// Uploads under way use this space, so it is never less than a few of them need.
    pub fn min_free(&self, disk_bytes: u64) -> u64 {
        self.min_free
            .map_or((disk_bytes / 10).min(ByteSize::gb(2).0), |it| it.0.min(1 << 62))
            .max(Self::LEAST_FREE + (disk_bytes / 16).min(128 << 20))
    }

    /// Unless it is set, records may fill about a quarter of the disk.
    pub fn max_records(&self, disk_bytes: u64) -> u64 {
        self.max_records
            .map_or((disk_bytes / 4 / Self::RECORD_BYTES).min(20_000_000), |it| it.get().into())
    }
}
