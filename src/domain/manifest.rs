//! How to feed a model and how to read what it returns. `docs/models.md` describes every key.
//!
//! An older gateway passes over a field that it does not know, and takes no manifest whose head it
//! does not know. So a new way to read tensors of a known shape is a new head, and never a field.
//!
//! The index stores fields by their place. So a new field goes last, and only the last may be skipped.

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Error, Name, Result, Size};

/// The largest input side, which also bounds the memory of one run.
const LONGEST_SIDE: u16 = 4096;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Manifest {
    pub labels: Vec<String>,
    pub input: Input,
    pub output: Output,
    pub tiling: Option<Tiling>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(required = false)]
    pub backbone: Option<BackboneUse>,
}

/// A trained model's file holds only what it has learnt. That runs on the features of a backbone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct BackboneUse {
    pub sha256: Name,
    /// For a part that lies loose on a plain ground: the backbone is shown only this much around it.
    #[serde(default)]
    pub part: Option<PartWindow>,
}

/// Distances from a part's centre, in fractions of the picture's longer side.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct PartWindow {
    pub along: [f32; 2],
    pub across: [f32; 2],
    /// Whether `along` follows the part's long axis. If not, it is the picture's width.
    pub turns: bool,
    /// The least and the greatest root mean square distance of a part's pixels.
    pub radius: [f32; 2],
}

/// A value is `(pixel * scale - mean) / std`, with channels in the order of `color`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Input {
    #[schema(value_type = u16)]
    pub width: NonZeroU16,
    #[schema(value_type = u16)]
    pub height: NonZeroU16,
    pub layout: Layout,
    #[serde(rename = "type")]
    pub element: Element,
    pub color: Color,
    pub scale: f64,
    pub mean: [f64; 3],
    pub std: [f64; 3],
    pub resize: Resize,
    /// If set, a picture is padded only to a multiple of this, not to the full size.
    #[schema(value_type = Option<u16>)]
    pub rectangular: Option<NonZeroU16>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Output {
    pub head: Head,
    /// What turns a classifier's outputs into probabilities.
    pub activation: Activation,
    /// For an embedding: tensors inside the graph, to take in place of its output.
    #[serde(default)]
    pub tensors: Vec<String>,
    /// For an embedding: what each of its numbers is standardised by.
    #[serde(default)]
    pub mean: Vec<f64>,
    #[serde(default)]
    pub std: Vec<f64>,
    /// How many numbers follow each box's own and are passed over, such as keypoints.
    #[serde(default)]
    pub extra_values: Option<u16>,
    /// A picture that scores above this is an anomaly. Without it, the model's own verdict counts.
    #[serde(default)]
    pub anomaly_threshold: Option<f64>,
    /// The share of the input's width and height, around its centre, that an anomaly map covers.
    #[serde(default)]
    pub map_share: Option<[f64; 2]>,
}

/// Also runs the model on overlapping squares of the full-size picture, to find small things.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Tiling {
    pub size: u32,
    pub overlap: f64,
}

macro_rules! choices {
    ($($name:ident { $($(#[$doc:meta])* $choice:ident),* })*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
        #[serde(rename_all = "snake_case")]
        pub enum $name {
            $($(#[$doc])* $choice),*
        }
    )*};
}

choices! {
    Layout { Nchw, Nhwc }
    Element { Float32, Float16, Uint8 }
    Color { Rgb, Bgr, Gray }
    Resize {
        /// Keeps the shape, and pads right and below.
        Pad,
        /// Keeps the shape, and pads on both sides.
        Letterbox,
        Stretch,
        /// Keeps the shape, and cuts off both ends.
        Crop
    }
    Head {
        Yolox, Yolov5, Yolov8, Yolov8Obb, EndToEnd, EndToEndObb, YoloNas, YoloNasFlat,
        Detr, RfDetr, UltralyticsDetr, UltralyticsDetrScores,
        BoxList, BoxListNormalized, CustomVisionGrid,
        Anomaly, Classification, Embedding, Ocr,
        Point, PointNormalized, Number,
        Tensorflow, Yolov7EndToEnd, Paddle
    }
    Activation { None, Softmax, Sigmoid }
}

impl Manifest {
    pub fn part_window(&self) -> Option<PartWindow> {
        self.backbone.as_ref()?.part
    }

    /// Whether a wide picture is padded to a square, though this kind of model need not have one.
    pub fn pads_needlessly(&self) -> bool {
        let Input { width, height, layout, resize, rectangular, .. } = self.input;
        self.output.head.takes_any_shape()
            && self.tiling.is_none()
            && (width, layout, rectangular) == (height, Layout::Nchw, None)
            && matches!(resize, Resize::Pad | Resize::Letterbox)
    }
}

impl PartWindow {
    pub fn length(self) -> f32 {
        self.along[1] - self.along[0]
    }

    pub fn width(self) -> f32 {
        self.across[1] - self.across[0]
    }

    fn is_sound(self) -> bool {
        let spans_the_centre = |[from, to]: [f32; 2]| from < 0.0 && to > 0.0 && to - from < 4.0;
        spans_the_centre(self.along) && spans_the_centre(self.across)
    }
}

impl Head {
    /// Whether it finds things one by one. The others judge all that they are shown at once.
    pub fn finds_boxes(self) -> bool {
        use Head::{Anomaly, Classification, Embedding, Number, Ocr};
        !self.finds_points() && !matches!(self, Anomaly | Classification | Embedding | Number | Ocr)
    }

    pub fn finds_points(self) -> bool {
        matches!(self, Self::Point | Self::PointNormalized)
    }

    /// Whether such models are convolutional throughout, and so can take a picture of any shape.
    pub fn takes_any_shape(self) -> bool {
        use Head::{EndToEnd, EndToEndObb, Yolov5, Yolov8, Yolov8Obb, Yolox};
        matches!(self, Yolox | Yolov5 | Yolov8 | Yolov8Obb | EndToEnd | EndToEndObb)
    }

    pub fn takes_extra_values(self) -> bool {
        matches!(self, Self::Yolov5 | Self::Yolov8 | Self::EndToEnd)
    }
}

impl Input {
    pub fn check(&self) -> Result<()> {
        let longest = self.width.max(self.height).max(self.rectangular.unwrap_or(self.width));
        let keeps_shape = matches!(self.resize, Resize::Pad | Resize::Letterbox);
        first_broken([
            (longest.get() > LONGEST_SIDE, "input: a side can be at most 4096"),
            (self.std.contains(&0.0) || self.scale == 0.0, "input: neither scale nor std can be 0"),
            (
                self.rectangular.is_some() && !(keeps_shape && self.layout == Layout::Nchw),
                "input.rectangular: it needs nchw, and pad or letterbox",
            ),
        ])
    }

    pub fn size(&self) -> Size {
        Size::new(self.width.get().into(), self.height.get().into())
    }

    pub fn shape(&self, size: Size) -> [usize; 4] {
        let (channels, height, width) = (
            if self.color == Color::Gray { 1 } else { 3 },
            size.height as usize,
            size.width as usize,
        );
        match self.layout {
            Layout::Nchw => [1, channels, height, width],
            Layout::Nhwc => [1, height, width, channels],
        }
    }
}

impl Manifest {
    pub fn check(&self) -> Result<()> {
        let Self { labels, input, output, tiling, .. } = self;
        input.check()?;
        let is_anomaly = output.head == Head::Anomaly;
        let is_share = |share: &f64| *share > 0.0 && *share <= 1.0;
        first_broken([
            (labels.is_empty() && output.head != Head::Embedding, "labels: there are none"),
            (
                output.head != Head::Embedding && output.tensors.len() + output.mean.len() > 0,
                "output: tensors, mean and std are for the head embedding",
            ),
            (
                output.mean.len() != output.std.len() || output.std.contains(&0.0),
                "output.std: it is as long as mean, and holds no 0",
            ),
            (
                output.extra_values.is_some() && !output.head.takes_extra_values(),
                "output.extra_values: it is for the heads yolov5, yolov8 and end_to_end",
            ),
            (
                is_anomaly && labels.len() != 2,
                "labels: the head anomaly takes two, the first for good parts and the second for bad",
            ),
            (
                !is_anomaly && (output.anomaly_threshold.is_some() || output.map_share.is_some()),
                "output: anomaly_threshold and map_share are for the head anomaly",
            ),
            (
                output.anomaly_threshold.is_some_and(|threshold| threshold <= 0.0),
                "output.anomaly_threshold: it is above 0",
            ),
            (
                output.map_share.is_some_and(|shares| !shares.iter().all(is_share)),
                "output.map_share: both numbers are above 0, and at most 1",
            ),
            (
                self.part_window().is_some_and(|window| !is_anomaly || !window.is_sound()),
                "backbone.part: it is for the head anomaly, and each span goes from below 0 to above",
            ),
            (output.head == Head::Ocr, "output.head: only the built-in `ppocr` reads text"),
            (
                tiling.is_some() && !output.head.finds_boxes(),
                "tiling: it is for models that find boxes",
            ),
            (
                tiling.is_some_and(|it| it.size < 32 || !(0.0..=0.5).contains(&it.overlap)),
                "tiling: size is from 32, and overlap from 0 to 0.5",
            ),
        ])
    }

    /// How far a picture can be shrunk before this model sees it. `None` is not at all.
    pub fn bounds(&self) -> Option<Size> {
        let side = u32::from(self.input.width.max(self.input.height).get());
        match self.input.resize {
            _ if self.tiling.is_some() || self.output.head == Head::Ocr => None,
            _ if self.part_window().is_some() => None,
            Resize::Pad | Resize::Letterbox => Some(Size::square(side)),
            // These fill the input with the picture's shorter side.
            Resize::Stretch | Resize::Crop => Some(Size::square(side * 4)),
        }
    }
}

/// Each rule is whether it is broken, and what to say then.
fn first_broken<const N: usize>(rules: [(bool, &str); N]) -> Result<()> {
    for (is_broken, cause) in rules {
        if is_broken {
            return Err(Error::invalid(cause));
        }
    }
    Ok(())
}
