//! What an offset is measured from.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{Error, Result, lenient};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(untagged, try_from = "Value")]
pub enum ReferenceEdge {
    /// Of the picture, or of the box that the application was given. Offsets count inwards.
    Side(Side),
    /// A column or a row of the picture. Offsets count rightwards or downwards, and can be negative.
    Pixel(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Left,
    Right,
    Top,
    Bottom,
}

impl ReferenceEdge {
    /// The offset of `place`, in an area that reaches from `start` to `end` along the same axis.
    pub fn offset_of(self, place: f64, start: u32, end: u32) -> f64 {
        match self {
            Self::Side(Side::Left | Side::Top) => place - f64::from(start),
            Self::Side(Side::Right | Side::Bottom) => f64::from(end) - place,
            Self::Pixel(pixel) => place - f64::from(pixel),
        }
    }
}

impl TryFrom<Value> for ReferenceEdge {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self> {
        let side = lenient::parse(value.clone()).map(Self::Side);
        side.or_else(|_| lenient::parse(value).map(Self::Pixel)).map_err(|_| {
            Error::invalid("expected left, right, top, bottom, or a whole number of pixels")
        })
    }
}
