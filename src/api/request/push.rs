//! The body of a camera's push as it was meant: unpacked, and ended where its last picture does.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use axum::http::{HeaderMap, header};
use bytes::{Buf, Bytes};
use flate2::{Decompress, FlushDecompress, Status};
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use tokio::time;

use crate::{
    decode::sniff,
    domain::{Error, Result},
    ingest::UploadLimit,
};

pub type Chunks<'a> = BoxStream<'a, Result<Bytes>>;

/// Firmware that adds up its length wrongly is off by a few bytes. No field fits in so few.
const MOST_MISCOUNTED: u64 = 48;
/// How long those few bytes are waited for.
const GRACE: Duration = Duration::from_secs(2);
const TAIL_BYTES: usize = 128;
const UNPACKED_CHUNK_BYTES: usize = 128 << 10;
const GZIP: &[u8] = b"\x1f\x8b\x08";

pub fn stated_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// Ends a body that is only a few bytes short of its length, if it stops at the end of a JPEG or
/// of a form. Its camera is waiting for the reply.
pub fn forgive_length(body: Chunks<'static>, headers: &HeaderMap) -> Chunks<'static> {
    let Some(length) = stated_length(headers) else { return body };
    let next = async |(mut body, missing, mut tail): (Chunks<'static>, u64, Vec<u8>)| {
        let bytes = if missing <= MOST_MISCOUNTED && looks_ended(&tail) {
            time::timeout(GRACE, body.try_next()).await.unwrap_or(Ok(None)).unwrap_or(None)
        } else {
            body.try_next().await?
        };
        let Some(bytes) = bytes else { return Ok(None) };
        tail.extend_from_slice(&bytes[bytes.len().saturating_sub(TAIL_BYTES)..]);
        tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
        let missing = missing.saturating_sub(bytes.len() as u64);
        Ok(Some((bytes, (body, missing, tail))))
    };
    stream::try_unfold((body, length, Vec::new()), next).boxed()
}

fn looks_ended(tail: &[u8]) -> bool {
    let mut lines = tail.trim_ascii_end().rsplit(|byte| *byte == b'\n');
    let last_line = lines.next().unwrap_or_default();
    let is_delimiter = last_line.starts_with(b"--") && lines.next().is_some();
    is_delimiter || last_line.ends_with(b"\xff\xd9")
}

/// The unpacker for a body that begins with `head`, if it is packed. Its header may say either.
pub fn unpacker(head: &[u8], headers: &HeaderMap) -> Option<Decompress> {
    let encoding = headers.get(header::CONTENT_ENCODING);
    let is_deflate =
        encoding.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"deflate"));
    match head {
        _ if head.starts_with(GZIP) => Some(Decompress::new_gzip(15)),
        [method, ..] if is_deflate && sniff(head).is_none() => {
            Some(Decompress::new(method & 0x0f == 8))
        }
        _ => None,
    }
}

/// Unpacks the body and the parts of one request, which together stay within one limit.
#[derive(Clone)]
pub struct Unpacking {
    limit: UploadLimit,
    unpacked_bytes: Arc<AtomicU64>,
}

impl Unpacking {
    pub fn within(limit: UploadLimit) -> Self {
        Self { limit, unpacked_bytes: Arc::default() }
    }

    fn count(&self, bytes: u64) -> Result<()> {
        let total = self.unpacked_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes;
        if total > self.limit.bytes() { Err(self.limit.exceeded()) } else { Ok(()) }
    }
}

pub fn unpack<'a>(body: Chunks<'a>, unpacker: Decompress, unpacking: Unpacking) -> Chunks<'a> {
    let next = move |(mut body, mut unpacker, mut packed): (Chunks<'a>, Decompress, Bytes)| async move {
        let damaged = |cause: String| {
            Error::invalid(format!("the compressed body is damaged or truncated: {cause}"))
        };
        let mut unpacked = Vec::with_capacity(UNPACKED_CHUNK_BYTES);
        loop {
            let before = unpacker.total_in();
            let status = unpacker.decompress_vec(&packed, &mut unpacked, FlushDecompress::None);
            let status = status.map_err(|error| damaged(error.to_string()))?;
            packed.advance((unpacker.total_in() - before) as usize);
            if !unpacked.is_empty() {
                return Ok(Some((unpacked.into(), (body, unpacker, packed))));
            }
            if status == Status::StreamEnd {
                return Ok(None);
            }
            packed = body.try_next().await?.ok_or_else(|| damaged("it ends early".into()))?;
        }
    };
    let counted = move |chunk: Result<Bytes>| {
        chunk.and_then(|bytes| unpacking.count(bytes.len() as u64).map(|()| bytes))
    };
    stream::try_unfold((body, unpacker, Bytes::new()), next).map(counted).boxed()
}
