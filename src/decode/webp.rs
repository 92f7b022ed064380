//! Lossy WebP through FFmpeg, whose VP8 decoder is several times as fast as that of `image`.

use std::io::{self, BufReader, Read, Seek, SeekFrom};

use ffmpeg_next::codec;

use super::{Decoder, Picture, picture::PixelLayout, scaler::Scaler};
use crate::domain::{Result, Size};

/// The container's header, that of its first chunk, and that of a VP8 frame.
const HEADER_BYTES: usize = 12 + CHUNK_HEAD_BYTES;
const CHUNK_HEAD_BYTES: usize = 18;

impl Decoder {
    /// `None` if it is lossless, has transparency or EXIF, is animated, or is damaged.
    pub(super) fn plain_webp(
        &self,
        mut file: impl Read + Seek,
        bounds: Option<Size>,
    ) -> Result<Option<Picture>> {
        if let Some(size) = inner_lossy_size(&mut file)? {
            self.admit(size)?;
        }
        file.rewind()?;
        let mut bytes = Vec::new();
        file.by_ref().take(HEADER_BYTES as u64).read_to_end(&mut bytes)?;
        let Some((length, size)) = lossy_header(&bytes) else { return Ok(None) };
        // No picture needs more than its own pixels would take.
        if length > size.pixels() * 3 + 1024 {
            return Ok(None);
        }
        let layout = PixelLayout::plain(size);
        let lease =
            self.lease(length * 2 + size.pixels() * 2 + layout.shrunk(bounds).pixels() * 6)?;
        file.take(length.saturating_sub(HEADER_BYTES as u64)).read_to_end(&mut bytes)?;
        if bytes.len() as u64 != length {
            return Ok(None);
        }
        let Some((frame, damage)) = self.still_by_ffmpeg(codec::Id::WEBP, &bytes)? else {
            return Ok(None);
        };
        let pixels = Scaler::default().run(&frame, layout.shrunk(bounds))?;
        Ok(Some(layout.turn(pixels).holding(lease).with_damage(damage)))
    }
}

/// The length of the file and the size of its picture, if it holds one VP8 frame and nothing else.
fn lossy_header(head: &[u8]) -> Option<(u64, Size)> {
    let head: &[u8; HEADER_BYTES] = head.first_chunk()?;
    let length = u64::from(u32::from_le_bytes(*head[4..].first_chunk()?)) + 8;
    Some((length, lossy_size(head[12..].first_chunk()?)?))
}

/// The first lossy frame has a size of its own, which is decoded before it is compared with the file's.
fn inner_lossy_size(file: &mut (impl Read + Seek)) -> io::Result<Option<Size>> {
    let (mut file, mut chunk) = (BufReader::new(file), [0; CHUNK_HEAD_BYTES]);
    file.seek(SeekFrom::Start(12))?;
    while file.read_exact(&mut chunk).is_ok() {
        if let Some(size) = lossy_size(&chunk) {
            return Ok(Some(size));
        }
        // An animation's frame has sixteen bytes of its own, and then chunks.
        let length = match chunk {
            [b'A', b'N', b'M', b'F', ..] => 16,
            [_, _, _, _, a, b, c, d, ..] => i64::from(u32::from_le_bytes([a, b, c, d])),
        };
        file.seek_relative(8 + length + length % 2 - CHUNK_HEAD_BYTES as i64)?;
    }
    Ok(None)
}

fn lossy_size(chunk: &[u8; CHUNK_HEAD_BYTES]) -> Option<Size> {
    // The top two bits of each side are a hint on how to show it.
    let side = |at: usize| u32::from(u16::from_le_bytes([chunk[at], chunk[at + 1]]) & 0x3fff);
    chunk.starts_with(b"VP8 ").then(|| Size::new(side(14), side(16)))
}
