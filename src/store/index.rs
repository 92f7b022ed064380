//! The current state in sled, applied from the journal (invariant 2).

use std::{
    collections::BTreeMap,
    path::Path,
    sync::atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    View,
    bundles::{Bundles, Edits},
    keys::{self, Table},
};
use crate::domain::{Change, Error, Moment, Record, Result, Seq};

/// sled shares this among 256 caches, each of which should hold a page or two.
const CACHE_BYTES: u64 = 4 << 20;
/// The journal makes data durable. This is short because sled's flusher keeps the write buffers of
/// its last 64 rounds in memory.
const FLUSH_EVERY_MS: u64 = 500;

/// Running totals, written in the same batch as the changes that they count.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    layout: u32,
    pub applied: Seq,
    pub last_moment: Moment,
    pub media_bytes: u64,
    /// The size of all entries, and of all that were ever replaced or removed.
    pub live_bytes: u64,
    pub dead_bytes: u64,
    entries: BTreeMap<u8, u64>,
    /// The sum of every entry's checksum: it tells when sled has lost something in silence.
    pub digest: u64,
}

impl Tally {
    pub fn count(&self, table: Table) -> u64 {
        self.entries.get(&(table as u8)).copied().unwrap_or(0)
    }

    pub fn entries(&self) -> u64 {
        self.entries.values().sum()
    }
}

fn checksum(key: &[u8], value: &[u8]) -> u64 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().into()
}

/// A record and the event that wrote it.
pub type Stored = (Seq, Record);

/// Changes that are not in sled yet.
pub struct Draft {
    pub edits: Edits,
    pub tally: Tally,
    changes_label: bool,
}

impl Draft {
    pub fn after(tally: Tally) -> Self {
        Self { edits: Edits::new(), tally, changes_label: false }
    }

    /// Records `change`, given what it replaces.
    pub fn stage(&mut self, seq: Seq, change: &Change, old: Option<&Stored>) -> Result<()> {
        if let Some((old_seq, old)) = old {
            for (key, value) in entries(*old_seq, old)? {
                *self.tally.entries.entry(key[0]).or_insert(1) -= 1;
                self.tally.digest = self.tally.digest.wrapping_sub(checksum(&key, &value));
                self.tally.live_bytes -= value.len() as u64;
                self.tally.dead_bytes += value.len() as u64;
                self.edits.insert(key, None);
            }
            self.tally.media_bytes -= media_bytes(old);
            self.changes_label |= is_label(old);
        }
        if let Change::Put(record) = change {
            for (key, value) in entries(seq, record)? {
                *self.tally.entries.entry(key[0]).or_default() += 1;
                self.tally.digest = self.tally.digest.wrapping_add(checksum(&key, &value));
                self.tally.live_bytes += value.len() as u64;
                self.edits.insert(key, Some(value));
            }
            self.tally.media_bytes += media_bytes(record);
            self.changes_label |= is_label(record);
            self.tally.last_moment =
                self.tally.last_moment.max(local_moment(record).unwrap_or_default());
        }
        self.tally.applied = self.tally.applied.max(seq);
        Ok(())
    }

    pub fn absorb(&mut self, later: Self) {
        self.edits.extend(later.edits);
        self.tally = later.tally;
        self.changes_label |= later.changes_label;
    }
}

fn entries(seq: Seq, record: &Record) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let (listings, pointer) = keys::listings(record);
    let stored = rmp_serde::to_vec(&(seq, record)).map_err(Error::internal)?;
    let listed = listings.into_iter().map(|key| (key.0, pointer.clone()));
    Ok(listed.chain([(keys::primary(&record.id()).0, stored)]).collect())
}

fn is_label(record: &Record) -> bool {
    matches!(record, Record::Association(it) if it.consensus.is_some())
}

fn media_bytes(record: &Record) -> u64 {
    match record {
        Record::Media(media) if !media.bytes_dropped => media.size,
        _ => 0,
    }
}

/// When this store's own clock made the record.
fn local_moment(record: &Record) -> Option<Moment> {
    match record {
        Record::Media(it) if it.gateway_id.is_none() => Some(it.media_id.moment()),
        Record::Association(it) if it.gateway_id.is_none() => Some(it.revision.moment()),
        Record::Detection(it) if it.gateway_id.is_none() => Some(it.detection_id.moment()),
        Record::Capture(it) => Some(it.capture_id.moment()),
        Record::Shipment(it) => Some(it.ticket.moment()),
        Record::ClusterRun(it) => Some(it.run_id.moment()),
        Record::Trigger(it) => Some(it.since.moment()),
        _ => None,
    }
}

pub struct Index {
    bundles: Bundles,
    tally: Mutex<Tally>,
    pub label_changes: AtomicU64,
}

impl Index {
    pub fn open(path: &Path) -> Result<Self> {
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
        let db = config.flush_every_ms(Some(FLUSH_EVERY_MS)).open()?;
        let tally = match db.get(Table::Tally.key().0)? {
            Some(bytes) => rmp_serde::from_slice(&bytes).unwrap_or_default(),
            None if db.first()?.is_none() => Tally { layout: keys::LAYOUT, ..Tally::default() },
            None => return Err(Error::internal("its totals are missing")),
        };
        if tally.layout != keys::LAYOUT {
            return Err(Error::internal("another version of camgate wrote it"));
        }
        Ok(Self {
            bundles: Bundles(db),
            tally: Mutex::new(tally),
            label_changes: AtomicU64::new(0),
        })
    }

    pub fn view(&self) -> View<'_> {
        View::new(&self.bundles)
    }

    pub fn tally(&self) -> Tally {
        self.tally.lock().clone()
    }

    pub fn draft(&self) -> Draft {
        Draft::after(self.tally())
    }

    /// sled applies a batch whole or not at all, across a crash too.
    pub fn apply(&self, draft: Draft) -> Result<()> {
        let mut batch = self.bundles.batch(draft.edits)?;
        // It changes with every batch, so it lies beside the bundles, before their first key.
        batch.insert(
            Table::Tally.key().0,
            rmp_serde::to_vec(&draft.tally).map_err(Error::internal)?,
        );
        self.bundles.0.apply_batch(batch)?;
        *self.tally.lock() = draft.tally;
        self.label_changes.fetch_add(draft.changes_label.into(), Ordering::Release);
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        self.bundles.0.flush()?;
        release_garbage();
        Ok(())
    }

    /// Reads every entry, and returns the sum of their checksums.
    pub fn read_all(&self) -> Result<u64> {
        let tables = Table::Tally.key().end()..vec![u8::MAX];
        self.bundles.entries(tables, false).try_fold(0u64, |digest, entry| {
            let (key, value) = entry?;
            Ok(digest.wrapping_add(checksum(&key, &value)))
        })
    }

    /// Only meaningful while nothing writes.
    pub fn verify(&self) -> Result<()> {
        if self.read_all()? == self.tally().digest {
            Ok(())
        } else {
            Err(Error::internal("its entries do not add up to its checksum"))
        }
    }
}

/// A flush or even a read can retire one of sled's 512 KiB write buffers, which then waits in that
/// thread's own list until 64 things do. A thread that seldom retires anything keeps it for hours.
pub fn release_garbage() {
    crossbeam_epoch::pin().flush();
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
