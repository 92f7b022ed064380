//! Associations, the detections that are their history, and how one changes the other.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{
    AppData, AppDataType, ApplicationResult, CaptureId, DetectionId, Error, Focus, Id, Media,
    MediaId, Moment, Name, Timestamp,
};

/// From 0 (certainly not) to 1 (certainly).
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "f64")]
#[schema(value_type = f64)]
pub struct Probability(f64);

impl Probability {
    pub const NO: Self = Self(0.0);
    pub const YES: Self = Self(1.0);
    pub const UNDECIDED: Self = Self(0.5);
    /// What a capture gets when its sender names none, as in Cogniac's own client.
    pub const CAPTURED: Self = Self(0.99);

    pub const fn constant(value: f64) -> Self {
        assert!(value >= 0.0 && value <= 1.0);
        Self(value)
    }

    /// A model's score, without the digits that are only rounding noise.
    pub fn of_score(score: f32) -> Self {
        Self::try_from((f64::from(score).min(1.0) * 1e6).round() / 1e6).unwrap_or(Self::NO)
    }

    pub fn get(self) -> f64 {
        self.0
    }

    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl TryFrom<f64> for Probability {
    type Error = Error;

    fn try_from(value: f64) -> Result<Self, Error> {
        if (0.0..=1.0).contains(&value) {
            // Minus zero would sort last in the index.
            Ok(Self(value.abs()))
        } else {
            Err(Error::invalid(format!("{value} is not a probability between 0 and 1")))
        }
    }
}

/// A person's word on an association.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub enum Consensus {
    True,
    False,
    Sidelined,
}

impl Consensus {
    /// Every state that an association can be in.
    pub const ANY: [Option<Self>; 4] =
        [None, Some(Self::True), Some(Self::False), Some(Self::Sidelined)];
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AssociationId {
    pub media_id: MediaId,
    pub subject_uid: Name,
    pub focus: Option<Focus>,
}

/// What is now believed about one subject in one part of one media item.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Association {
    pub media_id: MediaId,
    pub subject_uid: Name,
    pub focus: Option<Focus>,
    pub gateway_id: Option<Name>,
    pub probability: Probability,
    pub consensus: Option<Consensus>,
    pub app_data_type: Option<AppDataType>,
    pub app_data: Option<Value>,
    pub updated_at: Timestamp,
    /// The id of the detection or capture that last changed it, which is its place in time order.
    pub revision: Id,
    /// Each application's own result, oldest first. It is filled only once a second one has spoken.
    #[serde(default)]
    pub application_results: Vec<ApplicationResult>,
    /// Where its picture was sent, and when that was taken. They are repeated here for the index.
    #[serde(default)]
    pub input_subject: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub taken_at: Option<Timestamp>,
}

impl Association {
    /// With what it repeats of its media.
    pub fn placed(self, media: &Media) -> Self {
        let input_subject = self.input_subject.or_else(|| media.input_subject.clone());
        Self { input_subject, taken_at: Some(media.taken_at()), ..self }
    }

    /// Whether it says no more than that the picture was sent to its subject.
    pub fn is_bare_capture(&self) -> bool {
        self.probability == Probability::CAPTURED
            && (self.consensus, &self.app_data, self.focus) == (None, &None, None)
    }

    /// Its place in the order of the time taken. The rest is the hash of its id, as PostgreSQL has it.
    pub fn place_taken(&self) -> Id {
        let id = format!("{}/{}/{}", self.media_id, self.subject_uid, json!(self.focus));
        let hash = u128::from_be_bytes(fast_md5::digest(id.as_bytes()));
        let at = self.taken_at.unwrap_or(self.media_id.moment().at);
        Id::new(Moment { era: 0, at }, (hash >> 80) as u64)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DetectionRef {
    pub media_id: MediaId,
    pub detection_id: DetectionId,
}

/// One assertion by a model or a person. Detections are never changed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Detection {
    pub detection_id: DetectionId,
    pub media_id: MediaId,
    pub subject_uid: Name,
    pub focus: Option<Focus>,
    pub gateway_id: Option<Name>,
    pub capture_id: Option<CaptureId>,
    /// The detection whose box, or result, this one was made from.
    pub parent_detection_id: Option<DetectionId>,
    pub app_id: Option<Name>,
    pub model_id: Option<String>,
    pub user_id: Option<Name>,
    /// The same as `uncal_prob`, unless a person had settled the association. Then it is theirs.
    pub probability: Probability,
    /// The probability that was asserted.
    pub uncal_prob: Probability,
    /// The association's probability before this detection.
    pub prev_prob: Option<Probability>,
    pub consensus: Option<Consensus>,
    pub app_data_type: Option<AppDataType>,
    pub app_data: Option<Value>,
    pub comment: Option<String>,
    /// The scene had not changed, so this repeats an earlier frame's result.
    pub reused: bool,
    pub created_at: Timestamp,
}

impl Detection {
    /// It says that its subject is not there.
    pub fn is_zero_count(&self) -> bool {
        self.app_data_type.is_some_and(|it| it.is_zero_count(self.app_data.as_ref()))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Author {
    pub app_id: Option<Name>,
    pub model_id: Option<String>,
    pub user_id: Option<Name>,
}

/// Where a detection came from.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lineage {
    pub capture_id: Option<CaptureId>,
    pub parent: Option<DetectionId>,
}

/// A statement about a subject in some media, before it is recorded.
#[derive(Clone, Debug)]
pub struct Assertion {
    pub subject_uid: Name,
    pub focus: Option<Focus>,
    pub author: Author,
    pub probability: Probability,
    pub consensus: Option<Consensus>,
    pub app_data: Option<AppData>,
    pub comment: Option<String>,
    pub reused: bool,
    /// In a list of results, how many places before this one its parent is.
    pub parent_distance: Option<usize>,
}

impl Assertion {
    pub fn new(subject_uid: Name, author: Author, probability: Probability) -> Self {
        Self {
            subject_uid,
            focus: None,
            author,
            probability,
            consensus: None,
            app_data: None,
            comment: None,
            reused: false,
            parent_distance: None,
        }
    }

    pub fn check(&self, media: &Media) -> Result<(), Error> {
        self.focus.map(|it| it.check(media)).transpose().map_err(|error| error.within("focus"))?;
        self.app_data
            .iter()
            .try_for_each(|it| it.check(media))
            .map_err(|error| error.within("app_data"))
    }

    pub fn about(&self, media_id: MediaId) -> AssociationId {
        AssociationId { media_id, subject_uid: self.subject_uid.clone(), focus: self.focus }
    }

    /// The record of this assertion. `is_settled` says that a person's word on `before` stands against it.
    pub fn recorded(
        self,
        id: DetectionRef,
        lineage: Lineage,
        before: Option<&Association>,
        is_settled: bool,
    ) -> Detection {
        let asserted = match self.consensus {
            Some(Consensus::True) => Probability::YES,
            Some(Consensus::False) => Probability::NO,
            Some(Consensus::Sidelined) | None => self.probability,
        };
        let settled = before.filter(|_| is_settled);
        let (app_data_type, app_data) = self.app_data.as_ref().map(AppData::to_fields).unzip();
        Detection {
            detection_id: id.detection_id,
            media_id: id.media_id,
            subject_uid: self.subject_uid,
            focus: self.focus,
            gateway_id: None,
            capture_id: lineage.capture_id,
            parent_detection_id: lineage.parent,
            app_id: self.author.app_id,
            model_id: self.author.model_id,
            user_id: self.author.user_id,
            probability: settled.map_or(asserted, |it| it.probability),
            uncal_prob: asserted,
            prev_prob: before.map(|it| it.probability),
            consensus: self.consensus,
            app_data_type,
            app_data,
            comment: self.comment,
            reused: self.reused,
            created_at: id.detection_id.moment().at,
        }
    }
}

impl From<&Detection> for Association {
    fn from(detection: &Detection) -> Self {
        Self {
            media_id: detection.media_id,
            subject_uid: detection.subject_uid.clone(),
            focus: detection.focus,
            gateway_id: None,
            probability: detection.probability,
            consensus: detection.consensus,
            app_data_type: detection.app_data_type,
            app_data: detection.app_data.clone(),
            updated_at: detection.created_at,
            revision: detection.detection_id.0,
            application_results: Vec::new(),
            input_subject: None,
            taken_at: None,
        }
    }
}
