//! Reading the journal in order, while it is being written and compacted.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use super::{
    damage,
    frame::{Frame, HEADER_LEN, Header},
    segment,
};
use crate::domain::{Event, Result, Seq};

pub struct Reader {
    folder: PathBuf,
    next_seq: Seq,
    open: Option<OpenSegment>,
    /// Set when a read fails.
    alarm: Arc<AtomicBool>,
}

struct OpenSegment {
    path: PathBuf,
    file: File,
    offset: u64,
}

impl Reader {
    pub fn new(folder: PathBuf, from: Seq) -> Self {
        Self { folder, next_seq: from.max(1), open: None, alarm: Arc::default() }
    }

    pub fn with_alarm(self, alarm: Arc<AtomicBool>) -> Self {
        Self { alarm, ..self }
    }

    /// The next frame, which may begin before the sequence number asked for. `through` must be
    /// committed, which keeps the reader away from a frame that is being written.
    pub fn next(&mut self, through: Seq) -> Result<Option<Frame>> {
        let outcome = self.find_next(through);
        if outcome.is_err() {
            // The segment may have been mended by the next try.
            self.open = None;
            self.alarm.store(true, Ordering::Relaxed);
        }
        outcome
    }

    /// Gives `visit` every event of the remaining frames, through `through`.
    pub fn each_event(
        mut self,
        through: Seq,
        mut visit: impl FnMut(Event) -> Result<()>,
    ) -> Result<()> {
        while let Some(frame) = self.next(through)? {
            for event in frame.events() {
                visit(event?)?;
            }
        }
        Ok(())
    }

    fn find_next(&mut self, through: Seq) -> Result<Option<Frame>> {
        let seq = self.next_seq;
        if seq > through {
            return Ok(None);
        }
        if let Some(segment) = &mut self.open
            && let Some(frame) = segment.frame_with(seq)?
        {
            return Ok(Some(self.passed(frame)));
        }
        // A listing made while compaction renames and removes can miss a file, so look again.
        for _ in 0..3 {
            self.open = OpenSegment::with(&self.folder, seq)?;
            if let Some(segment) = &mut self.open
                && let Some(frame) = segment.frame_with(seq)?
            {
                return Ok(Some(self.passed(frame)));
            }
        }
        Err(damage(&self.folder, format_args!("event {seq} is missing")))
    }

    fn passed(&mut self, frame: Frame) -> Frame {
        self.next_seq = frame.last_seq + 1;
        frame
    }
}

impl OpenSegment {
    fn with(folder: &Path, seq: Seq) -> io::Result<Option<Self>> {
        let Some(segment) = segment::list(folder)?.into_iter().rfind(|it| it.first_seq <= seq)
        else {
            return Ok(None);
        };
        match File::open(&segment.path) {
            Ok(file) => Ok(Some(Self { path: segment.path, file, offset: 0 })),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// `None` if the segment ends before `seq`.
    fn frame_with(&mut self, seq: Seq) -> Result<Option<Frame>> {
        loop {
            let start = self.offset;
            let damaged = || damage(&self.path, format_args!("at byte {start}, near event {seq}"));
            let mut header = [0; HEADER_LEN];
            if self.file.read_at(&mut header, start)? == 0 {
                return Ok(None);
            }
            let Some(header) = Header::parse(&header) else {
                // The damage may lie wholly before the frame that is wanted.
                let bytes = fs::read(&self.path)?;
                let rest = bytes.get(start as usize + 1..).unwrap_or_default();
                let next = Frame::find(rest).filter(|(_, frame)| frame.first_seq <= seq);
                self.offset += 1 + next.ok_or_else(damaged)?.0.start as u64;
                continue;
            };
            let end = start + (HEADER_LEN + header.payload_len) as u64;
            if header.last_seq() >= seq {
                let mut payload = vec![0; header.payload_len];
                self.file
                    .read_exact_at(&mut payload, start + HEADER_LEN as u64)
                    .map_err(|_| damaged())?;
                let frame = header
                    .with_payload(&payload)
                    .filter(|it| it.first_seq <= seq)
                    .ok_or_else(damaged)?;
                self.offset = end;
                return Ok(Some(frame));
            }
            self.offset = end;
        }
    }
}

/// Gives `visit` every frame that can still be read, whatever lies between them. Returns where
/// the last segment begins.
pub fn salvage(folder: &Path, mut visit: impl FnMut(Frame) -> Result<()>) -> Result<Option<Seq>> {
    let segments = segment::tidy(folder)?;
    for segment in &segments {
        for frame in segment.whole_frames()? {
            visit(frame)?;
        }
    }
    Ok(segments.last().map(|segment| segment.first_seq))
}

/// Like [`salvage`], for a journal that may be another process's: it tidies nothing.
pub fn peek(folder: &Path, mut visit: impl FnMut(Frame) -> Result<()>) -> Result<()> {
    for segment in segment::list(folder)? {
        for frame in segment.whole_frames()? {
            visit(frame)?;
        }
    }
    Ok(())
}
