//! The index's newest values, held in memory until sled gets many at once.
//!
//! sled rewrites whole pages and segments, which costs tens of kilobytes for each small batch. The
//! journal has all that is held here, so a crash only makes the next start replay a little more.

use std::{
    collections::BTreeMap,
    ops::Bound,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::{RwLock, RwLockUpgradableReadGuard};

use super::{
    database::{Applied, Database},
    values,
};
use crate::domain::Result;

/// More is held only while the disk has no room for it.
const MOST_BYTES: usize = 512 << 10;
/// A removal rewrites a page too, and every look-up nearby steps over it.
const LEAST_BYTES_EACH: usize = 400;
/// Until sled has a record, damage to the journal's copy cannot be mended after a crash.
const LONGEST_HELD: Duration = Duration::from_secs(60);

/// New values by key; `None` removes.
pub type Writes = BTreeMap<Vec<u8>, Option<Bytes>>;
pub type Keys<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);
pub type KeyValue = (Vec<u8>, Bytes);

pub struct Buffer {
    database: Database,
    held: RwLock<Held>,
}

#[derive(Default)]
struct Held {
    writes: Writes,
    bytes: usize,
    since: Option<Instant>,
}

impl Buffer {
    pub fn before(database: Database) -> Self {
        Self { database, held: RwLock::default() }
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let found = self.first_in((Bound::Included(key), Bound::Included(key)))?;
        Ok(found.map(|(_, value)| value))
    }

    pub fn first_in(&self, keys: Keys) -> Result<Option<KeyValue>> {
        let held = self.held.read();
        let first_held = held.writes.range::<[u8], _>(keys).find_map(unless_removed);
        let end = first_held.as_ref().map_or(keys.1, |(key, _)| Bound::Excluded(key));
        let earlier =
            self.database.with(|db| held.first_current(db.range::<&[u8], _>((keys.0, end))))?;
        Ok(self.expanded(earlier)?.or(first_held))
    }

    pub fn last_in(&self, keys: Keys) -> Result<Option<KeyValue>> {
        let held = self.held.read();
        let last_held = held.writes.range::<[u8], _>(keys).rev().find_map(unless_removed);
        let start = last_held.as_ref().map_or(keys.0, |(key, _)| Bound::Excluded(key));
        let later = self
            .database
            .with(|db| held.first_current(db.range::<&[u8], _>((start, keys.1)).rev()))?;
        Ok(self.expanded(later)?.or(last_held))
    }

    fn expanded(&self, stored: Option<SledEntry>) -> Result<Option<KeyValue>> {
        let Some((key, value)) = stored else { return Ok(None) };
        Ok(Some((key.to_vec(), values::read(&self.database, &key, &value)?)))
    }

    /// Readers see all of `writes` at once, and sled gets them in one batch.
    pub fn take(&self, writes: Writes) {
        let held = &mut *self.held.write();
        held.since.get_or_insert_with(Instant::now);
        for (key, value) in writes {
            held.bytes += weight(&value);
            if let Some(replaced) = held.writes.insert(key, value) {
                held.bytes -= weight(&replaced);
            }
        }
    }

    pub fn write_out_if_due(&self) -> Result<()> {
        let Held { bytes, since, .. } = *self.held.read();
        let is_old = since.is_some_and(|since| since.elapsed() >= LONGEST_HELD);
        if is_old || bytes >= MOST_BYTES { self.write_out() } else { Ok(()) }
    }

    /// On a full disk all stays here, to be tried again. That is no failure, since the journal has it.
    pub fn write_out(&self) -> Result<()> {
        let held = self.held.upgradable_read();
        if held.writes.is_empty() {
            return Ok(());
        }
        let mut writes = Vec::new();
        for (key, value) in &held.writes {
            writes.extend(values::writes_for(&self.database, key, value.as_deref())?);
        }
        if self.database.apply(writes)? == Applied::Yes {
            *RwLockUpgradableReadGuard::upgrade(held) = Held::default();
        }
        Ok(())
    }

    /// Nothing is written out, or taken, until `work` is done.
    pub fn pausing<T>(&self, work: impl FnOnce() -> T) -> T {
        let _held = self.held.upgradable_read();
        work()
    }
}

type SledEntry = (sled::IVec, sled::IVec);

impl Held {
    /// The first of sled's entries that no write here replaces or removes.
    fn first_current(
        &self,
        entries: impl Iterator<Item = sled::Result<SledEntry>>,
    ) -> sled::Result<Option<SledEntry>> {
        for entry in entries {
            let (key, value) = entry?;
            if !self.writes.contains_key(&key[..]) {
                return Ok(Some((key, value)));
            }
        }
        Ok(None)
    }
}

fn unless_removed((key, value): (&Vec<u8>, &Option<Bytes>)) -> Option<KeyValue> {
    value.as_ref().map(|value| (key.clone(), value.clone()))
}

fn weight(value: &Option<Bytes>) -> usize {
    value.as_ref().map_or(0, Bytes::len).max(LEAST_BYTES_EACH)
}
