//! The proof that a picture can be judged at all.

use image::RgbImage;

use crate::domain::Point;

/// A pixel is black if no channel is above the one, and white if none is below the other. Video's
/// black is 16 and its white 235, and a covered sensor adds noise.
const BLACK: u8 = 28;
const WHITE: u8 = 232;
/// The rest leaves room for a camera's date and name.
const NEARLY_ALL: f64 = 0.97;
/// A prime, so that the pixels that are tried do not fall into a few columns.
const SAMPLES: usize = 4099;
/// As a share of the picture. A classifier's box is all of it, whatever it shows.
const LARGEST_SMALL_PART: f64 = 0.1;
const FEWEST_SAMPLES_OF_A_PART: usize = 4;

const IS_BLACK: &str = "the picture is black nearly all over; check the light and the lens";
const IS_WHITE: &str = "the picture is white nearly all over; check the light and the exposure";

/// Proof that a picture shows something, and that all its pixels are the camera's.
#[derive(Clone, Copy)]
pub struct Whole(());

/// Why a picture cannot pass.
#[derive(Clone)]
pub enum Unfit {
    Unchecked,
    /// Nothing that is found in it, or not found, means anything.
    Damaged(String),
    /// What should be there is missing from it all the same.
    Blank(Blank),
}

/// A picture that is black or white nearly all over.
#[derive(Clone)]
pub struct Blank {
    pub cause: &'static str,
    /// The tried pixels that are not.
    others: Vec<Point>,
}

impl Blank {
    fn of(pixels: &RgbImage, has_shade: fn(&u8) -> bool, cause: &'static str) -> Option<Self> {
        let (width, height) = (u64::from(pixels.width()), u64::from(pixels.height()));
        let mut others = Vec::new();
        for sample in 0..SAMPLES as u64 {
            let place = sample * width * height / SAMPLES as u64;
            let (x, y) = (place % width, place / width);
            if !pixels.get_pixel(x as u32, y as u32).0.iter().all(has_shade) {
                others.push(Point(x as f64 / width as f64, y as f64 / height as f64));
            }
            if others.len() as f64 > (1.0 - NEARLY_ALL) * SAMPLES as f64 {
                return None;
            }
        }
        Some(Self { cause, others })
    }

    /// Whether it shows something in this box after all, as it does of a small part on a dark field.
    pub fn shows_something_in(&self, corners: [f32; 4]) -> bool {
        let [left, top, right, bottom] = corners.map(f64::from);
        let is_inside =
            |Point(x, y): &&Point| (left..right).contains(x) && (top..bottom).contains(y);
        let is_small = (right - left) * (bottom - top) <= LARGEST_SMALL_PART;
        is_small && self.others.iter().filter(is_inside).count() >= FEWEST_SAMPLES_OF_A_PART
    }
}

impl Whole {
    /// `damage` is what its decoder has found.
    pub fn check(pixels: &RgbImage, damage: Option<&str>) -> Result<Self, Unfit> {
        if let Some(damage) = damage {
            return Err(Unfit::Damaged(format!("the picture is damaged: {damage}")));
        }
        let blank = Blank::of(pixels, |channel| *channel <= BLACK, IS_BLACK)
            .or_else(|| Blank::of(pixels, |channel| *channel >= WHITE, IS_WHITE));
        blank.map_or(Ok(Self(())), |blank| Err(Unfit::Blank(blank)))
    }
}
