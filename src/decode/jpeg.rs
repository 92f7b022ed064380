//! JPEG through libjpeg-turbo, which can decode straight to a half, a quarter or an eighth.

use std::{
    ffi::CStr,
    io::{Read, Seek, SeekFrom},
};

use image::{RgbImage, metadata::Orientation};
use turbojpeg::raw;

use super::{
    Decoder, Opened, blocks, broken,
    damage::Damage,
    markers::{self, Outline, SCAN, Segment, without_exif},
    picture::PixelLayout,
    sniff::JPEG_START,
};
use crate::domain::{Error, Format, Kind, Result, Size};

/// Enough to hold two frames of any stream, so that a long one is never read whole.
const LOOK_AHEAD: u64 = 16 << 20;
/// Real files have about ten scans; thousands are a way to keep a decoder busy for hours.
const MOST_SCANS: i32 = 200;

impl Decoder {
    pub(super) fn jpeg(&self, mut file: impl Read + Seek, bounds: Option<Size>) -> Result<Opened> {
        let length = file.seek(SeekFrom::End(0))?;
        file.rewind()?;
        let mut bytes = Vec::with_capacity(length.min(LOOK_AHEAD) as usize + 2);
        file.by_ref().take(LOOK_AHEAD).read_to_end(&mut bytes)?;
        let outline_of = |bytes: &[u8]| {
            Outline::read(bytes).ok_or_else(|| broken("JPEG", "it has no frame header"))
        };
        let mut outline = outline_of(&bytes)?;
        if outline.begins_stream(&bytes) {
            return Ok(Opened::Clip(Format::Mjpeg));
        }
        self.admit(outline.size)?;
        if outline.bits != 8 {
            return Err(Kind::Unsupported.because(format!(
                "{}-bit JPEG is not supported; use 8-bit JPEG or 16-bit PNG",
                outline.bits
            )));
        }

        let layout = PixelLayout {
            size: outline.size,
            orientation: outline.orientation,
            pixel_shape: outline.pixel_shape,
        };
        let wanted = layout.shrunk(bounds);
        let fits = |by: &u32| {
            outline.size.width / by >= wanted.width && outline.size.height / by >= wanted.height
        };
        let divisor = [8, 4, 2].into_iter().find(fits).unwrap_or(1);
        self.admit(wanted)?;
        // With several scans, all coefficients are held at once, whatever the scale.
        let samples = outline.size.pixels() as f64 * outline.samples_per_pixel;
        let coefficients =
            if outline.progressive || outline.scans > 1 { samples as u64 * 2 } else { 0 };
        let decoded = scaled(outline.size, divisor);
        let pixel_bytes = decoded.pixels() * if outline.components == 4 { 7 } else { 3 };
        // No coding needs more than this for a picture; the rest of a longer file is not part of it.
        let length = length.min(LOOK_AHEAD + outline.size.pixels() * 8);
        let beside_pixels = coefficients.max(layout.bytes_to_finish(decoded, bounds));
        let lease = self.lease(length + pixel_bytes + beside_pixels)?;
        if outline.end.is_none()
            && file.take(length - bytes.len() as u64).read_to_end(&mut bytes)? > 0
        {
            outline = outline_of(&bytes)?;
        }
        self.limits.admit_scans(outline.size, outline.scans)?;
        match outline.end {
            Some(end) => bytes.truncate(end),
            None => bytes.extend(b"\xff\xd9"),
        }
        let jpeg = &bytes[outline.start..];
        let (pixels, warned) = decompress(jpeg, &outline, divisor)?;
        let is_suspect = warned || outline.is_sequential_huffman && blocks::has_odd_zeros(jpeg);
        let is_whole = outline.has_all_scans && (!is_suspect || has_whole_data(jpeg, &outline));
        if outline.end.is_none() && !is_whole {
            return Err(broken("JPEG", "it ends before the picture does"));
        }
        let noted = outline.has_damage_note.then_some(Damage::FromDamagedVideo);
        let damage = if is_whole { noted } else { Some(Damage::Jpeg) };
        let picture = layout.finish(pixels, divisor, bounds)?.holding(lease).with_damage(damage);
        Ok(Opened::Picture(Format::Jpeg, picture))
    }
}

pub(super) fn stated_size(mut file: impl Read) -> Option<Size> {
    let mut bytes = Vec::new();
    // The frame's header is nearly always among the first segments.
    [64 << 10, LOOK_AHEAD].into_iter().find_map(|more| {
        file.by_ref().take(more).read_to_end(&mut bytes).ok()?;
        Some(Outline::read(&bytes)?.size)
    })
}

fn scaled(size: Size, divisor: u32) -> Size {
    Size::new(size.width.div_ceil(divisor), size.height.div_ceil(divisor))
}

/// A stored JPEG's own coding, if every reader shows that as we do: it is upright, grey or in
/// colour, and without a flaw.
pub fn plain_jpeg(jpeg: &[u8]) -> Option<Vec<u8>> {
    let outline = Outline::read(jpeg)?;
    let is_plain = outline.orientation == Orientation::NoTransforms
        && matches!(outline.components, 1 | 3)
        && outline.has_tables
        && !outline.progressive;
    let jpeg = jpeg.get(outline.start..outline.end?).filter(|_| is_plain)?;
    let (_, warned) = decompress(jpeg, &outline, 8).ok()?;
    without_exif(jpeg).filter(|_| !warned)
}

/// For a frame of a clip, of whose flaws FFmpeg overlooks many.
pub(super) fn is_whole_jpeg(packet: &[u8]) -> bool {
    // A recorded HTTP stream has a boundary before its first picture.
    let bytes = &packet[memchr::memmem::find(packet, JPEG_START).unwrap_or(0)..];
    Outline::read(bytes).is_some_and(|outline| {
        outline.has_all_scans && has_whole_data(&bytes[outline.start..], &outline)
    })
}

/// The library words only its first warning, and has the same words for padding as for damage. So a
/// warning proves nothing either way, and this looks for itself.
fn has_whole_data(jpeg: &[u8], outline: &Outline) -> bool {
    if outline.is_sequential_huffman {
        return blocks::are_all_there(jpeg, outline);
    }
    // Cameras hardly write any other kind. It must decode with no warning once its quirks are gone.
    let mut bare = b"\xff\xd8".to_vec();
    for Segment { marker, body, following } in markers::segments(jpeg) {
        if !(0xe0..=0xef).contains(&marker) {
            bare.extend(markers::segment(marker, body));
        }
        if marker == SCAN {
            let padding = following.iter().rev().take_while(|byte| **byte == 0).count();
            let data = &following[..following.len() - padding];
            bare.extend(data);
            // This zero is no padding: it tells the byte before it from a marker.
            bare.extend(data.ends_with(&[0xff]).then_some(0).filter(|_| padding > 0));
        }
    }
    bare.extend(b"\xff\xd9");
    matches!(decompress(&bare, outline, 8), Ok((_, false)))
}

/// Returns the pixels, and whether the decoder had to work around anything.
fn decompress(jpeg: &[u8], outline: &Outline, divisor: u32) -> Result<(RgbImage, bool)> {
    let size = scaled(outline.size, divisor);
    let inks = outline.components == 4;
    let (mut pixels, warned) = Decompressor::new()?.run(jpeg, outline.size, divisor, inks)?;
    if inks {
        // Adobe stores the inks inverted, so 255 is paper.
        let lit = |ink: u8, black: u8| ((u16::from(ink) * u16::from(black) + 127) / 255) as u8;
        pixels = pixels
            .as_chunks()
            .0
            .iter()
            .flat_map(|&[c, m, y, k]| [lit(c, k), lit(m, k), lit(y, k)])
            .collect();
    }
    let image = RgbImage::from_raw(size.width, size.height, pixels);
    Ok((image.ok_or_else(|| Error::internal("a JPEG's pixels do not fill it"))?, warned))
}

/// The crate's safe wrapper fails on mere warnings, such as the stray bytes that cameras send.
struct Decompressor(raw::tjhandle);

#[expect(unsafe_code, reason = "only the C interface tells a warning from an error")]
impl Decompressor {
    fn new() -> Result<Self> {
        // SAFETY: takes no pointers, and a null result is handled.
        let handle = unsafe { raw::tj3Init(raw::TJINIT_TJINIT_DECOMPRESS as i32) };
        if handle.is_null() {
            Err(Error::internal("out of memory for a JPEG decoder"))
        } else {
            Ok(Self(handle))
        }
    }

    fn run(&self, jpeg: &[u8], size: Size, divisor: u32, inks: bool) -> Result<(Vec<u8>, bool)> {
        let (format, channels) =
            if inks { (raw::TJPF_TJPF_CMYK, 4) } else { (raw::TJPF_TJPF_RGB, 3) };
        // SAFETY: the handle is live, and the pointer and length are those of one slice.
        let (seen, lossless) = unsafe {
            raw::tj3Set(self.0, raw::TJPARAM_TJPARAM_SCANLIMIT as i32, MOST_SCANS);
            self.outcome(raw::tj3DecompressHeader(self.0, jpeg.as_ptr(), jpeg.len() as _))?;
            raw::tj3SetScalingFactor(
                self.0,
                raw::tjscalingfactor { num: 1, denom: divisor as i32 },
            );
            let get = |parameter| raw::tj3Get(self.0, parameter as i32) as u32;
            let seen = Size::new(
                get(raw::TJPARAM_TJPARAM_JPEGWIDTH),
                get(raw::TJPARAM_TJPARAM_JPEGHEIGHT),
            );
            (seen, get(raw::TJPARAM_TJPARAM_LOSSLESS) != 0)
        };
        if lossless {
            return Err(Kind::Unsupported.because("lossless JPEG is not supported; use PNG"));
        }
        if seen != size {
            return Err(broken("JPEG", "its headers disagree about its size"));
        }
        let row = size.width.div_ceil(divisor) as usize * channels;
        let mut pixels = vec![0; row * size.height.div_ceil(divisor) as usize];
        // SAFETY: the library has just confirmed the size, and scales lossy files by rounding up,
        // so it writes exactly the rows that `pixels` holds.
        let status = unsafe {
            raw::tj3Decompress8(
                self.0,
                jpeg.as_ptr(),
                jpeg.len() as _,
                pixels.as_mut_ptr(),
                row as i32,
                format,
            )
        };
        Ok((pixels, self.outcome(status)?))
    }

    /// Whether a call that worked gave a warning.
    fn outcome(&self, status: i32) -> Result<bool> {
        if status == 0 {
            return Ok(false);
        }
        // SAFETY: the handle is live, and owns the message, which is copied before the next call.
        let (code, message) = unsafe {
            (
                raw::tj3GetErrorCode(self.0),
                CStr::from_ptr(raw::tj3GetErrorStr(self.0)).to_string_lossy(),
            )
        };
        // The code says "warning" even when an error came after one; the message is the error's.
        let warnings = [
            "Corrupt JPEG data",
            "Warning",
            "Unknown Adobe",
            "Invalid SOS parameters",
            "Inconsistent progression",
        ];
        let is_warning = code == raw::TJERR_TJERR_WARNING as i32
            && warnings.iter().any(|it| message.starts_with(it));
        if is_warning { Ok(true) } else { Err(broken("JPEG", message)) }
    }
}

#[expect(unsafe_code, reason = "frees what the C interface allocated")]
impl Drop for Decompressor {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and is not used again.
        unsafe { raw::tj3Destroy(self.0) }
    }
}
