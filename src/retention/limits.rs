//! The limits on what is stored, how much room each leaves, and what to say when one leaves none.

use bytesize::ByteSize;

use crate::{
    config::{self, WhenFull},
    domain::Result,
    store::{Disk, LEAST_INDEX_BYTES, Store, on_disk, size_on_disk},
};

/// Whose store it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keeper {
    LoneGateway,
    SyncingGateway,
    /// A tenant, or a command that opens the store itself. It gives up no media.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// Its room is counted in records. That of the others is in bytes.
    MaxRecords,
    /// `min_free` on a disk that holds the whole data directory.
    WholeDisk,
    /// `min_free` on each disk, where `media/` is a mount of its own.
    MediaDisk,
    RecordsDisk,
    MaxSize,
}

impl Limit {
    pub fn counts_files(self) -> bool {
        matches!(self, Self::WholeDisk | Self::MediaDisk | Self::MaxSize)
    }

    /// Whether the journal, the index and the rest of the data directory count against it.
    pub fn counts_records(self) -> bool {
        matches!(self, Self::WholeDisk | Self::RecordsDisk)
    }
}

/// A write that room is wanted for.
#[derive(Clone, Copy, Default)]
pub struct Wanted {
    /// What is about to be written.
    pub disk_bytes: u64,
    /// If it is part of a media file, how large that then is.
    pub media_bytes: u64,
}

#[derive(Clone, Copy)]
pub struct Held {
    bytes: u64,
    /// The most that removing media could give back. The index keeps some size even when it is empty.
    pub freeable_bytes: u64,
}

pub struct Limits {
    store: Store,
    pub settings: config::Retention,
    pub keeper: Keeper,
}

impl Limits {
    pub fn new(store: Store, settings: config::Retention, keeper: Keeper) -> Self {
        Self { store, settings, keeper }
    }

    pub fn in_force(&self) -> Vec<Limit> {
        let mut limits = match self.store.directory().has_media_disk() {
            true => vec![Limit::RecordsDisk, Limit::MediaDisk],
            false => vec![Limit::WholeDisk],
        };
        if self.keeper != Keeper::Other {
            limits.insert(0, Limit::MaxRecords);
            limits.extend(self.settings.max_size.map(|_| Limit::MaxSize));
        }
        limits
    }

    /// What `limit` leaves after `wanted`. Negative if it is exceeded.
    pub fn room(&self, limit: Limit, wanted: Wanted) -> Result<i64> {
        let directory = self.store.directory();
        let size = self.size(limit)? as i64;
        let written = on_disk(wanted.disk_bytes) as i64;
        Ok(match limit {
            Limit::MaxRecords => size - self.store.counts().records() as i64,
            Limit::WholeDisk => directory.reserve().spare_bytes()? - size - written,
            Limit::RecordsDisk => directory.reserve().spare_bytes()? - size,
            Limit::MediaDisk => directory.disk()?.free_bytes as i64 - size - written,
            Limit::MaxSize => size - (self.file_bytes()? + on_disk(wanted.media_bytes)) as i64,
        })
    }

    /// The number that the setting gives, or its default for this disk.
    fn size(&self, limit: Limit) -> Result<u64> {
        let disk_bytes = self.disk(limit)?.total_bytes;
        Ok(match limit {
            Limit::MaxRecords => self.settings.max_records(disk_bytes),
            Limit::WholeDisk | Limit::MediaDisk => self.settings.min_free(disk_bytes),
            // A figure that was chosen for a large media disk could be more than this one has.
            Limit::RecordsDisk => {
                let by_default = config::Retention::default().min_free(disk_bytes);
                self.settings.min_free(disk_bytes).min(by_default)
            }
            Limit::MaxSize => self.settings.max_size.map_or(1 << 62, |it| it.0.min(1 << 62)),
        })
    }

    pub fn disk(&self, limit: Limit) -> Result<Disk> {
        let directory = self.store.directory();
        if limit.counts_records() { Disk::holding(directory.root()) } else { directory.disk() }
    }

    /// Media files, their smaller copies, and the chunks of unfinished uploads.
    fn file_bytes(&self) -> Result<u64> {
        let uploads = self.store.view().uploads()?;
        let unfinished: u64 = uploads.iter().map(|upload| upload.received_bytes()).sum();
        Ok(self.store.usage().file_bytes + self.store.files().resized_bytes() + unfinished)
    }

    /// What camgate holds of what `limit` counts, leaving out models and scrap.
    pub fn held(&self, limit: Limit) -> Result<Held> {
        let directory = self.store.directory();
        let (mut bytes, mut index_bytes) = (0, 0);
        if limit.counts_files() {
            bytes += self.file_bytes()?;
        }
        if limit.counts_records() {
            index_bytes = size_on_disk(&directory.index());
            bytes += size_on_disk(&directory.journal()) + index_bytes;
        }
        Ok(Held { bytes, freeable_bytes: bytes - index_bytes.min(LEAST_INDEX_BYTES) })
    }

    /// What `limit` would leave if all media went.
    fn most_room(&self, limit: Limit, held: Held) -> Result<i64> {
        Ok(self.room(limit, Wanted::default())? + held.freeable_bytes as i64)
    }

    /// How much more than is needed to free at a time.
    pub fn slack(&self, limit: Limit) -> Result<u64> {
        let is_disk = !matches!(limit, Limit::MaxRecords | Limit::MaxSize);
        Ok(self.size(limit)? / if is_disk { 20 } else { 100 })
    }

    pub fn headroom(&self) -> Result<Wanted> {
        Ok(Wanted { disk_bytes: self.slack(Limit::MediaDisk)?, media_bytes: 0 })
    }

    pub fn all_leave(&self, wanted: Wanted) -> Result<bool> {
        for limit in self.in_force() {
            if self.room(limit, wanted)? < 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether `wanted` would leave each disk at least half of its `min_free`, and all the room that
    /// the records need to work in: the index alone can grow by 4 MB in one step.
    pub fn can_borrow(&self, wanted: Wanted) -> Result<bool> {
        for limit in self.in_force() {
            let mut loan = self.slack(limit)? * 10;
            if limit.counts_records() {
                loan = loan.min(self.size(limit)? - config::Retention::LEAST_FREE);
            }
            if self.room(limit, wanted)? + (loan as i64) < 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Why a file of `bytes` could not be stored even if all other media went, if it could not.
    pub fn too_small_for(&self, bytes: u64) -> Result<Option<String>> {
        for limit in self.in_force().into_iter().filter(|limit| limit.counts_files()) {
            let most = self.most_room(limit, self.held(limit)?)?;
            if bytes as i64 > most {
                let setting = if limit == Limit::MaxSize { "max_size" } else { "min_free" };
                return Ok(Some(format!(
                    "the file has {}, and the gateway has room for {} in all (retention.{setting})",
                    readable(bytes),
                    readable(most.max(0) as u64)
                )));
            }
        }
        Ok(None)
    }

    /// Why no room can be made under `limit`, and what would help.
    pub fn explain(&self, limit: Limit) -> Result<String> {
        let size = self.size(limit)?;
        let what_stays = self.what_stays();
        if limit == Limit::MaxRecords {
            return Ok(format!(
                "there are over {size} records (retention.max_records), and {what_stays}"
            ));
        }
        let held = self.held(limit)?;
        if limit == Limit::MaxSize {
            let (held, size) = (readable(held.bytes), readable(size));
            return Ok(format!(
                "media takes {held} of {size} (retention.max_size), and {what_stays}"
            ));
        }
        let directory = self.store.directory();
        let folder =
            if limit == Limit::MediaDisk { directory.media() } else { directory.root().into() };
        let disk = self.disk(limit)?;
        if disk.lacks_inodes {
            return Ok(format!(
                "the disk of {} is out of inodes, and {what_stays}",
                folder.display()
            ));
        }
        let shortage = format!(
            "the disk of {} has {} free, and {} must stay free (retention.min_free)",
            folder.display(),
            readable(disk.free_bytes),
            readable(size)
        );
        let others = (disk.total_bytes - disk.free_bytes).saturating_sub(held.bytes);
        let (held_text, others_text) = (readable(held.bytes), readable(others));
        Ok(if size >= disk.total_bytes {
            format!("{shortage}, which is more than the whole disk")
        } else if self.most_room(limit, held)? < 0 || others > held.bytes * 4 {
            format!(
                "{shortage}. Other files take {others_text} of it, and media and records only {held_text}"
            )
        } else {
            format!("{shortage}. Media and records take {held_text}, and {what_stays}")
        })
    }

    fn what_stays(&self) -> &'static str {
        match (self.keeper, self.settings.when_full) {
            (Keeper::Other, _) => "only a running gateway removes media",
            (_, WhenFull::Drop) => "what is left is labelled or still arriving",
            (Keeper::SyncingGateway, WhenFull::Refuse) => {
                "what is left is labelled or waits for sync (retention.when_full is \"refuse\")"
            }
            (Keeper::LoneGateway, WhenFull::Refuse) => {
                "with no broker nothing is ever synced (retention.when_full is \"refuse\")"
            }
        }
    }
}

fn readable(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}
