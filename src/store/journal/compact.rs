//! Removing events that no longer say anything (invariant 6).
//!
//! Events keep their sequence numbers and frames still cover every number, so a cursor stays
//! valid. The index is never consulted, so damage to it cannot spread here.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use roaring::RoaringTreemap;
use serde::{Deserialize, de::IgnoredAny};

use super::{
    Frame, Reader,
    segment::{self, Segment},
    segment_bytes,
};
use crate::{
    domain::{RecordId, Result, Seq},
    store::durable::sync_directory,
};

/// Merged frames stay small enough for a reader to hold one at no cost.
const FRAME_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Horizon {
    /// Events after this are left alone.
    pub events: Seq,
    /// Deletions after this are kept, for a tenant that may still hold what they delete.
    pub deletions: Seq,
}

/// As much of an event as compaction needs.
#[derive(Deserialize)]
struct Outline {
    seq: Seq,
    replaces: Option<Seq>,
    delete: Option<RecordId>,
    expire: Option<IgnoredAny>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Compacted {
    pub removed: u64,
    /// What the deletions take that were kept for the tenant.
    pub kept_bytes: u64,
}

/// Rewrites full segments without their dead events.
///
/// It goes from old to new, so wherever a crash stops it, no record outlives its deletion.
pub fn compact(folder: &Path, horizon: Horizon) -> Result<Compacted> {
    let segments = segment::list(folder)?;
    let ends = segments.iter().skip(1).map(|next| next.first_seq - 1);
    let full: Vec<_> =
        segments.iter().zip(ends).take_while(|(_, end)| *end <= horizon.events).collect();
    let Some(&(_, through)) = full.last() else { return Ok(Compacted::default()) };
    let (dead, kept_bytes) = dead_events(folder, through, horizon.deletions)?;

    let large_enough = segment_bytes(folder) / 2;
    let mut removed = 0;
    let mut unfinished: Option<Merge> = None;
    for (segment, end) in full {
        let has_dead = dead.rank(end) > dead.rank(segment.first_seq - 1);
        let length = fs::metadata(&segment.path)?.len();
        let stays = !has_dead && length >= large_enough;
        // A segment that grew with each merge could not be rewritten on a full disk.
        let would_be_too_large = |merge: &Merge| merge.most_bytes() + length > large_enough * 3;
        if let Some(merge) = unfinished.take_if(|merge| stays || would_be_too_large(merge)) {
            merge.finish()?;
        }
        if stays {
            continue;
        }
        let mut merge = match unfinished.take() {
            Some(merge) => merge,
            None => Merge::begin(folder, segment.first_seq)?,
        };
        let mut reader = Reader::new(folder.into(), segment.first_seq);
        while let Some(frame) = reader.next(end)? {
            removed += merge.add(&frame, &dead)?;
        }
        if merge.written >= large_enough {
            merge.finish()?;
        } else {
            unfinished = Some(merge);
        }
    }
    if let Some(merge) = unfinished {
        merge.finish()?;
    }
    Ok(Compacted { removed, kept_bytes })
}

/// The dead events, and the size of the deletions that must stay.
fn dead_events(
    folder: &Path,
    through: Seq,
    deletions_through: Seq,
) -> Result<(RoaringTreemap, u64)> {
    let (mut dead, mut kept_bytes) = (RoaringTreemap::new(), 0);
    let mut reader = Reader::new(folder.into(), 1);
    while let Some(frame) = reader.next(through)? {
        for line in frame.lines() {
            let event: Outline = frame.read_line(line)?;
            dead.extend(event.replaces);
            let is_for_tenant = event.delete.as_ref().is_some_and(RecordId::is_public);
            if is_for_tenant && event.seq > deletions_through {
                kept_bytes += line.len() as u64;
            } else if event.delete.is_some() || event.expire.is_some() {
                dead.insert(event.seq);
            }
        }
    }
    Ok((dead, kept_bytes))
}

/// A compacted segment in the making, which takes the place of one or more old ones.
pub(super) struct Merge {
    folder: PathBuf,
    file: File,
    first_seq: Seq,
    last_seq: Seq,
    frame: Option<Frame>,
    written: u64,
}

impl Merge {
    pub fn begin(folder: &Path, first_seq: Seq) -> Result<Self> {
        let file = File::create(folder.join(segment::DRAFT))?;
        Ok(Self {
            folder: folder.into(),
            file,
            first_seq,
            last_seq: first_seq - 1,
            frame: None,
            written: 0,
        })
    }

    pub fn add(&mut self, old: &Frame, dead: &RoaringTreemap) -> Result<u64> {
        if self.frame.as_ref().is_some_and(|it| it.run != old.run || it.text_len() > FRAME_BYTES) {
            self.write_frame()?;
        }
        let frame = self.frame.get_or_insert_with(|| Frame::empty(old.run, old.first_seq));
        let mut removed = 0;
        for line in old.lines() {
            if dead.contains(old.read_line::<Outline>(line)?.seq) {
                removed += 1;
            } else {
                frame.push(line);
            }
        }
        frame.last_seq = old.last_seq;
        self.last_seq = old.last_seq;
        Ok(removed)
    }

    /// The frame in hand is not compressed yet.
    fn most_bytes(&self) -> u64 {
        self.written + self.frame.as_ref().map_or(0, |frame| frame.text_len() as u64)
    }

    fn write_frame(&mut self) -> Result<()> {
        if let Some(frame) = self.frame.take() {
            let bytes = frame.encode();
            self.file.write_all(&bytes)?;
            self.written += bytes.len() as u64;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.write_frame()?;
        self.file.sync_all()?;
        let folder = &self.folder;
        let path = Segment::path_of(folder, self.first_seq, Some(self.last_seq));
        fs::rename(folder.join(segment::DRAFT), path)?;
        sync_directory(folder)?;
        segment::tidy(folder)?;
        Ok(())
    }
}

/// One that failed, as on a full disk, must not keep its space.
impl Drop for Merge {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.folder.join(segment::DRAFT));
    }
}
