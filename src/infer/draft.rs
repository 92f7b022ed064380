//! A manifest as a person writes it, with whatever the model's file can tell left out.

use std::num::NonZeroU16;

use serde::Deserialize;
use serde_json::Value;

use super::labels::Labels;
use crate::domain::{
    Error, Name, Result, lenient,
    manifest::{
        Activation, BackboneUse, Color, Element, Head, Input, Layout, Manifest, Output, Resize,
        Tiling,
    },
    text,
};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Draft {
    pub name: Option<Name>,
    pub version: Option<Name>,
    /// Which file of an archive is the model.
    pub file: Option<String>,
    pub labels: Option<Labels>,
    pub input: InputDraft,
    pub output: OutputDraft,
    pub tiling: Option<TilingDraft>,
    pub backbone: Option<BackboneUse>,
    /// For a shape that the model leaves free.
    #[serde(skip)]
    pub(super) usual_input: Option<Input>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct InputDraft {
    pub width: Option<NonZeroU16>,
    pub height: Option<NonZeroU16>,
    pub layout: Option<Layout>,
    #[serde(rename = "type")]
    pub element: Option<Element>,
    pub color: Option<Color>,
    pub scale: Option<Scale>,
    pub mean: Option<[f64; 3]>,
    pub std: Option<[f64; 3]>,
    pub resize: Option<Resize>,
    pub rectangular: Option<NonZeroU16>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OutputDraft {
    pub head: Option<Head>,
    pub activation: Option<Activation>,
    pub tensors: Vec<String>,
    pub mean: Vec<f64>,
    pub std: Vec<f64>,
    /// The number that the model gives the first label.
    pub first_class: Option<u16>,
    pub extra_values: Option<u16>,
    pub anomaly_threshold: Option<f64>,
    pub map_share: Option<[f64; 2]>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TilingDraft {
    size: u32,
    overlap: Option<f64>,
}

/// A number, or a fraction such as `1/255`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Scale(pub f64);

impl TryFrom<String> for Scale {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let (above, below) = text.split_once('/').unwrap_or((&text, "1"));
        let parts = above.trim().parse::<f64>().ok().zip(below.trim().parse::<f64>().ok());
        parts
            .map(|(above, below)| above / below)
            .filter(|it| it.is_finite())
            .map(Self)
            .ok_or("write a number, or \"1/255\"")
    }
}

impl InputDraft {
    /// `None` while anything that has no default is unknown.
    pub(super) fn finish(self) -> Option<Input> {
        Some(Input {
            width: self.width?,
            height: self.height?,
            layout: self.layout?,
            element: self.element?,
            color: self.color?,
            scale: self.scale?.0,
            mean: self.mean.unwrap_or([0.0; 3]),
            std: self.std.unwrap_or([1.0; 3]),
            resize: self.resize.unwrap_or(Resize::Stretch),
            rectangular: self.rectangular,
        })
    }

    /// The options that would settle the input's shape.
    pub(super) fn shape_questions(&self) -> Vec<&'static str> {
        let mut open = Vec::new();
        match (self.width, self.height) {
            (None, None) => open.push("--width N --height N"),
            (None, _) => open.push("--width N"),
            (_, None) => open.push("--height N"),
            _ => {}
        }
        if self.layout.is_none() {
            open.push("--layout nchw|nhwc");
        }
        open
    }
}

pub(super) fn ask(options: &[&str]) -> Error {
    Error::invalid(format!("the model's file does not say everything; give {}", options.join(", ")))
}

impl Draft {
    /// Reads TOML or JSON.
    pub fn document(bytes: &[u8]) -> Result<Value> {
        let text = text::decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
        match text.trim_start().starts_with('{') {
            true => serde_json::from_str(&text).map_err(Error::invalid),
            false => toml::from_str(&text).map_err(Error::invalid),
        }
    }

    /// With what it leaves open as an earlier version has it. A threshold is learnt anew in each training.
    pub fn like(mut self, Manifest { labels, input, output, tiling, .. }: Manifest) -> Self {
        if self.labels.is_none() && !labels.is_empty() {
            (self.labels, self.output.first_class) = (Some(Labels::List(labels)), Some(0));
        }
        let own = &mut self.input;
        own.color = own.color.or(Some(input.color));
        own.scale = own.scale.or(Some(Scale(input.scale)));
        own.mean = own.mean.or(Some(input.mean));
        own.std = own.std.or(Some(input.std));
        own.resize = own.resize.or(Some(input.resize));
        self.output.head = self.output.head.or(Some(output.head));
        if output.activation != Activation::None || output.head == Head::Classification {
            self.output.activation = self.output.activation.or(Some(output.activation));
        }
        let earlier = tiling.map(|it| TilingDraft { size: it.size, overlap: Some(it.overlap) });
        self.tiling = self.tiling.or(earlier);
        self.usual_input = Some(input);
        self
    }

    pub fn parse(document: Value) -> Result<Self> {
        lenient::parse(document)
    }

    /// Fails with a list of all that is still unknown.
    pub fn finish(self) -> Result<Manifest> {
        let Self { labels, input, output, tiling, backbone, .. } = self;
        let labels = match labels {
            Some(Labels::List(labels) | Labels::Numbered(labels)) => Some(labels),
            Some(Labels::File(name)) => {
                return Err(Error::invalid(format!(
                    "labels: the file `{name}` did not come with the model"
                )));
            }
            None => match output.head {
                Some(Head::Embedding) => Some(Vec::new()),
                Some(Head::Point | Head::PointNormalized) => Some(vec!["point".into()]),
                Some(Head::Number) => Some(vec!["offset".into()]),
                Some(Head::Anomaly) => Some(vec!["good".into(), "anomaly".into()]),
                _ => None,
            },
        };
        let mut open = Vec::new();
        if labels.is_none() {
            open.push("--labels FILE (one to a line)");
        }
        if output.head.is_none() {
            open.push("--head (`camgate models add --help` lists them)");
        }
        open.extend(input.shape_questions());
        if input.color.is_none() {
            open.push("--color rgb|bgr");
        }
        if input.scale.is_none() {
            open.push("--scale 1|1/255 (and --mean and --std, if it was trained with them)");
        }
        let (Some(labels), Some(head), Some(input)) = (labels, output.head, input.finish()) else {
            return Err(ask(&open));
        };
        let output = Output {
            head,
            activation: output.activation.unwrap_or(Activation::None),
            tensors: output.tensors,
            mean: output.mean,
            std: output.std,
            extra_values: output.extra_values,
            anomaly_threshold: output.anomaly_threshold,
            map_share: output.map_share,
        };
        let tiling = tiling
            .map(|TilingDraft { size, overlap }| Tiling { size, overlap: overlap.unwrap_or(0.2) });
        Ok(Manifest { labels, input, output, tiling, backbone })
    }
}
