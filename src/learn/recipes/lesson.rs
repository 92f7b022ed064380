//! What every recipe is given, and what it returns.

use std::{collections::HashMap, sync::Arc};

use super::Sample;
use crate::{
    decode::Decoder,
    domain::{
        Annotation, Manifest, Name, Result, Size,
        manifest::{Activation, Head, Output},
    },
    infer::{Backbone, Runtime},
};

/// A patch is given at least this many pixels a side, since more patches would show nothing new.
const PIXELS_PER_PATCH: f32 = 12.0;
const FEWEST_PATCHES: f32 = 64.0;
/// With more, the input would be over the limit of a manifest.
const MOST_PATCHES_ALONG: f32 = 292.0;

pub struct Lesson<'a> {
    pub labels: Vec<String>,
    pub samples: Vec<Sample>,
    /// For each sample, a number that those of the same part share.
    pub groups: Vec<usize>,
    pub runtime: Arc<Runtime>,
    pub decoder: Decoder,
    pub progress: &'a dyn Fn(f32) -> Result<()>,
}

pub struct Fit {
    pub manifest: Manifest,
    pub onnx: Vec<u8>,
    /// For each sample, what was said of it by a model that had not learnt from it.
    pub held_out: Vec<Vec<Annotation>>,
    pub cautions: Vec<String>,
}

impl Lesson<'_> {
    /// For each sample, the fold in which it is held out. Each label is spread over all of them.
    pub fn folds(&self, count: usize) -> Vec<usize> {
        let (mut dealt, mut fold_of_group) = (HashMap::new(), HashMap::new());
        let mut folds = Vec::new();
        for (sample, group) in self.samples.iter().zip(&self.groups) {
            let labels = sample.example.truth.iter().map(|annotation| &annotation.label);
            let rarest = labels.min_by_key(|label| self.count_of(label));
            folds.push(*fold_of_group.entry(group).or_insert_with(|| {
                // Each label begins at a fold of its own, so that rare ones do not all share the first.
                let first = dealt.len();
                let next: &mut usize = dealt.entry(rarest).or_insert(first);
                *next += 1;
                *next % count
            }));
        }
        folds
    }

    /// Each with its number.
    pub fn samples_but(&self, numbers: &[usize]) -> impl Iterator<Item = (usize, &Sample)> {
        self.samples.iter().enumerate().filter(|(number, _)| !numbers.contains(number))
    }

    pub fn count_of(&self, label: &str) -> usize {
        self.samples.iter().filter(|sample| sample.example.has(label)).count()
    }

    /// The place of a label among the model's.
    pub fn class_of(&self, label: &Name) -> usize {
        self.labels.iter().position(|known| Name::slug(known) == *label).unwrap_or_default()
    }

    /// That of the sample whose shape is the median.
    pub fn usual_size(&self) -> Size {
        let mut sizes = Vec::from_iter(self.samples.iter().map(|sample| sample.size));
        let aspect = |size: &Size| size.width as f32 / size.height as f32;
        sizes.sort_by(|a, b| aspect(a).total_cmp(&aspect(b)).then(a.width.cmp(&b.width)));
        sizes[sizes.len() / 2]
    }

    pub fn manifest(&self, backbone: Backbone, size: Size, head: Head) -> Manifest {
        let output = Output {
            head,
            activation: Activation::None,
            tensors: Vec::new(),
            mean: Vec::new(),
            std: Vec::new(),
            extra_values: None,
            anomaly_threshold: None,
            map_share: None,
        };
        let (labels, input) = (self.labels.clone(), backbone.input(size));
        Manifest { labels, input, output, tiling: None, backbone: Some(backbone.used()) }
    }
}

/// DINOv2's input for pictures of `size`: of their shape, with up to about so many patches.
pub fn input_size(size: Size, most_patches: usize) -> Size {
    let pixels = size.pixels() as f32;
    let patches = (pixels / PIXELS_PER_PATCH.powi(2)).clamp(FEWEST_PATCHES, most_patches as f32);
    let side = |side: u32| {
        let count =
            (side as f32 * (patches / pixels).sqrt()).round().clamp(2.0, MOST_PATCHES_ALONG);
        count as u32 * Backbone::Dinov2.cell_side()
    };
    Size::new(side(size.width), side(size.height))
}
