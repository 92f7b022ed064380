//! Finding a part that lies loose on a plain ground, and cutting it out the same way each time.

use std::f32::consts::PI;

use image::RgbImage;

use super::{
    Corners,
    feeder::{part_of, region_size},
};
use crate::{
    domain::{Result, Size, manifest::PartWindow},
    resize::resized,
};

const THUMBNAIL: u32 = 128;
/// A part is at least this many pixels of the thumbnail.
const LEAST_AREA: usize = 32;
/// In levels of 255. With less, there is only ground.
const LEAST_CONTRAST: f32 = 25.0;
/// What differs from the ground by this share of the part's contrast belongs to the part.
const EDGE_SHARE: f32 = 0.3;
/// With more of the silhouette outside the window, something is there that the model would not see.
const MOST_OUTSIDE: f32 = 0.01;

type Point = [f32; 2];

/// All that stands out from the ground. Lengths are fractions of the picture's longer side.
pub struct Silhouette {
    /// From the centre.
    points: Vec<Point>,
    pub centre: Point,
    /// Of its long axis, towards its thinner end.
    angle: f32,
    /// The picture's width and height.
    extent: Point,
}

/// Where a window lies on one picture.
pub struct Pose {
    window: PartWindow,
    centre: Point,
    /// The sine and cosine of the window's angle.
    turn: (f32, f32),
    extent: Point,
}

impl Silhouette {
    /// The ground is the colour that most of the picture's border has.
    pub fn of(pixels: &RgbImage, region: Corners) -> Result<Option<Self>> {
        let size = region_size(pixels, region).fitted(Size::square(THUMBNAIL));
        let thumbnail = resized(pixels, part_of(pixels, region), size)?;
        let ground = border_colour(&thumbnail);
        let contrast_of = |pixel: &image::Rgb<u8>| {
            (0..3).map(|channel| f32::from(pixel[channel].abs_diff(ground[channel]))).sum::<f32>()
                / 3.0
        };
        let mut contrasts = Vec::from_iter(thumbnail.pixels().map(contrast_of));
        contrasts.sort_by(|a, b| b.total_cmp(a));
        let Some(contrast) = contrasts.get(LEAST_AREA).filter(|it| **it >= LEAST_CONTRAST) else {
            return Ok(None);
        };
        let fraction = |pixels: f32| pixels / THUMBNAIL as f32;
        let mut points = Vec::new();
        for (x, y, pixel) in thumbnail.enumerate_pixels() {
            if contrast_of(pixel) > EDGE_SHARE * contrast {
                points.push([x, y].map(|place| fraction(place as f32 + 0.5)));
            }
        }
        let centre = [0, 1].map(|axis| mean(&points, |point| point[axis]));
        points.iter_mut().for_each(|[x, y]| [*x, *y] = [*x - centre[0], *y - centre[1]]);
        let extent = [size.width, size.height].map(|side| fraction(side as f32));
        Ok(Some(Self { angle: long_axis(&points), points, centre, extent }))
    }

    /// The smallest that holds it.
    pub fn window(&self, turns: bool) -> PartWindow {
        let span = |axis: usize| {
            let places = self.seen_from_window(turns).map(|point| point[axis]);
            places.fold([0.0f32; 2], |[from, to], place| [from.min(place), to.max(place)])
        };
        PartWindow { along: span(0), across: span(1), turns, radius: [self.radius(); 2] }
    }

    fn radius(&self) -> f32 {
        mean(&self.points, |[x, y]| x * x + y * y).sqrt()
    }

    fn turn(&self, turns: bool) -> (f32, f32) {
        if turns { self.angle.sin_cos() } else { (0.0, 1.0) }
    }

    fn seen_from_window(&self, turns: bool) -> impl Iterator<Item = Point> {
        let (sine, cosine) = self.turn(turns);
        self.points.iter().map(move |[x, y]| [x * cosine + y * sine, y * cosine - x * sine])
    }
}

impl Pose {
    /// `None` if there is no part, one of another size, or more than fits the window.
    pub fn find(pixels: &RgbImage, region: Corners, window: PartWindow) -> Result<Option<Self>> {
        let Some(silhouette) = Silhouette::of(pixels, region)? else { return Ok(None) };
        let spans = [window.along, window.across];
        let is_outside = |point: &Point| {
            (0..2).any(|axis| !(spans[axis][0]..spans[axis][1]).contains(&point[axis]))
        };
        let outside = silhouette.seen_from_window(window.turns).filter(is_outside).count();
        let fits = outside as f32 <= MOST_OUTSIDE * silhouette.points.len() as f32
            && (window.radius[0]..window.radius[1]).contains(&silhouette.radius());
        let Silhouette { centre, extent, .. } = silhouette;
        Ok(fits.then(|| Self { window, centre, turn: silhouette.turn(window.turns), extent }))
    }

    /// What the window shows. Past the picture's edge, that edge is repeated.
    pub fn cut(&self, pixels: &RgbImage, region: Corners, size: Size) -> Result<RgbImage> {
        // Shrunk first to the scale of the result, so that no detail falls between the samples.
        let longer_side = (size.width as f32 / self.window.length()).ceil() as u32;
        let scaled = region_size(pixels, region).shrunk(Size::square(longer_side));
        let source = resized(pixels, part_of(pixels, region), scaled)?;
        Ok(RgbImage::from_fn(size.width, size.height, |x, y| {
            let middle =
                [(x as f32 + 0.5) / size.width as f32, (y as f32 + 0.5) / size.height as f32];
            let [x, y] = self.in_picture(middle).map(|fraction| fraction.clamp(0.0, 1.0));
            image::imageops::sample_bilinear(&source, x, y).unwrap_or(image::Rgb([0; 3]))
        }))
    }

    /// The upright box, in fractions of the picture, around a box in fractions of the window.
    pub fn box_around(&self, [x0, y0, x1, y1]: Corners) -> Corners {
        let corners = [[x0, y0], [x1, y0], [x0, y1], [x1, y1]].map(|it| self.in_picture(it));
        corners.iter().fold([1.0, 1.0, 0.0, 0.0], |[x0, y0, x1, y1], [x, y]| {
            [x.min(x0), y.min(y0), x.max(x1), y.max(y1)].map(|side: f32| side.clamp(0.0, 1.0))
        })
    }

    fn in_picture(&self, [x, y]: Point) -> Point {
        let (window, (sine, cosine)) = (self.window, self.turn);
        let along = window.along[0] + x * window.length();
        let across = window.across[0] + y * window.width();
        [
            (self.centre[0] + along * cosine - across * sine) / self.extent[0],
            (self.centre[1] + along * sine + across * cosine) / self.extent[1],
        ]
    }
}

fn border_colour(picture: &RgbImage) -> [u8; 3] {
    let (width, height) = picture.dimensions();
    let is_border = |x: u32, y: u32| x == 0 || y == 0 || x + 1 == width || y + 1 == height;
    [0, 1, 2].map(|channel| {
        let border = picture.enumerate_pixels().filter(|(x, y, _)| is_border(*x, *y));
        let mut levels = Vec::from_iter(border.map(|(_, _, pixel)| pixel[channel]));
        levels.sort_unstable();
        levels[levels.len() / 2]
    })
}

/// The second moments give the axis, and the third which way along it.
fn long_axis(points: &[Point]) -> f32 {
    let angle =
        mean(points, |[x, y]| 2.0 * x * y).atan2(mean(points, |[x, y]| x * x - y * y)) / 2.0;
    let (sine, cosine) = angle.sin_cos();
    let skew = mean(points, |[x, y]| (x * cosine + y * sine).powi(3));
    if skew < 0.0 { angle + PI } else { angle }
}

fn mean(points: &[Point], value: impl Fn(Point) -> f32) -> f32 {
    points.iter().copied().map(value).sum::<f32>() / points.len() as f32
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::infer::WHOLE;

    const WINDOW: PartWindow =
        PartWindow { along: [-0.2, 0.3], across: [-0.1, 0.1], turns: true, radius: [0.09, 0.11] };
    const SIZE: Size = Size { width: 100, height: 40 };

    /// A dark wedge with a red tip, whose wide end is at `start`.
    fn wedge(start: Point, angle: f32) -> RgbImage {
        let (sine, cosine) = angle.sin_cos();
        RgbImage::from_fn(200, 180, |x, y| {
            let [x, y] = [x as f32 - start[0], y as f32 - start[1]];
            let (along, across) = (x * cosine + y * sine, y * cosine - x * sine);
            match (0.0..64.0).contains(&along) && across.abs() < 14.0 - along / 6.0 {
                true if along > 54.0 => [200, 0, 0],
                true => [40, 40, 40],
                false => [210, 210, 210],
            }
            .into()
        })
    }

    fn cut(picture: &RgbImage) -> (Pose, RgbImage) {
        let pose = Pose::find(picture, WHOLE, WINDOW).unwrap().unwrap();
        let cut = pose.cut(picture, WHOLE, SIZE).unwrap();
        (pose, cut)
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 12, ..crate::seeded() })]

        #[test]
        fn a_part_is_cut_out_alike_wherever_it_lies(x in 70.0..130.0f32, y in 70.0..110.0f32, angle in -PI..PI) {
            let (usual, (pose, moved)) = (cut(&wedge([70.0, 90.0], 0.0)).1, cut(&wedge([x, y], angle)));
            let differences = usual.iter().zip(moved.iter()).map(|(a, b)| u32::from(a.abs_diff(*b)));
            prop_assert!(differences.sum::<u32>() < 6 * usual.len() as u32);

            let tip = (0..SIZE.width).find(|x| moved.get_pixel(*x, 20)[1] < 10).unwrap() as f32 + 3.0;
            let [x0, y0, ..] = pose.box_around([tip / 100.0, 0.5, tip / 100.0, 0.5]);
            let (tip_x, tip_y) = (x + 58.0 * angle.cos(), y + 58.0 * angle.sin());
            prop_assert!((x0 * 200.0 - tip_x).hypot(y0 * 180.0 - tip_y) < 4.0);
        }
    }

    #[test]
    fn an_empty_ground_a_second_thing_and_a_smaller_part_have_no_pose() {
        let mut crowded = wedge([20.0, 30.0], 0.0);
        image::imageops::replace(&mut crowded, &RgbImage::new(8, 8), 170, 150);
        let mut smaller = wedge([900.0, 0.0], 0.0);
        let shrunk = image::imageops::thumbnail(&wedge([70.0, 90.0], 0.0), 160, 144);
        image::imageops::replace(&mut smaller, &shrunk, 0, 0);
        for picture in [wedge([900.0, 0.0], 0.0), crowded, smaller] {
            assert!(Pose::find(&picture, WHOLE, WINDOW).unwrap().is_none());
        }
    }
}
