//! Background care: looking for damage, removing stray files, and compacting the journal.

use std::{
    collections::HashSet,
    fs,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    sync::atomic::{AtomicU64, Ordering},
    thread,
    time::Duration,
};

use super::{
    Files, Store,
    index::Tally,
    journal::{self, Horizon},
    recovery,
};
use crate::domain::{Change, Error, Media, MediaId, Record, RecordId, Result};

const LEAST_DEAD_BYTES: u64 = 256 << 10;
const LOOK_EVERY: Duration = Duration::from_secs(2);

pub fn spawn(store: Store, leftovers: Vec<PathBuf>) -> Result<()> {
    thread::Builder::new().name("store-upkeep".into()).spawn(move || {
        if let Err(error) = look_after(&store, leftovers)
            && !store.requests.is_closed()
        {
            tracing::error!("{error}");
            store.shared.problems.lock().push(error.message);
        }
    })?;
    Ok(())
}

/// After damage to the journal, nothing is removed or compacted until it has been repaired.
fn look_after(store: &Store, leftovers: Vec<PathBuf>) -> Result<()> {
    read_whole_journal(store)?;
    let swept = catch_unwind(AssertUnwindSafe(|| {
        store.shared.index.read_all()?;
        remove_strays(store, leftovers)
    }));
    if let Err(error) = swept.unwrap_or_else(|_| Err(Error::internal("sled panicked")))
        && !store.requests.is_closed()
    {
        recovery::distrust_index(store.directory());
        store.shared.fail(error.within("the index is damaged, and the next start rebuilds it"));
    }
    let mut compactor = Compactor::default();
    while !store.requests.is_closed() {
        thread::sleep(LOOK_EVERY);
        if let Err(error) = compactor.run_if_due(store) {
            tracing::warn!("cannot compact the journal: {error}");
        }
    }
    Ok(())
}

/// Reading a frame checks it.
fn read_whole_journal(store: &Store) -> Result<()> {
    let (through, mut reader) = (*store.committed().borrow(), store.journal_from(1));
    while reader.next(through)?.is_some() {}
    Ok(())
}

fn remove_strays(store: &Store, mut strays: Vec<PathBuf>) -> Result<()> {
    strays.extend(store.files().strays(&store.view())?);
    if strays.is_empty() {
        return Ok(());
    }
    // Asked again between two writes, since a file is placed just before its record shows.
    let files = store.clone();
    let strays = store.write_blocking(move |txn| {
        let mut unnamed = Vec::new();
        for path in strays {
            let id = Files::id_of(&path);
            let known = id.map(|id| txn.view().get::<Media>(id)).transpose()?.flatten();
            if !files.files().is_named(&path, &txn.view())? {
                unnamed.push((path, id.filter(|_| known.is_none())));
            }
        }
        Ok(unnamed)
    })?;
    let unknown = strays.iter().filter_map(|(_, id)| *id).collect();
    if let Some(id) = stored_by_journal(store, &unknown)?.iter().next() {
        return Err(Error::internal(format!("it lacks media {id}")));
    }
    let removed = strays.iter().filter(|(path, _)| fs::remove_file(path).is_ok()).count();
    if removed > 0 {
        tracing::info!(files = removed, "removed files that no event names");
    }
    Ok(())
}

/// Those of `ids` that the journal holds. No file is removed on the index's word alone.
fn stored_by_journal(store: &Store, ids: &HashSet<MediaId>) -> Result<HashSet<MediaId>> {
    let through = if ids.is_empty() { 0 } else { *store.committed().borrow() };
    let (mut reader, mut stored) = (store.journal_from(1), HashSet::new());
    while let Some(frame) = reader.next(through)? {
        for event in frame.events() {
            match event?.change {
                Change::Put(Record::Media(it)) if ids.contains(&it.media_id) => {
                    stored.insert(it.media_id)
                }
                Change::Delete(RecordId::Media(id)) | Change::Expire(RecordId::Media(id)) => {
                    stored.remove(&id)
                }
                _ => false,
            };
        }
    }
    Ok(stored)
}

/// A pass reads the whole journal, so it waits for half as much dead data as there is live data.
/// Its cost for each byte written is then constant.
#[derive(Default)]
struct Compactor {
    /// The dead bytes that earlier passes have dealt with.
    collected: u64,
    /// Set when enough is dead. The pass then waits until sync has come this far.
    due: Option<Tally>,
}

impl Compactor {
    fn run_if_due(&mut self, store: &Store) -> Result<()> {
        let tally = store.shared.index.tally();
        let capped = |seq: &AtomicU64| seq.load(Ordering::Relaxed).min(tally.applied);
        let horizon = Horizon {
            events: capped(&store.shared.sent).max(capped(&store.shared.given_up)),
            deletions: capped(&store.shared.synced),
        };
        if self.due.is_none()
            && tally.dead_bytes - self.collected > LEAST_DEAD_BYTES.max(tally.live_bytes / 2)
        {
            self.due = Some(tally);
        }
        let Some(due) = self.due.take_if(|due| horizon.events >= due.applied) else {
            return Ok(());
        };
        self.collected = due.dead_bytes;
        // An index that a crash left behind the horizon would have to be rebuilt.
        store.shared.index.flush()?;
        let removed = journal::compact(&store.directory().journal(), horizon)?;
        if removed > 0 {
            tracing::info!(removed, "compacted the journal");
        }
        Ok(())
    }
}
