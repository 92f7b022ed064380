//! Segment files: `<first>.log` as written, `<first>-<last>.log` once compacted.

use std::{
    cmp::Reverse,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use super::Frame;
use crate::{domain::Seq, store::durable::sync_directory};

/// Where compaction writes before it renames.
pub const DRAFT: &str = "compacting.tmp";

#[derive(Clone, Debug)]
pub struct Segment {
    pub path: PathBuf,
    pub first_seq: Seq,
    compacted_through: Option<Seq>,
}

impl Segment {
    pub fn path_of(folder: &Path, first_seq: Seq, compacted_through: Option<Seq>) -> PathBuf {
        folder.join(match compacted_through {
            Some(last_seq) => format!("{first_seq:016}-{last_seq:016}.log"),
            None => format!("{first_seq:016}.log"),
        })
    }

    pub fn create(folder: &Path, first_seq: Seq) -> io::Result<File> {
        let file = File::create_new(Self::path_of(folder, first_seq, None))?;
        sync_directory(folder)?;
        Ok(file)
    }

    /// A sector that the disk cannot read comes back as zeros, and so as damage like any other.
    pub fn read(&self) -> io::Result<Vec<u8>> {
        const SECTOR_BYTES: usize = 4096;
        if let Ok(bytes) = fs::read(&self.path) {
            return Ok(bytes);
        }
        let file = File::open(&self.path)?;
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        for (number, sector) in bytes.chunks_mut(SECTOR_BYTES).enumerate() {
            let _ = file.read_exact_at(sector, (number * SECTOR_BYTES) as u64);
        }
        Ok(bytes)
    }

    /// Every frame that can still be read, whatever lies between them.
    pub fn whole_frames(&self) -> io::Result<Vec<Frame>> {
        let bytes = self.read()?;
        let (mut rest, mut frames) = (&bytes[..], Vec::new());
        while let Some((place, frame)) = Frame::find(rest) {
            rest = &rest[place.end..];
            frames.push(frame);
        }
        Ok(frames)
    }

    fn at(path: PathBuf) -> Option<Self> {
        let stem = path.file_name()?.to_str()?.strip_suffix(".log")?;
        let (first, compacted_through) = match stem.split_once('-') {
            Some((first, last)) => (first, Some(last.parse().ok()?)),
            None => (stem, None),
        };
        Some(Self {
            first_seq: first.parse().ok().filter(|seq| *seq > 0)?,
            compacted_through,
            path,
        })
    }
}

/// The segments in order, and apart from them those that a compacted one has replaced.
fn survey(folder: &Path) -> io::Result<(Vec<Segment>, Vec<Segment>)> {
    let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut all: Vec<_> =
        paths.collect::<io::Result<Vec<_>>>()?.into_iter().filter_map(Segment::at).collect();
    all.sort_by_key(|it| (it.first_seq, Reverse(it.compacted_through)));
    let mut covered = 0;
    Ok(all.into_iter().partition(|it| {
        let current = it.first_seq > covered;
        covered = covered.max(it.compacted_through.unwrap_or(0));
        current
    }))
}

pub fn list(folder: &Path) -> io::Result<Vec<Segment>> {
    Ok(survey(folder)?.0)
}

/// Removes what compaction has made redundant, and lists the rest.
pub fn tidy(folder: &Path) -> io::Result<Vec<Segment>> {
    fs::create_dir_all(folder)?;
    let (current, replaced) = survey(folder)?;
    let draft = Some(folder.join(DRAFT)).filter(|path| path.exists());
    replaced.into_iter().map(|it| it.path).chain(draft).try_for_each(fs::remove_file)?;
    Ok(current)
}
