//! The append-only record of every change (invariant 1), as segment files of frames.

mod compact;
mod frame;
mod mend;
mod reader;
mod segment;
#[cfg(test)]
mod tests;

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use self::segment::Segment;
pub use self::{
    compact::{Horizon, compact},
    frame::Frame,
    mend::{bridge_gaps, find_gaps},
    reader::{Reader, peek, salvage},
};
use super::{
    disk::{Disk, size_on_disk},
    durable::sync_directory,
};
use crate::domain::{Error, Event, Result, Run, Seq};

/// How long a segment grows. Compaction writes one anew before it removes the old, so on a small
/// disk they are small.
fn segment_bytes(folder: &Path) -> u64 {
    if cfg!(test) {
        return 1024;
    }
    Disk::holding(folder).map_or(u64::MAX, |disk| disk.total_bytes / 64).clamp(256 << 10, 4 << 20)
}

/// The free space that rewriting any one segment needs. A large transaction makes a large segment.
pub fn room_to_rewrite(folder: &Path) -> Result<u64> {
    let mut largest = 0;
    for segment in segment::list(folder)? {
        largest = largest.max(fs::metadata(segment.path)?.len());
    }
    Ok(largest + segment_bytes(folder))
}

/// What an index of this journal can be expected to take. Events compress better than it does.
pub fn room_for_index(folder: &Path) -> u64 {
    size_on_disk(folder) * 6
}

pub fn create(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    Segment::create(folder, 1).map(drop)
}

/// Copies a journal that is in use. The copy may end in a torn frame, as after a crash.
pub fn copy(folder: &Path, target: &Path) -> Result<()> {
    let paths =
        || Ok::<Vec<_>, Error>(segment::list(folder)?.into_iter().map(|it| it.path).collect());
    // Segments from before and after a compaction do not fit together, so one means starting again.
    let identity = |path: &PathBuf| fs::metadata(path).map(|it| it.ino()).ok();
    for _ in 0..10 {
        let _ = fs::remove_dir_all(target);
        super::durable::create_private(target)?;
        let before: Vec<_> = paths()?.into_iter().map(|path| (identity(&path), path)).collect();
        let copied = before.iter().try_for_each(|(_, path)| {
            fs::copy(path, target.join(path.file_name().unwrap_or_default())).map(drop)
        });
        if before.iter().all(|(was, path)| was.is_some() && *was == identity(path)) {
            return copied
                .map_err(|error| Error::internal(error).within("cannot copy the journal"));
        }
    }
    Err(Error::internal("the journal is being compacted; try again in a minute"))
}

/// The writing end.
pub struct Journal {
    folder: PathBuf,
    file: File,
    length: u64,
    most_length: u64,
    last_seq: Seq,
    run: Run,
}

pub enum AppendError {
    /// The journal is as it was before, and may be tried again with other events.
    Undone(Error),
    /// What the journal holds is unknown until the next start reads it.
    Fatal(Error),
}

impl From<AppendError> for Error {
    fn from((AppendError::Undone(error) | AppendError::Fatal(error)): AppendError) -> Self {
        error
    }
}

impl Journal {
    /// Opens the last segment for appending, and drops a torn last frame. Damage before that is left
    /// for whoever reads it to find.
    pub fn open(folder: &Path) -> Result<Self> {
        let Some(active) = segment::tidy(folder)?.pop() else {
            return Err(damage(folder, "it has no segments"));
        };
        let bytes = active.read()?;
        let (mut length, mut last_seq) = (0, active.first_seq - 1);
        while let Some((place, frame)) = Frame::find(&bytes[length..]) {
            length += place.end;
            last_seq = frame.last_seq;
        }
        let file = File::options().write(true).open(&active.path)?;
        if length < bytes.len() {
            let bytes = bytes.len() - length;
            tracing::warn!(
                bytes,
                after_event = last_seq,
                "dropped an unfinished write from the end of the journal"
            );
            file.set_len(length as u64)?;
        }
        // A killed process may have left a whole frame unsynced, which sync is about to publish.
        file.sync_all()?;
        Ok(Self {
            folder: folder.into(),
            file,
            length: length as u64,
            most_length: segment_bytes(folder),
            last_seq,
            run: Run(rand::random()),
        })
    }

    pub fn run(&self) -> Run {
        self.run
    }

    pub fn last_seq(&self) -> Seq {
        self.last_seq
    }

    /// Writes and syncs `events` as one frame: after a crash, all are there or none.
    pub fn append(&mut self, events: &[Event]) -> Result<(), AppendError> {
        let frame = Frame::of(self.run, self.last_seq + 1, events).map_err(AppendError::Undone)?;
        if self.length >= self.most_length {
            self.begin_segment()?;
        }
        let bytes = frame.encode();
        let written =
            self.file.write_all_at(&bytes, self.length).and_then(|()| self.file.sync_data());
        if let Err(error) = written {
            // A second sync could report success for pages that the first one lost (invariant 4).
            return Err(undo(
                error,
                self.file.set_len(self.length).and_then(|()| self.file.sync_all()),
            ));
        }
        self.length += bytes.len() as u64;
        self.last_seq = frame.last_seq;
        Ok(())
    }

    /// Ends the segment that is being written, so that it may be rewritten.
    pub fn seal(&mut self) -> Result<(), AppendError> {
        if self.length == 0 { Ok(()) } else { self.begin_segment() }
    }

    fn begin_segment(&mut self) -> Result<(), AppendError> {
        let first_seq = self.last_seq + 1;
        self.file = Segment::create(&self.folder, first_seq).map_err(|error| {
            let path = Segment::path_of(&self.folder, first_seq, None);
            let removed = if path.exists() { fs::remove_file(path) } else { Ok(()) };
            undo(error, removed.and_then(|()| sync_directory(&self.folder)))
        })?;
        self.length = 0;
        Ok(())
    }
}

fn undo(cause: io::Error, undone: io::Result<()>) -> AppendError {
    let cause = Error::from(cause).within("cannot write the journal");
    match undone {
        Ok(()) => AppendError::Undone(cause),
        Err(_) => AppendError::Fatal(cause),
    }
}

fn damage(path: &Path, detail: impl std::fmt::Display) -> Error {
    Error::internal(format!(
        "the journal is damaged: {}: {detail}; stop camgate and run `camgate check --repair`",
        path.display()
    ))
}
