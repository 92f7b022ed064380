//! Lossy WebP through FFmpeg, whose VP8 decoder is several times as fast as that of `image`.

use std::io::{Read, Seek};

use ffmpeg_next::codec;

use super::{Decoder, Picture, picture::PixelLayout, scaler::Scaler};
use crate::domain::{Result, Size};

/// The container's header, that of its first chunk, and that of a VP8 frame.
const HEADER_BYTES: usize = 30;

impl Decoder {
    /// `None` if it is lossless, has transparency or EXIF, is animated, or is damaged.
    pub(super) fn plain_webp(
        &self,
        mut file: impl Read + Seek,
        bounds: Option<Size>,
    ) -> Result<Option<Picture>> {
        let mut bytes = Vec::new();
        file.by_ref().take(HEADER_BYTES as u64).read_to_end(&mut bytes)?;
        let Some((length, size)) = lossy_header(&bytes) else { return Ok(None) };
        self.admit(size)?;
        // No picture needs more than its own pixels would take.
        if length > size.pixels() * 3 + 1024 {
            return Ok(None);
        }
        let lease = self.budget.lease(length * 2 + size.pixels() * 8);
        file.take(length.saturating_sub(HEADER_BYTES as u64)).read_to_end(&mut bytes)?;
        if bytes.len() as u64 != length {
            return Ok(None);
        }
        let Some((frame, damage)) = self.still_by_ffmpeg(codec::Id::WEBP, &bytes)? else {
            return Ok(None);
        };
        let layout = PixelLayout::plain(size);
        let pixels = Scaler::default().run(&frame, layout.shrunk(bounds))?;
        Ok(Some(layout.turn(pixels).holding(lease).with_damage(damage)))
    }
}

/// The length of the file and the size of its picture, if it holds one VP8 frame and nothing else.
fn lossy_header(head: &[u8]) -> Option<(u64, Size)> {
    let head: &[u8; HEADER_BYTES] = head.first_chunk()?;
    let length = u64::from(u32::from_le_bytes(*head[4..].first_chunk()?)) + 8;
    // The top two bits of each side are a hint on how to show it.
    let side = |at: usize| u32::from(u16::from_le_bytes([head[at], head[at + 1]]) & 0x3fff);
    (head[12..16] == *b"VP8 ").then(|| (length, Size::new(side(26), side(28))))
}
