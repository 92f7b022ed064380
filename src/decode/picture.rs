//! Decoded pictures: their size, their shape and which way is up.

use image::{DynamicImage, RgbImage, imageops, metadata::Orientation};

use super::{budget::Lease, damage::Damage};
use crate::{
    domain::{Error, Rect, Result, Size},
    resize::{Channels, Resizer, SourceArea, resized},
};

const JPEG_QUALITY: i32 = 90;
/// A file that calls its pixels more than this many times as wide as high, or the reverse, is wrong.
const MOST_STRETCH: f64 = 4.0;

pub struct Picture {
    /// Upright, in the scene's true shape, and perhaps smaller than the original.
    pub pixels: RgbImage,
    /// The size of the upright original in its own pixels, square or not. All coordinates refer to it.
    pub dimensions: Size,
    /// Why some of its pixels may not be what the camera saw, such as "packets were lost".
    pub damage: Option<String>,
    _lease: Option<Lease>,
}

impl Picture {
    pub fn new(pixels: RgbImage, dimensions: Size) -> Self {
        Self { pixels, dimensions, damage: None, _lease: None }
    }

    /// A picture that was not shrunk goes on using the memory it was decoded with.
    pub(super) fn holding(self, lease: Lease) -> Self {
        let whole = self.size().pixels() >= self.dimensions.pixels();
        Self { _lease: whole.then_some(lease), ..self }
    }

    pub(super) fn with_damage(self, damage: Option<Damage>) -> Self {
        Self { damage: damage.map(|damage| damage.to_string()), ..self }
    }

    /// For a picture that is kept for longer than its decoding may hold up others.
    pub fn outside_budget(self) -> Self {
        Self { _lease: None, ..self }
    }

    fn size(&self) -> Size {
        Size::new(self.pixels.width(), self.pixels.height())
    }

    /// Where a box, given in the original's coordinates, lies in `pixels`.
    pub fn locate(&self, rect: Rect) -> Rect {
        if self.size() == self.dimensions {
            return rect;
        }
        self.size().rect().part(rect.fractions_of(self.dimensions)).unwrap_or(rect)
    }

    /// A box of a picture that was not shrunk, itself shrunk to fit `bounds`.
    pub fn cropped(self, rect: Rect, bounds: Option<Size>) -> Result<Self> {
        let located = self.locate(rect);
        let Size { width, height } = located.size();
        let pixels =
            imageops::crop_imm(&self.pixels, located.x0, located.y0, width, height).to_image();
        let cropped = PixelLayout::plain(located.size()).finish(pixels, 1, bounds)?;
        Ok(Self { damage: self.damage, ..Self::new(cropped.pixels, rect.size()) })
    }

    /// With one pixel for each of the original's, so that coordinates apply to it as they are.
    pub fn on_its_own_grid(self) -> Result<Self> {
        if self.size() == self.dimensions {
            return Ok(self);
        }
        let pixels = resized(&self.pixels, SourceArea::whole(self.size()), self.dimensions)?;
        Ok(Self { damage: self.damage, ..Self::new(pixels, self.dimensions) })
    }

    pub fn to_jpeg(&self) -> Result<Vec<u8>> {
        compress(&self.pixels, self.size(), self.pixels.width() as usize * 3)
    }
}

/// RGB pixels, in rows that begin `pitch` bytes apart, as a JPEG.
pub(super) fn compress(pixels: &[u8], size: Size, pitch: usize) -> Result<Vec<u8>> {
    let (width, height) = (size.width as usize, size.height as usize);
    let image =
        turbojpeg::Image { pixels, width, pitch, height, format: turbojpeg::PixelFormat::RGB };
    let jpeg = turbojpeg::compress(image, JPEG_QUALITY, turbojpeg::Subsamp::Sub2x2);
    Ok(jpeg.map_err(Error::internal)?.to_vec())
}

/// How a picture lies in its file.
#[derive(Clone, Copy)]
pub(super) struct PixelLayout {
    pub size: Size,
    pub orientation: Orientation,
    /// How many times as wide as high a pixel is.
    pub pixel_shape: f64,
}

impl PixelLayout {
    /// Upright, with square pixels.
    pub fn plain(size: Size) -> Self {
        Self { size, orientation: Orientation::NoTransforms, pixel_shape: 1.0 }
    }

    /// The size with square pixels. One side grows, so that no detail is lost.
    fn true_size(self) -> Size {
        let Size { width, height } = self.size;
        let grown = |side: u32, by: f64| (f64::from(side) * by).round() as u32;
        match self.pixel_shape {
            shape if (1.0..=MOST_STRETCH).contains(&shape) => {
                Size::new(grown(width, shape), height)
            }
            shape if (1.0 / MOST_STRETCH..1.0).contains(&shape) => {
                Size::new(width, grown(height, 1.0 / shape))
            }
            _ => self.size,
        }
    }

    /// Turns a size from as stored to upright, or back.
    fn turned(self, size: Size) -> Size {
        use Orientation::{Rotate90, Rotate90FlipH, Rotate270, Rotate270FlipH};
        let sideways =
            matches!(self.orientation, Rotate90 | Rotate270 | Rotate90FlipH | Rotate270FlipH);
        if sideways { size.transposed() } else { size }
    }

    pub fn upright(self) -> Size {
        self.turned(self.size)
    }

    /// The size in its true shape, not yet turned, that fits `bounds` once upright.
    pub fn shrunk(self, bounds: Option<Size>) -> Size {
        match bounds {
            Some(bounds) => self.true_size().shrunk(self.turned(bounds)),
            None => self.true_size(),
        }
    }

    /// What [`Self::turn`] needs beside the picture.
    pub fn bytes_to_turn(self, bounds: Option<Size>) -> u64 {
        let is_turned_in_place = self.upright() == self.size && self.size.width != self.size.height;
        if is_turned_in_place || self.orientation == Orientation::NoTransforms {
            0
        } else {
            self.shrunk(bounds).pixels() * 3
        }
    }

    /// What [`Self::finish`] needs beside pixels of this size.
    pub fn bytes_to_finish(self, decoded: Size, bounds: Option<Size>) -> u64 {
        let wanted = self.shrunk(bounds);
        let rows = Size::new(decoded.width, wanted.height);
        let resizing = if decoded == wanted { 0 } else { (rows.pixels() + wanted.pixels()) * 3 };
        resizing + self.bytes_to_turn(bounds)
    }

    /// Resizes and turns `pixels`, which are already smaller than the original by `divisor`.
    pub fn finish(self, pixels: RgbImage, divisor: u32, bounds: Option<Size>) -> Result<Picture> {
        let wanted = self.shrunk(bounds);
        if pixels.dimensions() == (wanted.width, wanted.height) {
            return Ok(self.turn(pixels));
        }
        // A scaled decode rounds up, so its last row and column are only partly picture.
        let exact = |side: u32| 0.0..f64::from(side) / f64::from(divisor);
        let used = SourceArea { across: exact(self.size.width), down: exact(self.size.height) };
        Ok(self.turn(resized(&pixels, used, wanted)?))
    }

    /// For rows that are still to be read. What it gives must then be turned.
    pub fn resizer(self, channels: Channels, bounds: Option<Size>) -> Resizer {
        Resizer::new(self.size, channels, SourceArea::whole(self.size), self.shrunk(bounds))
    }

    pub fn turn(self, pixels: RgbImage) -> Picture {
        let mut image = DynamicImage::ImageRgb8(pixels);
        image.apply_orientation(self.orientation);
        Picture::new(image.into_rgb8(), self.upright())
    }
}
