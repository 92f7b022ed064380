//! Names that a language model suggests for a cluster's groups.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{Error, Result};

/// An unknown field is refused, since one like `"enabled": false` would still send the pictures.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Labeling {
    /// Replaces the usual question.
    pub custom_prompt: Option<String>,
    /// How many of a group's typical members are sent.
    #[schema(minimum = 1, maximum = 12)]
    pub max_samples_per_cluster: u32,
    /// More fields to ask for, each with a description of its value.
    #[schema(value_type = Object)]
    pub response_shape: Map<String, Value>,
    /// Fields of each picture to send with it, such as `filename` or `custom_data.product`.
    pub media_fields: Vec<String>,
}

impl Default for Labeling {
    fn default() -> Self {
        Self {
            custom_prompt: None,
            max_samples_per_cluster: 5,
            response_shape: Map::new(),
            media_fields: Vec::new(),
        }
    }
}

impl Labeling {
    pub fn check(&self) -> Result<()> {
        let cause = if !(1..=12).contains(&self.max_samples_per_cluster) {
            "max_samples_per_cluster: it is from 1 to 12"
        } else if self.custom_prompt.as_ref().is_some_and(|prompt| prompt.len() > 8000) {
            "custom_prompt: it has at most 8000 bytes"
        } else if self.response_shape.len() > 10 {
            "response_shape: it has at most 10 fields"
        } else if self.response_shape.keys().any(|field| field.len() > 64) {
            "response_shape: a field's name has at most 64 bytes"
        } else if self.media_fields.len() > 10 {
            "media_fields: there are at most 10"
        } else {
            return Ok(());
        };
        Err(Error::invalid(cause))
    }
}

/// It is the model's own text, and means nothing until a person gives the group a name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Suggestion {
    pub label: Option<String>,
    pub summary: Option<String>,
    pub keywords: Vec<String>,
    /// The other fields of `response_shape`.
    #[schema(value_type = Object)]
    pub details: Map<String, Value>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answered {
    /// Tells a later run that its group is the same.
    pub digest: String,
    pub suggestion: Suggestion,
}
