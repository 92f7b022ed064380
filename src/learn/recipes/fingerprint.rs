//! Knowing a picture again after it has been saved anew or at another size.

use base64::{Engine, prelude::BASE64_STANDARD};
use image::RgbImage;
use serde::{Deserialize, Serialize};

use crate::{
    domain::{Corners, Error, Result, Size},
    infer::part_of,
    resize::resized,
};

const SIDE: u32 = 64;
/// JPEG blurs colours, so those are compared in squares of this many pixels a side.
const BLOCK: usize = 4;
const SAME: Tolerance = Tolerance { brightness: 7, colour: 3 };
const ALIKE: Tolerance = Tolerance { brightness: 14, colour: 8 };

/// In levels of 255, the most that any pixel's brightness and any square's colour may differ by.
struct Tolerance {
    brightness: i32,
    colour: i32,
}

/// The picture in very few pixels.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Fingerprint(Vec<u8>);

impl Fingerprint {
    /// A picture need not be decoded any larger for it.
    pub const ENOUGH: Size = Size { width: 1024, height: 1024 };

    pub fn of(pixels: &RgbImage, region: Corners) -> Result<Self> {
        Ok(Self(resized(pixels, part_of(pixels, region), Size::square(SIDE))?.into_raw()))
    }

    /// No model could tell the two apart.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.is_within(SAME, other)
    }

    /// They are copies, or shots of one part that has not moved. A faint fault may be in only one.
    pub fn is_like(&self, other: &Self) -> bool {
        self.is_within(ALIKE, other)
    }

    fn is_within(&self, tolerance: Tolerance, other: &Self) -> bool {
        const BLOCKS: usize = SIDE as usize / BLOCK;
        let mut blocks = [[0; 3]; BLOCKS * BLOCKS];
        let pixels = self.0.as_chunks::<3>().0.iter().zip(other.0.as_chunks::<3>().0);
        for (place, (ours, theirs)) in pixels.take(SIDE.pow(2) as usize).enumerate() {
            let differences = [0, 1, 2].map(|it| i32::from(ours[it]) - i32::from(theirs[it]));
            if differences.iter().sum::<i32>().abs() > 3 * tolerance.brightness {
                return false;
            }
            let (row, column) = (place / SIDE as usize / BLOCK, place % SIDE as usize / BLOCK);
            let sums = &mut blocks[row * BLOCKS + column];
            *sums = [0, 1, 2].map(|channel| sums[channel] + differences[channel]);
        }
        blocks.as_flattened().iter().all(|sum| sum.abs() <= tolerance.colour * BLOCK.pow(2) as i32)
    }
}

impl From<Fingerprint> for String {
    fn from(fingerprint: Fingerprint) -> Self {
        BASE64_STANDARD.encode(fingerprint.0)
    }
}

impl TryFrom<String> for Fingerprint {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        BASE64_STANDARD.decode(text).map(Self).map_err(Error::invalid)
    }
}
