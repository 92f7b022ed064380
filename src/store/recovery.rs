//! What a start does to bring the index up to the journal (invariant 5).

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use super::{
    Directory,
    disk::{Disk, size_on_disk},
    durable::create_private,
    index::{Draft, Index},
    journal::{self, Frame, Journal, Reader},
    kv::Kv,
    rescue,
};
use crate::domain::{Error, Result, Seq};

/// An index up to this size is read in full at each start, which takes about a second. A larger
/// one is read in the background.
const VERIFIED_ENTRIES: u64 = 500_000;
/// Opening a damaged index can take for ever. A sound one opens many times faster than this.
const PATIENCE: Duration = Duration::from_secs(10);
const PATIENCE_BYTES_PER_SECOND: u64 = 10 << 20;
const EDITS_PER_BATCH: usize = 10_000;

/// 1. The journal is opened, which drops a torn last frame.
/// 2. The index is opened and verified.
/// 3. If the index is ahead, the disk has lost the journal's end, and that is written again.
/// 4. An index that failed step 2, or that the journal cannot continue, is replaced by an empty one.
/// 5. The journal is replayed onto the index from where that ends.
pub fn recover(directory: &Directory) -> Result<(Journal, Index)> {
    Kv::remove_unfinished_copy(&directory.index());
    let mut journal = Journal::open(&directory.journal())?;
    // It holds passwords, and the data directory may have been made by somebody else.
    create_private(&directory.journal())?;
    let through = journal.last_seq();
    let index = match open_unless_suspect(directory, through)? {
        Opened::Sound(index) => {
            let lost = rescue::lost_events(&index, directory, through)?;
            rescue::write_again(&lost, &mut journal, directory)?;
            if let Some(reason) = objection(&index, &directory.journal(), through)? {
                drop(index);
                start_afresh(directory, &reason)?
            } else {
                index
            }
        }
        Opened::Unusable(reason) => start_afresh(directory, &reason)?,
    };
    if index.tally().applied == 0 {
        directory.reserve().provide(journal::room_for_index(&directory.journal()));
    }
    catch_up(&index, &directory.journal(), journal.last_seq())?;
    index.flush()?;
    Ok((journal, index))
}

enum Opened {
    Sound(Index),
    Unusable(String),
}

/// A marker file exists for as long as the index is in doubt. If it takes the whole process down
/// here, the next start finds the marker and rebuilds.
fn open_unless_suspect(directory: &Directory, through: Seq) -> Result<Opened> {
    let marker = distrust_marker(directory);
    if marker.exists() {
        let was_there = directory.index().exists();
        let reason = if was_there { "it was marked as being in doubt" } else { "there is none" };
        return Ok(Opened::Unusable(reason.into()));
    }
    File::create(&marker)?;
    let index = match open_and_verify(directory.index()) {
        Ok(index) => index,
        Err(error) => return Ok(Opened::Unusable(error.message)),
    };
    // An index that is ahead is about to be the truth, so it is verified whatever its size.
    if index.tally().applied > through
        && let Err(error) = index.verify()
    {
        return Ok(Opened::Unusable(error.message));
    }
    fs::remove_file(&marker)?;
    Ok(Opened::Sound(index))
}

/// Why the journal cannot continue this index, if it cannot.
fn objection(index: &Index, journal: &Path, through: Seq) -> Result<Option<String>> {
    let applied = index.tally().applied;
    if applied > through {
        return Ok(Some(format!("it has event {applied} and the journal ends at {through}")));
    }
    if applied == 0 {
        return Ok(None);
    }
    // Compaction may have removed the very deletions that this index has yet to apply.
    let mut reader = Reader::new(journal.into(), applied + 1);
    while let Some(frame) = reader.next(through)? {
        if frame.holes() > 0 {
            return Ok(Some("it is older than the journal's last compaction".into()));
        }
    }
    Ok(None)
}

fn start_afresh(directory: &Directory, reason: &str) -> Result<Index> {
    tracing::warn!("rebuilding the index from the journal ({reason})");
    // The new index needs about as much room as the old one has. That is kept, to show what went
    // wrong, only if the disk can well afford both.
    let needed =
        size_on_disk(&directory.index()).max(journal::room_for_index(&directory.journal()));
    set_aside(&directory.index())?;
    if Disk::holding(directory.root())?.free_bytes < needed * 4 {
        // It is not there if the index was not.
        let _ = fs::remove_dir_all(directory.index().with_extension("damaged"));
    }
    let marker = distrust_marker(directory);
    if marker.exists() {
        fs::remove_file(marker)?;
    }
    Index::open(&directory.index())
}

fn distrust_marker(directory: &Directory) -> PathBuf {
    directory.root().join("index.suspect")
}

/// Has the next start rebuild the index.
pub fn distrust_index(directory: &Directory) {
    directory.reserve().provide(0);
    if let Err(error) = File::create(distrust_marker(directory)) {
        tracing::error!("cannot mark the index for rebuilding; delete its folder by hand: {error}");
    }
}

/// Moves `path` to `<path>.damaged`, in place of any older one.
pub fn set_aside(path: &Path) -> Result<()> {
    let aside = path.with_extension("damaged");
    if path.exists() {
        if aside.exists() {
            fs::remove_dir_all(&aside).or_else(|_| fs::remove_file(&aside))?;
        }
        fs::rename(path, aside)?;
    }
    Ok(())
}

/// Opens the index on a thread of its own, where a panic or a hang is only a failure.
pub fn open_and_verify(path: PathBuf) -> Result<Index> {
    let bytes = fs::metadata(path.join("db")).map_or(0, |file| file.len());
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().name("store-open".into()).spawn(move || {
        let opened = Index::open(&path).and_then(|index| {
            if index.tally().entries() <= VERIFIED_ENTRIES {
                index.verify()?;
            }
            Ok(index)
        });
        let _ = sender.send(opened);
    })?;
    let outcome =
        receiver.recv_timeout(PATIENCE + Duration::from_secs(bytes / PATIENCE_BYTES_PER_SECOND));
    outcome.unwrap_or_else(|_| Err(Error::internal("it cannot be opened")))
}

fn catch_up(index: &Index, journal: &Path, through: Seq) -> Result<()> {
    let mut reader = Reader::new(journal.into(), index.tally().applied + 1);
    let mut replay = Replay::onto(index);
    let mut reported = Instant::now();
    while let Some(frame) = reader.next(through)? {
        replay.apply(&frame)?;
        if reported.elapsed() > Duration::from_secs(5) {
            tracing::info!("replayed {} of {through} events", frame.last_seq);
            reported = Instant::now();
        }
    }
    replay.finish()
}

/// Applies frames to an index in large batches.
pub struct Replay<'a> {
    index: &'a Index,
    draft: Draft,
}

impl<'a> Replay<'a> {
    pub fn onto(index: &'a Index) -> Self {
        Self { index, draft: index.draft() }
    }

    pub fn apply(&mut self, frame: &Frame) -> Result<()> {
        for event in frame.events() {
            let event = event?;
            if event.seq > self.draft.tally.applied {
                // Events name what they replace, which spares a look-up for each new record.
                let view = self.index.view().with(&self.draft.edits);
                let old = match event.replaces {
                    Some(_) => view.stored(&event.change.record_id())?,
                    None => None,
                };
                self.draft.tally.labelled =
                    view.labelled_after(&self.draft.tally, &event.change, old.as_ref())?;
                self.draft.stage(event.seq, &event.change, old.as_ref())?;
            }
        }
        self.draft.tally.applied = self.draft.tally.applied.max(frame.last_seq);
        if self.draft.edits.len() >= EDITS_PER_BATCH {
            let next = Draft::after(self.draft.tally.clone());
            self.index.apply(std::mem::replace(&mut self.draft, next))?;
            self.index.kv().write_out_if_due()?;
        }
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        if self.draft.tally == self.index.tally() { Ok(()) } else { self.index.apply(self.draft) }
    }
}
