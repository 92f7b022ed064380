//! Counting the blocks in a JPEG's coded data, which tells damage from padding.
//!
//! JPEG has no checksum. But lost or garbled bytes almost always leave another number of blocks than
//! the picture has, and padding leaves them all as they were.

use std::sync::LazyLock;

use image::RgbImage;

use super::{
    damage::has_run_of_zeros,
    markers::{Outline, SCAN, Segment, segments},
    picture::compress,
};
use crate::domain::Size;

const END_OF_BLOCK: u8 = 0;

/// Frames of MJPEG that leave out their Huffman tables mean those that the library writes.
static WITH_USUAL_TABLES: LazyLock<Vec<u8>> =
    LazyLock::new(|| compress(&RgbImage::new(1, 1), Size::square(1), 3).unwrap_or_default());

/// For a sequential JPEG with Huffman codes.
pub fn are_all_there(jpeg: &[u8], outline: &Outline) -> bool {
    let (mut headers, mut scans) = (Headers::usual(), 0);
    for segment in segments(jpeg) {
        headers.read(&segment);
        if segment.marker == SCAN {
            scans += 1;
            let scan =
                headers.scan(segment.body, outline.size).filter(|_| scans <= outline.components);
            if !scan.is_some_and(|scan| scan.is_whole(segment.following, outline.end.is_some())) {
                return false;
            }
        }
    }
    scans > 0
}

/// Whether its data has a run of zeros that its codes cannot explain as a flat area. The decoder may
/// then have warned of nothing by mere chance.
pub fn has_odd_zeros(jpeg: &[u8]) -> bool {
    let mut headers = Headers::usual();
    has_run_of_zeros(jpeg)
        && segments(jpeg).any(|segment| {
            headers.read(&segment);
            let zeros_end_a_block = headers.tables[4].get(16) == Some(&END_OF_BLOCK);
            segment.marker == SCAN && !zeros_end_a_block && has_run_of_zeros(segment.following)
        })
}

#[derive(Default)]
struct Headers<'a> {
    /// Each has its id, its blocks across and down in a unit, and a byte of no concern.
    components: &'a [[u8; 3]],
    /// Four for a block's first coefficient, and four for the others.
    tables: [&'a [u8]; 8],
    restart_interval: usize,
}

impl<'a> Headers<'a> {
    fn usual() -> Self {
        let mut headers = Self::default();
        segments(&WITH_USUAL_TABLES).for_each(|segment| headers.read(&segment));
        headers
    }

    fn read(&mut self, segment: &Segment<'a>) {
        match (segment.marker, segment.body) {
            (0xc0 | 0xc1, [_, _, _, _, _, _, list @ ..]) => self.components = list.as_chunks().0,
            (0xdd, &[high, low]) => self.restart_interval = u16::from_be_bytes([high, low]).into(),
            (0xc4, mut rest) => {
                while let Some(&id) = rest.split_off_first()
                    && let Some(counts) = rest.get(..16)
                    && let symbols = counts.iter().map(|count| usize::from(*count)).sum::<usize>()
                    && let Some(table) = rest.split_off(..16 + symbols)
                {
                    self.tables[usize::from(id >> 2 & 4 | id & 3)] = table;
                }
            }
            _ => {}
        }
    }

    fn scan(&self, header: &[u8], size: Size) -> Option<Scan> {
        let (&count, list) = header.split_first().filter(|(count, _)| (1..=4).contains(*count))?;
        let sampling =
            |&[_, both, _]: &[u8; 3]| [both >> 4, both & 15].map(|it| u32::from(it.max(1)));
        let most = |side: usize| self.components.iter().map(|it| sampling(it)[side]).max();
        let (mut parts, mut share) = (Vec::new(), [1, 1]);
        for (place, &[id, tables]) in list.as_chunks().0.get(..count.into())?.iter().enumerate() {
            // Some cameras give all components the same id.
            let in_place = self.components.get(place).filter(|it| it[0] == id);
            let own = sampling(in_place.or(self.components.iter().find(|it| it[0] == id))?);
            let codes =
                [tables >> 4 & 3, 4 + (tables & 3)].map(|it| codes(self.tables[usize::from(it)]));
            // A component that has a scan to itself comes block by block.
            if count == 1 {
                share = own;
            }
            parts.push((if count == 1 { 1 } else { own[0] * own[1] }, codes));
        }
        let across = (size.width * share[0]).div_ceil(8 * most(0)?);
        let down = (size.height * share[1]).div_ceil(8 * most(1)?);
        let units = across as usize * down as usize;
        let interval = if self.restart_interval == 0 { units } else { self.restart_interval };
        Some(Scan { parts, units, interval })
    }
}

/// For each value of the next sixteen bits, the length of the code that they begin with, and its symbol.
type Codes = Vec<(u8, u8)>;

fn codes(table: &[u8]) -> Codes {
    let (counts, symbols) = table.split_at_checked(16).unwrap_or_default();
    let lengths =
        (1..=16u8).zip(counts).flat_map(|(length, count)| vec![length; usize::from(*count)]);
    let mut codes = Codes::new();
    for (length, symbol) in lengths.zip(symbols) {
        codes.resize((codes.len() + (1 << (16 - length))).min(1 << 16), (length, *symbol));
    }
    codes
}

struct Scan {
    /// For each component, its blocks in a unit, and the codes of a first coefficient and of the others.
    parts: Vec<(u32, [Codes; 2])>,
    /// A unit (MCU) is the blocks of all components for one patch of the picture.
    units: usize,
    /// So many lie between two restart markers.
    interval: usize,
}

impl Scan {
    fn is_whole(&self, coded: &[u8], is_closed: bool) -> bool {
        let (mut units_left, mut padded, mut overfull) = (self.units, 0, 0);
        for (number, (data, restart)) in intervals(coded).enumerate() {
            if restart.is_some_and(|restart| usize::from(restart) != number % 8)
                && units_left > self.interval
            {
                return false;
            }
            let mut bits = Bits { data: &data, place: 0 };
            for _ in 0..self.interval.min(units_left) {
                let has_begun = bits.left() >= 8;
                units_left -= 1;
                if self.skip_unit(&mut bits).is_none() {
                    // Some cameras always leave out the last few bytes.
                    return units_left == 0
                        && has_begun
                        && bits.left() == 0
                        && is_closed
                        && overfull == 0;
                }
            }
            if !bits.ends_cleanly() || bits.is_amid_zeros() {
                return false;
            }
            let end = without_filler(&data).len();
            if bits.place.div_ceil(8) < end {
                *(if self.has_units_until(end, bits) { &mut overfull } else { &mut padded }) += 1;
            }
        }
        // A camera that pads with any bytes does so often, and now and then they look like blocks.
        units_left == 0 && overfull * 4 <= padded
    }

    fn has_units_until(&self, end: usize, mut bits: Bits) -> bool {
        while bits.left() > 0 {
            // The codes fall back into step after damage, so an error is no reason to stop.
            if self.skip_unit(&mut bits).is_none() {
                bits.place += 1;
            } else if bits.ends_cleanly() && bits.place.div_ceil(8) >= end {
                return true;
            }
        }
        false
    }

    /// `None` if no encoder would have written it, or if the data ends first.
    fn skip_unit(&self, bits: &mut Bits) -> Option<()> {
        for (blocks, [first, others]) in &self.parts {
            for _ in 0..*blocks {
                let start = bits.place / 8;
                bits.skip_coefficient(first)?;
                let mut filled = 1;
                while filled < 64 {
                    match bits.skip_coefficient(others)? {
                        END_OF_BLOCK => break,
                        symbol => filled += (symbol >> 4) + 1,
                    }
                }
                // Zeros are valid codes, but never those of a whole block of detail.
                let inner = bits.data.get(start + 1..bits.place / 8).unwrap_or_default();
                let is_zeroed = filled == 64 && inner.len() >= 8 && inner.iter().all(|it| *it == 0);
                if filled > 64 || is_zeroed {
                    return None;
                }
            }
        }
        Some(())
    }
}

/// The data before each restart marker, with that marker's number, and then the rest.
fn intervals(mut coded: &[u8]) -> impl Iterator<Item = (Vec<u8>, Option<u8>)> {
    std::iter::from_fn(move || {
        let mut data = Vec::new();
        coded.first()?;
        while let Some(at) = memchr::memchr(0xff, coded) {
            data.extend_from_slice(coded.split_off(..at)?);
            coded = &coded[1..];
            match coded.first() {
                Some(0) => data.push(0xff),
                Some(&marker @ 0xd0..=0xd7) => {
                    coded = &coded[1..];
                    return Some((data, Some(marker & 7)));
                }
                _ => continue,
            }
            coded = &coded[1..];
        }
        data.extend_from_slice(std::mem::take(&mut coded));
        Some((data, None))
    })
}

/// Filler is zeros, or text such as the boundary of an HTTP stream.
fn without_filler(bytes: &[u8]) -> &[u8] {
    let is_filler = |byte: &u8| *byte == 0 || byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    &bytes[..bytes.iter().rposition(|byte| !is_filler(byte)).map_or(0, |last| last + 1)]
}

struct Bits<'a> {
    data: &'a [u8],
    place: usize,
}

impl Bits<'_> {
    fn left(&self) -> usize {
        (self.data.len() * 8).saturating_sub(self.place)
    }

    fn next_sixteen(&self) -> u16 {
        let byte = |ahead: usize| u32::from(*self.data.get(self.place / 8 + ahead).unwrap_or(&0));
        ((byte(0) << 16 | byte(1) << 8 | byte(2)) >> (8 - self.place % 8)) as u16
    }

    /// Encoders fill up the last byte with ones, and a few with zeros.
    fn ends_cleanly(&self) -> bool {
        let (bits, count) = (self.next_sixteen(), (self.left() % 8) as u32);
        bits.leading_ones() >= count || bits.leading_zeros() >= count
    }

    /// With some codes, zeros are flat blocks. If they go on after the last, they stand for lost data.
    fn is_amid_zeros(&self) -> bool {
        let next = self.place.div_ceil(8);
        self.data.get(next.saturating_sub(2)..next + 1) == Some(&[0; 3])
    }

    /// Returns its symbol, whose lower half says how many bits follow the code.
    fn skip_coefficient(&mut self, codes: &Codes) -> Option<u8> {
        let &(length, symbol) = codes.get(usize::from(self.next_sixteen()))?;
        self.place += usize::from(length + (symbol & 15));
        (self.place <= self.data.len() * 8).then_some(symbol)
    }
}
