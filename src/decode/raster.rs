//! What the `image` crate reads for us, whole: PGM, PPM, most TIFFs, and unusual PNG, BMP and WebP.

use std::io::{BufReader, Read, Seek};

use image::{
    DynamicImage, ImageDecoder, ImageError, ImageFormat, ImageReader, Limits, metadata::Orientation,
};

use super::{Decoder, Picture, broken, picture::PixelLayout, tones};
use crate::{
    domain::{Error, Format, Kind, Result, Size},
    resize::Channels,
};

impl Decoder {
    /// Transparency is dropped.
    pub(super) fn raster(
        &self,
        file: impl Read + Seek,
        format: Format,
        bounds: Option<Size>,
    ) -> Result<Picture> {
        let (name, codec) = match format {
            Format::Png => ("PNG", ImageFormat::Png),
            Format::Tiff => ("TIFF", ImageFormat::Tiff),
            Format::Webp => ("WebP", ImageFormat::WebP),
            Format::Pgm => ("PGM", ImageFormat::Pnm),
            Format::Ppm => ("PPM", ImageFormat::Pnm),
            _ => ("BMP", ImageFormat::Bmp),
        };
        let failed = |error| failure(name, error);
        let mut reader = ImageReader::with_format(BufReader::new(file), codec);
        if format == Format::Tiff {
            // Its decoder needs the picture twice, which the usual allowance is too small for.
            let mut limits = Limits::default();
            limits.max_alloc = limits.max_alloc.max(Some((self.megapixels * 16e6) as u64));
            reader.limits(limits);
        }
        let mut decoder = reader.into_decoder().map_err(failed)?;
        let size = Size::new(decoder.dimensions().0, decoder.dimensions().1);
        self.admit(size)?;
        let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
        let layout = PixelLayout { orientation, ..PixelLayout::plain(size) };
        let copies = if format == Format::Tiff { 2 } else { 1 };
        let lease = self.budget.lease(decoder.total_bytes() * copies + size.pixels() * 3);
        let image = eight_bits(DynamicImage::from_decoder(decoder).map_err(failed)?, size);
        Ok(shrunk(image, layout, bounds)?.holding(lease))
    }
}

fn eight_bits(image: DynamicImage, size: Size) -> DynamicImage {
    match image {
        DynamicImage::ImageLuma16(samples) => tones::show(&samples, size, 1).into(),
        DynamicImage::ImageLumaA16(samples) => tones::show(&samples, size, 2).into(),
        DynamicImage::ImageRgb16(samples) => tones::show(&samples, size, 3).into(),
        DynamicImage::ImageRgba16(samples) => tones::show(&samples, size, 4).into(),
        DynamicImage::ImageRgb32F(_) | DynamicImage::ImageRgba32F(_) => image.into_rgb8().into(),
        other => other,
    }
}

fn shrunk(image: DynamicImage, layout: PixelLayout, bounds: Option<Size>) -> Result<Picture> {
    if layout.shrunk(bounds) == layout.size {
        return Ok(layout.turn(image.into_rgb8()));
    }
    let channels = match image.color().channel_count() {
        1 => Channels::Grey,
        2 => Channels::GreyAlpha,
        3 => Channels::Rgb,
        _ => Channels::Rgba,
    };
    let mut resizer = layout.resizer(channels, bounds);
    for row in image.as_bytes().chunks_exact(layout.size.width as usize * channels.bytes()) {
        resizer.push(row);
    }
    Ok(layout.turn(resizer.finish()?))
}

fn failure(name: &str, error: ImageError) -> Error {
    match error {
        ImageError::Unsupported(cause) => {
            Kind::Unsupported.because(format!("this kind of {name} is not supported: {cause}"))
        }
        other => broken(name, other),
    }
}
