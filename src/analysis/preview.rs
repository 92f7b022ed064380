//! A picture together with what was found in it, so that boxes are never drawn on another frame.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::{
    decode::Picture,
    domain::{
        AppData, AppDataType, Assertion, Detection, Focus, MediaId, Name, Probability, Result, Size,
    },
};

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum ViewSize {
    /// At most 640 pixels a side.
    #[default]
    Small,
    /// At most 1280.
    Large,
}

impl ViewSize {
    pub fn bounds(self) -> Size {
        Size::square(match self {
            Self::Small => 640,
            Self::Large => 1280,
        })
    }
}

#[derive(Clone, Serialize, ToSchema)]
pub struct Preview {
    /// Null for a network camera's frame, which may not be stored.
    pub media_id: Option<MediaId>,
    /// An upright JPEG, in Base64.
    pub jpeg: String,
    /// Of the original, which boxes count in.
    pub image_width: u32,
    pub image_height: u32,
    pub detections: Vec<Mark>,
}

/// The part of a detection that can be drawn.
#[derive(Clone, Serialize, ToSchema)]
pub struct Mark {
    subject_uid: Name,
    probability: Probability,
    app_id: Option<Name>,
    focus: Option<Focus>,
    app_data_type: Option<AppDataType>,
    app_data: Option<Value>,
}

impl Preview {
    pub fn of(picture: &Picture, detections: Vec<Mark>) -> Result<Self> {
        Ok(Self {
            media_id: None,
            jpeg: STANDARD.encode(picture.to_jpeg()?),
            image_width: picture.dimensions.width,
            image_height: picture.dimensions.height,
            detections,
        })
    }
}

impl From<&Assertion> for Mark {
    fn from(assertion: &Assertion) -> Self {
        let (app_data_type, app_data) = assertion.app_data.as_ref().map(AppData::to_fields).unzip();
        Self {
            subject_uid: assertion.subject_uid.clone(),
            probability: assertion.probability,
            app_id: assertion.author.app_id.clone(),
            focus: assertion.focus,
            app_data_type,
            app_data,
        }
    }
}

impl From<Detection> for Mark {
    fn from(detection: Detection) -> Self {
        let Detection { subject_uid, uncal_prob, app_id, focus, app_data_type, app_data, .. } =
            detection;
        Self { subject_uid, probability: uncal_prob, app_id, focus, app_data_type, app_data }
    }
}
