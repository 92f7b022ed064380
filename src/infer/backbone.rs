//! The networks that turn a picture into features, on which trained models run.
//!
//! A trained model takes its backbone's outputs by name, so what they hold can never change.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    num::NonZeroU16,
    path::{Path, PathBuf},
};

use ndarray::{Array1, arr1};
use sha2::{Digest, Sha256};

use super::{
    builder::{Attribute, Graph, Value},
    dinov2, graph,
};
use crate::domain::{
    Error, Kind, Name, Result, Size,
    manifest::{BackboneUse, Color, Element, Input, Layout, Resize},
};

const YOLOX_OPSET: i64 = 11;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backbone {
    Dinov2,
    YoloxNano,
}

impl Backbone {
    pub fn with_hash(sha256: &str) -> Result<Self> {
        let known = [Self::Dinov2, Self::YoloxNano].into_iter().find(|it| it.sha256() == sha256);
        known.ok_or_else(|| {
            Error::invalid(format!("backbone: {sha256} is unknown here; install a newer camgate"))
        })
    }

    pub const fn sha256(self) -> &'static str {
        match self {
            Self::Dinov2 => "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
            Self::YoloxNano => "c789161ed43c8269fcd4e67c67eeeb4e80c622da2eb296a20bc6007bd18a0b7d",
        }
    }

    /// Within the assets folder.
    pub const fn path(self) -> &'static str {
        match self {
            Self::Dinov2 => "models/dinov2-small.safetensors",
            Self::YoloxNano => "models/yolox_nano.onnx",
        }
    }

    /// The side, in pixels, of the square that one row of features describes.
    pub const fn cell_side(self) -> u32 {
        match self {
            Self::Dinov2 => 14,
            Self::YoloxNano => 8,
        }
    }

    pub fn used(self) -> BackboneUse {
        BackboneUse { sha256: Name::slug(self.sha256()), part: None }
    }

    /// How it takes its pictures.
    pub fn input(self, size: Size) -> Input {
        let side = |pixels: u32| NonZeroU16::new(pixels as u16).unwrap_or(NonZeroU16::MIN);
        let imagenet = Input {
            width: side(size.width),
            height: side(size.height),
            layout: Layout::Nchw,
            element: Element::Float32,
            color: Color::Rgb,
            scale: 1.0 / 255.0,
            mean: [0.485, 0.456, 0.406],
            std: [0.229, 0.224, 0.225],
            resize: Resize::Stretch,
            rectangular: None,
        };
        match self {
            Self::Dinov2 => imagenet,
            Self::YoloxNano => Input {
                color: Color::Bgr,
                scale: 1.0,
                mean: [0.0; 3],
                std: [1.0; 3],
                resize: Resize::Pad,
                rectangular: NonZeroU16::new(32),
                ..imagenet
            },
        }
    }

    /// An ONNX file that can run on this backbone.
    pub fn head(self, graph: Graph) -> Vec<u8> {
        graph.into_model(if self == Self::Dinov2 { dinov2::OPSET } else { YOLOX_OPSET })
    }

    pub(super) fn file_in(self, assets: &Path) -> Result<PathBuf> {
        let path = assets.join(self.path());
        path.canonicalize().map_err(|_| {
            let place = path.display();
            Kind::Conflict.because(format!("the backbone is not at {place}; run `camgate setup`"))
        })
    }

    /// On other weights, a trained model would give verdicts that mean nothing.
    pub(super) fn graph(self, file: &Path, size: Size) -> Result<Vec<u8>> {
        if sha256_of(file)? != self.sha256() {
            let place = file.display();
            return Err(Kind::Conflict.because(format!("{place} is damaged; run `camgate setup`")));
        }
        match self {
            Self::Dinov2 => dinov2::graph(file, size),
            Self::YoloxNano => graph::stacked(&fs::read(file)?, &yolox_cells()),
        }
    }
}

/// Its outputs are `cells`, with a row of features for each square of eight pixels, and `centres`, with
/// the x and y of each.
fn yolox_cells() -> Vec<u8> {
    let graph = Graph::new("yolox");
    let tap = |name| graph.input(name, &[None; 4]);
    let doubling = [graph.constant(&Array1::zeros(0)), graph.constant(&arr1(&[1., 1., 2., 2.]))];
    let coarse = tap("841").apply("Resize", &doubling, &[("mode", Attribute::Text("linear"))]);
    let (early, middle, neck) = (tap("729"), tap("781"), tap("956"));
    let features = graph.concat(&[early, middle, coarse, neck], 1);
    graph.output("cells", as_rows(features));

    let side = Backbone::YoloxNano.cell_side() as f32;
    let steps = neck.slice(1, 0..1) * 0.0 + side;
    let along = |axis| steps.apply("CumSum", &[graph.ints(&[axis])], &[]) - side / 2.0;
    graph.output("centres", as_rows(graph.concat(&[along(3), along(2)], 1)));
    graph.into_model(YOLOX_OPSET)
}

/// From a plane for each channel to a row for each cell.
fn as_rows(planes: Value) -> Value {
    planes.apply("Flatten", &[], &[("axis", Attribute::Int(2))]).transposed()
}

fn sha256_of(path: &Path) -> Result<String> {
    let (mut file, mut hash) =
        (BufReader::with_capacity(1 << 20, File::open(path)?), Sha256::new());
    while let block @ [_, ..] = file.fill_buf()? {
        let length = block.len();
        hash.update(block);
        file.consume(length);
    }
    Ok(hex::encode(hash.finalize()))
}
