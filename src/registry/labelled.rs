//! What a model finds, in the form for callers that use no application.

use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    decode::Picture,
    domain::{Probability, Rect, Result},
    infer::{Model, Threads, WHOLE},
};

/// A finding with its label, in the picture's own pixels.
#[derive(Clone, Serialize, ToSchema)]
pub struct Labelled {
    /// Or the text that was read.
    pub label: String,
    pub probability: Probability,
    #[serde(rename = "box")]
    pub rect: Rect,
    /// What a model with the head `number` measured.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(required = false)]
    pub number: Option<f32>,
}

impl Labelled {
    pub fn find(
        model: &Model,
        picture: &Picture,
        threshold: Probability,
        threads: Threads,
    ) -> Result<Vec<Self>> {
        let mut labelled = Vec::new();
        for finding in model.run(&picture.pixels, WHOLE, threshold.get() as f32, threads)? {
            let Some(rect) = picture.dimensions.rect().part(finding.corners) else { continue };
            labelled.push(Self {
                label: finding.text.unwrap_or_else(|| model.manifest.labels[finding.label].clone()),
                probability: Probability::of_score(finding.score),
                rect,
                number: finding.number,
            });
        }
        Ok(labelled)
    }
}
