//! Pixels to findings, with ONNX Runtime.

mod backbone;
mod boxes;
mod builder;
mod dinov2;
mod draft;
mod engines;
mod family;
mod feeder;
mod graph;
mod guess;
mod head;
mod labels;
mod model;
mod network;
mod ocr;
mod part;
mod patches;
mod preparation;
mod proto;
mod rotated;
mod runtime;
mod signature;
mod stem;
mod tensor;
mod threads;
mod weights;

pub use self::{
    backbone::Backbone,
    builder::{Graph, Value},
    draft::Draft,
    feeder::{PADDING, part_of},
    graph::{attachment_of, with_attachment},
    labels::Labels,
    model::Model,
    network::Features,
    part::{Pose, Silhouette},
    runtime::{Runtime, forbid_telemetry},
    tensor::sigmoid,
    threads::Threads,
    weights::{WeightFiles, fold_weights},
};
pub use crate::domain::{Corners, WHOLE, overlap};

#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    /// An index into the model's labels.
    pub label: usize,
    pub score: f32,
    /// Within the region that the model was shown. A classifier's findings cover all of it.
    pub corners: Corners,
    /// One line that was read.
    pub text: Option<String>,
    /// What a model measured.
    pub number: Option<f32>,
}

impl Finding {
    pub fn new(label: usize, score: f32, corners: Corners) -> Self {
        Self { label, score, corners, text: None, number: None }
    }
}
