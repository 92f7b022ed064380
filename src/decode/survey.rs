//! The size of every frame of a clip, read from the frames' headers.
//!
//! Any key frame may change the size. FFmpeg decodes the first few frames, with no limit, as soon as
//! it is asked what a file holds, so this comes before that.

use std::{
    collections::{HashMap, hash_map::Entry},
    ptr,
};

use ffmpeg_next::{
    Packet, codec, ffi,
    format::{Pixel, context::Input},
};

use super::{
    limits::DecodeLimits, markers::Outline, opening::CODECS, packets::PacketReader,
    sniff::JPEG_START, video::bits_per_pixel,
};
use crate::domain::{Error, Result, Size};

pub fn admit_every_frame(input: Input, limits: DecodeLimits) -> Result<()> {
    let (mut reader, mut parsers) = (PacketReader::new(input, false), HashMap::new());
    let mut frame_bytes_by_track = HashMap::new();
    while let Some(packet) = reader.next_packet() {
        let Some(stream) = reader.input.stream(packet.stream()) else { continue };
        if !CODECS.contains(&stream.parameters().id()) {
            continue;
        }
        let parser = match parsers.entry(stream.index()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Parser::new(stream.parameters())?),
        };
        let (size, format) = parser.frame_in(&packet);
        if size.pixels() > 0 {
            limits.for_video().admit(size)?;
            // FFmpeg opens a decoder for every track.
            frame_bytes_by_track.insert(stream.index(), size.pixels() * bits_per_pixel(format) / 8);
            limits.admit_frames(frame_bytes_by_track.values().sum())?;
        }
    }
    Ok(())
}

/// `raw` is null for a codec that has none.
struct Parser {
    raw: *mut ffi::AVCodecParserContext,
    context: codec::Context,
}

#[expect(unsafe_code, reason = "ffmpeg-next has no parsers")]
impl Parser {
    fn new(parameters: codec::Parameters) -> Result<Self> {
        let context = codec::Context::from_parameters(parameters).map_err(Error::internal)?;
        // SAFETY: the context is live, and a null parser is never written to.
        unsafe {
            let raw = ffi::av_parser_init((*context.as_ptr()).codec_id as _);
            if let Some(parser) = raw.as_mut() {
                parser.flags |= ffi::PARSER_FLAG_COMPLETE_FRAMES;
            }
            Ok(Self { raw, context })
        }
    }

    /// By the frame's own header if that tells, and else by the container's.
    fn frame_in(&mut self, packet: &Packet) -> (Size, Pixel) {
        let bytes = packet.data().unwrap_or_default();
        let own = match self.context.id() {
            codec::Id::MJPEG => jpeg_size(bytes),
            codec::Id::VP9 => vp9_size(bytes),
            _ => None,
        };
        let size_of =
            |width: i32, height: i32| Size::new(width.unsigned_abs(), height.unsigned_abs());
        // SAFETY: parser and context are live, a packet's data is padded as a parser needs, and a
        // parser's format is -1 or one of the library's own.
        unsafe {
            let context = self.context.as_mut_ptr();
            if own.is_none() && !self.raw.is_null() && !bytes.is_empty() {
                let (mut frame, mut length) = (ptr::null_mut(), 0);
                let (data, size) = (bytes.as_ptr(), bytes.len() as i32);
                ffi::av_parser_parse2(
                    self.raw,
                    context,
                    &mut frame,
                    &mut length,
                    data,
                    size,
                    0,
                    0,
                    0,
                );
                if (*self.raw).width > 0 {
                    let format = std::mem::transmute::<i32, ffi::AVPixelFormat>((*self.raw).format);
                    return (size_of((*self.raw).width, (*self.raw).height), format.into());
                }
            }
            (own.unwrap_or(size_of((*context).width, (*context).height)), Pixel::None)
        }
    }
}

#[expect(unsafe_code, reason = "frees what FFmpeg allocated")]
impl Drop for Parser {
    fn drop(&mut self) {
        // SAFETY: it is null or live, and is not used again.
        unsafe { ffi::av_parser_close(self.raw) }
    }
}

fn jpeg_size(packet: &[u8]) -> Option<Size> {
    Some(Outline::read(&packet[memchr::memmem::find(packet, JPEG_START)?..])?.size)
}

/// Of a key frame. FFmpeg's parser does not read so far.
fn vp9_size(packet: &[u8]) -> Option<Size> {
    const SYNC_CODE: u32 = 0x49_8342;
    const RGB: u32 = 7;
    let mut header = u128::from_be_bytes(*packet.first_chunk()?);
    let mut take = |bits: u32| {
        let value = header.checked_shr(128 - bits).unwrap_or(0);
        header <<= bits;
        value as u32
    };
    let (_marker, has_full_colour, is_deep) = (take(2), take(1), take(1));
    take(has_full_colour & is_deep);
    let (is_repeat_or_inter, _flags) = (take(2) != 0, take(2));
    if is_repeat_or_inter || take(24) != SYNC_CODE {
        return None;
    }
    take(is_deep);
    let colour_bits = if take(3) == RGB { has_full_colour } else { 1 + 3 * has_full_colour };
    take(colour_bits);
    Some(Size::new(take(16) + 1, take(16) + 1))
}
