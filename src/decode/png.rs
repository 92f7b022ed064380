//! The PNGs that cameras write, which are shrunk row by row as they are unpacked.

use std::io::{BufReader, Read, Seek};

use image::metadata::Orientation;
use png::{BitDepth, ColorType, Transformations};

use super::{Decoder, Picture, broken, picture::PixelLayout};
use crate::{
    domain::{Error, Result, Size},
    resize::Channels,
};

const READ_BYTES: usize = 64 << 10;

impl Decoder {
    /// `None` if the whole picture is needed first: it is interlaced, or has sixteen bits whose tones
    /// must be chosen.
    pub(super) fn plain_png(
        &self,
        file: impl Read + Seek,
        bounds: Option<Size>,
    ) -> Result<Option<Picture>> {
        let mut decoder = png::Decoder::new(BufReader::with_capacity(READ_BYTES, file));
        decoder.set_transformations(Transformations::EXPAND);
        decoder.set_ignore_text_chunk(true);
        decoder.set_ignore_iccp_chunk(true);
        let header = decoder.read_header_info().map_err(damaged)?;
        let size = Size::new(header.width, header.height);
        self.admit(size)?;
        if header.interlaced || header.bit_depth == BitDepth::Sixteen {
            return Ok(None);
        }

        let mut reader = decoder.read_info().map_err(damaged)?;
        let channels = match reader.output_color_type().0 {
            ColorType::Grayscale => Channels::Grey,
            ColorType::GrayscaleAlpha => Channels::GreyAlpha,
            ColorType::Rgb => Channels::Rgb,
            ColorType::Rgba => Channels::Rgba,
            ColorType::Indexed => return Ok(None),
        };
        let info = reader.info();
        // An animation's first frame may be smaller than the picture.
        if info.frame_control.is_some() {
            return Ok(None);
        }
        let orientation = info.exif_metadata.as_deref().and_then(Orientation::from_exif_chunk);
        let orientation = orientation.unwrap_or(Orientation::NoTransforms);
        let layout = PixelLayout { orientation, ..PixelLayout::plain(size) };
        let mut resizer = layout.resizer(channels, bounds);
        let lease = self.lease(resizer.bytes_needed() + layout.bytes_to_turn(bounds))?;
        while let Some(row) = reader.next_row().map_err(damaged)? {
            resizer.push(row.data());
        }
        Ok(Some(layout.turn(resizer.finish()?).holding(lease)))
    }
}

fn damaged(error: png::DecodingError) -> Error {
    broken("PNG", error)
}
