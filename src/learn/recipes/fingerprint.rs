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
/// In levels of 255, the most that any pixel of two fingerprints differs by.
const SAME: u8 = 3;
const ALIKE: u8 = 8;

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

    fn is_within(&self, levels: u8, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(ours, theirs)| ours.abs_diff(*theirs) <= levels)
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
