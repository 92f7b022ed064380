//! The proof that a picture can be judged at all.

/// A pixel is black if no channel is above the one, and white if none is below the other. Video's
/// black is 16 and its white 235, and a covered sensor adds noise.
const BLACK: u8 = 28;
const WHITE: u8 = 232;
/// The rest leaves room for a camera's date and name.
const NEARLY_ALL: f64 = 0.97;
/// A prime, so that the pixels that are tried do not fall into a few columns.
const SAMPLES: usize = 4099;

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
    Blank(&'static str),
}

impl Whole {
    /// `damage` is what its decoder has found.
    pub fn check(rgb: &[u8], damage: Option<&str>) -> Result<Self, Unfit> {
        if let Some(damage) = damage {
            return Err(Unfit::Damaged(damage.into()));
        }
        let pixels = rgb.as_chunks::<3>().0;
        let tried = (0..SAMPLES).filter_map(|sample| pixels.get(sample * pixels.len() / SAMPLES));
        let is_nearly_all = |has_shade: fn(&u8) -> bool| {
            let count = tried.clone().filter(|pixel| pixel.iter().all(has_shade)).count();
            count as f64 >= NEARLY_ALL * SAMPLES as f64
        };
        if is_nearly_all(|channel| *channel <= BLACK) {
            Err(Unfit::Blank("the picture is black nearly all over; check the light and the lens"))
        } else if is_nearly_all(|channel| *channel >= WHITE) {
            Err(Unfit::Blank(
                "the picture is white nearly all over; check the light and the exposure",
            ))
        } else {
            Ok(Self(()))
        }
    }
}
