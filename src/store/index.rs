//! The current state, applied from the journal (invariant 2).

use std::{
    collections::BTreeMap,
    path::Path,
    sync::atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    View,
    keys::{self, Table},
    kv::{self, Edits, Kv},
};
use crate::domain::{Change, Error, Id, Moment, Record, Result, Seq};

/// File systems give out space in blocks of this size.
const BLOCK_BYTES: u64 = 4096;

/// Running totals, written in the same batch as the changes that they count.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    layout: u32,
    pub applied: Seq,
    pub last_moment: Moment,
    pub media_bytes: u64,
    /// The same files, in whole blocks.
    pub media_disk_bytes: u64,
    pub labelled: LabelledTally,
    /// The size of all entries, and of all that were ever replaced or removed.
    pub live_bytes: u64,
    pub dead_bytes: u64,
    entries: BTreeMap<u8, u64>,
    /// The sum of every entry's checksum: it tells when the map has lost something in silence.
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LabelledTally {
    pub media: u64,
    /// In whole blocks.
    pub file_bytes: u64,
}

/// A record and the event that wrote it.
pub type StoredRecord = (Seq, Record);

/// Changes that are not in the index yet.
pub struct Draft {
    pub edits: Edits,
    pub tally: Tally,
    changes_label: bool,
    /// The oldest media that is new, or has lost a label.
    first_unprotected: Option<Id>,
}

impl Draft {
    pub fn after(tally: Tally) -> Self {
        Self { edits: Edits::new(), tally, changes_label: false, first_unprotected: None }
    }

    /// Records `change`, given what it replaces.
    pub fn stage(&mut self, seq: Seq, change: &Change, old: Option<&StoredRecord>) -> Result<()> {
        if let Some((old_seq, old)) = old {
            for (key, value) in entries(*old_seq, old)? {
                *self.tally.entries.entry(key[0]).or_insert(1) -= 1;
                self.tally.digest = self.tally.digest.wrapping_sub(checksum(&key, &value));
                self.tally.live_bytes -= value.len() as u64;
                self.tally.dead_bytes += value.len() as u64;
                self.edits.insert(key, None);
            }
            self.tally.media_bytes -= media_bytes(old);
            self.tally.media_disk_bytes -= on_disk(media_bytes(old));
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
            self.tally.media_disk_bytes += on_disk(media_bytes(record));
            self.changes_label |= is_label(record);
            self.tally.last_moment =
                self.tally.last_moment.max(local_moment(record).unwrap_or_default());
        }
        self.first_unprotected = older(self.first_unprotected, unprotected(change, old));
        self.tally.applied = self.tally.applied.max(seq);
        Ok(())
    }

    pub fn absorb(&mut self, later: Self) {
        self.edits.extend(later.edits);
        self.tally = later.tally;
        self.changes_label |= later.changes_label;
        self.first_unprotected = older(self.first_unprotected, later.first_unprotected);
    }
}

/// The media that `change` adds or takes a label from, which retention may have passed by.
fn unprotected(change: &Change, old: Option<&StoredRecord>) -> Option<Id> {
    match (change, old) {
        (Change::Put(Record::Media(media)), None) => Some(*media.media_id),
        (Change::Delete(id), Some((_, old))) if keys::label_listing(old).is_some() => {
            id.media_id().map(|id| *id)
        }
        _ => None,
    }
}

fn older(a: Option<Id>, b: Option<Id>) -> Option<Id> {
    a.into_iter().chain(b).min_by_key(|id| id.rank())
}

/// What a file of this size takes.
pub fn on_disk(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK_BYTES)
}

fn entries(seq: Seq, record: &Record) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let (listings, pointer) = keys::listings(record);
    // Fields are stored by their place, so only a struct's last one may be skipped.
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
        Record::Media(it) if it.gateway_id.is_none() => {
            Some(it.revision.unwrap_or(*it.media_id).moment())
        }
        Record::Tombstone(it) => Some(it.revision.moment()),
        Record::Association(it) if it.gateway_id.is_none() => Some(it.revision.moment()),
        Record::Detection(it) if it.gateway_id.is_none() => Some(it.detection_id.moment()),
        Record::Feedback(it) if it.gateway_id.is_none() => it.revision.map(Id::moment),
        Record::Capture(it) => Some(it.capture_id.moment()),
        Record::Shipment(it) => Some(it.ticket.moment()),
        Record::ClusterRun(it) => Some(it.run_id.moment()),
        Record::Trigger(it) => Some(it.since.moment()),
        Record::Occurrence(it) if it.gateway_id.is_none() => Some(it.revision.moment()),
        Record::Quarter(it) if it.gateway_id.is_none() => Some(it.revision.moment()),
        _ => None,
    }
}

pub struct Index {
    kv: Kv,
    tally: Mutex<Tally>,
    pub label_changes: AtomicU64,
    pub first_unprotected: Mutex<Option<Id>>,
}

impl Index {
    pub fn open(path: &Path) -> Result<Self> {
        let kv = Kv::open(path)?;
        let tally = match kv.header()? {
            Some(bytes) => rmp_serde::from_slice(&bytes).unwrap_or_default(),
            None => Tally { layout: keys::LAYOUT, ..Tally::default() },
        };
        if tally.layout != keys::LAYOUT {
            return Err(Error::internal("another version of camgate wrote it"));
        }
        Ok(Self {
            kv,
            tally: Mutex::new(tally),
            label_changes: AtomicU64::new(0),
            first_unprotected: Mutex::default(),
        })
    }

    /// For its upkeep. Entries are read through [`Self::view`] and changed by [`Self::apply`].
    pub fn kv(&self) -> &Kv {
        &self.kv
    }

    /// What [`Tally::dead_bytes`] was at the journal's last compaction.
    pub fn collected_bytes(&self) -> Result<u64> {
        self.kv.mark()
    }

    pub fn set_collected_bytes(&self, bytes: u64) {
        self.kv.set_mark(bytes);
    }

    pub fn view(&self) -> View<'_> {
        View::new(&self.kv)
    }

    pub fn tally(&self) -> Tally {
        self.tally.lock().clone()
    }

    pub fn draft(&self) -> Draft {
        Draft::after(self.tally())
    }

    pub fn apply(&self, draft: Draft) -> Result<()> {
        self.kv.apply(draft.edits, rmp_serde::to_vec(&draft.tally).map_err(Error::internal)?)?;
        let mut first_unprotected = self.first_unprotected.lock();
        *first_unprotected = older(*first_unprotected, draft.first_unprotected);
        *self.tally.lock() = draft.tally;
        self.label_changes.fetch_add(draft.changes_label.into(), Ordering::Release);
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        self.kv.flush()
    }

    /// Reads every entry, and returns the sum of their checksums.
    pub fn read_all(&self) -> Result<u64> {
        let tables = Table::Tally.key().end()..kv::LAST_END.to_vec();
        self.kv.range(tables, false).try_fold(0u64, |digest, entry| {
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
