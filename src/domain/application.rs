//! Applications, and the rule that keeps a chain of them from feeding itself.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{Name, Probability, Rect, ReferenceEdge, Side, Size, Timestamp};

/// Runs a model on what is captured into its input subjects, and asserts its output subjects.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Application {
    pub application_id: Name,
    /// On a tenant, the gateway that last wrote it.
    pub gateway_id: Option<Name>,
    pub name: String,
    pub description: Option<String>,
    #[serde(rename = "type")]
    pub kind: ApplicationType,
    pub active: bool,
    /// With no model it runs nothing, and only holds detections computed elsewhere.
    pub model_id: Option<Name>,
    pub input_subjects: Vec<Name>,
    pub output_subjects: Vec<Name>,
    /// The output subjects that only people give, since the model has yet to learn them.
    #[serde(default)]
    pub review_subjects: Vec<Name>,
    /// The threshold of an output subject that has none of its own.
    pub threshold: Probability,
    pub detection_thresholds: BTreeMap<Name, Probability>,
    /// How many frames of each second of a clip are analysed; 0 is all of them.
    pub frames_per_second: f64,
    /// A frame in which no area differs by this many levels (of 255) from its source's last
    /// analysed frame reuses that one's result. 0 is off.
    pub change_threshold: u8,
    /// Limits it to these parts of the picture.
    pub zones: Vec<Rect>,
    /// The size of the picture in whose pixels the zones are. Null until a picture has shown it.
    #[serde(default)]
    pub zones_drawn_on: Option<Size>,
    /// For `ocr`, the only characters that can occur. Empty is any.
    pub characters: String,
    /// Each of its detections is posted to these.
    pub gateway_post_urls: Vec<String>,
    /// How many uncertain results and near misses may be queued for review in an hour.
    pub requested_feedback_per_hour: u32,
    /// After a deploy, run what waits for review through the new version.
    pub refresh_feedback: bool,
    /// Kept for the client that set it. A `reference_edge` in it sets that field.
    #[schema(value_type = Object)]
    pub app_type_config: Map<String, Value>,
    pub created_at: Timestamp,
    pub modified_at: Timestamp,
    /// What `offset_x` and `offset_y` measure from. Without it, the left or the top.
    #[serde(default)]
    pub reference_edge: Option<ReferenceEdge>,
    /// Where the console takes its examples: a camera's subject, and then that of the boxes, if any.
    #[serde(default)]
    pub learns_from: Vec<Name>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ApplicationType {
    BoxDetection,
    Classification,
    DetectionFullframe,
    StaticCount,
    Ocr,
    /// Classifies by the confirmed examples of its output subjects, with an embedding model.
    NearestExample,
    Point,
    OffsetX,
    OffsetY,
}

impl ApplicationType {
    /// Whether its results are numbers, which an inspection can bound.
    pub fn measures(self) -> bool {
        matches!(self, Self::StaticCount | Self::OffsetX | Self::OffsetY)
    }

    pub fn gives_offsets(self) -> bool {
        matches!(self, Self::OffsetX | Self::OffsetY)
    }

    pub fn can_measure_from(self, edge: ReferenceEdge) -> bool {
        match edge {
            ReferenceEdge::Side(Side::Left | Side::Right) => self == Self::OffsetX,
            ReferenceEdge::Side(Side::Top | Side::Bottom) => self == Self::OffsetY,
            ReferenceEdge::Pixel(_) => self.gives_offsets(),
        }
    }
}

impl Application {
    pub const DEFAULT_THRESHOLD: Probability = Probability::constant(0.4);
    pub const DEFAULT_FRAMES_PER_SECOND: f64 = 5.0;

    pub fn new(application_id: Name, kind: ApplicationType, now: Timestamp) -> Self {
        Self {
            name: application_id.to_string(),
            application_id,
            gateway_id: None,
            description: None,
            kind,
            active: true,
            model_id: None,
            input_subjects: Vec::new(),
            output_subjects: Vec::new(),
            review_subjects: Vec::new(),
            learns_from: Vec::new(),
            threshold: Self::DEFAULT_THRESHOLD,
            detection_thresholds: BTreeMap::new(),
            frames_per_second: Self::DEFAULT_FRAMES_PER_SECOND,
            change_threshold: 0,
            zones: Vec::new(),
            zones_drawn_on: None,
            requested_feedback_per_hour: 20,
            refresh_feedback: false,
            characters: String::new(),
            gateway_post_urls: Vec::new(),
            app_type_config: Map::new(),
            created_at: now,
            modified_at: now,
            reference_edge: None,
        }
    }

    pub fn threshold_of(&self, subject: &Name) -> Probability {
        self.detection_thresholds.get(subject).copied().unwrap_or(self.threshold)
    }

    pub fn subjects(&self) -> impl Iterator<Item = &Name> {
        self.input_subjects.iter().chain(&self.output_subjects)
    }

    /// An input subject that this application's own results would reach, through any of `others`.
    pub fn cycle<'a>(&'a self, others: &'a [Self]) -> Option<&'a Name> {
        let mut reached = BTreeSet::new();
        let mut open: Vec<_> = self.output_subjects.iter().collect();
        while let Some(subject) = open.pop() {
            if self.input_subjects.contains(subject) {
                return Some(subject);
            }
            if reached.insert(subject) {
                let fed = others.iter().filter(|other| {
                    other.application_id != self.application_id
                        && other.input_subjects.contains(subject)
                });
                open.extend(fed.flat_map(|other| &other.output_subjects));
            }
        }
        None
    }
}
