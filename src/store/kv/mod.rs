//! An ordered map of bytes on disk. This folder alone knows that sled keeps it.
//!
//! `bundles` packs neighbouring entries into one value, `buffer` holds changed bundles in memory for a
//! while, `values` compresses and cuts them up, and `database` gives them to sled.

mod buffer;
mod bundles;
mod database;
mod values;

use std::{
    fs,
    ops::Range,
    path::{Path, PathBuf},
};

use bytes::Bytes;

pub use self::bundles::{Edits, Entries, Entry, LAST_END};
use self::{buffer::Buffer, bundles::Bundles, database::Database};
use super::{disk::size_on_disk, keys::Table};
use crate::domain::{Error, Result};

/// Even an empty map takes some megabytes.
pub const LEAST_INDEX_BYTES: u64 = 6 << 20;
/// The file takes two or three times the size of its entries. Beyond this it is cleaned.
const UNTIDY_TIMES: u64 = 4;
/// Beyond this it is mostly empty.
const BLOATED_TIMES: u64 = 6;
/// In one go, which a start that rebuilt the index would otherwise make very long.
const MOST_PAGES_CLEANED: u64 = 20_000;
/// These two change often, so they lie beside the bundles, before every bundle's key.
const HEADER_KEY: [u8; 2] = [Table::Tally as u8, 0];
const MARK_KEY: [u8; 2] = [Table::Tally as u8, 1];

/// A damaged file can make any call panic, and [`Self::open`] loop for ever.
pub struct Kv {
    path: PathBuf,
    bundles: Bundles,
}

impl Kv {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { path: path.into(), bundles: Bundles::new(Buffer::before(Database::open(path)?)) })
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.bundles.get(key)
    }

    pub fn range(&self, keys: Range<Vec<u8>>, reverse: bool) -> Entries {
        self.bundles.entries(keys, reverse)
    }

    /// Makes `edits` and replaces the header, all or nothing. Readers see that at once, and the disk
    /// later.
    pub fn apply(&self, edits: Edits, header: Vec<u8>) -> Result<()> {
        let mut writes = self.bundles.writes_for(edits)?;
        writes.insert(HEADER_KEY.into(), Some(header.into()));
        self.buffer().take(writes);
        Ok(())
    }

    /// `None` for a new map.
    pub fn header(&self) -> Result<Option<Bytes>> {
        let header = self.buffer().get(&HEADER_KEY)?;
        if header.is_none() && self.database().with(|db| db.first())?.is_some() {
            return Err(Error::internal(
                "its totals are missing, or another version of camgate wrote it",
            ));
        }
        Ok(header)
    }

    /// One number that any thread may set, apart from [`Self::apply`]. It begins as 0.
    pub fn mark(&self) -> Result<u64> {
        let stored = self.buffer().get(&MARK_KEY)?;
        Ok(stored.and_then(|bytes| bytes.first_chunk().copied()).map_or(0, u64::from_be_bytes))
    }

    pub fn set_mark(&self, mark: u64) {
        let value = Bytes::copy_from_slice(&mark.to_be_bytes());
        self.buffer().take([(MARK_KEY.into(), Some(value))].into());
    }

    /// Keeps what is held in memory small. Whoever applies edits calls this when nobody is waiting.
    pub fn write_out_if_due(&self) -> Result<()> {
        self.buffer().write_out_if_due()
    }

    /// Puts all that was applied on the disk, if that has room.
    pub fn flush(&self) -> Result<()> {
        self.buffer().write_out()?;
        self.flush_written_out()
    }

    /// Background work, for a map whose entries add up to `live_bytes`.
    ///
    /// Left alone, sled cleans more slowly than it fills. Cleaning wears the disk, so it waits until
    /// the file is large, and then keeps pace with the writes.
    pub fn maintain(&self, live_bytes: u64) -> Result<()> {
        let writes = self.database().take_write_count();
        let is_due = writes > 0 && self.is_larger_than(live_bytes * UNTIDY_TIMES);
        let cleaned =
            if is_due { self.database().clean(writes.min(MOST_PAGES_CLEANED)) } else { Ok(()) };
        self.flush_written_out().and(cleaned)
    }

    /// The room that [`Self::shrink`] needs, if the file is empty enough for that to pay.
    pub fn room_to_shrink(&self, live_bytes: u64) -> Option<u64> {
        let bloated_bytes = live_bytes * BLOATED_TIMES;
        self.is_larger_than(bloated_bytes).then_some(bloated_bytes / 2 + LEAST_INDEX_BYTES / 4)
    }

    /// Replaces the file by a smaller copy. Nothing may be applied meanwhile. The inner error leaves
    /// the map as it was, and the outer one leaves it unusable.
    pub fn shrink(&self) -> Result<Result<()>> {
        self.flush_written_out()?;
        // Whatever another thread wrote out during the copying would be lost.
        self.buffer().pausing(|| {
            let copied = self.database().write_copy();
            if copied.is_ok() {
                self.database().replace_by_copy()?;
            }
            Ok(copied)
        })
    }

    /// A stop may have cut [`Self::shrink`] short.
    pub fn remove_unfinished_copy(path: &Path) {
        let _ = fs::remove_dir_all(Database::copy_path(path));
    }

    fn flush_written_out(&self) -> Result<()> {
        self.database().flush()?;
        release_garbage();
        Ok(())
    }

    fn is_larger_than(&self, bytes: u64) -> bool {
        size_on_disk(&self.path) >= bytes + LEAST_INDEX_BYTES
    }

    fn buffer(&self) -> &Buffer {
        self.bundles.buffer()
    }

    fn database(&self) -> &Database {
        self.buffer().database()
    }
}

/// A flush or even a read can retire one of sled's 512 KiB write buffers, which then waits in that
/// thread's own list until 64 things do. A thread that seldom retires anything keeps it for hours.
pub fn release_garbage() {
    crossbeam_epoch::pin().flush();
}
