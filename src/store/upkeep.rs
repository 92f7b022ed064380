//! Background care: looking for damage, removing stray files, and keeping journal and index small.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    fs,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    sync::atomic::Ordering,
    thread,
    time::{Duration, Instant},
};

use super::{Claim, Files, Store, recovery};
use crate::domain::{
    Change, Error, Loss, LossKind, Media, MediaId, Record, RecordId, Result, Tombstone, Topic,
};

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// Mending reads the whole journal, so one that has failed is not tried again at once.
const MEND_AGAIN_AFTER: Duration = Duration::from_secs(60);

/// Uploads that a stop cut short, and what they take.
type Leftovers = (Vec<PathBuf>, Claim);

pub fn spawn(store: Store, leftovers: Leftovers) -> Result<()> {
    thread::Builder::new()
        .name("store-upkeep".into())
        .spawn(move || look_after(&store, leftovers))?;
    Ok(())
}

fn look_after(store: &Store, leftovers: Leftovers) {
    // The index is checked first, since a damaged journal is mended from it.
    check_index(store, || store.shared.index.read_all().map(drop));
    read_whole_journal(store);
    if store.directory().was_in_format_1()
        && let Err(error) = bury_old_deletions(store)
    {
        tracing::warn!("cannot note the deletions from before the upgrade: {error}");
    }
    let mut leftovers = Some(leftovers);
    let mut next_mending = Instant::now();
    while !store.requests.is_closed() && store.shared.failure.borrow().is_none() {
        let is_in_doubt = || store.shared.journal_alarm.load(Ordering::Relaxed);
        if is_in_doubt() && Instant::now() >= next_mending && !mend(store) {
            next_mending = Instant::now() + MEND_AGAIN_AFTER;
        }
        // While the journal is damaged, nothing is removed or compacted.
        if !is_in_doubt() {
            if let Some((leftovers, _claim)) = leftovers.take() {
                check_index(store, || remove_strays(store, leftovers));
            }
            let trouble = store.compact_if_due().err().filter(|_| !store.requests.is_closed());
            let trouble = trouble.map(|error| format!("cannot compact the journal: {error}"));
            store.problems().set(Topic::Compaction, trouble);
        }
        check_index(store, || {
            // The journal has all of it, and if the index has failed, the next change stops the store.
            let _ = store.shared.index.kv().maintain(store.usage().record_bytes);
            Ok(())
        });
        thread::sleep(LOOK_EVERY);
    }
}

/// Stops the store if `reading` fails or panics.
fn check_index(store: &Store, reading: impl FnOnce() -> Result<()>) {
    let outcome = catch_unwind(AssertUnwindSafe(reading));
    if let Err(error) = outcome.unwrap_or_else(|_| Err(Error::internal("reading it panicked")))
        && !store.requests.is_closed()
    {
        recovery::distrust_index(store.directory());
        store.shared.fail(error.within("the index is damaged, and the next start rebuilds it"));
    }
}

/// Reading a frame checks it, and a failure sets off the alarm.
fn read_whole_journal(store: &Store) {
    let (through, mut reader) = (*store.committed().borrow(), store.journal_from(1));
    while let Ok(Some(_)) = reader.next(through) {}
}

/// Format 1 had no tombstones. Media whose deletion is still in the journal gets one now.
fn bury_old_deletions(store: &Store) -> Result<()> {
    let through = *store.committed().borrow();
    let mut deleted = VecDeque::new();
    store.journal_from(1).each_event(through, |event| {
        if let Change::Delete(id @ RecordId::Media(_)) = event.change {
            deleted.push_back(id);
        }
        Ok(())
    })?;
    while !deleted.is_empty() {
        deleted = store.write_some(deleted, |txn, id| {
            if txn.view().seq_of(&id)?.is_some() {
                return Ok(());
            }
            txn.put(Tombstone::new(id, txn.new_id()))
        })?;
    }
    Ok(())
}

/// Returns whether the journal is sound now.
fn mend(store: &Store) -> bool {
    let outcome = store.mend_journal();
    store.shared.journal_alarm.store(outcome.is_err(), Ordering::Relaxed);
    match &outcome {
        Ok(0) => store.problems().clear(Topic::JournalDamaged),
        Ok(events) => {
            store.problems().clear(Topic::JournalDamaged);
            note_loss(store, LossKind::JournalMended, *events);
        }
        Err(_) if store.requests.is_closed() => {}
        Err(error) => {
            let text = format!("the journal is damaged, and cannot be mended for now: {error}");
            store.problems().raise(Topic::JournalDamaged, text);
        }
    }
    outcome.is_ok()
}

fn remove_strays(store: &Store, mut strays: Vec<PathBuf>) -> Result<()> {
    strays.extend(store.files().strays(&store.view())?);
    if strays.is_empty() {
        return Ok(());
    }
    // Asked again between two writes, since a file is placed just before its record shows.
    let checker = store.clone();
    let (strays, unknown) = store.write_blocking(move |txn| {
        let mut unnamed = Vec::new();
        let mut unknown_media = HashSet::new();
        for path in strays {
            if checker.files().is_named(&path, &txn.view())? {
                continue;
            }
            if let Some(id) = Files::id_of(&path)
                && txn.view().get::<Media>(id)?.is_none()
            {
                unknown_media.insert(id);
            }
            unnamed.push(path);
        }
        Ok((unnamed, unknown_media))
    })?;
    // Strays can wait for the next start, if the journal cannot be read now.
    let Ok(is_stored) = stored_by_journal(store, &unknown) else { return Ok(()) };
    if let Some((id, _)) = is_stored.iter().find(|(_, is_stored)| **is_stored) {
        return Err(Error::internal(format!("it lacks media {id}")));
    }
    // A file is placed only after its event is written, so with no event at all that has been lost.
    let (orphans, leftovers): (Vec<_>, Vec<_>) = strays.into_iter().partition(|path| {
        let has_no_event = |id| unknown.contains(&id) && !is_stored.contains_key(&id);
        store.files().is_placed(path) && Files::id_of(path).is_some_and(has_no_event)
    });
    let removed = leftovers.iter().filter(|path| fs::remove_file(path).is_ok()).count();
    if removed > 0 {
        tracing::info!(files = removed, "removed files that no event names");
    }
    keep_orphans(store, &orphans);
    Ok(())
}

fn keep_orphans(store: &Store, orphans: &[PathBuf]) {
    if orphans.is_empty() {
        return;
    }
    for path in orphans {
        if let Err(error) = store.directory().move_to_lost_and_found(path) {
            tracing::warn!("cannot move {} to lost+found: {error}", path.display());
        }
    }
    note_loss(store, LossKind::Records, orphans.len() as u64);
}

fn note_loss(store: &Store, kind: LossKind, count: u64) {
    if let Err(error) = store.write_blocking(move |txn| txn.note_loss(kind, count, None)) {
        tracing::warn!("{}, and that cannot be noted: {error}", Loss { kind, count, cause: None });
    }
}

/// For those of `ids` that the journal names, whether it still holds them. No file is removed on the
/// index's word alone.
fn stored_by_journal(store: &Store, ids: &HashSet<MediaId>) -> Result<HashMap<MediaId, bool>> {
    let through = if ids.is_empty() { 0 } else { *store.committed().borrow() };
    let mut stored = HashMap::new();
    store.journal_from(1).each_event(through, |event| {
        match event.change {
            Change::Put(Record::Media(media)) if ids.contains(&media.media_id) => {
                stored.insert(media.media_id, true);
            }
            Change::Delete(RecordId::Media(id)) | Change::Expire(RecordId::Media(id))
                if ids.contains(&id) =>
            {
                stored.insert(id, false);
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok(stored)
}
