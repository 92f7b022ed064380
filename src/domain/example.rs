//! Pictures with a person's word on them, as a model is trained and scored on them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Corners, Error, Focus, MediaId, Name, Result, WHOLE, manifest::Head};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Task {
    /// Its labels are always `good` and `anomaly`, whatever a model or an application calls them.
    GoodOrBad,
    WhichKind,
    Find,
}

impl Task {
    pub const GOOD: &str = "good";
    pub const BAD: &str = "anomaly";

    pub fn of(head: Head) -> Result<Self> {
        match head {
            Head::Anomaly => Ok(Self::GoodOrBad),
            Head::Classification => Ok(Self::WhichKind),
            _ if head.finds_boxes() => Ok(Self::Find),
            _ => Err(Error::invalid("this model gives no verdicts, classes or boxes")),
        }
    }
}

/// A label that a person or a model has given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Annotation {
    pub label: Name,
    /// Left, top, right and bottom, in fractions of the example.
    #[schema(value_type = Vec<f32>)]
    pub corners: Corners,
    pub probability: f32,
}

impl Annotation {
    pub fn certain(label: Name, corners: Corners) -> Self {
        Self { label, corners, probability: 1.0 }
    }

    /// A person's word on a whole part.
    pub fn verdict(is_good: bool) -> Self {
        Self::certain(Name::slug(if is_good { Task::GOOD } else { Task::BAD }), WHOLE)
    }

    /// A model's word on a whole part: how bad it is, from 0 to 1, and where most so.
    pub fn badness(probability: f32, corners: Corners) -> Self {
        Self { label: Name::slug(Task::BAD), corners, probability }
    }
}

/// A picture, a frame or a box of one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Example {
    /// Its file's name, or else when it was taken.
    pub name: String,
    pub media_id: Option<MediaId>,
    pub focus: Option<Focus>,
    /// Exactly one, unless the task is `find`.
    pub truth: Vec<Annotation>,
}

impl Example {
    pub fn has(&self, label: &str) -> bool {
        self.truth.iter().any(|annotation| *annotation.label == *label)
    }

    pub fn is_good(&self) -> bool {
        self.has(Task::GOOD)
    }

    /// For a message. Cameras give many files the same name.
    pub fn described(&self) -> String {
        match self.media_id {
            Some(id) => format!("{} (media {id})", self.name),
            None => self.name.clone(),
        }
    }
}
