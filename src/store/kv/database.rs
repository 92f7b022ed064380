//! sled, with what it needs to live on a disk that fills.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering},
    thread,
    time::Duration,
};

use parking_lot::RwLock;
use rustix::{fs::FallocateFlags, io::Errno};

use crate::{
    domain::{Error, Result},
    store::{
        disk::{Disk, Reserve},
        durable::create_private,
    },
};

/// sled shares this among 256 caches, each of which should hold a page or two.
const CACHE_BYTES: u64 = 4 << 20;
/// sled writes in the background and does not survive a write that fails, so the blocks just past
/// the end of its file are claimed ahead of it: this many bytes, and what each batch may need.
const CLAIMED_AHEAD: u64 = 3 << 19;
/// Beside a value, sled writes its share of whole pages: when it splits, tidies and moves them.
const WRITTEN_PER_BYTE: u64 = 7;
const WRITTEN_PER_KEY: u64 = 1 << 10;
const CLEANED_PER_CLAIM: u64 = 8;
/// sled replaces a page at every tenth change to it.
const CHANGES_TO_REPLACE: u8 = 10;
/// A tree of one tiny page, which [`Database::clean`] changes.
const SCRATCH_TREE: &str = "scratch";

pub struct Database {
    path: PathBuf,
    /// Empty only if [`Self::replace_by_copy`] has failed.
    db: RwLock<Option<sled::Db>>,
    /// The file has no holes before this offset.
    claimed_at: AtomicU64,
    reserve: Reserve,
    writes: AtomicU64,
}

#[derive(PartialEq, Eq)]
pub enum Applied {
    Yes,
    NoRoom,
}

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        let db = RwLock::new(Some(open_sled(path)?));
        let reserve = Reserve::of(path.parent().unwrap_or(path))?;
        let (claimed_at, writes) = Default::default();
        let database = Self { path: path.into(), db, claimed_at, reserve, writes };
        database.claim_ahead(0);
        Ok(database)
    }

    pub fn with<T>(&self, call: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        match &*self.db.read() {
            Some(db) => Ok(call(db)?),
            None => Err(Error::internal("the index is closed")),
        }
    }

    /// Sets each key to its value, or with `None` removes it. sled does all of that or nothing, across
    /// a crash too.
    pub fn apply<K: Into<sled::IVec>>(
        &self,
        writes: impl IntoIterator<Item = (K, Option<Vec<u8>>)>,
    ) -> Result<Applied> {
        let (mut batch, mut keys, mut bytes) = (sled::Batch::default(), 0, 0);
        for (key, value) in writes {
            keys += 1;
            bytes += value.as_ref().map_or(0, |value| value.len() as u64);
            match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            }
        }
        let needed = bytes * WRITTEN_PER_BYTE + keys * WRITTEN_PER_KEY;
        if !self.claim_ahead(needed) {
            self.reserve.provide(needed + CLAIMED_AHEAD);
            if !self.claim_ahead(needed) {
                return Ok(Applied::NoRoom);
            }
        }
        self.writes.fetch_add(keys, Ordering::Relaxed);
        self.with(|db| db.apply_batch(batch)).map(|()| Applied::Yes)
    }

    /// How many keys were written since the last call.
    pub fn take_write_count(&self) -> u64 {
        self.writes.swap(0, Ordering::Relaxed)
    }

    /// Has sled move up to `pages` pages out of the half-empty parts of its file, so that it can use
    /// those parts again. sled has no call for this, but moves one page whenever it replaces one.
    pub fn clean(&self, pages: u64) -> Result<()> {
        let has_room = |page: &u64| !page.is_multiple_of(CLEANED_PER_CLAIM) || self.claim_ahead(0);
        self.with(|db| {
            for _ in (0..pages).take_while(has_room) {
                let scratch = db.open_tree(SCRATCH_TREE)?;
                for change in 0..CHANGES_TO_REPLACE {
                    scratch.insert([], &[change])?;
                }
            }
            Ok(())
        })
    }

    /// sled's own flush leaves the data in the disk's cache.
    pub fn flush(&self) -> Result<()> {
        self.with(|db| db.flush())?;
        Ok(File::open(self.path.join("db"))?.sync_data()?)
    }

    /// Returns false if the disk has no room for `bytes` more. Where the file system cannot claim
    /// blocks, they must at least be free now.
    fn claim_ahead(&self, bytes: u64) -> bool {
        let Ok(file) = File::options().write(true).open(self.path.join("db")) else { return true };
        let length = file.metadata().map_or(0, |it| it.len());
        let start = self.claimed_at.load(Ordering::Relaxed).min(length);
        let ahead = CLAIMED_AHEAD + bytes;
        match rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, start, length - start + ahead)
        {
            Ok(()) => {
                self.claimed_at.store(length, Ordering::Relaxed);
                true
            }
            Err(Errno::NOSPC | Errno::DQUOT) => false,
            Err(_) => !Disk::holding(&self.path).is_ok_and(|disk| disk.free_bytes < ahead),
        }
    }

    /// Where [`Self::write_copy`] writes.
    pub fn copy_path(path: &Path) -> PathBuf {
        path.with_extension("new")
    }

    /// sled reuses the space of what is removed, but never gives it back. A copy is as small as
    /// what is left. Nothing may write until it has replaced the original or been given up.
    pub fn write_copy(&self) -> Result<()> {
        let path = Self::copy_path(&self.path);
        let _ = fs::remove_dir_all(&path);
        let copied = self.with(|db| {
            let copy = open_sled(&path)?;
            for entry in db.iter() {
                let (key, value) = entry?;
                copy.insert(key, value)?;
            }
            copy.flush().map(drop)
        });
        if copied.is_err() {
            let _ = fs::remove_dir_all(&path);
        }
        copied
    }

    /// A crash in between leaves no index, or half of one, which the next start rebuilds.
    pub fn replace_by_copy(&self) -> Result<()> {
        let mut db = self.db.write();
        *db = None;
        fs::remove_dir_all(&self.path)?;
        fs::rename(Self::copy_path(&self.path), &self.path)?;
        // sled's own threads let go of the copy's lock a moment after it is closed.
        let mut opened = open_sled(&self.path);
        for _ in 0..50 {
            if opened.is_ok() {
                break;
            }
            thread::sleep(Duration::from_millis(100));
            opened = open_sled(&self.path);
        }
        *db = Some(opened?);
        self.claimed_at.store(0, Ordering::Relaxed);
        self.claim_ahead(0);
        Ok(())
    }
}

/// sled gets no flusher thread. Once half of the file is free, that thread moves pages about for ever,
/// at a megabyte a second. [`Database::clean`] does its work, and only when there is need.
fn open_sled(path: &Path) -> sled::Result<sled::Db> {
    create_private(path)?;
    sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None).open()
}

impl From<sled::Error> for Error {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error) => Self::from(error),
            other => Self::internal(other),
        }
        .within("index")
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    /// Each round changes a twentieth of 3 MB of values.
    fn megabytes_after_many_changes(is_cleaned: bool) -> u64 {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(folder.path()).unwrap();
        let keys = Vec::from_iter((0..6000u32).map(u32::to_be_bytes));
        database.apply(keys.iter().map(|key| (&key[..], Some(vec![0; 500])))).unwrap();
        let mut random = StdRng::seed_from_u64(1);
        for round in 1..=150 {
            // Most changes go to few keys, as they do at the end of a list.
            let changed = (0..300).map(|_| (random.random::<f64>().powi(4) * 6000.0) as usize);
            database.apply(changed.map(|key| (&keys[key][..], Some(vec![round; 500])))).unwrap();
            if is_cleaned {
                database.clean(database.take_write_count()).unwrap();
            }
            database.with(|db| db.flush()).unwrap();
        }
        fs::metadata(folder.path().join("db")).unwrap().len() >> 20
    }

    #[test]
    fn cleaning_keeps_the_file_small() {
        let (cleaned, left_alone) =
            (megabytes_after_many_changes(true), megabytes_after_many_changes(false));
        assert!(cleaned <= 12 && left_alone > 12, "{cleaned} MB against {left_alone} MB");
    }
}
