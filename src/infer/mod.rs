//! Pixels to findings, with ONNX Runtime.

mod boxes;
mod graph;
mod head;
mod input;
mod manifest;
mod model;
mod runtime;

pub use self::{
    manifest::Manifest,
    model::{Model, Threads},
    runtime::Runtime,
};

/// Left, top, right and bottom, as fractions of a picture's width and height.
pub type Corners = [f32; 4];

pub const WHOLE: Corners = [0.0, 0.0, 1.0, 1.0];

#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    /// An index into the model's labels.
    pub label: usize,
    pub score: f32,
    /// Within the region that the model was shown.
    pub corners: Corners,
}
