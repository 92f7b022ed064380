//! Sizes, boxes and the focus of an association, in pixels of the upright picture.

use std::fmt;

use serde::{Deserialize, Serialize, Serializer, ser::SerializeMap};
use utoipa::ToSchema;

use super::{Error, Media, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Size {
    pub width: u32,
    pub height: u32,
}

impl Size {
    pub fn new(width: u32, height: u32) -> Self {
        Self { width, height }
    }

    pub fn square(side: u32) -> Self {
        Self::new(side, side)
    }

    pub fn pixels(self) -> u64 {
        u64::from(self.width) * u64::from(self.height)
    }

    /// Encoders round a side up, such as 1080 to 1088.
    pub fn has_shape_of(self, other: Self) -> bool {
        let aspect = |size: Self| f64::from(size.width) / f64::from(size.height);
        (aspect(self) / aspect(other) - 1.0).abs() < 0.01
    }

    pub fn transposed(self) -> Self {
        Self::new(self.height, self.width)
    }

    /// The largest size of this shape that fits `bounds`.
    pub fn fitted(self, bounds: Self) -> Self {
        let scale = f64::min(
            f64::from(bounds.width) / f64::from(self.width),
            f64::from(bounds.height) / f64::from(self.height),
        );
        let scaled = |side: u32| ((f64::from(side) * scale).round() as u32).max(1);
        Self::new(scaled(self.width), scaled(self.height))
    }

    /// Like [`Self::fitted`], but never larger than it was.
    pub fn shrunk(self, bounds: Self) -> Self {
        let fits = self.width <= bounds.width && self.height <= bounds.height;
        if fits { self } else { self.fitted(bounds) }
    }

    pub fn rect(self) -> Rect {
        Rect { x0: 0, y0: 0, x1: self.width, y1: self.height }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}x{}", self.width, self.height)
    }
}

/// A box from its upper left corner (`x0`, `y0`) to its lower right one (`x1`, `y1`).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct Rect {
    pub x0: u32,
    pub y0: u32,
    pub x1: u32,
    pub y1: u32,
}

impl Rect {
    pub fn size(self) -> Size {
        Size::new(self.x1 - self.x0, self.y1 - self.y0)
    }

    /// The part of this box that `corners` cover, given as fractions of its width and height.
    /// `None` if that is less than a pixel.
    pub fn part(self, corners: [f32; 4]) -> Option<Self> {
        let Size { width, height } = self.size();
        let along = |fraction: f32, side: u32| {
            (f64::from(fraction.clamp(0.0, 1.0)) * f64::from(side)).round() as u32
        };
        let part = Self {
            x0: self.x0 + along(corners[0], width),
            y0: self.y0 + along(corners[1], height),
            x1: self.x0 + along(corners[2], width),
            y1: self.y0 + along(corners[3], height),
        };
        (part.x1 > part.x0 && part.y1 > part.y0).then_some(part)
    }

    /// The part of this box that is in `region`, in that region's own pixels.
    pub fn inside(self, region: Self) -> Option<Self> {
        let Self { x0, y0, x1, y1 } = self.shared_with(region)?;
        Some(Self {
            x0: x0 - region.x0,
            y0: y0 - region.y0,
            x1: x1 - region.x0,
            y1: y1 - region.y0,
        })
    }

    /// What both cover.
    pub fn shared_with(self, other: Self) -> Option<Self> {
        let (x0, y0) = (self.x0.max(other.x0), self.y0.max(other.y0));
        let (x1, y1) = (self.x1.min(other.x1), self.y1.min(other.y1));
        (x1 > x0 && y1 > y0).then_some(Self { x0, y0, x1, y1 })
    }

    /// Intersection over union.
    pub fn overlap(self, other: Self) -> f64 {
        let shared = self.inside(other).map_or(0, |it| it.size().pixels());
        shared as f64 / (self.size().pixels() + other.size().pixels() - shared) as f64
    }

    pub fn holds_centre_of(self, other: Self) -> bool {
        (self.x0..self.x1).contains(&other.x0.midpoint(other.x1))
            && (self.y0..self.y1).contains(&other.y0.midpoint(other.y1))
    }

    /// Its corners as fractions of the picture's width and height.
    pub fn fractions_of(self, picture: Size) -> [f32; 4] {
        let (width, height) = (picture.width as f32, picture.height as f32);
        [
            self.x0 as f32 / width,
            self.y0 as f32 / height,
            self.x1 as f32 / width,
            self.y1 as f32 / height,
        ]
    }

    pub fn check(self, picture: Size) -> Result<()> {
        if self.x1 <= self.x0 || self.y1 <= self.y0 {
            Err(Error::invalid("a box needs x1 greater than x0 and y1 greater than y0"))
        } else if self.x1 > picture.width || self.y1 > picture.height {
            Err(Error::invalid(format!("the box reaches outside the {picture} picture")))
        } else {
            Ok(())
        }
    }
}

/// Left, top, right and bottom, as fractions of a picture's width and height.
pub type Corners = [f32; 4];

pub const WHOLE: Corners = [0.0, 0.0, 1.0, 1.0];

/// Intersection over union.
pub fn overlap(a: Corners, b: Corners) -> f32 {
    let area = |[x0, y0, x1, y1]: Corners| (x1 - x0).max(0.0) * (y1 - y0).max(0.0);
    let shared = area([a[0].max(b[0]), a[1].max(b[1]), a[2].min(b[2]), a[3].min(b[3])]);
    shared / (area(a) + area(b) - shared)
}

/// Frames `f0` to `f1` of a clip, both included, counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct FrameRange {
    pub f0: u32,
    pub f1: u32,
}

impl FrameRange {
    pub fn contains(self, frame: u32) -> bool {
        (self.f0..=self.f1).contains(&frame)
    }

    pub fn check(self, media: &Media) -> Result<()> {
        match media.clip {
            None => Err(Error::invalid("this media is a picture, so it has no frames")),
            Some(_) if self.f1 < self.f0 => Err(Error::invalid("f1 is less than f0")),
            Some(clip) if self.f1 >= clip.num_frames => Err(Error::invalid(format!(
                "frame {} is past the clip's last frame, {}",
                self.f1,
                clip.num_frames.saturating_sub(1)
            ))),
            Some(_) => Ok(()),
        }
    }
}

/// The part of a picture or clip that an association is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize, ToSchema)]
pub struct Focus {
    #[serde(rename = "box")]
    pub rect: Option<Rect>,
    pub frame: Option<u32>,
    pub segment: Option<FrameRange>,
}

impl Focus {
    /// An empty focus is the same as none.
    pub fn if_any(self) -> Option<Self> {
        (self != Self::default()).then_some(self)
    }

    pub fn frames(self) -> Option<FrameRange> {
        self.frame.map(|frame| FrameRange { f0: frame, f1: frame }).or(self.segment)
    }

    pub fn check(self, media: &Media) -> Result<()> {
        if self.frame.is_some() && self.segment.is_some() {
            return Err(Error::invalid("give either a frame or a segment"));
        }
        self.rect.map(|rect| rect.check(media.dimensions())).transpose()?;
        self.frames().map(|frames| frames.check(media)).transpose()?;
        Ok(())
    }
}

/// Always a map of the parts that are set: derived code would leave the index's positional
/// encoding with no way to tell which were skipped.
impl Serialize for Focus {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let parts = [self.rect.is_some(), self.frame.is_some(), self.segment.is_some()];
        let mut map = serializer.serialize_map(Some(parts.iter().filter(|set| **set).count()))?;
        self.rect.map(|rect| map.serialize_entry("box", &rect)).transpose()?;
        self.frame.map(|frame| map.serialize_entry("frame", &frame)).transpose()?;
        self.segment.map(|segment| map.serialize_entry("segment", &segment)).transpose()?;
        map.end()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_model_output_gives_a_valid_box_or_none(
            (x0, y0, width, height) in (0..500u32, 0..500u32, 1..9000u32, 1..9000u32),
            corners in prop::array::uniform4(prop_oneof![-0.5..1.5f32, prop::num::f32::ANY]),
        ) {
            let region = Rect { x0, y0, x1: x0 + width, y1: y0 + height };
            if let Some(part) = region.part(corners) {
                prop_assert!(part.check(Size::new(region.x1, region.y1)).is_ok());
                prop_assert!(part.x0 >= x0 && part.y0 >= y0);
            }
        }

        #[test]
        fn a_fitted_size_touches_its_bounds_and_keeps_its_shape(
            (width, height, a, b) in (1..20_000u32, 1..20_000u32, 32..2000u32, 32..2000u32),
        ) {
            let fitted = Size::new(width, height).fitted(Size::new(a, b));
            prop_assert!(fitted.width <= a && fitted.height <= b);
            prop_assert!(fitted.width == a || fitted.height == b);
            prop_assert!((fitted.width * height).abs_diff(fitted.height * width) <= width.max(height));
        }
    }
}
