//! H.264 and H.265 as a row of units, each after a start code.

use std::collections::BTreeMap;

use bytes::Bytes;
use memchr::memmem;

use super::damage::has_run_of_zeros;

pub const START_CODE: &[u8] = b"\0\0\x01";
/// Real parameter sets have tens of bytes.
const MOST_PARAMETER_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    H264,
    H265,
    /// Each packet is a picture's file.
    Pictures,
}

/// One frame as a camera sent it.
#[derive(Clone)]
pub struct CodedFrame {
    pub bytes: Bytes,
    pub loss: Option<Loss>,
}

/// Where data went missing on its way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    /// Between the last frame and this one, which may lack its first slices.
    Before,
    /// Perhaps anywhere in this frame.
    Within,
}

impl From<Bytes> for CodedFrame {
    fn from(bytes: Bytes) -> Self {
        Self { bytes, loss: None }
    }
}

/// A place from which a decoder gives whole frames, whatever came before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Entry {
    /// After this many more frames: none for a key frame, and a whole sweep for intra refresh.
    Declared(u32),
    /// An H.264 frame that needs no other. Those after it may still refer to earlier ones.
    Intra,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Unit {
    /// Part of a frame's pixels.
    Slice {
        is_first: bool,
        is_key: bool,
    },
    /// With its type.
    Parameters(u8),
    Other,
}

impl Coding {
    /// Whether no earlier packet is needed from this one on.
    pub fn is_key(self, packet: &[u8]) -> bool {
        let is_key = |unit| matches!(self.kind_of(unit), Unit::Slice { is_key: true, .. });
        self == Self::Pictures || units(packet).any(is_key)
    }

    /// A frame that lacks its first slice is none.
    pub(super) fn entry(self, packet: &[u8]) -> Option<Entry> {
        let mut recovery = None;
        for unit in units(packet) {
            match self.kind_of(unit) {
                Unit::Slice { is_first: false, .. } => return None,
                Unit::Slice { is_key: true, .. } => return Some(Entry::Declared(0)),
                Unit::Slice { .. } => {
                    // After the bit of a first slice comes its type, of which 2 and 7 are intra.
                    let is_intra =
                        self == Self::H264 && matches!(golomb(&unit[1..], 1), Some(2 | 7));
                    return recovery.map(Entry::Declared).or(is_intra.then_some(Entry::Intra));
                }
                _ => recovery = recovery.or(self.frames_to_recover(unit)),
            }
        }
        None
    }

    /// Whether it counts towards [`Entry::Declared`]. In H.264, only frames that others may refer to do.
    pub(super) fn advances_recovery(self, packet: &[u8]) -> bool {
        self != Self::H264 || units(packet).any(|unit| self.is_slice(unit) && unit[0] & 0x60 != 0)
    }

    /// Zeros often decode with no error, but no slice can hold a run of them. They may only follow it.
    pub(super) fn has_zeroed_slice(self, packet: &[u8]) -> bool {
        let is_zeroed = |unit: &[u8]| {
            let end = unit.iter().rposition(|byte| *byte != 0).unwrap_or(0);
            self.is_slice(unit) && has_run_of_zeros(&unit[..end])
        };
        has_run_of_zeros(packet)
            && match units_after_lengths(packet) {
                Some(units) => units.into_iter().any(is_zeroed),
                None => units(packet).any(is_zeroed),
            }
    }

    /// What a recovery point says, if `unit` has one among its messages (SEI).
    fn frames_to_recover(self, unit: &[u8]) -> Option<u32> {
        const RECOVERY_POINT: u8 = 6;
        let mut messages = match (self, unit) {
            (Self::H264, [header, rest @ ..]) if header & 0x1f == 6 => rest,
            (Self::H265, [header, _, rest @ ..]) if header >> 1 == 39 => rest,
            _ => return None,
        };
        loop {
            let (&[kind, length], rest) = messages.split_first_chunk()?;
            let (message, rest) = rest.split_at_checked(length.into())?;
            // Some cameras put data of their own here, which must not be taken for one.
            if kind == RECOVERY_POINT && length <= 4 {
                let count = golomb(message, 0)?;
                // H.265 gives the number a sign, which is in its lowest bit.
                return Some(if self == Self::H265 { count.div_ceil(2) } else { count });
            }
            messages = rest;
        }
    }

    pub fn is_slice(self, unit: &[u8]) -> bool {
        matches!(self.kind_of(unit), Unit::Slice { .. })
    }

    /// Whether a unit that comes after a slice belongs to the same frame.
    pub fn continues_frame(self, unit: &[u8]) -> bool {
        matches!(self.kind_of(unit), Unit::Slice { is_first: false, .. })
    }

    /// Whether a unit that comes after a slice belongs to the next frame.
    pub fn begins_frame(self, unit: &[u8]) -> bool {
        matches!(self.kind_of(unit), Unit::Slice { is_first: true, .. } | Unit::Parameters(_))
    }

    fn kind_of(self, unit: &[u8]) -> Unit {
        // In both codings, the first bit after the header is set in a frame's first slice.
        let slice = |next: u8, is_key| Unit::Slice { is_first: next & 0x80 != 0, is_key };
        match (self, unit) {
            (Self::H264, &[header, next, ..]) => match header & 0x1f {
                kind @ 1..=5 => slice(next, kind == 5),
                kind @ (7 | 8) => Unit::Parameters(kind),
                _ => Unit::Other,
            },
            // H.265 encoders often send only the open kinds of key frame, so those count too.
            (Self::H265, &[header, _, next, ..]) => match header >> 1 & 0x3f {
                kind @ 0..=21 => slice(next, kind >= 16),
                kind @ 32..=34 => Unit::Parameters(kind),
                _ => Unit::Other,
            },
            _ => Unit::Other,
        }
    }
}

/// The Exp-Golomb number that follows the first `skipped` bits.
fn golomb(bytes: &[u8], skipped: u32) -> Option<u32> {
    let bits =
        u64::from_be_bytes(std::array::from_fn(|at| *bytes.get(at).unwrap_or(&0))) << skipped;
    let zeros = Some(bits.leading_zeros()).filter(|zeros| *zeros <= 16)?;
    Some((bits >> (63 - 2 * zeros)) as u32 - 1)
}

/// Takes a length and its unit off `source`, unless that has too few bytes.
pub(super) fn take_unit<'a>(source: &mut &'a [u8], length_bytes: usize) -> Option<&'a [u8]> {
    let (length, rest) = source.split_at_checked(length_bytes)?;
    let length = length.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
    let (unit, rest) = rest.split_at_checked(length)?;
    *source = rest;
    Some(unit)
}

/// As MP4 and Matroska store them. `None` if the lengths do not add up.
fn units_after_lengths(mut bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let mut units = Vec::new();
    while !bytes.is_empty() {
        units.push(take_unit(&mut bytes, 4)?);
    }
    Some(units)
}

fn units(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut starts = memmem::find_iter(bytes, START_CODE).peekable();
    std::iter::from_fn(move || {
        let start = starts.next()? + START_CODE.len();
        Some(&bytes[start..starts.peek().copied().unwrap_or(bytes.len())])
    })
}

/// Decoding may have to begin at any frame, so this gives each the parameter sets that it needs.
pub struct Framer {
    pub coding: Coding,
    /// The newest of each type, with their start codes.
    parameters: BTreeMap<u8, Vec<u8>>,
}

impl Framer {
    pub fn new(coding: Coding) -> Self {
        Self { coding, parameters: BTreeMap::new() }
    }

    /// The packet for a decoder. `None` if `frame` has no pixels; its parameter sets are kept.
    pub fn packet(&mut self, frame: &[u8]) -> Option<Bytes> {
        if self.coding == Coding::Pictures {
            return Some(Bytes::copy_from_slice(frame));
        }
        let mut newer = BTreeMap::<u8, Vec<u8>>::new();
        let mut has_pixels = false;
        for unit in units(frame) {
            match self.coding.kind_of(unit) {
                Unit::Slice { .. } => has_pixels = true,
                Unit::Parameters(kind) => {
                    newer.entry(kind).or_default().extend([START_CODE, unit].concat());
                }
                Unit::Other => {}
            }
        }
        newer.retain(|_, sets| sets.len() <= MOST_PARAMETER_BYTES);
        self.parameters.extend(newer);
        let mut parts: Vec<&[u8]> = self.parameters.values().map(Vec::as_slice).collect();
        parts.push(frame);
        has_pixels.then(|| parts.concat().into())
    }
}
