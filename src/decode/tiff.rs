//! TIFF, including the kinds that industrial and thermal cameras write and `image` does not read.

use std::io::{BufReader, Read, Seek, SeekFrom};

use ffmpeg_next::codec;
use image::metadata::Orientation;
use tiff::{
    ColorType, TiffResult,
    decoder::{DecodingResult, Limits},
    tags::Tag,
};

use super::{Decoder, Picture, broken, picture::PixelLayout, scaler::Scaler, tones};
use crate::domain::{Error, Format, Kind, Result, Size};

type Tiff<R> = tiff::decoder::Decoder<BufReader<R>>;

const UNCOMPRESSED: u16 = 1;
const UNSIGNED: u16 = 1;
/// Measurements have no black or white of their own. In this band of the sixteen bits they are
/// shown as a thermal camera's counts are.
const BAND: (f64, f64) = (32768.0, 4096.0);
/// What cameras write where they have no value, if not NaN.
const NO_DATA: [f64; 4] = [-9999.0, -32768.0, i32::MIN as f64, f32::MIN as f64];

impl Decoder {
    /// Of several pages, the first is read.
    pub(super) fn tiff(&self, mut file: impl Read + Seek, bounds: Option<Size>) -> Result<Picture> {
        if let Some(picture) = self.unusual_grey(&mut file, bounds)? {
            return Ok(picture);
        }
        file.rewind()?;
        match self.raster(&mut file, Format::Tiff, bounds) {
            Err(error) if error.kind == Kind::Unsupported => {
                self.tiff_by_ffmpeg(file, bounds)?.ok_or(error)
            }
            outcome => outcome,
        }
    }

    /// Grey that is packed into 10, 12 or 14 bits, or is signed, or has 32 bits or more.
    fn unusual_grey(
        &self,
        file: impl Read + Seek,
        bounds: Option<Size>,
    ) -> Result<Option<Picture>> {
        let Ok(mut tiff) = Tiff::new(BufReader::new(file)) else { return Ok(None) };
        let Ok(ColorType::Gray(bits @ 9..)) = tiff.colortype() else { return Ok(None) };
        let mut tag = |tag, default| tiff.get_tag_unsigned::<u16>(tag).unwrap_or(default);
        let is_plain = bits == 16 && tag(Tag::SampleFormat, UNSIGNED) == UNSIGNED;
        let is_compressed = tag(Tag::Compression, UNCOMPRESSED) != UNCOMPRESSED;
        let orientation = Orientation::from_exif(tag(Tag::Orientation, 1) as u8);
        if is_plain || bits < 16 && is_compressed {
            return Ok(None);
        }

        let (width, height) = tiff.dimensions().map_err(damaged)?;
        let size = Size::new(width, height);
        self.admit(size)?;
        let bytes = size.pixels() * u64::from(bits.div_ceil(8));
        let lease = self.budget.lease(bytes + size.pixels() * 5);
        let samples = if bits < 16 {
            unpack(&mut tiff, size, bits).map_err(damaged)?
        } else {
            let mut limits = Limits::default();
            limits.decoding_buffer_size = limits.decoding_buffer_size.max(bytes as usize);
            measurements(tiff.with_limits(limits).read_image().map_err(damaged)?)?
        };
        if (samples.len() as u64) < size.pixels() {
            return Err(damaged("it has fewer rows than its header says"));
        }
        let orientation = orientation.unwrap_or(Orientation::NoTransforms);
        let layout = PixelLayout { orientation, ..PixelLayout::plain(size) };
        Ok(Some(layout.finish(tones::show(&samples, size, 1), 1, bounds)?.holding(lease)))
    }

    /// Palettes, YCbCr and Bayer patterns. `None` if FFmpeg cannot read it either.
    fn tiff_by_ffmpeg(
        &self,
        mut file: impl Read + Seek,
        bounds: Option<Size>,
    ) -> Result<Option<Picture>> {
        let length = file.seek(SeekFrom::End(0))?;
        if length > (self.megapixels * 8e6) as u64 {
            return Ok(None);
        }
        // The size is not known yet, and compression may hide a picture many times the file.
        let lease = self.budget.lease(length.saturating_mul(32));
        let mut bytes = Vec::new();
        file.rewind()?;
        file.read_to_end(&mut bytes)?;
        let Some((frame, damage)) = self.still_by_ffmpeg(codec::Id::TIFF, &bytes)? else {
            return Ok(None);
        };
        let layout = PixelLayout::plain(Size::new(frame.width(), frame.height()));
        let pixels = Scaler::default().run(&frame, layout.size)?;
        Ok(Some(layout.finish(pixels, 1, bounds)?.holding(lease).with_damage(damage)))
    }
}

/// Samples follow each other with their highest bit first, and each row begins on a byte.
fn unpack(tiff: &mut Tiff<impl Read + Seek>, size: Size, bits: u8) -> TiffResult<Vec<u16>> {
    let (width, height, bits) = (size.width as usize, size.height as usize, usize::from(bits));
    let rows_per_strip = tiff.find_tag_unsigned::<usize>(Tag::RowsPerStrip)?.unwrap_or(height);
    let row_bytes = (width * bits).div_ceil(8);
    // Two spare bytes let the last sample be read like the others.
    let mut row = vec![0; row_bytes + 2];
    let mut samples = Vec::new();
    for offset in tiff.get_tag_u64_vec(Tag::StripOffsets)? {
        tiff.goto_offset_u64(offset)?;
        for _ in 0..rows_per_strip.min(height - samples.len() / width) {
            tiff.inner().read_exact(&mut row[..row_bytes])?;
            for first_bit in (0..width * bits).step_by(bits) {
                let at = first_bit / 8;
                let window = u32::from_be_bytes([row[at], row[at + 1], row[at + 2], 0]);
                samples.push((window << (first_bit % 8) >> (32 - bits)) as u16);
            }
        }
    }
    Ok(samples)
}

fn measurements(samples: DecodingResult) -> Result<Vec<u16>> {
    Ok(match samples {
        DecodingResult::I16(samples) => into_band(&samples),
        DecodingResult::U32(samples) => into_band(&samples),
        DecodingResult::I32(samples) => into_band(&samples),
        DecodingResult::F16(samples) => into_band(&samples),
        DecodingResult::F32(samples) => into_band(&samples),
        DecodingResult::F64(samples) => into_band(&samples),
        _ => return Err(Kind::Unsupported.because("a TIFF of 64-bit integers is not supported")),
    })
}

/// A place with no value, as where a depth camera saw nothing, is shown as the lowest.
fn into_band<T: Copy + Into<f64>>(samples: &[T]) -> Vec<u16> {
    let values = || samples.iter().map(|sample| (*sample).into());
    let finite = || values().filter(|value: &f64| value.is_finite() && !NO_DATA.contains(value));
    let lowest = finite().fold(f64::INFINITY, f64::min);
    let range = finite().fold(lowest, f64::max) - lowest;
    let (start, width) = BAND;
    let place =
        |value: f64| start as u16 + ((value - lowest) / range * width).clamp(0.0, width) as u16;
    values().map(place).collect()
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    broken("TIFF", cause)
}
