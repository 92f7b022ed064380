//! A manifest as a person writes it, with whatever the model's file can tell left out.

use std::num::NonZeroU16;

use serde::Deserialize;
use serde_json::Value;

use crate::domain::{
    Error, Name, Result, lenient,
    manifest::{Activation, Color, Element, Head, Input, Layout, Manifest, Output, Resize, Tiling},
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
}

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "a list of labels, or the name of a file with one to a line")]
pub enum Labels {
    List(Vec<String>),
    File(String),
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

impl Labels {
    /// One to a line. A blank line within the list would shift every label after it.
    pub fn read(bytes: &[u8]) -> Result<Self> {
        let text = text::decode(bytes)?.replace("\r\n", "\n");
        let labels: Vec<String> =
            text.trim().split(['\n', '\r']).map(|line| line.trim().into()).collect();
        match labels.iter().position(String::is_empty) {
            Some(index) => Err(Error::invalid(format!(
                "label {} is empty; write one label on each line",
                index + 1
            ))),
            None => Ok(Self::List(labels)),
        }
    }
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

    pub fn parse(document: Value) -> Result<Self> {
        lenient::parse(document)
    }

    /// Fails with a list of all that is still unknown.
    pub fn finish(self) -> Result<Manifest> {
        let Self { labels, input, output, tiling, .. } = self;
        let labels = match labels {
            Some(Labels::List(labels)) => Some(labels),
            Some(Labels::File(name)) => {
                return Err(Error::invalid(format!(
                    "labels: the file `{name}` did not come with the model"
                )));
            }
            None => (output.head == Some(Head::Embedding)).then(Vec::new),
        };
        let questions = [
            (labels.is_none(), "--labels FILE (one to a line)"),
            (
                output.head.is_none(),
                "--head yolox|yolov5|yolov8|end_to_end|detr|classification|embedding",
            ),
            (input.width.and(input.height).is_none(), "--width N --height N"),
            (input.layout.is_none(), "--layout nchw|nhwc"),
            (input.color.is_none(), "--color rgb|bgr"),
            (
                input.scale.is_none(),
                "--scale 1|1/255 (and --mean and --std, if it was trained with them)",
            ),
        ];
        let manifest = || {
            Some(Manifest {
                labels: labels?,
                input: Input {
                    width: input.width?,
                    height: input.height?,
                    layout: input.layout?,
                    element: input.element?,
                    color: input.color?,
                    scale: input.scale?.0,
                    mean: input.mean.unwrap_or([0.0; 3]),
                    std: input.std.unwrap_or([1.0; 3]),
                    resize: input.resize.unwrap_or(Resize::Stretch),
                    rectangular: input.rectangular,
                },
                output: Output {
                    head: output.head?,
                    activation: output.activation.unwrap_or(Activation::None),
                    tensors: output.tensors,
                    mean: output.mean,
                    std: output.std,
                },
                tiling: tiling
                    .map(|it| Tiling { size: it.size, overlap: it.overlap.unwrap_or(0.2) }),
            })
        };
        manifest().ok_or_else(|| {
            let open: Vec<_> = questions
                .iter()
                .filter(|(unknown, _)| *unknown)
                .map(|(_, question)| *question)
                .collect();
            Error::invalid(format!(
                "the model's file does not say everything; give {}",
                open.join(", ")
            ))
        })
    }
}
