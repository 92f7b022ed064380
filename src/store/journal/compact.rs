//! Removing events that no longer say anything (invariant 6).
//!
//! Events keep their sequence numbers and frames still cover every number, so a cursor stays
//! valid. The index is never consulted, so damage to it cannot spread here.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
};

use roaring::RoaringTreemap;
use serde::{Deserialize, de::IgnoredAny};

use super::{
    Frame, Reader, SEGMENT_BYTES,
    segment::{self, Segment},
};
use crate::{
    domain::{Result, Seq},
    store::directory::sync_directory,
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
    delete: Option<IgnoredAny>,
    expire: Option<IgnoredAny>,
}

/// Rewrites full segments without their dead events, and returns how many it removed.
///
/// It goes from old to new, so wherever a crash stops it, no record outlives its deletion.
pub fn compact(folder: &Path, horizon: Horizon) -> Result<u64> {
    let segments = segment::list(folder)?;
    let ends = segments.iter().skip(1).map(|next| next.first_seq - 1);
    let full: Vec<_> =
        segments.iter().zip(ends).take_while(|(_, end)| *end <= horizon.events).collect();
    let Some(&(_, through)) = full.last() else { return Ok(0) };
    let dead = dead_events(folder, through, horizon.deletions)?;

    let (mut removed, mut merge) = (0, None);
    for (segment, end) in full {
        let has_dead = dead.rank(end) > dead.rank(segment.first_seq - 1);
        if !has_dead && fs::metadata(&segment.path)?.len() >= SEGMENT_BYTES / 2 {
            merge.take().map(|it: Merge| it.finish(folder)).transpose()?;
            continue;
        }
        let mut target =
            merge.take().map_or_else(|| Merge::begin(folder, segment.first_seq), Ok)?;
        let mut reader = Reader::new(folder.into(), segment.first_seq);
        while let Some(frame) = reader.next(end)? {
            removed += target.add(&frame, &dead)?;
        }
        if target.written >= SEGMENT_BYTES / 2 {
            target.finish(folder)?;
        } else {
            merge = Some(target);
        }
    }
    merge.map(|it| it.finish(folder)).transpose()?;
    Ok(removed)
}

fn dead_events(folder: &Path, through: Seq, deletions_through: Seq) -> Result<RoaringTreemap> {
    let mut dead = RoaringTreemap::new();
    let mut reader = Reader::new(folder.into(), 1);
    while let Some(frame) = reader.next(through)? {
        for line in frame.lines() {
            let event: Outline = frame.read_line(line)?;
            dead.extend(event.replaces);
            if event.expire.is_some() || event.delete.is_some() && event.seq <= deletions_through {
                dead.insert(event.seq);
            }
        }
    }
    Ok(dead)
}

/// A compacted segment in the making, which takes the place of one or more old ones.
struct Merge {
    file: File,
    first_seq: Seq,
    last_seq: Seq,
    frame: Option<Frame>,
    written: u64,
}

impl Merge {
    fn begin(folder: &Path, first_seq: Seq) -> Result<Self> {
        let file = File::create(folder.join(segment::DRAFT))?;
        Ok(Self { file, first_seq, last_seq: first_seq - 1, frame: None, written: 0 })
    }

    fn add(&mut self, old: &Frame, dead: &RoaringTreemap) -> Result<u64> {
        if self.frame.as_ref().is_some_and(|it| it.run != old.run || it.encoded_len() > FRAME_BYTES)
        {
            self.write_frame()?;
        }
        let frame = self.frame.get_or_insert_with(|| Frame::empty(old.run, old.first_seq));
        let mut removed = 0;
        for line in old.lines() {
            if dead.contains(old.read_line::<Outline>(line)?.seq) {
                removed += 1;
            } else {
                frame.push(line);
                self.written += line.len() as u64;
            }
        }
        frame.last_seq = old.last_seq;
        self.last_seq = old.last_seq;
        Ok(removed)
    }

    fn write_frame(&mut self) -> Result<()> {
        Ok(self.frame.take().map_or(Ok(()), |frame| self.file.write_all(&frame.encode()))?)
    }

    fn finish(mut self, folder: &Path) -> Result<()> {
        self.write_frame()?;
        self.file.sync_all()?;
        let path = Segment::path_of(folder, self.first_seq, Some(self.last_seq));
        fs::rename(folder.join(segment::DRAFT), path)?;
        sync_directory(folder)?;
        segment::tidy(folder)?;
        Ok(())
    }
}
