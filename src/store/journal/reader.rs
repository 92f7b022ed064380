//! Reading the journal in order, while it is being written and compacted.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use super::{
    damage,
    frame::{Frame, HEADER_LEN, Header},
    segment,
};
use crate::domain::{Result, Seq};

pub struct Reader {
    folder: PathBuf,
    next_seq: Seq,
    open: Option<OpenSegment>,
}

struct OpenSegment {
    path: PathBuf,
    file: File,
    offset: u64,
}

impl Reader {
    pub fn new(folder: PathBuf, from: Seq) -> Self {
        Self { folder, next_seq: from.max(1), open: None }
    }

    /// The next frame, which may begin before the sequence number asked for. `through` must be
    /// committed, which keeps the reader away from a frame that is being written.
    pub fn next(&mut self, through: Seq) -> Result<Option<Frame>> {
        let seq = self.next_seq;
        if seq > through {
            return Ok(None);
        }
        if let Some(frame) = self.open.as_mut().map(|it| it.frame_with(seq)).transpose()?.flatten()
        {
            return Ok(Some(self.passed(frame)));
        }
        // A listing made while compaction renames and removes can miss a file, so look again.
        for _ in 0..3 {
            self.open = OpenSegment::with(&self.folder, seq)?;
            if let Some(frame) =
                self.open.as_mut().map(|it| it.frame_with(seq)).transpose()?.flatten()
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
            let header = Header::parse(&header).ok_or_else(damaged)?;
            let end = start + (HEADER_LEN + header.payload_len) as u64;
            if header.last_seq() >= seq {
                let mut payload = vec![0; header.payload_len];
                self.file
                    .read_exact_at(&mut payload, start + HEADER_LEN as u64)
                    .map_err(|_| damaged())?;
                let frame = header
                    .with_payload(payload)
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
        let bytes = fs::read(&segment.path)?;
        let mut rest = &bytes[..];
        while let Some((skipped, frame)) = Frame::find(rest) {
            rest = &rest[skipped + frame.encoded_len()..];
            visit(frame)?;
        }
    }
    Ok(segments.last().map(|segment| segment.first_seq))
}
