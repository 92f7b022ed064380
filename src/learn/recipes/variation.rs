//! The small changes that a part goes through on any line, and that must not change its result.

use image::{Rgb, RgbImage};
use rand::{Rng, RngExt};

use crate::{
    domain::{Corners, Result, Size},
    infer::{PADDING, part_of},
    resize::resized,
};

/// As shares of the picture, of its brightness, and of a thing's size.
const MOST_SHIFT: f32 = 0.04;
const MOST_LIGHTING: f32 = 0.2;
const MOST_ZOOM: f32 = 0.15;

#[derive(Clone, Copy)]
pub struct Variation {
    shift: [f32; 2],
    brightness: f32,
    zoom: f32,
    mirrors: [bool; 2],
    beyond: Beyond,
}

/// What comes into view at the edge.
#[derive(Clone, Copy)]
enum Beyond {
    Grey,
    MirrorImage,
    SameAsTheEdge,
}

impl Variation {
    pub const NONE: Self = Self {
        shift: [0.0; 2],
        brightness: 1.0,
        zoom: 1.0,
        mirrors: [false; 2],
        beyond: Beyond::Grey,
    };

    /// For a part that is judged as a whole. Its size and its way round may be what is wrong with it.
    pub fn of_a_part(random: &mut impl Rng) -> Self {
        Self {
            shift: [(); 2].map(|()| random.random_range(-MOST_SHIFT..MOST_SHIFT)),
            brightness: 1.0 + random.random_range(-MOST_LIGHTING..MOST_LIGHTING),
            beyond: if random.random() { Beyond::MirrorImage } else { Beyond::SameAsTheEdge },
            ..Self::NONE
        }
    }

    /// For things that are to be found. A mirror image at the edge would show some that are not marked.
    pub fn of_a_scene(random: &mut impl Rng, is_mirrored: bool) -> Self {
        let mirrors = [[true, false], [false, true], [true, true]][random.random_range(0..3)];
        Self {
            zoom: random.random_range(-MOST_ZOOM..MOST_ZOOM).exp(),
            mirrors: mirrors.map(|axis| axis && is_mirrored),
            beyond: Beyond::Grey,
            ..Self::of_a_part(random)
        }
    }

    pub fn apply(self, pixels: &RgbImage, region: Corners, size: Size) -> Result<RgbImage> {
        let zoomed = |side: u32| ((side as f32 * self.zoom).round() as u32).max(1);
        let scaled = Size::new(zoomed(size.width), zoomed(size.height));
        let source = resized(pixels, part_of(pixels, region), scaled)?;
        let columns = self.sources(0, size.width, scaled.width);
        let rows = self.sources(1, size.height, scaled.height);
        let lit: [u8; 256] =
            std::array::from_fn(|level| (level as f32 * self.brightness).round() as u8);
        Ok(RgbImage::from_fn(size.width, size.height, |x, y| {
            match (columns[x as usize], rows[y as usize]) {
                (Some(x), Some(y)) => {
                    Rgb(source.get_pixel(x, y).0.map(|level| lit[usize::from(level)]))
                }
                _ => Rgb([PADDING; 3]),
            }
        }))
    }

    /// Where a box ends up. It may reach outside.
    pub fn moved(self, corners: Corners) -> Corners {
        let [x0, y0, x1, y1] = std::array::from_fn(|side| {
            let axis = side % 2;
            let from_middle = (corners[side] - 0.5) * if self.mirrors[axis] { -1.0 } else { 1.0 };
            0.5 + from_middle * self.zoom + self.shift[axis]
        });
        [x0.min(x1), y0.min(y1), x0.max(x1), y0.max(y1)]
    }

    /// For each column or row of the result, the one of the zoomed picture that it shows.
    fn sources(self, axis: usize, length: u32, zoomed: u32) -> Vec<Option<u32>> {
        let (length, zoomed) = (i64::from(length), i64::from(zoomed));
        let start = (length - zoomed) as f32 / 2.0 + self.shift[axis] * length as f32;
        let source = |place: i64| {
            let place = place - start.round() as i64;
            let place = if self.mirrors[axis] { zoomed - 1 - place } else { place };
            let shown = match self.beyond {
                Beyond::Grey => place,
                Beyond::MirrorImage => place.abs().min(2 * (zoomed - 1) - place.abs()).max(0),
                Beyond::SameAsTheEdge => place.clamp(0, zoomed - 1),
            };
            (0..zoomed).contains(&shown).then_some(shown as u32)
        };
        (0..length).map(source).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{domain::WHOLE, learn::points::random};

    #[test]
    fn a_box_moves_with_what_is_in_it() {
        let is_inside = |x, y| (20..50).contains(&x) && (45..60).contains(&y);
        let picture =
            RgbImage::from_fn(100, 80, |x, y| Rgb([if is_inside(x, y) { 250 } else { 0 }; 3]));
        let mut random = random();
        for round in 0..40 {
            let variation = Variation::of_a_scene(&mut random, round % 2 == 0);
            let varied = variation.apply(&picture, WHOLE, Size::new(100, 80)).unwrap();
            let bright = varied.enumerate_pixels().filter(|(_, _, pixel)| pixel[0] > 150);
            let seen = bright.fold([99, 99, 0, 0], |[x0, y0, x1, y1], (x, y, _)| {
                [x.min(x0), y.min(y0), x1.max(x + 1), y1.max(y + 1)]
            });
            let expected = variation.moved([0.2, 45.0 / 80.0, 0.5, 0.75]);
            for side in 0..4 {
                assert!((seen[side] as f32 - expected[side] * [100.0, 80.0][side % 2]).abs() < 1.6);
            }
        }
    }
}
