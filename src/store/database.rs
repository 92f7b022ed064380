//! sled, with what it needs to live on a disk that fills.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering},
    thread,
    time::Duration,
};

use parking_lot::RwLock;
use rustix::fs::FallocateFlags;

use crate::domain::{Error, Result};

/// sled shares this among 256 caches, each of which should hold a page or two.
const CACHE_BYTES: u64 = 4 << 20;
/// sled writes in the background and does not survive a write that fails, so the blocks just past
/// the end of its file are claimed ahead of it.
const CLAIMED_AHEAD: u64 = 2 << 20;

pub struct Database {
    path: PathBuf,
    /// Empty only if [`Self::replace_by_copy`] has failed.
    db: RwLock<Option<sled::Db>>,
    /// How long the file was when blocks were last claimed.
    claimed_at: AtomicU64,
}

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        let db = RwLock::new(Some(open_sled(path)?));
        Ok(Self { path: path.into(), db, claimed_at: AtomicU64::new(0) })
    }

    pub fn with<T>(&self, call: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        match &*self.db.read() {
            Some(db) => Ok(call(db)?),
            None => Err(Error::internal("the index is closed")),
        }
    }

    pub fn apply(&self, batch: sled::Batch) -> Result<()> {
        self.claim_ahead();
        self.with(|db| db.apply_batch(batch))
    }

    /// sled's own flush leaves the data in the disk's cache.
    pub fn flush(&self) -> Result<()> {
        self.with(|db| db.flush())?;
        Ok(File::open(self.path.join("db"))?.sync_data()?)
    }

    /// Not every file system can, and a full one will not. sled then takes its chance.
    fn claim_ahead(&self) {
        let path = self.path.join("db");
        let length = fs::metadata(&path).map_or(0, |it| it.len()).max(1);
        let start = self.claimed_at.load(Ordering::Relaxed);
        if length == start {
            return;
        }
        let start = start.min(length);
        if let Ok(file) = File::options().write(true).open(path) {
            let bytes = length + CLAIMED_AHEAD - start;
            let claimed = rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, start, bytes);
            if claimed != Err(rustix::io::Errno::NOSPC) {
                self.claimed_at.store(length, Ordering::Relaxed);
            }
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
        Ok(())
    }
}

/// sled gets no flusher thread. Once half of the file is free, that thread moves pages about for ever,
/// at a megabyte a second. Without it, sled moves one page for each page that a change replaces.
fn open_sled(path: &Path) -> sled::Result<sled::Db> {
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
