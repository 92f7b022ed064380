//! What the `image` crate reads for us, whole: PGM, PPM, and unusual PNG, BMP, TIFF and WebP.

use std::io::{BufReader, Read, Seek};

use image::{
    ColorType, DynamicImage, ImageDecoder, ImageError, ImageFormat, ImageReader, Limits,
    metadata::Orientation,
};

use super::{Decoder, Picture, broken, picture::PixelLayout, tones};
use crate::{
    domain::{Error, Format, Kind, Result, Size},
    resize::Channels,
};

/// For what a file holds beside its pixels, such as a compressed colour profile.
const MOST_OTHER_BYTES: u64 = 32 << 20;

impl Decoder {
    /// Transparency is dropped.
    pub(super) fn raster(
        &self,
        file: impl Read + Seek,
        format: Format,
        bounds: Option<Size>,
    ) -> Result<Picture> {
        let (name, _) = name_and_codec(format);
        let failed = |error| failure(name, error);
        let most_bytes = if format == Format::Tiff { self.limits.bytes } else { MOST_OTHER_BYTES };
        let mut decoder = reader(file, format, most_bytes).into_decoder().map_err(failed)?;
        let size = Size::new(decoder.dimensions().0, decoder.dimensions().1);
        self.admit(size)?;
        let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
        let layout = PixelLayout { orientation, ..PixelLayout::plain(size) };
        let while_decoding = match format {
            Format::Tiff => decoder.total_bytes(),
            Format::Webp => size.pixels() * 4,
            _ => 0,
        };
        let afterwards = bytes_to_finish(decoder.color_type(), layout, bounds);
        let lease = self.lease(decoder.total_bytes() + afterwards.max(while_decoding))?;
        let image = DynamicImage::from_decoder(decoder).map_err(failed)?;
        Ok(finish(image, layout, bounds)?.holding(lease))
    }
}

pub(super) fn stated_size(file: impl Read + Seek, format: Format) -> Option<Size> {
    let (width, height) = reader(file, format, MOST_OTHER_BYTES).into_dimensions().ok()?;
    Some(Size::new(width, height))
}

fn reader<R: Read + Seek>(file: R, format: Format, most_bytes: u64) -> ImageReader<BufReader<R>> {
    let mut reader = ImageReader::with_format(BufReader::new(file), name_and_codec(format).1);
    let mut limits = Limits::default();
    limits.max_alloc = Some(most_bytes);
    reader.limits(limits);
    reader
}

fn name_and_codec(format: Format) -> (&'static str, ImageFormat) {
    match format {
        Format::Png => ("PNG", ImageFormat::Png),
        Format::Tiff => ("TIFF", ImageFormat::Tiff),
        Format::Webp => ("WebP", ImageFormat::WebP),
        Format::Pgm => ("PGM", ImageFormat::Pnm),
        Format::Ppm => ("PPM", ImageFormat::Pnm),
        _ => ("BMP", ImageFormat::Bmp),
    }
}

/// What [`finish`] needs beside the image.
pub(super) fn bytes_to_finish(color: ColorType, layout: PixelLayout, bounds: Option<Size>) -> u64 {
    let is_deep = color.bytes_per_pixel() > color.channel_count();
    let is_converted = is_deep || color != ColorType::Rgb8 && layout.shrunk(bounds) == layout.size;
    layout.bytes_to_finish(layout.size, bounds)
        + if is_converted { layout.size.pixels() * 3 } else { 0 }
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

pub(super) fn finish(
    image: DynamicImage,
    layout: PixelLayout,
    bounds: Option<Size>,
) -> Result<Picture> {
    let image = eight_bits(image, layout.size);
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
        ImageError::Limits(_) => Kind::TooLarge
            .because(format!("the {name} would take too much memory (limits.decode_memory)")),
        other => broken(name, other),
    }
}
