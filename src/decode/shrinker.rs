//! Shrinking a picture row by row as it is read, so that it is never held whole.
//!
//! Bands of rows are averaged as they come, which is cheap whatever the pixels' layout. What is left is
//! small enough to resize properly. Grey becomes RGB, and BGR is put in order, only after that.

use image::{GrayImage, RgbImage, buffer::ConvertBuffer};

use super::picture::{Picture, PixelLayout, resized};
use crate::domain::{Error, Result, Size};

/// The sum of so many samples fits sixteen bits.
const TALLEST_BAND: u32 = 256;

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

    fn is_grey(self) -> bool {
        matches!(self, Self::Grey | Self::GreyAlpha)
    }
}

pub struct Shrinker {
    layout: PixelLayout,
    channels: Channels,
    wanted: Size,
    band_height: u32,
    /// Of each sample, over the rows of the band that is being read.
    sums: Vec<u16>,
    rows_summed: u32,
    /// One row for each finished band, without transparency.
    bands: Vec<u8>,
}

impl Shrinker {
    /// It takes no memory until its first row.
    pub fn new(layout: PixelLayout, channels: Channels, bounds: Option<Size>) -> Self {
        let wanted = layout.shrunk(bounds);
        let band_height = (layout.size.height / wanted.height).clamp(1, TALLEST_BAND);
        let (sums, bands) = (Vec::new(), Vec::new());
        Self { layout, channels, wanted, band_height, sums, rows_summed: 0, bands }
    }

    /// The most that it will hold at once.
    pub fn bytes_needed(&self) -> u64 {
        (self.size_of_bands().pixels() + self.wanted.pixels() * 2) * 3
    }

    fn size_of_bands(&self) -> Size {
        let Size { width, height } = self.layout.size;
        Size::new(width, height.div_ceil(self.band_height))
    }

    /// Takes the next row from the top. Padding after its pixels is ignored.
    pub fn push(&mut self, row: &[u8]) {
        let row = &row[..self.layout.size.width as usize * self.channels.bytes()];
        if self.band_height == 1 {
            return self.add_band(row);
        }
        self.sums.resize(row.len(), 0);
        for (sum, sample) in self.sums.iter_mut().zip(row) {
            *sum += u16::from(*sample);
        }
        self.rows_summed += 1;
        if self.rows_summed == self.band_height {
            self.end_band();
        }
    }

    fn end_band(&mut self) {
        let rows = std::mem::take(&mut self.rows_summed);
        // A multiplication is done for many samples at once, and a division is not.
        let reciprocal = (1u32 << 24).div_ceil(rows);
        let mean = |sum: &u16| (((u32::from(*sum) + rows / 2) * reciprocal) >> 24) as u8;
        let means: Vec<u8> = self.sums.iter().map(mean).collect();
        self.sums.fill(0);
        self.add_band(&means);
    }

    fn add_band(&mut self, row: &[u8]) {
        if self.bands.is_empty() {
            let colours = if self.channels.is_grey() { 1 } else { 3 };
            self.bands.reserve_exact(self.size_of_bands().pixels() as usize * colours);
        }
        match self.channels {
            Channels::Grey | Channels::Rgb | Channels::Bgr => self.bands.extend_from_slice(row),
            Channels::GreyAlpha => self.bands.extend(row.iter().step_by(2)),
            Channels::Rgba | Channels::Bgra => {
                self.bands.extend(row.as_chunks().0.iter().flat_map(|&[a, b, c, _]| [a, b, c]))
            }
        }
    }

    pub fn finish(mut self) -> Result<Picture> {
        if self.rows_summed > 0 {
            self.end_band();
        }
        let Size { width, height } = self.size_of_bands();
        // The last band may have fewer rows, and is then only partly picture.
        let exact_height = f64::from(self.layout.size.height) / f64::from(self.band_height);
        let used = Some((f64::from(width), exact_height));
        let unfilled = || Error::internal("a picture's rows do not fill it");
        let mut pixels: RgbImage = if self.channels.is_grey() {
            let grey = GrayImage::from_raw(width, height, self.bands).ok_or_else(unfilled)?;
            resized(grey, used, self.wanted)?.convert()
        } else {
            let colour = RgbImage::from_raw(width, height, self.bands).ok_or_else(unfilled)?;
            resized(colour, used, self.wanted)?
        };
        if matches!(self.channels, Channels::Bgr | Channels::Bgra) {
            pixels.as_chunks_mut::<3>().0.iter_mut().for_each(|pixel| pixel.swap(0, 2));
        }
        Ok(self.layout.turn(pixels))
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

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_slope_comes_out_in_its_place_and_colour_from_any_channels_and_size(
            channels in prop::sample::select(&ALL[..]),
            (width, height) in (100..200u32, 100..1500u32),
            side in 50..400u32,
        ) {
            let size = Size::new(width, height);
            let mut shrinker = Shrinker::new(PixelLayout::plain(size), channels, Some(Size::square(side)));
            let shade = |y: u32, height: u32| ((f64::from(y) + 0.5) / f64::from(height) * 255.0) as u8;
            for y in 0..height {
                let shade = shade(y, height);
                let pixel = match channels {
                    Channels::Grey | Channels::GreyAlpha => [shade, 7, 0, 0],
                    Channels::Rgb | Channels::Rgba => [shade, 255, 0, 7],
                    Channels::Bgr | Channels::Bgra => [0, 255, shade, 7],
                };
                shrinker.push(&pixel[..channels.bytes()].repeat(width as usize + 1));
            }
            let Picture { pixels, dimensions, .. } = shrinker.finish().unwrap();
            let wanted = size.shrunk(Size::square(side));
            prop_assert_eq!((dimensions, pixels.dimensions()), (size, (wanted.width, wanted.height)));
            for y in 0..wanted.height {
                let [red, green, blue] = pixels.get_pixel(wanted.width - 1, y).0;
                prop_assert!(red.abs_diff(shade(y, wanted.height)) <= 2, "{red} in row {y}");
                prop_assert_eq!([green, blue], if channels.is_grey() { [red; 2] } else { [255, 0] });
            }
        }
    }
}
