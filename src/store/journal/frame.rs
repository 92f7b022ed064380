//! One checksummed write: a header, then one event per line as JSON, compressed.

use std::ops::Range;

use bytes::{Buf, BufMut};
use serde::Deserialize;

use crate::{
    domain::{Error, Event, Result, Run, Seq, stored_json},
    store::escaping::{escaped, unescaped},
};

/// No payload holds these bytes, so users' data can never pass for a frame.
const MAGIC: &[u8; 3] = b"\xffCG";
/// The next byte says how the payload is stored. Formats before 4 wrote the lines as they are.
const PLAIN: u8 = b'J';
const COMPRESSED: u8 = b'Z';
pub const HEADER_LEN: usize = 44;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub first_seq: Seq,
    pub last_seq: Seq,
    pub run: Run,
    /// Fewer than the range covers once compaction has removed some.
    pub count: u32,
    /// Each line ends in a line feed.
    text: Vec<u8>,
}

/// A frame whose payload is still to be read.
pub struct Header {
    frame: Frame,
    coding: u8,
    pub payload_len: usize,
    payload_crc: u32,
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (checked, mut crc) = bytes.get(..HEADER_LEN)?.split_at(HEADER_LEN - 4);
        let mut fields = checked.strip_prefix(MAGIC)?;
        (crc32fast::hash(checked) == crc.get_u32()).then(|| Self {
            coding: fields.get_u8(),
            frame: Frame {
                first_seq: fields.get_u64(),
                last_seq: fields.get_u64(),
                run: Run(fields.get_u64().to_be_bytes()),
                count: fields.get_u32(),
                text: Vec::new(),
            },
            payload_len: fields.get_u32() as usize,
            payload_crc: fields.get_u32(),
        })
    }

    pub fn last_seq(&self) -> Seq {
        self.frame.last_seq
    }

    pub fn with_payload(self, payload: &[u8]) -> Option<Frame> {
        if crc32fast::hash(payload) != self.payload_crc {
            return None;
        }
        let text = match self.coding {
            PLAIN => payload.to_vec(),
            COMPRESSED => lz4_flex::decompress_size_prepended(&unescaped(payload)).ok()?,
            _ => return None,
        };
        Some(Frame { text, ..self.frame })
    }
}

impl Frame {
    /// A frame that covers nothing yet, and will begin at `first_seq`.
    pub fn empty(run: Run, first_seq: Seq) -> Self {
        Self { first_seq, last_seq: first_seq - 1, run, count: 0, text: Vec::new() }
    }

    pub fn of(run: Run, first_seq: Seq, events: &[Event]) -> Result<Self> {
        let mut frame = Self::empty(run, first_seq);
        for event in events {
            frame.push(&serde_json::to_vec(event).map_err(Error::internal)?);
            frame.last_seq = event.seq;
        }
        // The header's field must hold the payload's length, even if escaping doubles that.
        if frame.text.len() > 1 << 30 {
            return Err(Error::internal("a change of over 1 GiB"));
        }
        Ok(frame)
    }

    pub fn push(&mut self, line: &[u8]) {
        self.text.extend_from_slice(line);
        self.text.push(b'\n');
        self.count += 1;
    }

    /// How many sequence numbers in its range have no event any more.
    pub fn holes(&self) -> u64 {
        self.last_seq + 1 - self.first_seq - u64::from(self.count)
    }

    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        memchr::memchr_iter(b'\n', &self.text)
            .map(move |end| &self.text[std::mem::replace(&mut start, end + 1)..end])
    }

    pub fn events(&self) -> impl Iterator<Item = Result<Event>> {
        self.lines().map(|line| self.read_line(line))
    }

    pub fn read_line<'a, T: Deserialize<'a>>(&self, line: &'a [u8]) -> Result<T> {
        stored_json::read(line).map_err(|error| {
            let (first, last) = (self.first_seq, self.last_seq);
            Error::internal(format!(
                "one of the journal's events {first} to {last} cannot be read: {error}"
            ))
        })
    }

    pub fn text_len(&self) -> usize {
        self.text.len()
    }

    pub fn encode(&self) -> Vec<u8> {
        let payload = escaped(&lz4_flex::compress_prepend_size(&self.text));
        let mut bytes = Vec::with_capacity(HEADER_LEN + payload.len());
        bytes.put_slice(MAGIC);
        bytes.put_u8(COMPRESSED);
        bytes.put_u64(self.first_seq);
        bytes.put_u64(self.last_seq);
        bytes.put_slice(&self.run.0);
        bytes.put_u32(self.count);
        bytes.put_u32(payload.len() as u32);
        bytes.put_u32(crc32fast::hash(&payload));
        bytes.put_u32(crc32fast::hash(&bytes));
        bytes.put_slice(&payload);
        bytes
    }

    /// The first whole, undamaged frame anywhere in `bytes`, and where it lies.
    pub fn find(bytes: &[u8]) -> Option<(Range<usize>, Self)> {
        memchr::memmem::find_iter(bytes, MAGIC).find_map(|start| {
            let header = Header::parse(&bytes[start..])?;
            let end = start + HEADER_LEN + header.payload_len;
            let frame = header.with_payload(bytes.get(start + HEADER_LEN..end)?)?;
            Some((start..end, frame))
        })
    }
}
