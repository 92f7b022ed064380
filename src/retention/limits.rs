//! The limits on what is stored, how much room each leaves, and what to say when one leaves none.

use std::{collections::HashSet, fs};

use bytesize::ByteSize;

use crate::{
    config::{self, WhenFull},
    domain::{ModelFile, Result},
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

    /// What a file of this size takes of it.
    pub fn needed_for(self, file_bytes: u64) -> i64 {
        if self.counts_files() { on_disk(file_bytes) as i64 } else { 0 }
    }

    /// Whether the journal, the index and the rest of the data directory count against it.
    pub fn counts_records(self) -> bool {
        matches!(self, Self::WholeDisk | Self::RecordsDisk)
    }
}

#[derive(Clone, Copy)]
pub struct Held {
    bytes: u64,
    /// About the most that removing media could give back. Labelled media stays, and the index keeps
    /// some size even when it is empty.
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

    /// What `limit` leaves beside all that is there now. Negative if it is exceeded.
    pub fn room_now(&self, limit: Limit) -> Result<i64> {
        let directory = self.store.directory();
        let size = self.size(limit)? as i64;
        Ok(match limit {
            Limit::MaxRecords => size - self.store.counts().records() as i64,
            Limit::WholeDisk | Limit::RecordsDisk => directory.reserve().spare_bytes()? - size,
            Limit::MediaDisk => directory.disk()?.free_bytes as i64 - size,
            Limit::MaxSize => size - (self.file_bytes() + self.unaccepted_bytes(limit)?) as i64,
        })
    }

    /// What `limit` would leave without the files that have not been accepted. Only a lack of this
    /// room is a reason to give up media.
    pub fn room(&self, limit: Limit) -> Result<i64> {
        if limit == Limit::MaxSize {
            return Ok(self.size(limit)? as i64 - self.file_bytes() as i64);
        }
        // Such files come and go while the disk is being asked.
        let before = self.unaccepted_bytes(limit)?;
        Ok(self.room_now(limit)? + before.max(self.unaccepted_bytes(limit)?) as i64)
    }

    /// Uploads under way, unfinished resumable uploads, and the files of models that have no record.
    fn unaccepted_bytes(&self, limit: Limit) -> Result<u64> {
        let (view, mut bytes) = (self.store.view(), 0);
        if limit.counts_files() {
            bytes += self.store.files().claimed_bytes();
            bytes += view.uploads()?.iter().map(|upload| upload.received_bytes()).sum::<u64>();
        }
        if limit.counts_records() {
            let versions = view.models()?.into_iter().flat_map(|model| model.versions);
            let named = HashSet::<_>::from_iter(versions.filter_map(|it| Some(it.file?.name())));
            for entry in
                fs::read_dir(self.store.directory().models()).into_iter().flatten().flatten()
            {
                let name = entry.file_name().to_string_lossy().into_owned();
                if ModelFile::may_be_named(&name) && !named.contains(&name) {
                    bytes += size_on_disk(&entry.path());
                }
            }
        }
        Ok(bytes)
    }

    /// What is left on a disk for a file that has not been accepted, and has `file_bytes`. Such files
    /// share most of `min_free`, and a large one leaves a part of that to the small ones.
    pub fn room_to_arrive(&self, limit: Limit, file_bytes: u64) -> Result<i64> {
        let shared = self.shared_by_arrivals(limit)?;
        Ok(self.room_now(limit)? + (shared - file_bytes.min(shared / 4)) as i64)
    }

    pub fn shared_by_arrivals(&self, limit: Limit) -> Result<u64> {
        let min_free = self.size(limit)?;
        Ok(min_free.saturating_sub(config::Retention::LEAST_FREE.max(min_free / 4)))
    }

    /// The limit of the disk that uploads are written to.
    pub fn of_uploads(&self) -> Limit {
        if self.store.directory().has_media_disk() { Limit::MediaDisk } else { Limit::WholeDisk }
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

    /// Media files and their smaller copies.
    fn file_bytes(&self) -> u64 {
        self.store.usage().file_bytes + self.store.files().resized_bytes()
    }

    /// What camgate holds of what `limit` counts, leaving out models and scrap.
    pub fn held(&self, limit: Limit) -> Result<Held> {
        let directory = self.store.directory();
        let (mut bytes, mut freeable_bytes) = (0, 0);
        if limit.counts_files() {
            bytes = self.file_bytes();
            freeable_bytes = bytes.saturating_sub(self.store.usage().labelled.file_bytes);
        }
        if limit.counts_records() {
            let index_bytes = size_on_disk(&directory.index());
            let record_bytes = size_on_disk(&directory.journal()) + index_bytes;
            bytes += record_bytes;
            freeable_bytes +=
                self.unlabelled_share(record_bytes - index_bytes.min(LEAST_INDEX_BYTES));
        }
        Ok(Held { bytes, freeable_bytes })
    }

    /// All media is taken to have records alike.
    fn unlabelled_share(&self, amount: u64) -> u64 {
        let labelled = self.store.usage().labelled.media as f64;
        (amount as f64 * (1.0 - labelled / self.store.counts().media.max(1) as f64)) as u64
    }

    /// Whether giving up all media that may go would make up for `shortage`.
    pub fn can_free(&self, limit: Limit, shortage: u64) -> Result<bool> {
        let freeable = match limit {
            Limit::MaxRecords => self.unlabelled_share(self.store.counts().records()),
            _ => self.held(limit)?.freeable_bytes,
        };
        Ok(freeable >= shortage)
    }

    /// Whether the tenant may have this much of the files that could go.
    pub fn may_have_delivered(&self, bytes: u64) -> bool {
        let usage = self.store.usage();
        self.keeper == Keeper::SyncingGateway
            && usage.file_bytes - usage.labelled.file_bytes >= bytes
    }

    /// What `limit` would leave if all media went that may.
    fn most_room(&self, limit: Limit, held: Held) -> Result<i64> {
        Ok(self.room(limit)? + held.freeable_bytes as i64)
    }

    /// How much more than is needed to free at a time.
    pub fn slack(&self, limit: Limit) -> Result<u64> {
        let is_disk = !matches!(limit, Limit::MaxRecords | Limit::MaxSize);
        Ok(self.size(limit)? / if is_disk { 20 } else { 100 })
    }

    /// Whether every limit leaves `bytes` beside all that is there now.
    pub fn all_leave(&self, bytes: u64) -> Result<bool> {
        for limit in self.in_force() {
            if self.room_now(limit)? < limit.needed_for(bytes) {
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
                    "the file has {}, and beside what must stay the gateway has room for {} \
                     (retention.{setting})",
                    readable(bytes),
                    readable(most.max(0) as u64)
                )));
            }
        }
        Ok(None)
    }

    /// Why a file of `bytes` cannot arrive, though the disk holds no more than it should.
    pub fn explain_arrival(&self, bytes: u64) -> Result<String> {
        Ok(format!(
            "the disk is full, and a file of {} or more does not fit beside the other uploads under \
             way. No picture is given up for a file that has not been accepted; delete some media, or \
             raise retention.min_free ({}), which such files may use",
            readable(bytes),
            readable(self.size(self.of_uploads())?)
        ))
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
        } else if others > held.bytes * 4
            || self.room(limit)? + (held.bytes as i64) < LEAST_INDEX_BYTES as i64
        {
            format!(
                "{shortage}. Other files take {others_text} of it, and media and records only {held_text}"
            )
        } else {
            format!("{shortage}. Media and records take {held_text}, and {what_stays}")
        })
    }

    /// What to do about refused uploads, by what holds the room.
    pub fn advice(&self) -> &'static str {
        let is_short = |limit: &Limit| {
            self.room(*limit).is_ok_and(|room| room < self.slack(*limit).unwrap_or(0) as i64)
        };
        let is_disk_full = [Limit::RecordsDisk, self.of_uploads()].iter().any(is_short);
        let is_others = is_disk_full
            && !self
                .can_free(self.of_uploads(), self.size(self.of_uploads()).unwrap_or(0))
                .unwrap_or(false);
        let usage = self.store.usage();
        let waits = self.settings.when_full == WhenFull::Refuse
            && usage.labelled.media < self.store.counts().media;
        match self.keeper {
            Keeper::SyncingGateway if waits && !is_others => {
                "Bring sync back: pictures are taken again once the tenant has the old ones."
            }
            _ if is_disk_full => {
                "Free some room on the disk, or delete pictures that you no longer need."
            }
            _ => {
                "Delete pictures that you no longer need, or raise that limit in the settings file."
            }
        }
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
