//! The BMPs that industrial cameras write: grey or colour, and not compressed. Their rows are shrunk
//! straight from the file.

use std::io::{Read, Seek, SeekFrom};

use super::{Decoder, Picture, broken, picture::PixelLayout};
use crate::{
    domain::{Result, Size},
    resize::Channels,
};

const FILE_HEADER_BYTES: usize = 14;
/// Windows' three versions of the header, which begin alike.
const HEADER_SIZES: [u32; 3] = [40, 108, 124];
const PALETTE_BYTES: usize = 256 * 4;
/// So much is read at a time, which stays in the processor's cache.
const BLOCK_BYTES: usize = 128 << 10;

#[derive(Debug, PartialEq)]
struct BmpHeader {
    size: Size,
    channels: Channels,
    is_bottom_up: bool,
    pixels_at: u64,
}

impl Decoder {
    /// `None` if it is any other kind of BMP.
    pub(super) fn plain_bmp(
        &self,
        mut file: impl Read + Seek,
        bounds: Option<Size>,
    ) -> Result<Option<Picture>> {
        let mut head = Vec::new();
        let longest_head = FILE_HEADER_BYTES + HEADER_SIZES[2] as usize + PALETTE_BYTES;
        file.by_ref().take(longest_head as u64).read_to_end(&mut head)?;
        let Some(BmpHeader { size, channels, is_bottom_up, pixels_at }) = BmpHeader::read(&head)
        else {
            return Ok(None);
        };
        self.admit(size)?;
        let height = size.height as usize;
        let row_bytes = (size.width as usize * channels.bytes()).next_multiple_of(4);
        if file.seek(SeekFrom::End(0))? < pixels_at + (height * row_bytes) as u64 {
            return Err(broken("BMP", "it has fewer rows than its header says"));
        }

        let layout = PixelLayout::plain(size);
        let mut resizer = layout.resizer(channels, bounds);
        let lease = self.lease(resizer.bytes_needed())?;
        let rows_per_block = BLOCK_BYTES.div_ceil(row_bytes);
        let mut block = Vec::new();
        for top in (0..height).step_by(rows_per_block) {
            let count = rows_per_block.min(height - top);
            let first_in_file = if is_bottom_up { height - top - count } else { top };
            block.resize(count * row_bytes, 0);
            file.seek(SeekFrom::Start(pixels_at + (first_in_file * row_bytes) as u64))?;
            file.read_exact(&mut block)?;
            let rows = block.chunks_exact(row_bytes);
            if is_bottom_up {
                rows.rev().for_each(|row| resizer.push(row));
            } else {
                rows.for_each(|row| resizer.push(row));
            }
        }
        Ok(Some(layout.turn(resizer.finish()?).holding(lease)))
    }
}

impl BmpHeader {
    fn read(head: &[u8]) -> Option<Self> {
        let number = |at: usize| Some(u32::from_le_bytes(*head.get(at..)?.first_chunk()?));
        let (pixels_at, header_size) = (number(10)?, number(14)?);
        let (width, height) = (number(18)? as i32, number(22)? as i32);
        let (planes, bits) = (number(26)? & 0xffff, number(26)? >> 16);
        let (compression, colours) = (number(30)?, number(46)?);
        if !HEADER_SIZES.contains(&header_size) || planes != 1 || compression != 0 || width < 0 {
            return None;
        }
        let palette = head.get(FILE_HEADER_BYTES + header_size as usize..)?;
        let channels = match bits {
            8 if matches!(colours, 0 | 256) && is_grey_ramp(palette) => Channels::Grey,
            24 => Channels::Bgr,
            32 => Channels::Bgra,
            _ => return None,
        };
        Some(Self {
            size: Size::new(width.unsigned_abs(), height.unsigned_abs()),
            channels,
            is_bottom_up: height > 0,
            pixels_at: pixels_at.into(),
        })
    }
}

/// Whether each index stands for the grey of its own value.
fn is_grey_ramp(palette: &[u8]) -> bool {
    let (entries, _) = palette.as_chunks::<4>();
    entries.len() >= 256 && (0..=255).zip(entries).all(|(grey, entry)| entry[..3] == [grey; 3])
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use image::{DynamicImage, ImageFormat, RgbImage};
    use proptest::prelude::*;

    use super::*;
    use crate::config::Limits;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_pixels_are_those_that_the_library_reads_however_the_header_is_changed(
            (width, height) in (1..40u32, 1..40u32),
            is_grey: bool,
            is_top_down: bool,
            change in prop::option::of((10..70usize, any::<u8>())),
        ) {
            let colour = |x: u32, y: u32| [(x * y) as u8, (x * 97) as u8, (y * 31) as u8].into();
            let image = DynamicImage::from(RgbImage::from_fn(width, height, colour));
            let image = if is_grey { image.grayscale() } else { image };
            let mut bmp = Vec::new();
            image.write_to(Cursor::new(&mut bmp), ImageFormat::Bmp).unwrap();
            if is_top_down {
                bmp[22..26].copy_from_slice(&(-(height as i32)).to_le_bytes());
            }
            if let Some((at, byte)) = change.filter(|(at, _)| *at < bmp.len()) {
                bmp[at] = byte;
            }
            match Decoder::new(&Limits::default()).plain_bmp(Cursor::new(&bmp), None) {
                Ok(Some(ours)) => {
                    prop_assert_eq!(ours.pixels, image::load_from_memory(&bmp).unwrap().into_rgb8())
                }
                _ => prop_assert!(change.is_some()),
            }
        }
    }
}
