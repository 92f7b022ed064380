//! The offline comparison of journal, index and files, and its repairs.

use std::{
    collections::VecDeque,
    fs, io,
    path::{Path, PathBuf},
};

use super::{
    Counts, Directory, Files, Store, Thoroughness, Txn,
    disk::{Disk, size_on_disk},
    durable::sync_directory,
    files::md5_of,
    index::Index,
    journal::{self, Journal},
    keys::Table,
    recovery::{self, Replay},
    txn::LONG_BYTES,
};
use crate::domain::{Change, Error, Event, Kind, Media, MediaId, Result, Seq, Shipment};

#[derive(Debug, thiserror::Error)]
pub enum Finding {
    #[error("{0}")]
    Journal(String),
    #[error("the index does not match the journal: {0}")]
    Index(String),
    #[error("media {id} has no file: {}", path.display())]
    Missing { id: MediaId, path: PathBuf },
    #[error("media {id} is not the file that was uploaded: {}", path.display())]
    Altered { id: MediaId, path: PathBuf },
    #[error("no record names the file {}", .0.display())]
    Stray(PathBuf),
}

pub struct Report {
    pub counts: Counts,
    pub findings: Vec<Finding>,
}

/// Finds what is wrong. With `repair` it also mends that, and discards nothing: what it takes out
/// goes to `journal.damaged`, `index.damaged` or `lost+found`.
pub fn check(root: &Path, repair: bool) -> Result<Report> {
    if !Directory::holds_store(root) {
        return Err(Error::invalid(format!("{} is not a camgate data directory", root.display())));
    }
    let directory = Directory::open(root)?;
    // Every file would seem to be lost, and a repair would make that so.
    directory.require_media_disk()?;
    // A second index is built here, which a full disk has no room for.
    let index_bytes = journal::room_for_index(&directory.journal());
    let free_elsewhere = Disk::holding(&std::env::temp_dir()).map_or(0, |disk| disk.free_bytes);
    let has_room =
        Disk::holding(root)?.free_bytes > (index_bytes * 2 + (8 << 20)).min(free_elsewhere);
    let scratch = scratch_in(&if has_room { root.into() } else { std::env::temp_dir() })?;
    let replayed = Index::open(&scratch.path().join("index"))?;
    let existing = match directory.index().exists() {
        true => {
            recovery::open_and_verify(directory.index()).and_then(|it| it.verify().map(|()| it))
        }
        false => Err(Error::internal("it is missing")),
    };

    if existing.as_ref().is_err_and(|error| error.kind == Kind::DiskFull) {
        let cause = "the disk is too full to open the index; free some space, and check again";
        return Err(Kind::DiskFull.because(cause));
    }

    let mut gaps = replay(&directory, &replayed, None)?;
    let (first_seq, last_seq) =
        (replayed.tally().applied + 1, existing.as_ref().map_or(0, |it| it.tally().applied));
    // Only the index can tell a lost end from a torn one.
    if gaps.is_empty() && first_seq <= last_seq {
        gaps.push(Gap { first_seq, last_seq });
    }
    let mut findings: Vec<_> = gaps.iter().map(|gap| Finding::Journal(gap.to_string())).collect();
    // An index that is sound and has come past the damage still knows what the journal lost.
    let lost_through = gaps.iter().map(|gap| gap.last_seq).max().unwrap_or(0);
    let witness = existing
        .as_ref()
        .ok()
        .filter(|it| it.tally().applied >= lost_through.min(replayed.tally().applied));
    if let Some(index) = witness {
        replay(&directory, index, Some(index.tally().applied))?;
    }
    let truth = witness.filter(|_| !gaps.is_empty()).unwrap_or(&replayed);
    match &existing {
        Err(error) => findings.push(Finding::Index(error.message.clone())),
        Ok(index) if gaps.is_empty() && index.tally().digest != replayed.tally().digest => {
            findings.push(Finding::Index("they hold different records".into()));
        }
        Ok(_) => {}
    }
    findings.extend(compare_files(&Files::open(directory.media())?, truth)?);
    let counts = truth.tally().counts();

    if repair && !findings.is_empty() {
        if !gaps.is_empty() {
            directory.reserve().provide(size_on_disk(&directory.journal()));
            rewrite_journal(&directory, truth, &scratch_in(root)?.path().join("journal"))?;
        }
        drop(existing);
        mend(directory, &findings)?;
    }
    Ok(Report { counts, findings })
}

fn scratch_in(folder: &Path) -> io::Result<tempfile::TempDir> {
    tempfile::Builder::new().prefix("check.").tempdir_in(folder)
}

#[derive(Debug, thiserror::Error)]
#[error("the journal has lost events {first_seq} to {last_seq}")]
struct Gap {
    first_seq: Seq,
    last_seq: Seq,
}

/// Applies every readable frame after `after`, and returns the ranges that it could not read.
fn replay(directory: &Directory, index: &Index, after: Option<Seq>) -> Result<Vec<Gap>> {
    let (mut replay, mut gaps, mut next_seq) = (Replay::onto(index), Vec::new(), 1);
    let end = journal::salvage(&directory.journal(), |frame| {
        if frame.first_seq > next_seq {
            gaps.push(Gap { first_seq: next_seq, last_seq: frame.first_seq - 1 });
        }
        next_seq = frame.last_seq + 1;
        if after.is_none_or(|applied| frame.last_seq > applied) {
            replay.apply(&frame)
        } else {
            Ok(())
        }
    })?;
    // The last segment's name says how far the journal had come; with none, all of it is lost.
    if end.is_none_or(|first_seq| first_seq > next_seq) {
        gaps.push(Gap { first_seq: next_seq, last_seq: end.map_or(Seq::MAX, |it| it - 1) });
    }
    replay.finish().map(|()| gaps)
}

fn compare_files(files: &Files, index: &Index) -> Result<Vec<Finding>> {
    let view = index.view();
    // Unfinished uploads are what any hard stop leaves; the next start removes them.
    files.finish_moves(&view)?;
    let mut findings = Vec::new();
    for media in view.stream::<Media>(&Table::Media.key()) {
        let media = media?;
        let (id, path) = (media.media_id, files.path(&media));
        match md5_of(&path) {
            Ok(md5) if md5 == media.md5 => {}
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let expected = media.gateway_id.is_none() && !media.bytes_dropped;
                findings.extend(expected.then_some(Finding::Missing { id, path }));
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(Error::from(error).within(path.display()));
            }
            Ok(_) | Err(_) => findings.push(Finding::Altered { id, path }),
        }
    }
    let strays = files.strays(&view)?.into_iter().filter(|path| !Files::is_resized(path));
    findings.extend(strays.map(Finding::Stray));
    Ok(findings)
}

/// Replaces the journal with one that holds exactly the records of `index`.
fn rewrite_journal(directory: &Directory, index: &Index, draft: &Path) -> Result<()> {
    journal::create(draft)?;
    let mut journal = Journal::open(draft)?;
    let view = index.view();
    let mut frame = Vec::new();
    let mut frame_bytes = 0;
    for stored in view.everything() {
        let (_old_seq, record) = stored?;
        // What is known about media whose own record is lost would point at nothing.
        if let Some(media_id) = record.id().media_id()
            && view.get::<Media>(media_id)?.is_none()
        {
            continue;
        }
        let seq = journal.last_seq() + frame.len() as Seq + 1;
        let event = Event { seq, replaces: None, change: Change::Put(record.after_loss()) };
        frame_bytes += serde_json::to_vec(&event).map_err(Error::internal)?.len() as u64;
        frame.push(event);
        if frame_bytes >= LONG_BYTES {
            journal.append(&std::mem::take(&mut frame))?;
            frame_bytes = 0;
        }
    }
    if !frame.is_empty() {
        journal.append(&frame)?;
    }
    // The numbers have changed, so neither the old index nor a tenant may go on from them.
    directory.renew_id()?;
    recovery::distrust_index(directory);
    recovery::set_aside(&directory.journal())?;
    fs::rename(draft, directory.journal())?;
    Ok(sync_directory(directory.root())?)
}

fn mend(directory: Directory, findings: &[Finding]) -> Result<()> {
    let mut without_bytes = VecDeque::new();
    for finding in findings {
        if let Finding::Altered { path, .. } | Finding::Stray(path) = finding {
            directory.move_to_lost_and_found(path)?;
        }
        match finding {
            Finding::Altered { id, .. } | Finding::Missing { id, .. } => {
                without_bytes.push_back(*id)
            }
            Finding::Index(_) => recovery::distrust_index(&directory),
            Finding::Journal(_) | Finding::Stray(_) => {}
        }
    }
    let store = Store::within(directory)?;
    while !without_bytes.is_empty() {
        without_bytes = store.write_some(without_bytes, note_lost_file)?;
        // Each record is written anew, which after the loss of a whole disk doubles the journal.
        if !store.has_room() {
            store.reclaim(Thoroughness::Superseded, LONG_BYTES)?;
        }
    }
    store.shared.index.flush()
}

fn note_lost_file(txn: &mut Txn, media_id: MediaId) -> Result<()> {
    let was_waiting = txn.view().get::<Shipment>(media_id)?.is_some_and(|shipment| !shipment.done);
    txn.drop_bytes(media_id)?;
    txn.count_losses(|losses| {
        losses.dropped_files += 1;
        losses.unsynced += u64::from(was_waiting);
    })
}
