//! TIFF, including the kinds that industrial and thermal cameras write and `image` does not read.

use std::io::{BufReader, Read, Seek, SeekFrom};

use ffmpeg_next::codec;
use image::{
    DynamicImage::{ImageLuma8, ImageLuma16, ImageRgb8, ImageRgba8},
    ImageBuffer,
    metadata::Orientation,
};
use tiff::{
    ColorType, TiffResult,
    decoder::{ChunkType, DecodingResult, Limits},
    tags::Tag,
};

use super::{
    Decoder, Picture, broken, markers::Outline, picture::PixelLayout, raster, scaler::Scaler, tones,
};
use crate::domain::{Error, Format, Kind, Result, Size};

type Tiff<R> = tiff::decoder::Decoder<BufReader<R>>;

const UNCOMPRESSED: u16 = 1;
const JPEG: u16 = 7;
/// These two, LZW, Deflate under both its numbers, and PackBits.
const COMPRESSIONS: [u16; 6] = [UNCOMPRESSED, JPEG, 5, 8, 32946, 32773];
const UNSIGNED: u16 = 1;
const CHUNKY: u16 = 1;
/// Each strip or tile costs a decoder of its own.
const MOST_PIECES: usize = 250_000;
/// A few writers let blank tiles share their bytes.
const MOST_BYTES_READ_AGAIN: u64 = 32 << 20;
const JPEG_HEAD_BYTES: u64 = 64 << 10;
const JPEG_BLOCK: u32 = 16;
/// Its own frame at sixteen bits, and two of RGB.
const FFMPEG_BYTES_PER_PIXEL: u64 = 12;
/// Measurements have no black or white of their own. In this band of the sixteen bits they are
/// shown as a thermal camera's counts are.
const BAND: (f64, f64) = (32768.0, 4096.0);
/// What cameras write where they have no value, if not NaN.
const NO_DATA: [f64; 4] = [-9999.0, -32768.0, i32::MIN as f64, f32::MIN as f64];

impl Decoder {
    /// Of several pages, the first is read.
    pub(super) fn tiff(&self, mut file: impl Read + Seek, bounds: Option<Size>) -> Result<Picture> {
        if let Ok(mut tiff) = Tiff::new(BufReader::new(&mut file)) {
            let (width, height) = tiff.dimensions().map_err(damaged)?;
            let orientation = Orientation::from_exif(tag(&mut tiff, Tag::Orientation, 1) as u8);
            let orientation = orientation.unwrap_or(Orientation::NoTransforms);
            let layout =
                PixelLayout { orientation, ..PixelLayout::plain(Size::new(width, height)) };
            self.admit(layout.size)?;
            let piece_bytes = self.admit_pieces(&mut tiff, layout.size)?;
            if let Some(color) = usual_color(&mut tiff) {
                return self.usual_tiff(tiff, color, piece_bytes, layout, bounds);
            }
            self.limits.admit_memory(piece_bytes * 3)?;
            if let Some(picture) = self.unusual_grey(tiff, layout, bounds)? {
                return Ok(picture);
            }
        }
        file.rewind()?;
        match self.raster(&mut file, Format::Tiff, bounds) {
            Err(error) if error.kind == Kind::Unsupported => {
                self.tiff_by_ffmpeg(file, bounds)?.ok_or(error)
            }
            outcome => outcome,
        }
    }

    /// A picture lies in strips or tiles, which may all be the same bytes, reach far beyond it, or be
    /// JPEGs of any size. Returns the memory that one of them takes beside the picture.
    fn admit_pieces(&self, tiff: &mut Tiff<impl Read + Seek>, size: Size) -> Result<u64> {
        let (offsets, lengths) = match tiff.get_chunk_type() {
            ChunkType::Strip => (Tag::StripOffsets, Tag::StripByteCounts),
            ChunkType::Tile => (Tag::TileOffsets, Tag::TileByteCounts),
        };
        let offsets = tiff.get_tag_u64_vec(offsets).map_err(damaged)?;
        let lengths = tiff.get_tag_u64_vec(lengths).map_err(damaged)?;
        let (width, height) = tiff.chunk_dimensions();
        let is_strip = tiff.get_chunk_type() == ChunkType::Strip;
        let piece = Size::new(width, if is_strip { height.min(size.height) } else { height });
        self.admit(piece)?;
        let covered = u64::from(size.width.next_multiple_of(piece.width))
            * u64::from(size.height.next_multiple_of(piece.height));
        let is_jpeg = tag(tiff, Tag::Compression, UNCOMPRESSED) == JPEG;
        let tables = tiff.get_tag_u8_vec(Tag::JPEGTables).unwrap_or_default();
        let file_bytes = tiff.inner().seek(SeekFrom::End(0))?;
        let read = lengths.iter().map(|it| it.min(&file_bytes) + tables.len() as u64).sum::<u64>();
        if offsets.len() > MOST_PIECES
            || covered / 4 > self.limits.pixels
            || read > file_bytes + MOST_BYTES_READ_AGAIN
        {
            let cause =
                "the TIFF's strips or tiles hold far more than its picture (limits.megapixels)";
            return Err(Kind::TooLarge.because(cause));
        }
        if !is_jpeg {
            return Ok(0);
        }
        for (&offset, &length) in offsets.iter().zip(&lengths) {
            // The tables take the place of its start marker, as they do for its decoder.
            let mut jpeg = tables.strip_suffix(b"\xff\xd9").unwrap_or(b"\xff\xd8").to_vec();
            tiff.goto_offset_u64(offset.saturating_add(2))?;
            tiff.inner()
                .take(length.saturating_sub(2).min(JPEG_HEAD_BYTES))
                .read_to_end(&mut jpeg)?;
            let outline = Outline::read(&jpeg).filter(|outline| outline.is_sequential_huffman);
            let held = outline.ok_or_else(|| damaged("a strip or tile is no plain JPEG"))?.size;
            if held.width > piece.width + JPEG_BLOCK || held.height > piece.height + JPEG_BLOCK {
                return Err(damaged(format!(
                    "a strip or tile of {piece} pixels holds a JPEG of {held}"
                )));
            }
        }
        Ok(piece.pixels() * 4)
    }

    /// `image` would hold the picture twice.
    fn usual_tiff(
        &self,
        tiff: Tiff<impl Read + Seek>,
        color: image::ColorType,
        piece_bytes: u64,
        layout: PixelLayout,
        bounds: Option<Size>,
    ) -> Result<Picture> {
        let bytes = layout.size.pixels() * u64::from(color.bytes_per_pixel());
        let lease =
            self.lease(bytes + piece_bytes.max(raster::bytes_to_finish(color, layout, bounds)))?;
        let Size { width, height } = layout.size;
        let image = match (read_samples(tiff, bytes)?, color.channel_count()) {
            (DecodingResult::U8(it), 1) => ImageBuffer::from_raw(width, height, it).map(ImageLuma8),
            (DecodingResult::U8(it), 3) => ImageBuffer::from_raw(width, height, it).map(ImageRgb8),
            (DecodingResult::U8(it), 4) => ImageBuffer::from_raw(width, height, it).map(ImageRgba8),
            (DecodingResult::U16(it), 1) => {
                ImageBuffer::from_raw(width, height, it).map(ImageLuma16)
            }
            _ => None,
        };
        let image = image.ok_or_else(|| damaged("it has fewer rows than its header says"))?;
        Ok(raster::finish(image, layout, bounds)?.holding(lease))
    }

    /// Grey that is packed into 10, 12 or 14 bits, or is signed, or has 32 bits or more.
    fn unusual_grey(
        &self,
        mut tiff: Tiff<impl Read + Seek>,
        layout: PixelLayout,
        bounds: Option<Size>,
    ) -> Result<Option<Picture>> {
        let Ok(ColorType::Gray(bits @ 9..)) = tiff.colortype() else { return Ok(None) };
        if bits < 16 && tag(&mut tiff, Tag::Compression, UNCOMPRESSED) != UNCOMPRESSED {
            return Ok(None);
        }
        let size = layout.size;
        let bytes = size.pixels() * u64::from(bits.div_ceil(8));
        let shown_bytes = size.pixels() * 3 + layout.bytes_to_finish(size, bounds);
        let lease = self.lease(size.pixels() * 2 + bytes.max(shown_bytes))?;
        let samples = if bits < 16 {
            unpack(&mut tiff, size, bits).map_err(damaged)?
        } else {
            measurements(read_samples(tiff, bytes)?)?
        };
        if (samples.len() as u64) < size.pixels() {
            return Err(damaged("it has fewer rows than its header says"));
        }
        Ok(Some(layout.finish(tones::show(&samples, size, 1), 1, bounds)?.holding(lease)))
    }

    /// Palettes, YCbCr and Bayer patterns. `None` if FFmpeg cannot read it either.
    fn tiff_by_ffmpeg(
        &self,
        mut file: impl Read + Seek,
        bounds: Option<Size>,
    ) -> Result<Option<Picture>> {
        let length = file.seek(SeekFrom::End(0))?;
        if length > self.limits.bytes / 4 {
            return Ok(None);
        }
        // The size is not known yet, and compression may hide a picture many times the file.
        let lease = self.lease(self.limits.bytes)?;
        let mut bytes = Vec::new();
        file.rewind()?;
        file.read_to_end(&mut bytes)?;
        let Some((frame, damage)) = self
            .limited_to(self.limits.bytes / FFMPEG_BYTES_PER_PIXEL)
            .still_by_ffmpeg(codec::Id::TIFF, &bytes)?
        else {
            return Ok(None);
        };
        let layout = PixelLayout::plain(Size::new(frame.width(), frame.height()));
        let pixels = Scaler::default().run(&frame, layout.size)?;
        drop((frame, lease));
        Ok(Some(layout.finish(pixels, 1, bounds)?.with_damage(damage)))
    }
}

pub(super) fn stated_size(file: impl Read + Seek) -> Option<Size> {
    let (width, height) = Tiff::new(BufReader::new(file)).ok()?.dimensions().ok()?;
    Some(Size::new(width, height))
}

fn tag(tiff: &mut Tiff<impl Read + Seek>, tag: Tag, default: u16) -> u16 {
    tiff.get_tag_unsigned(tag).unwrap_or(default)
}

/// `None` unless its pixels are whole, one after another, and of a kind that most cameras write.
fn usual_color(tiff: &mut Tiff<impl Read + Seek>) -> Option<image::ColorType> {
    let color = match tiff.colortype().ok()? {
        ColorType::Gray(8) => image::ColorType::L8,
        ColorType::Gray(16) => image::ColorType::L16,
        ColorType::RGB(8) => image::ColorType::Rgb8,
        ColorType::RGBA(8) => image::ColorType::Rgba8,
        _ => return None,
    };
    let is_unsigned = tiff
        .get_tag_u16_vec(Tag::SampleFormat)
        .unwrap_or_default()
        .iter()
        .all(|it| *it == UNSIGNED);
    let is_planar = color.has_color() && tag(tiff, Tag::PlanarConfiguration, CHUNKY) != CHUNKY;
    let is_known = COMPRESSIONS.contains(&tag(tiff, Tag::Compression, UNCOMPRESSED));
    (is_unsigned && is_known && !is_planar).then_some(color)
}

fn read_samples(tiff: Tiff<impl Read + Seek>, bytes: u64) -> Result<DecodingResult> {
    let mut limits = Limits::default();
    limits.decoding_buffer_size = limits.decoding_buffer_size.max(bytes as usize);
    limits.intermediate_buffer_size = limits.intermediate_buffer_size.max(2 * bytes as usize);
    tiff.with_limits(limits).read_image().map_err(damaged)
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
