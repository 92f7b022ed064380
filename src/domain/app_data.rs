//! What an association says beyond its probability: boxes, segments, text or a number.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{Error, Media, Probability, Rect, Result, Segment};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AppDataType {
    BoxSet,
    SegmentList,
    Ocr,
    Count,
    Point,
    OffsetX,
    OffsetY,
}

impl AppDataType {
    /// Whether a record with this type and `app_data` says that its subject is not there.
    pub fn is_zero_count(self, app_data: Option<&Value>) -> bool {
        self == Self::Count && app_data.is_some_and(|count| *count == 0.0)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum AppData {
    BoxSet(Vec<ScoredBox>),
    SegmentList(Vec<Segment>),
    Ocr(String),
    Count(f64),
    Point(Pixel),
    /// From the application's `reference_edge`.
    OffsetX(f64),
    OffsetY(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pixel {
    pub x: u32,
    pub y: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScoredBox {
    #[serde(rename = "box")]
    pub rect: Rect,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub probability: Option<Probability>,
}

impl ScoredBox {
    /// The boxes of a record's `app_data`: none if it is of another type.
    pub fn all_in(app_data: Option<&Value>) -> Vec<Self> {
        app_data.and_then(|it| Vec::deserialize(it).ok()).unwrap_or_default()
    }
}

impl AppData {
    pub fn check(&self, media: &Media) -> Result<()> {
        match self {
            Self::BoxSet(boxes) => {
                boxes.iter().try_for_each(|it| it.rect.check(media.dimensions()))
            }
            Self::SegmentList(segments) => segments.iter().try_for_each(|it| it.check(media)),
            Self::Count(count) if *count < 0.0 => Err(Error::invalid("a count cannot be negative")),
            Self::Point(Pixel { x, y }) if *x >= media.image_width || *y >= media.image_height => {
                Err(Error::invalid(format!(
                    "the point is outside the {} picture",
                    media.dimensions()
                )))
            }
            _ => Ok(()),
        }
    }

    /// A count or an offset.
    pub fn number(&self) -> Option<f64> {
        match self {
            Self::Count(number) | Self::OffsetX(number) | Self::OffsetY(number) => Some(*number),
            _ => None,
        }
    }

    /// From those two fields of a record.
    pub fn stored(kind: AppDataType, data: &Value) -> Option<Self> {
        Some(match kind {
            AppDataType::BoxSet => Self::BoxSet(ScoredBox::all_in(Some(data))),
            AppDataType::SegmentList => Self::SegmentList(Vec::deserialize(data).ok()?),
            AppDataType::Ocr => Self::Ocr(data.as_str()?.into()),
            AppDataType::Count => Self::Count(data.as_f64()?),
            AppDataType::Point => Self::Point(Pixel::deserialize(data).ok()?),
            AppDataType::OffsetX => Self::OffsetX(data.as_f64()?),
            AppDataType::OffsetY => Self::OffsetY(data.as_f64()?),
        })
    }

    /// The `app_data_type` and `app_data` fields of a record.
    pub fn to_fields(&self) -> (AppDataType, Value) {
        match self {
            Self::BoxSet(boxes) => (AppDataType::BoxSet, json!(boxes)),
            Self::SegmentList(segments) => (AppDataType::SegmentList, json!(segments)),
            Self::Ocr(text) => (AppDataType::Ocr, json!(text)),
            Self::Count(count) => (AppDataType::Count, json!(count)),
            Self::Point(point) => (AppDataType::Point, json!(point)),
            Self::OffsetX(offset) => (AppDataType::OffsetX, json!(offset)),
            Self::OffsetY(offset) => (AppDataType::OffsetY, json!(offset)),
        }
    }
}
