//! Telling which exporter made a model, from its metadata and the outputs of one run.

use super::{
    head::{boxes_among, grid},
    preparation::Preparation,
    signature::Signature,
    tensor::{Tensor, activated, is_fraction, named},
};
use crate::domain::{
    Size,
    manifest::{Activation, Element, Head, Resize},
};

/// A list of finished detections has no more rows than this. A grid's boxes are more.
const LONGEST_LIST: usize = 1000;

#[derive(Clone, Copy)]
pub struct Family {
    pub head: Head,
    pub preparation: Preparation,
    /// For a classifier, where the exporter settles it.
    pub activation: Option<Activation>,
}

impl Family {
    fn new(head: Head, preparation: Preparation) -> Self {
        Self { head, preparation, activation: None }
    }

    /// For a head that the user names, on a model that does not show its maker.
    pub fn usual_for(head: Head, signature: &Signature) -> Self {
        let preparation = match head {
            Head::Yolox => Preparation::YOLOX,
            Head::Yolov5 | Head::Yolov8 | Head::Yolov8Obb => Preparation::YOLO,
            Head::UltralyticsDetr | Head::UltralyticsDetrScores => Preparation::PLAIN,
            Head::EndToEnd | Head::EndToEndObb | Head::Embedding if is_ultralytics(signature) => {
                Preparation::YOLO
            }
            Head::Classification if signature.note("task").is_some() => {
                Preparation::PLAIN.with(Resize::Crop)
            }
            Head::Yolov7EndToEnd => Preparation::YOLO,
            Head::Tensorflow if signature.element == Element::Uint8 => Preparation::BYTES,
            Head::YoloNas | Head::YoloNasFlat => super_gradients(signature),
            _ => Preparation::UNKNOWN,
        };
        Self::new(head, preparation)
    }
}

/// YOLOv5's exporter counts too. Both write their labels into the file.
pub fn is_ultralytics(signature: &Signature) -> bool {
    signature.note("names").is_some()
}

/// The Object Detection API. Exports for TensorRT use its names too, but take the colours first.
pub fn is_tensorflow(signature: &Signature) -> bool {
    signature.has_outputs(&["detection_boxes", "detection_scores", "detection_classes"])
        && signature.input[1] != 3
}

/// Anomalib names its outputs from its version 2 on. DFKDE and GANomaly give no map.
pub fn is_anomalib(signature: &Signature) -> bool {
    ["anomaly_map", "pred_label"].iter().any(|other| signature.has_outputs(&[other, "pred_score"]))
}

/// Anomalib 1 gives only the names that many other exports have, so this holds only for a model
/// that is known to give an anomaly map.
pub fn is_named_like_anomalib_1(signature: &Signature) -> bool {
    signature.input_name == "input" && signature.has_outputs(&["output"])
}

/// An export that takes bytes holds its own colour order and scaling. For one that does not, they
/// depend on how it was trained.
fn super_gradients(signature: &Signature) -> Preparation {
    let takes_bytes = signature.element == Element::Uint8;
    let pixels = if takes_bytes { Preparation::BYTES } else { Preparation::UNKNOWN };
    pixels.with(Resize::Letterbox)
}

pub struct Evidence<'a> {
    pub signature: &'a Signature,
    /// For a made-up picture, which may not have been scaled as the model needs.
    pub outputs: &'a [Tensor<'a>],
    /// Of the input.
    pub size: Size,
    pub labels: Option<usize>,
}

impl Evidence<'_> {
    /// `None` unless it is sure.
    pub fn family(&self) -> Option<Family> {
        if let Some(family) = self.by_output_names() {
            return Some(family);
        }
        if let [first, second, ..] = self.outputs
            && let ([1, rows, a], [1, other_rows, b]) = (&first.shape[..], &second.shape[..])
            && rows == other_rows
            && (*a == 4 || *b == 4)
        {
            return self.of_boxes_and_scores(first, second);
        }
        let first = self.outputs.first()?;
        match first.shape[..] {
            [1, _] | [1, _, 1, 1] => self.classifier(),
            [1, rows, columns] => self.of_table(first, rows, columns),
            _ => None,
        }
    }

    /// How many mask weights or keypoint values follow each box of an Ultralytics export.
    pub fn extra_values(&self) -> usize {
        let keypoints = self.signature.noted_numbers("kpt_shape");
        if let [points, values] = keypoints[..] {
            return usize::from(points) * usize::from(values);
        }
        // A box has a weight for each of the masks in this output.
        match named(self.outputs, "output1").map(|masks| &masks.shape[..]) {
            Some([1, masks, _, _]) => *masks,
            _ => 0,
        }
    }

    /// How many classes there are beyond the labels, in a model like DETR.
    pub fn spare_classes(&self) -> Option<usize> {
        self.logits()?.shape[2].checked_sub(self.labels?)
    }

    /// Under a softmax the last class is "no object", and most queries choose it in any picture.
    /// Under sigmoids it is never trained to win.
    pub fn last_class_is_no_object(&self) -> bool {
        let Some(logits) = self.logits() else { return false };
        let queries = logits.values.chunks_exact(logits.shape[2]);
        let is_empty = |row: &&[f32]| activated(row, Activation::Softmax)[row.len() - 1] > 0.5;
        queries.filter(is_empty).count() * 2 >= logits.shape[1]
    }

    /// Whether most queries would report the last class, if each class were scored by itself.
    pub fn last_class_is_everywhere(&self) -> bool {
        let Some(logits) = self.logits() else { return false };
        let queries = logits.values.chunks_exact(logits.shape[2]);
        queries.filter(|row| row[row.len() - 1] > 0.0).count() * 2 > logits.shape[1]
    }

    fn logits(&self) -> Option<&Tensor<'_>> {
        let centres = boxes_among(self.outputs)?;
        self.outputs.iter().find(|output| {
            let fits = matches!(output.shape[..], [1, rows, (1..)] if rows == centres.shape[1]);
            fits && !std::ptr::eq(*output, centres)
        })
    }

    fn usual(&self, head: Head) -> Family {
        Family::usual_for(head, self.signature)
    }

    fn by_output_names(&self) -> Option<Family> {
        let signature = self.signature;
        let has = |names: &[&str]| signature.has_outputs(names);
        let rank_of = |name: &str| named(self.outputs, name).map(|output| output.shape.len());
        let custom_vision = |head: Head| Family::new(head, Preparation::noted_in(signature));
        let family = if is_anomalib(signature) {
            // Its resizing and its mean are part of the graph.
            Family::new(Head::Anomaly, Preparation::PLAIN)
        } else if signature.takes_sizes && has(&["labels", "boxes", "scores"]) {
            Family::new(Head::BoxList, Preparation::PLAIN)
        } else if is_tensorflow(signature) {
            self.usual(Head::Tensorflow)
        } else if signature.takes_scale && matches!(self.outputs[0].shape[..], [_, 6]) {
            self.usual(Head::Paddle)
        } else if self.is_yolov7_end_to_end() {
            self.usual(Head::Yolov7EndToEnd)
        } else if has(&["dets"]) && rank_of("labels") == Some(3) {
            Family::new(Head::RfDetr, Preparation::IMAGENET)
        } else if has(&["graph2_pred_boxes", "graph2_pred_scores", "graph2_pred_classes"]) {
            Family::new(Head::BoxList, super_gradients(signature))
        } else if has(&["graph2_flat_predictions"]) {
            self.usual(Head::YoloNasFlat)
        } else if has(&["detected_boxes", "detected_scores", "detected_classes"]) {
            custom_vision(Head::BoxListNormalized)
        } else if signature.input_name == "data" && rank_of("model_outputs0") == Some(4) {
            custom_vision(Head::CustomVisionGrid)
        } else if signature.input_name == "data" && rank_of("model_output") == Some(2) {
            // With several tags to a picture, its probabilities do not add up to 1.
            let are_probabilities = self.outputs[0].values.iter().all(is_fraction);
            let activation = are_probabilities.then_some(Activation::None);
            Family { activation, ..custom_vision(Head::Classification) }
        } else {
            return None;
        };
        Some(family)
    }

    /// A classifier with seven labels has the same names and shape, and rows that begin with a score.
    fn is_yolov7_end_to_end(&self) -> bool {
        let [output] = self.outputs else { return false };
        let is_row = |row: &[f32]| {
            row[0] == 0.0
                && row[5].fract() == 0.0
                && is_fraction(&row[6])
                && !row[1..5].iter().all(is_fraction)
        };
        (self.signature.input_name.as_str(), &*output.name) == ("images", "output")
            && matches!(output.shape[..], [_, 7])
            && output.values.chunks_exact(7).all(is_row)
    }

    fn classifier(&self) -> Option<Family> {
        // With no labels it may as well be an embedding.
        self.labels?;
        let signature = self.signature;
        let is_yolov5 = is_ultralytics(signature)
            && signature.note("stride").is_some()
            && signature.note("task").is_none();
        if is_yolov5 {
            let family =
                Family::new(Head::Classification, Preparation::IMAGENET.with(Resize::Crop));
            return Some(Family { activation: Some(Activation::Softmax), ..family });
        }
        Some(self.usual(Head::Classification))
    }

    fn of_boxes_and_scores(&self, first: &Tensor, second: &Tensor) -> Option<Family> {
        let are_fractions = |output: &Tensor| output.values.iter().all(is_fraction);
        let (corners, scores) = if first.shape[2] == 4 { (first, second) } else { (second, first) };
        if self.is_grid(first.shape[1]) && are_fractions(scores) && !are_fractions(corners) {
            return Some(self.usual(Head::YoloNas));
        }
        // Scores that are probabilities already would be squeezed by a second activation.
        let is_detr = are_fractions(boxes_among(self.outputs)?) && !are_fractions(self.logits()?);
        is_detr.then(|| self.usual(Head::Detr))
    }

    /// For a first output of `[1, rows, columns]`.
    fn of_table(&self, table: &Tensor, rows: usize, columns: usize) -> Option<Family> {
        let note = |key: &str| self.signature.note(key);
        let is_obb = note("task") == Some("obb");
        let by_column = if is_obb { Head::Yolov8Obb } else { Head::Yolov8 };
        let listed = if is_obb { Head::EndToEndObb } else { Head::EndToEnd };
        let extra = self.extra_values() + usize::from(is_obb);
        let fits_labels = |length: usize, own: usize| Some(length) == self.labels.map(|n| n + own);

        let head = if note("head") == Some("RTDETRDecoder") || self.looks_like_rt_detr(table) {
            // With two labels, both of its forms have six columns.
            let is_listed = columns == 6 && has_classes(table, columns);
            if is_listed { Head::UltralyticsDetr } else { Head::UltralyticsDetrScores }
        } else if note("end2end") == Some("True") {
            listed
        } else if self.is_grid(columns) {
            by_column
        } else if rows.is_multiple_of(3) && self.is_grid(rows / 3) {
            Head::Yolov5
        } else if self.is_grid(rows) && columns > 5 {
            return Some(self.anchor_free(table, columns));
        } else if columns == 6 + extra && rows <= LONGEST_LIST && has_classes(table, columns) {
            listed
        } else if note("task").is_some() && fits_labels(rows, 4 + extra) {
            by_column
        } else if note("stride").is_some() && fits_labels(columns, 5 + extra) {
            Head::Yolov5
        } else {
            return None;
        };
        Some(self.usual(head))
    }

    /// Ultralytics has not always noted the head. RT-DETR is its only one with boxes in fractions.
    fn looks_like_rt_detr(&self, table: &Tensor) -> bool {
        let [1, 1..=LONGEST_LIST, columns @ (5..)] = table.shape[..] else { return false };
        let is_box = |row: &[f32]| row[..4].iter().all(is_fraction) && row[2] > 0.0;
        self.signature.note("task") == Some("detect")
            && self.signature.note("head").is_none()
            && !self.is_grid(columns)
            && table.values.chunks_exact(columns).all(is_box)
    }

    /// A row for each cell, with objectness: YOLOX, raw or decoded, or YOLOv6.
    fn anchor_free(&self, table: &Tensor, columns: usize) -> Family {
        // A raw x is an offset from its cell, near 0. Decoded ones are spread over the whole width.
        let rows = table.values.chunks_exact(columns);
        let mean_x = rows.map(|row| row[0]).sum::<f32>() / table.shape[1] as f32;
        if mean_x < self.size.width as f32 / 4.0 {
            return self.usual(Head::Yolox);
        }
        // The two decode alike and are fed differently. Only their exporters' names differ.
        let preparation = match (self.signature.input_name.as_str(), &*table.name) {
            _ if is_ultralytics(self.signature) => Preparation::YOLO,
            (_, "outputs") => Preparation::YOLO,
            ("images", "output") => Preparation::YOLOX,
            _ => Preparation::UNKNOWN.with(Resize::Letterbox),
        };
        Family::new(Head::Yolov5, preparation)
    }

    /// Whether this many cells cover the input at the strides 8 to 32, with 4 or 64 or without.
    fn is_grid(&self, count: usize) -> bool {
        let cells_at =
            |stride: u32| ((self.size.width / stride) * (self.size.height / stride)) as usize;
        let usual = grid(self.size).count();
        count > 0 && [usual, usual + cells_at(4), usual + cells_at(64)].contains(&count)
    }
}

/// Whether the sixth value of each row is a whole number, as a class is.
fn has_classes(table: &Tensor, columns: usize) -> bool {
    table.values.chunks_exact(columns).all(|row| row[5].fract() == 0.0)
}
