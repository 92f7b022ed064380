//! The outline of a JPEG, read from its markers without decoding it.

use image::metadata::Orientation;

use crate::domain::Size;

pub const SCAN: u8 = 0xda;
const COMMENT: u8 = 0xfe;
const DAMAGE_NOTE: &[u8] = b"camgate: made of a damaged frame";

#[derive(Debug)]
pub struct Outline {
    /// Where the start marker is.
    pub start: usize,
    /// Just after the end marker. Truncated files lack one, and so do some cameras' whole ones.
    pub end: Option<usize>,
    /// As stored, before `orientation` is applied.
    pub size: Size,
    pub bits: u8,
    pub components: u8,
    /// Of all components together. It is less than their number if colour has a lower resolution.
    pub samples_per_pixel: f64,
    pub scans: u64,
    pub progressive: bool,
    /// The usual coding, which is neither progressive nor arithmetic.
    pub is_sequential_huffman: bool,
    /// Its scans cover every component, to the last detail.
    pub has_all_scans: bool,
    pub orientation: Orientation,
    /// How many times as wide as high a pixel is.
    pub pixel_shape: f64,
    /// It declares more pictures after itself (a stereo pair, a gain map), which are no frames.
    pub has_companions: bool,
    /// Frames of MJPEG often leave out the usual Huffman tables.
    pub has_tables: bool,
    /// It was made of a damaged frame of video, and says so.
    pub has_damage_note: bool,
}

/// A marker, and all up to the next.
pub struct Segment<'a> {
    pub marker: u8,
    pub body: &'a [u8],
    /// After a scan's header this is its coded data, and after any other it is stray bytes.
    pub following: &'a [u8],
}

impl Outline {
    /// `None` if there is no frame header.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        Self::walk(bytes).0
    }

    /// Also says where the walk met an end marker, or the start of another picture.
    pub fn walk(bytes: &[u8]) -> (Option<Self>, Option<usize>) {
        let start = bytes.len() - bytes.trim_ascii_start().len();
        let mut rest = bytes[start..].strip_prefix(b"\xff\xd8").unwrap_or_default();
        let (mut frame, mut orientation, mut has_companions) = (None, None, false);
        let (mut end, mut stop, mut density, mut has_tables) = (None, None, None, false);
        let (mut finished_coefficients, mut has_damage_note) = (0, false);
        let (mut samples_per_pixel, mut scans) = (0.0, 0);
        while let Some((marker, after)) = next_marker(rest) {
            if matches!(marker, 0xd8 | 0xd9) {
                let at = bytes.len() - after.len();
                (end, stop) = ((marker == 0xd9).then_some(at), Some(at - 2));
                break;
            }
            let Some((body, after)) = split_segment(after) else { break };
            match (marker, body) {
                (
                    0xc0..=0xc3 | 0xc5..=0xc7 | 0xc9..=0xcb | 0xcd..=0xcf,
                    &[bits, h1, h0, w1, w0, components, ref each @ ..],
                ) => {
                    let size = Size::new(
                        u16::from_be_bytes([w1, w0]).into(),
                        u16::from_be_bytes([h1, h0]).into(),
                    );
                    if frame.is_none() {
                        samples_per_pixel = samples_per_pixel_of(each);
                    }
                    frame = frame.or(Some((size, bits, components, marker)));
                }
                // With no unit, JFIF's two densities give the shape of a pixel.
                (0xe0, &[b'J', b'F', b'I', b'F', 0, _, _, 0, x1, x0, y1, y0, ..]) => {
                    density = Some([[x1, x0], [y1, y0]].map(u16::from_be_bytes));
                }
                (0xe1, [b'E', b'x', b'i', b'f', 0, _, exif @ ..]) => {
                    orientation = orientation.or(Orientation::from_exif_chunk(exif));
                }
                (0xe2, [b'M', b'P', b'F', 0, ..]) => has_companions = true,
                (0xc4, _) => has_tables = true,
                (COMMENT, DAMAGE_NOTE) => has_damage_note = true,
                (SCAN, &[components, .., first, last, bits]) => {
                    let each = match frame {
                        // A progressive scan holds some of the 64, perhaps without their lowest bits.
                        Some((.., kind)) if is_progressive(kind) && bits & 0x0f != 0 => 0,
                        Some((.., kind)) if is_progressive(kind) => {
                            u64::from(last.saturating_sub(first)) + 1
                        }
                        _ => 64,
                    };
                    scans += 1;
                    finished_coefficients += u64::from(components) * each;
                }
                _ => {}
            }
            rest = after;
        }
        let orientation = orientation.unwrap_or(Orientation::NoTransforms);
        let outline = frame.map(|(size, bits, components, kind)| Self {
            start,
            end,
            size,
            bits,
            components,
            samples_per_pixel,
            scans,
            progressive: is_progressive(kind),
            is_sequential_huffman: matches!(kind, 0xc0 | 0xc1),
            orientation,
            pixel_shape: density.map_or(1.0, |density| pixel_shape(density, size)),
            has_companions,
            has_tables,
            has_damage_note,
            has_all_scans: finished_coefficients >= u64::from(components) * 64,
        });
        (outline, stop)
    }

    /// Whether a whole second picture of the same size follows, which makes the file a clip.
    pub fn begins_stream(&self, bytes: &[u8]) -> bool {
        let Some(after) = self.end.filter(|_| !self.has_companions).map(|end| &bytes[end..]) else {
            return false;
        };
        // Recorded HTTP streams have a boundary and headers between their pictures.
        let gap = memchr::memmem::find(&after[..after.len().min(512)], b"\xff\xd8\xff");
        let next = gap.and_then(|gap| Self::read(&after[gap..]));
        next.is_some_and(|next| next.size == self.size && next.end.is_some())
    }
}

/// Each component has three bytes, and the second says how many blocks it has across and down.
fn samples_per_pixel_of(components: &[u8]) -> f64 {
    let blocks = || components.as_chunks::<3>().0.iter().map(|[_, it, _]| (it >> 4) * (it & 15));
    blocks().map(f64::from).sum::<f64>() / f64::from(blocks().max().unwrap_or(1).max(1))
}

fn is_progressive(frame_marker: u8) -> bool {
    frame_marker & 3 == 2
}

/// Those of a JPEG that begins with its start marker, up to its end marker.
pub fn segments(jpeg: &[u8]) -> impl Iterator<Item = Segment<'_>> {
    let mut next = jpeg.get(2..).and_then(next_marker);
    std::iter::from_fn(move || {
        let (marker, after) = next.take().filter(|(marker, _)| !matches!(marker, 0xd8 | 0xd9))?;
        let (body, rest) = split_segment(after)?;
        next = next_marker(rest);
        let length = rest.len() - next.map_or(0, |(_, after)| after.len() + 2);
        Some(Segment { marker, body, following: &rest[..length] })
    })
}

pub fn segment(marker: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff, marker], &(body.len() as u16 + 2).to_be_bytes(), body].concat()
}

/// For a JPEG of our own making, so that it proves nothing when it is analysed again.
pub fn note_damage(jpeg: &mut Vec<u8>) {
    const AFTER_JFIF_HEADER: usize = 20;
    jpeg.splice(AFTER_JFIF_HEADER..AFTER_JFIF_HEADER, segment(COMMENT, DAMAGE_NOTE));
}

/// The JPEG without its EXIF and XMP, which readers take an orientation from in different ways.
pub fn without_exif(jpeg: &[u8]) -> Option<Vec<u8>> {
    let (start, mut rest) = jpeg.split_at_checked(2)?;
    let mut kept = start.to_vec();
    while let [0xff, marker, segment @ ..] = rest {
        if *marker == SCAN {
            kept.extend_from_slice(rest);
            return Some(kept);
        }
        let (_, after) = split_segment(segment)?;
        if *marker != 0xe1 {
            kept.extend_from_slice(&rest[..rest.len() - after.len()]);
        }
        rest = after;
    }
    None
}

/// FFmpeg and the cameras built on it write a pixel's width and height here. Some others write
/// the whole picture's, which says nothing new.
fn pixel_shape([width, height]: [u16; 2], picture: Size) -> f64 {
    let is_pictures_own = u32::from(width) * picture.height == u32::from(height) * picture.width;
    if is_pictures_own || height == 0 { 1.0 } else { f64::from(width) / f64::from(height) }
}

/// Notes the shape of a pixel in a JPEG of our own making, which begins with its JFIF header.
pub fn set_pixel_shape(jpeg: &mut [u8], shape: f64) {
    // With a prime and an odd number, this is never taken for the picture's own shape.
    const HEIGHT: u16 = 9973;
    if shape > 0.0
        && shape != 1.0
        && let Some(density) = jpeg.get_mut(14..18)
    {
        let width = (shape * f64::from(HEIGHT)).round() as u16 | 1;
        density.copy_from_slice([width.to_be_bytes(), HEIGHT.to_be_bytes()].as_flattened());
    }
}

/// Skips coded data, restart markers, padding and stray bytes alike.
fn next_marker(bytes: &[u8]) -> Option<(u8, &[u8])> {
    memchr::memchr_iter(0xff, bytes).find_map(|at| match *bytes.get(at + 1)? {
        0 | 1 | 0xd0..=0xd7 | 0xff => None,
        marker => Some((marker, &bytes[at + 2..])),
    })
}

fn split_segment(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(usize::from(u16::from_be_bytes(*length)).saturating_sub(2))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::decode::Picture;

    fn jpeg(width: u32, height: u32) -> Vec<u8> {
        let noise = image::RgbImage::from_fn(width, height, |x, y| {
            [(x * y) as u8, (x * 97) as u8, 255].into()
        });
        Picture::new(noise, Size::new(width, height)).to_jpeg().unwrap()
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_end_is_found_under_junk_and_missed_when_cut(
            (width, height) in (1..60u32, 1..60u32),
            junk in prop::collection::vec(any::<u8>(), 0..40),
            cut: prop::sample::Index,
        ) {
            let whole = jpeg(width, height);
            let padded = [b"\r\n", &whole[..], &junk].concat();
            let outline = Outline::read(&padded).unwrap();
            prop_assert_eq!((outline.start, outline.end), (2, Some(2 + whole.len())));
            prop_assert_eq!(outline.size, Size::new(width, height));
            prop_assert!(!outline.begins_stream(&padded));
            prop_assert!(outline.begins_stream(&[b"\r\n", &whole[..], &whole].concat()));
            prop_assert!(Outline::read(&whole[..cut.index(whole.len())]).is_none_or(|it| it.end.is_none()));
        }

        #[test]
        fn damage_never_moves_the_end_outside_the_file(
            changes in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![Just(0xff), any::<u8>()]), 1..20),
        ) {
            let mut bytes = jpeg(16, 16);
            changes.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            prop_assert!(Outline::read(&bytes).and_then(|it| it.end).is_none_or(|end| end <= bytes.len()));
        }
    }
}
