//! JPEG from RTP packets (RFC 2435), which carry a picture's coded data and not its headers.

use super::rtp::Packet;
use crate::domain::Size;

const START: &[u8] = b"\xff\xd8";
const END: &[u8] = b"\xff\xd9";
const TABLE_BYTES: usize = 64;

pub struct JpegAssembly {
    /// From the stream's description. A packet has no room for a side over 2040 pixels.
    described_size: Option<Size>,
    /// The last that were sent, since a camera need send them only once.
    tables: Vec<u8>,
    /// The headers of the picture at hand, and its coded data so far.
    picture: Option<(Vec<u8>, Vec<u8>)>,
}

struct Fragment<'a> {
    offset: usize,
    /// Its lowest bit says 4:2:0, and not 4:2:2.
    kind: u8,
    quality: u8,
    size: Size,
    restart_interval: Option<[u8; 2]>,
    tables: &'a [u8],
    data: &'a [u8],
}

impl JpegAssembly {
    pub fn new(described_size: Option<Size>) -> Self {
        Self { described_size, tables: Vec::new(), picture: None }
    }

    /// Returns the picture that `packet` completes. One that lacks a fragment is dropped.
    pub fn add(&mut self, packet: &Packet) -> Option<Vec<u8>> {
        // Offsets alone would not show it if the end of one picture and the start of the next were lost.
        if packet.follows_loss {
            self.picture = None;
        }
        let fragment = Fragment::parse(&packet.payload)?;
        if fragment.offset == 0 {
            self.picture = self.headers(&fragment).map(|headers| (headers, Vec::new()));
        }
        let (headers, mut data) = self.picture.take()?;
        if fragment.offset != data.len() {
            return None;
        }
        data.extend_from_slice(fragment.data);
        if !packet.is_marked {
            self.picture = Some((headers, data));
            return None;
        }
        // Some small cameras send the whole file as if it were the coded data.
        let headers = if data.starts_with(START) { &[][..] } else { &headers };
        let end = if data.ends_with(END) { &[][..] } else { END };
        Some([headers, &data, end].concat())
    }

    /// The RFC's tables are libjpeg's own, so a tiny picture's headers need only a few changes.
    fn headers(&mut self, fragment: &Fragment) -> Option<Vec<u8>> {
        let sampling = match fragment.kind & 1 {
            0 => turbojpeg::Subsamp::Sub2x1,
            _ => turbojpeg::Subsamp::Sub2x2,
        };
        let format = turbojpeg::PixelFormat::RGB;
        let dot = turbojpeg::Image { pixels: &[0u8; 3][..], width: 1, pitch: 3, height: 1, format };
        let model =
            turbojpeg::compress(dot, fragment.quality.clamp(1, 99).into(), sampling).ok()?;

        let mut headers = START.to_vec();
        let mut rest = model.get(START.len()..)?;
        loop {
            let &[_, marker, high, low, ..] = rest else { return None };
            let mut segment =
                rest.split_off(..2 + usize::from(u16::from_be_bytes([high, low])))?.to_vec();
            match marker {
                0xc0 => {
                    let Size { width, height } = self.size_of(fragment);
                    let sides = [height as u16, width as u16].map(u16::to_be_bytes);
                    segment.get_mut(5..9)?.copy_from_slice(sides.as_flattened());
                }
                0xda => {
                    self.add_own_segments(fragment, &mut headers);
                    return Some([headers, segment].concat());
                }
                _ => {}
            }
            headers.extend(segment);
        }
    }

    fn size_of(&self, fragment: &Fragment) -> Size {
        let is_too_large = |size: &Size| size.width.max(size.height) > 2040;
        self.described_size.filter(is_too_large).unwrap_or(fragment.size)
    }

    /// Tables that come later in a file take the place of earlier ones.
    fn add_own_segments(&mut self, fragment: &Fragment, headers: &mut Vec<u8>) {
        if !fragment.tables.is_empty() {
            self.tables = fragment.tables.to_vec();
        }
        if fragment.quality >= 128 {
            // If there is only one, it serves brightness and colour alike.
            for (number, table) in (0..2).zip(self.tables.chunks_exact(TABLE_BYTES).cycle()) {
                headers.extend([0xff, 0xdb, 0, 3 + TABLE_BYTES as u8, number]);
                headers.extend(table);
            }
        }
        if let Some([high, low]) = fragment.restart_interval {
            headers.extend([0xff, 0xdd, 0, 4, high, low]);
        }
    }
}

impl<'a> Fragment<'a> {
    fn parse(payload: &'a [u8]) -> Option<Self> {
        let (&[_, a, b, c, kind, quality, width, height], mut data) =
            payload.split_first_chunk()?;
        let offset = u32::from_be_bytes([0, a, b, c]) as usize;
        let mut restart_interval = None;
        if kind & 0x40 != 0 {
            restart_interval = data.split_off(..4)?.first_chunk().copied();
        }
        let mut tables = &[][..];
        if quality >= 128 && offset == 0 {
            let &[.., high, low] = data.split_off(..4)? else { return None };
            tables = data.split_off(..usize::from(u16::from_be_bytes([high, low])))?;
        }
        let size = Size::new(u32::from(width) * 8, u32::from(height) * 8);
        Some(Self { offset, kind, quality, size, restart_interval, tables, data })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_start_of_one_picture_is_not_joined_to_the_end_of_the_next() {
        for follows_loss in [false, true] {
            let fragment = |offset: u8| vec![0, 0, 0, offset, 1, 50, 1, 1, 7, 7].into();
            let mut assembly = JpegAssembly::new(None);
            assembly.add(&Packet { payload: fragment(0), ..Packet::default() });
            let last =
                Packet { payload: fragment(2), is_marked: true, follows_loss, ..Packet::default() };
            assert_eq!(assembly.add(&last).is_none(), follows_loss);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_picture_is_put_together_as_it_was_unless_a_fragment_is_lost(
            (quality, eighths, is_420) in (1..=99u8, 1..6u8, any::<bool>()),
            most in 8..200usize,
            lost in prop::option::of(any::<prop::sample::Index>()),
            junk in prop::collection::vec(prop_oneof![Just(0), any::<u8>()], 0..90),
        ) {
            let side = usize::from(eighths) * 8;
            let pixels: Vec<u8> = (0..side * side * 3).map(|at| (at * at / 7) as u8).collect();
            let image = turbojpeg::Image { pixels: &pixels[..], width: side, pitch: side * 3, height: side, format: turbojpeg::PixelFormat::RGB };
            let sampling = if is_420 { turbojpeg::Subsamp::Sub2x2 } else { turbojpeg::Subsamp::Sub2x1 };
            let jpeg = turbojpeg::compress(image, quality.into(), sampling).unwrap().to_vec();
            let data = &jpeg[memchr::memmem::find(&jpeg, b"\xff\xda").unwrap() + 14..jpeg.len() - 2];

            let mut assembly = JpegAssembly::new(None);
            assembly.add(&Packet { payload: junk.into(), is_marked: true, ..Packet::default() });
            let count = data.len().div_ceil(most);
            let mut found = None;
            for (index, piece) in data.chunks(most).enumerate() {
                let header = [((index * most) as u32).to_be_bytes(), [is_420.into(), quality, eighths, eighths]];
                let payload = [header.as_flattened(), piece].concat().into();
                if lost.is_none_or(|lost| lost.index(count) != index) {
                    found = assembly.add(&Packet { payload, is_marked: index + 1 == count, ..Packet::default() });
                }
            }
            prop_assert_eq!(found, lost.is_none().then_some(jpeg));
        }
    }
}
