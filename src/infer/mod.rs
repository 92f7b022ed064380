//! Pixels to findings, with ONNX Runtime.

mod boxes;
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
    boxes::overlap,
    draft::Draft,
    labels::Labels,
    model::Model,
    runtime::{Runtime, forbid_telemetry},
    threads::Threads,
    weights::{WeightFiles, fold_weights},
};

/// Left, top, right and bottom, as fractions of a picture's width and height.
pub type Corners = [f32; 4];

pub const WHOLE: Corners = [0.0, 0.0, 1.0, 1.0];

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
