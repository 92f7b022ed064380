//! Reading one picture from a reply whose length may be missing, too short or too long.

use std::{io::Read, time::Duration};

use bytes::{Bytes, BytesMut};
use bytesize::ByteSize;
use flate2::read::{GzDecoder, ZlibDecoder};
use tokio::{
    sync::Semaphore,
    task::spawn_blocking,
    time::{self, Instant},
};

use super::client::Reply;
use crate::{
    config::Limits,
    decode::{Splitter, is_unfinished, not_media, sniff, wrapped},
    domain::{Error, Format, Kind, Result},
};

/// How long bytes that need not come are waited for.
pub const GRACE: Duration = Duration::from_millis(200);
/// A picture that does not show whether it is whole is taken to be so after this silence.
const SILENCE: Duration = Duration::from_secs(2);
/// What a reply may have before its picture, such as a script's warnings.
pub const MOST_WRAPPING: usize = 64 << 10;
const GZIP: &[u8] = b"\x1f\x8b";
/// A reply is unpacked and searched for its picture in memory, so only one is at a time.
static SEARCHES: Semaphore = Semaphore::const_new(1);

/// 1. The body is read to the end that the reply gives, but once a JPEG is whole, only briefly.
/// 2. If the picture goes on beyond that end, it is read for as long as it keeps coming.
/// 3. The body is the picture, or else holds it.
pub async fn read(reply: &mut Reply, opening: Bytes, limits: &Limits) -> Result<Bytes> {
    let (limit, most_text) = (limits.upload, limits.json_body);
    let mut body = Body::default();
    body.add(&opening);
    let mut is_past_length = false;
    let is_complete = loop {
        let deadline = match (&body.jpeg, sniff(&body.bytes)) {
            (Some((_, whole_at)), _) => Some(*whole_at + GRACE),
            _ if is_past_length => Some(Instant::now() + GRACE),
            (None, None | Some(Format::Jpeg)) => None,
            (None, Some(_)) if is_unfinished(&body.bytes) => None,
            (None, Some(_)) => Some(Instant::now() + SILENCE),
        };
        let read = match deadline {
            Some(deadline) if deadline <= Instant::now() => break false,
            Some(deadline) => time::timeout_at(deadline, reply.read()).await,
            None => Ok(reply.read().await),
        };
        let Ok(read) = read else { break false };
        match read? {
            Some(bytes) => body.add(&bytes),
            None if body.may_go_on(reply) && reply.ignore_length() => is_past_length = true,
            None => break true,
        }
        if body.bytes.len() as u64 > limit.0 {
            return Err(no_end_within(limit));
        }
        if body.bytes.len() > MOST_WRAPPING && body.is_unknown() {
            break false;
        }
    };
    if sniff(&body.bytes).is_some() {
        return body.into_picture(is_complete, limit, most_text);
    }
    let _alone = SEARCHES.acquire().await;
    spawn_blocking(move || body.into_picture(is_complete, limit, most_text)).await?
}

#[derive(Default)]
struct Body {
    bytes: BytesMut,
    splitter: Splitter,
    /// The first whole one, and when it came.
    jpeg: Option<(Bytes, Instant)>,
    jpegs: usize,
}

impl Body {
    fn add(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        // A JPEG inside a picture of another format is only a part of that.
        if matches!(sniff(&self.bytes), None | Some(Format::Jpeg)) && !is_packed(&self.bytes) {
            for picture in self.splitter.push(bytes) {
                self.jpegs += 1;
                self.jpeg.get_or_insert((picture, Instant::now()));
            }
        }
    }

    fn may_go_on(&self, reply: &Reply) -> bool {
        let lacks_its_end = self.bytes.is_empty()
            || sniff(&self.bytes) == Some(Format::Jpeg)
            || is_unfinished(&self.bytes);
        self.jpeg.is_none() && (lacks_its_end || reply.has_overrun())
    }

    fn is_unknown(&self) -> bool {
        let holds_jpeg = self.jpeg.is_some() || self.splitter.has_begun_one();
        let holds_picture = holds_jpeg || wrapped::has_bare_picture(&self.bytes);
        sniff(&self.bytes).is_none() && !is_packed(&self.bytes) && !holds_picture
    }

    /// `is_complete` if the body ended as a body should, so that it can be kept byte for byte.
    fn into_picture(
        self,
        is_complete: bool,
        limit: ByteSize,
        most_text: ByteSize,
    ) -> Result<Bytes> {
        let mut bytes = self.bytes.freeze();
        if is_packed(&bytes) {
            let unpacker: Box<dyn Read> = if bytes.starts_with(GZIP) {
                Box::new(GzDecoder::new(&bytes[..]))
            } else {
                Box::new(ZlibDecoder::new(&bytes[..]))
            };
            let mut unpacked = Vec::new();
            // If it is cut short, the picture's decoder says so.
            let _ = unpacker.take(limit.0).read_to_end(&mut unpacked);
            bytes = unpacked.into();
        }
        match (sniff(&bytes), self.jpeg) {
            (Some(_), _) if is_complete && self.jpegs < 2 => Ok(bytes),
            (_, Some((jpeg, _))) => Ok(jpeg),
            (Some(_), None) => Ok(bytes),
            (None, None) => {
                match wrapped::unwrap(bytes.to_vec(), most_text)?.pictures.into_iter().next() {
                    Some(picture) => Ok(picture.into()),
                    None => Err(not_media(&bytes).within("its picture")),
                }
            }
        }
    }
}

/// With gzip or deflate.
fn is_packed(body: &[u8]) -> bool {
    body.starts_with(GZIP) || matches!(body, [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..])
}

pub fn no_end_within(limit: ByteSize) -> Error {
    Kind::TooLarge.because(format!("no picture ends within {limit} (limits.upload)"))
}
