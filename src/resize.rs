//! Bilinear resizing that takes a picture row by row, so that a large one is never held whole.
//!
//! Each row is added into the few output rows that it is part of. `fast_image_resize` then resizes
//! those across. Its own vertical pass needs the whole picture, and without link-time optimisation
//! takes five times as long.

use std::{collections::VecDeque, ops::Range};

use fast_image_resize::{
    FilterType, PixelTrait, ResizeAlg, ResizeOptions,
    images::{TypedImage, TypedImageRef},
    pixels::{U8, U8x3},
};
use image::{GrayImage, RgbImage, buffer::ConvertBuffer};

use crate::domain::{Error, Result, Size};

/// What an output row's weights add up to, if its sums have 16 bits or 32.
const NARROW_WEIGHT: u16 = 1 << 8;
const WIDE_WEIGHT: u16 = 1 << 15;
/// Narrow sums are three times as fast. Shared among more rows than this, their weights are so coarse
/// that fine stripes come out in bands.
const MOST_NARROW_ROWS: usize = 16;

/// The bytes of one pixel. Transparency is dropped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Channels {
    Grey,
    GreyAlpha,
    Rgb,
    Rgba,
    Bgr,
    Bgra,
}

impl Channels {
    pub fn bytes(self) -> usize {
        match self {
            Self::Grey => 1,
            Self::GreyAlpha => 2,
            Self::Rgb | Self::Bgr => 3,
            Self::Rgba | Self::Bgra => 4,
        }
    }
}

/// The part of a picture that is resized, in pixels that need not be whole.
pub struct SourceArea {
    pub across: Range<f64>,
    pub down: Range<f64>,
}

impl SourceArea {
    pub fn whole(size: Size) -> Self {
        Self { across: 0.0..size.width.into(), down: 0.0..size.height.into() }
    }
}

pub fn resized(pixels: &RgbImage, part: SourceArea, wanted: Size) -> Result<RgbImage> {
    let size = Size::new(pixels.width(), pixels.height());
    let mut resizer = Resizer::new(size, Channels::Rgb, part, wanted);
    pixels.chunks_exact(size.width as usize * 3).for_each(|row| resizer.push(row));
    resizer.finish()
}

pub struct Resizer {
    size: Size,
    channels: Channels,
    part: SourceArea,
    wanted: Size,
    /// Those that the output depends on.
    columns: Range<usize>,
    rows_read: usize,
    rows_begun: u32,
    open: VecDeque<OutputRow>,
    /// Finished ones, whose memory is used again.
    spare: Vec<OutputRow>,
    /// The finished output rows, not yet resized across.
    rows: Vec<u8>,
}

#[derive(Default)]
struct OutputRow {
    /// Of the input rows that are still to come.
    weights: VecDeque<u16>,
    /// One of the two is empty.
    narrow_sums: Vec<u16>,
    wide_sums: Vec<u32>,
}

impl Resizer {
    /// It takes no memory until its first row.
    pub fn new(size: Size, channels: Channels, part: SourceArea, wanted: Size) -> Self {
        let column = |x| Footprint::of(x, &part.across, wanted.width, size.width).inputs;
        let first = column(0).start.min(part.across.start as usize);
        let end = column(wanted.width - 1).end.max(part.across.end.ceil() as usize);
        let columns = first..end.min(size.width as usize);
        Self {
            size,
            channels,
            part,
            wanted,
            columns,
            rows_read: 0,
            rows_begun: 0,
            open: VecDeque::new(),
            spare: Vec::new(),
            rows: Vec::new(),
        }
    }

    /// About the most that it will hold at once.
    pub fn bytes_needed(&self) -> u64 {
        let are_rows_the_result = self.size == self.wanted && self.channels.bytes() >= 3;
        self.bytes_of_rows() as u64 + if are_rows_the_result { 0 } else { self.wanted.pixels() * 3 }
    }

    fn bytes_of_rows(&self) -> usize {
        self.columns.len() * self.channels.bytes() * self.wanted.height as usize
    }

    /// Takes the next row from the top. Padding after its pixels is ignored.
    pub fn push(&mut self, row: &[u8]) {
        let bytes = self.channels.bytes();
        let row = &row[self.columns.start * bytes..self.columns.end * bytes];
        while self.rows_begun < self.wanted.height {
            let footprint = Footprint::of(
                self.rows_begun,
                &self.part.down,
                self.wanted.height,
                self.size.height,
            );
            if footprint.inputs.start > self.rows_read {
                break;
            }
            let mut output = self.spare.pop().unwrap_or_default();
            output.begin(&footprint, row.len());
            self.open.push_back(output);
            self.rows_begun += 1;
        }
        self.open.iter_mut().for_each(|output| output.add(row));
        while let Some(finished) = self.open.pop_front_if(|output| output.weights.is_empty()) {
            self.rows.reserve_exact(self.bytes_of_rows() - self.rows.len());
            finished.append_to(&mut self.rows);
            self.spare.push(finished);
        }
        self.rows_read += 1;
    }

    /// Pixels are made RGB only now that there are few of them.
    pub fn finish(mut self) -> Result<RgbImage> {
        let (Size { width, height }, channels) = (self.wanted, self.channels);
        match channels {
            Channels::Grey | Channels::Rgb | Channels::Bgr => {}
            Channels::GreyAlpha => drop_transparency::<2>(&mut self.rows),
            Channels::Rgba | Channels::Bgra => drop_transparency::<4>(&mut self.rows),
        }
        let pixels = if matches!(channels, Channels::Grey | Channels::GreyAlpha) {
            GrayImage::from_raw(width, height, self.across::<U8>()?).map(|grey| grey.convert())
        } else {
            RgbImage::from_raw(width, height, self.across::<U8x3>()?)
        };
        let mut pixels =
            pixels.ok_or_else(|| Error::internal("a picture's rows do not fill it"))?;
        if matches!(channels, Channels::Bgr | Channels::Bgra) {
            pixels.as_chunks_mut::<3>().0.iter_mut().for_each(|pixel| pixel.swap(0, 2));
        }
        Ok(pixels)
    }

    /// It is typed, since the untyped `resize` would compile kernels for thirteen kinds of pixel.
    fn across<P: PixelTrait>(self) -> Result<Vec<u8>> {
        let (Size { width, height }, columns) = (self.wanted, self.columns.len() as u32);
        let left = self.part.across.start - self.columns.start as f64;
        let span = self.part.across.end - self.part.across.start;
        if columns == width && span == f64::from(width) {
            return Ok(self.rows);
        }
        // A hair less, so that rounding never puts the far edge outside the picture.
        let options = ResizeOptions::new()
            .resize_alg(ResizeAlg::Convolution(FilterType::Bilinear))
            .crop(left, 0.0, span * (1.0 - 1e-12), height.into());
        let mut pixels = vec![0; self.wanted.pixels() as usize * P::size()];
        let source = TypedImageRef::<P>::from_buffer(columns, height, &self.rows)
            .map_err(Error::internal)?;
        let mut target =
            TypedImage::from_buffer(width, height, &mut pixels).map_err(Error::internal)?;
        let mut resizer = fast_image_resize::Resizer::new();
        resizer.resize_typed(&source, &mut target, &options).map_err(Error::internal)?;
        Ok(pixels)
    }
}

/// The input rows, or columns, that one output row or column is made of.
struct Footprint {
    inputs: Range<usize>,
    centre: f64,
    radius: f64,
}

impl Footprint {
    /// For output `number` of the `outputs` that `span` is resized to.
    fn of(number: u32, span: &Range<f64>, outputs: u32, inputs: u32) -> Self {
        let scale = (span.end - span.start) / f64::from(outputs);
        let (centre, radius) = (span.start + (f64::from(number) + 0.5) * scale, scale.max(1.0));
        let first = ((centre - radius + 0.5) as usize).min(inputs as usize - 1);
        let end = ((centre + radius + 0.5) as usize).clamp(first + 1, inputs as usize);
        Self { inputs: first..end, centre, radius }
    }

    /// A triangle. Its running total is what is rounded, so the weights add up exactly.
    fn weights(&self, whole: u16) -> impl Iterator<Item = u16> {
        let height = |input: usize| 1.0 - (input as f64 + 0.5 - self.centre).abs() / self.radius;
        let heights = || self.inputs.clone().map(move |input| height(input).max(f64::EPSILON));
        let total: f64 = heights().sum();
        let (mut sum, mut given) = (0.0, 0);
        let weight = move |height: f64| {
            sum += height;
            let due = (sum / total * f64::from(whole)).round() as u16;
            due - std::mem::replace(&mut given, due)
        };
        heights().map(weight)
    }
}

fn drop_transparency<const BYTES: usize>(pixels: &mut Vec<u8>) {
    let count = pixels.len() / BYTES;
    for pixel in 0..count {
        pixels.copy_within(pixel * BYTES..(pixel + 1) * BYTES - 1, pixel * (BYTES - 1));
    }
    pixels.truncate(count * (BYTES - 1));
}

// The narrow loops are by index, which an unoptimised build runs many times as fast as an iterator.
impl OutputRow {
    /// The sums begin at a half, so that the means are rounded.
    fn begin(&mut self, footprint: &Footprint, samples: usize) {
        self.narrow_sums.clear();
        self.wide_sums.clear();
        if footprint.inputs.len() <= MOST_NARROW_ROWS {
            self.weights.extend(footprint.weights(NARROW_WEIGHT));
            self.narrow_sums.resize(samples, NARROW_WEIGHT / 2);
        } else {
            self.weights.extend(footprint.weights(WIDE_WEIGHT));
            self.wide_sums.resize(samples, u32::from(WIDE_WEIGHT / 2));
        }
    }

    fn add(&mut self, row: &[u8]) {
        let weight = self.weights.pop_front().unwrap_or(0);
        for (sum, sample) in self.wide_sums.iter_mut().zip(row) {
            *sum += u32::from(*sample) * u32::from(weight);
        }
        let sums = &mut self.narrow_sums[..];
        let (row, mut at) = (&row[..sums.len()], 0);
        while at < sums.len() {
            sums[at] += row[at] as u16 * weight;
            at += 1;
        }
    }

    fn append_to(&self, rows: &mut Vec<u8>) {
        rows.extend(self.wide_sums.iter().map(|sum| (sum / u32::from(WIDE_WEIGHT)) as u8));
        let (sums, start) = (&self.narrow_sums[..], rows.len());
        rows.resize(start + sums.len(), 0);
        let (row, mut at) = (&mut rows[start..][..sums.len()], 0);
        while at < sums.len() {
            row[at] = (sums[at] / NARROW_WEIGHT) as u8;
            at += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const ALL: [Channels; 6] = {
        use Channels::*;
        [Grey, GreyAlpha, Rgb, Rgba, Bgr, Bgra]
    };

    fn by_the_library(
        pixels: &RgbImage,
        part: &SourceArea,
        Size { width, height }: Size,
    ) -> RgbImage {
        let SourceArea { across, down } = part;
        let options = ResizeOptions::new()
            .resize_alg(ResizeAlg::Convolution(FilterType::Bilinear))
            .crop(across.start, down.start, across.end - across.start, down.end - down.start);
        let source = TypedImageRef::<U8x3>::from_buffer(pixels.width(), pixels.height(), pixels);
        let mut resized = RgbImage::new(width, height);
        let mut target = TypedImage::from_buffer(width, height, &mut resized).unwrap();
        let mut resizer = fast_image_resize::Resizer::new();
        resizer.resize_typed(&source.unwrap(), &mut target, &options).unwrap();
        resized
    }

    /// A side's length, and a span of it in quarters of a pixel.
    fn side() -> impl Strategy<Value = (u32, Range<f64>)> {
        (1..60u32).prop_flat_map(|side| {
            let spans = (0..side * 4, 0..side * 4).prop_map(|(a, b)| (a.min(b), a.max(b) + 1));
            let spans = prop_oneof![Just((0, side * 4)), spans];
            spans.prop_map(move |(from, to)| (side, f64::from(from) / 4.0..f64::from(to) / 4.0))
        })
    }

    #[test]
    fn fine_stripes_come_out_even_however_far_they_are_shrunk() {
        for height in [300, 790, 810, 3500, 16_000] {
            let stripes = RgbImage::from_fn(1, height, |_, y| [(y % 2 * 255) as u8; 3].into());
            let (area, wanted) = (|| SourceArea::whole(Size::new(1, height)), Size::new(1, 100));
            let (ours, expected) = (
                resized(&stripes, area(), wanted).unwrap(),
                by_the_library(&stripes, &area(), wanted),
            );
            assert!(ours.iter().zip(expected.iter()).all(|(a, b)| a.abs_diff(*b) <= 3), "{height}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_part_in_any_channels_comes_out_as_the_library_resizes_it_whole(
            channels in prop::sample::select(&ALL[..]),
            ((width, across), (height, down)) in (side(), side()),
            wanted in (1..40u32, 1..40u32).prop_map(|(width, height)| Size::new(width, height)),
        ) {
            let is_grey = channels.bytes() < 3;
            let pixels = RgbImage::from_fn(width, height, |x, y| {
                let noise = (x * 97 + y * y * 31) as u8;
                if is_grey { [noise; 3] } else { [noise, (y * 4) as u8, 255] }.into()
            });
            let part = SourceArea { across, down };
            let expected = by_the_library(&pixels, &part, wanted);
            let mut resizer = Resizer::new(Size::new(width, height), channels, part, wanted);
            for row in pixels.rows() {
                let bytes = row.flat_map(|&image::Rgb([red, green, blue])| {
                    let is_reversed = matches!(channels, Channels::Bgr | Channels::Bgra);
                    let pixel = if is_reversed { [blue, green, red, 7] } else { [red, green, blue, 7] };
                    pixel.into_iter().take(channels.bytes())
                });
                resizer.push(&Vec::from_iter(bytes.chain([9, 9])));
            }
            let ours = resizer.finish().unwrap();
            prop_assert_eq!(ours.dimensions(), expected.dimensions());
            let worst = ours.iter().zip(expected.iter()).map(|(a, b)| a.abs_diff(*b)).max();
            prop_assert!(worst <= Some(2), "{worst:?}");
        }
    }
}
