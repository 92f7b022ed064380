//! sled, with what it needs to live on a disk that fills.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering},
    thread,
    time::{Duration, Instant, SystemTime},
};

use parking_lot::{Mutex, RwLock};
use rustix::fs::FallocateFlags;

use crate::domain::{Error, Result};

/// sled shares this among 256 caches, each of which should hold a page or two.
const CACHE_BYTES: u64 = 4 << 20;
/// The journal makes data durable. This is short because sled's flusher keeps the write buffers of
/// its last 64 rounds in memory.
const FLUSH_EVERY_MS: u64 = 500;
/// sled writes in the background and does not survive a write that fails, so the blocks just past
/// the end of its file are claimed ahead of it.
const CLAIMED_AHEAD: u64 = 2 << 20;

pub struct Database {
    path: PathBuf,
    /// Empty only if opening it anew has failed.
    db: RwLock<Option<sled::Db>>,
    /// How long the file was when blocks were last claimed.
    claimed_at: AtomicU64,
    applied_at: Mutex<Instant>,
}

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        let db = RwLock::new(Some(open_sled(path)?));
        let applied_at = Mutex::new(Instant::now());
        Ok(Self { path: path.into(), db, claimed_at: AtomicU64::new(0), applied_at })
    }

    pub fn with<T>(&self, call: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        match &*self.db.read() {
            Some(db) => Ok(call(db)?),
            None => Err(Error::internal("the index is closed")),
        }
    }

    pub fn apply(&self, batch: sled::Batch) -> Result<()> {
        self.claim_ahead();
        *self.applied_at.lock() = Instant::now();
        self.with(|db| db.apply_batch(batch))
    }

    pub fn time_since_batch(&self) -> Duration {
        self.applied_at.lock().elapsed()
    }

    pub fn modified(&self) -> Option<SystemTime> {
        fs::metadata(self.path.join("db")).and_then(|file| file.modified()).ok()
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
        self.reopen_after(|| {
            fs::remove_dir_all(&self.path)?;
            fs::rename(Self::copy_path(&self.path), &self.path)
        })
    }

    pub fn reopen(&self) -> Result<()> {
        self.reopen_after(|| Ok(()))
    }

    fn reopen_after(&self, while_closed: impl FnOnce() -> io::Result<()>) -> Result<()> {
        let mut db = self.db.write();
        *db = None;
        while_closed()?;
        // sled's own threads let go of its lock a moment after it is closed.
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

fn open_sled(path: &Path) -> sled::Result<sled::Db> {
    let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
    config.flush_every_ms(Some(FLUSH_EVERY_MS)).open()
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
