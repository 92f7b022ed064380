//! A model's outputs to findings, for each family of models.
//!
//! Only shapes can make a head fail. Of values, it notes whether all that it read were finite: every
//! score, and the class and box of whatever scores enough. Exports pad the rest with NaN and infinity.

mod anomaly;
mod detr;
mod embedding;
mod lists;
mod numbers;
mod yolo;

use std::cell::Cell;

pub use self::{
    anomaly::{ANOMALY, map_of},
    detr::boxes_among,
    embedding::embedding,
    yolo::grid,
};
use super::{
    Corners, Finding, WHOLE,
    tensor::{Tensor, activated, are_finite, describe, is_fraction},
};
use crate::domain::{
    Error, Result, Size,
    manifest::{Head, Manifest},
};

pub struct Reader<'a> {
    manifest: &'a Manifest,
    /// Of the model's input.
    size: Size,
    threshold: f32,
    were_all_finite: Cell<bool>,
    /// The first value that cannot be what the head takes it for, and what that is.
    misfit: Cell<Option<(&'static str, f32)>>,
}

impl<'a> Reader<'a> {
    pub fn new(manifest: &'a Manifest, size: Size, threshold: f32) -> Self {
        Self {
            manifest,
            size,
            threshold,
            were_all_finite: Cell::new(true),
            misfit: Cell::new(None),
        }
    }

    /// If not, what it has read may lack findings.
    pub fn were_all_finite(&self) -> bool {
        self.were_all_finite.get()
    }

    /// Fails if the head is the wrong one for the values that it has read.
    pub fn check_values(&self) -> Result<()> {
        let Some((what, value)) = self.misfit.get() else { return Ok(()) };
        Err(Error::invalid(format!(
            "the model gives {value} where its head reads a {what}; it needs another --head or --activation"
        )))
    }

    fn note_misfit(&self, what: &'static str, value: f32) {
        self.misfit.set(self.misfit.get().or(Some((what, value))));
    }

    /// Best first, with boxes in the input's pixels. A label may be one that the manifest lacks.
    pub fn read(&self, outputs: &[Tensor]) -> Result<Vec<Finding>> {
        let first = outputs.first().ok_or_else(|| Error::invalid("the model has no output"))?;
        let findings = match self.manifest.output.head {
            Head::Yolox => self.yolox(first),
            Head::Yolov5 => self.yolov5(first),
            Head::Yolov8 => self.yolov8(first),
            Head::Yolov8Obb => self.yolov8_obb(first),
            Head::YoloNas => self.yolo_nas(outputs),
            Head::CustomVisionGrid => self.custom_vision_grid(first),
            Head::EndToEnd => self.end_to_end(first),
            Head::EndToEndObb => self.end_to_end_obb(first),
            Head::YoloNasFlat => self.yolo_nas_flat(first),
            Head::Yolov7EndToEnd => self.yolov7_end_to_end(first),
            Head::Paddle => self.paddle(first),
            Head::Tensorflow => self.tensorflow(outputs),
            Head::BoxList | Head::BoxListNormalized => self.box_list(outputs),
            Head::Detr => self.detr(outputs),
            Head::RfDetr => self.rf_detr(outputs),
            Head::UltralyticsDetr => self.ultralytics_detr(first),
            Head::UltralyticsDetrScores => self.ultralytics_detr_scores(first),
            Head::Anomaly => self.anomaly(outputs),
            Head::Classification => self.classification(first),
            Head::Point | Head::PointNormalized => self.points(first),
            Head::Number => self.numbers(first),
            Head::Embedding if matches!(first.shape[..], [1, _] | [1, _, _, _]) => {
                embedding(outputs, &self.manifest.output)?;
                Some(Vec::new())
            }
            Head::Embedding | Head::Ocr => None,
        };
        let mut findings = findings.ok_or_else(|| self.mismatch(outputs))?;
        findings.sort_by(|a, b| b.score.total_cmp(&a.score));
        Ok(findings)
    }

    fn classification(&self, output: &Tensor) -> Option<Vec<Finding>> {
        if output.values.len() != self.labels() {
            return None;
        }
        let scores = activated(self.checked(&output.values), self.manifest.output.activation);
        let mut findings = Vec::new();
        for (label, score) in scores.into_iter().enumerate() {
            findings.extend(self.finding(label, score, self.to_pixels(WHOLE)));
        }
        Some(findings)
    }

    fn mismatch(&self, outputs: &[Tensor]) -> Error {
        let (head, labels, extra) = (self.manifest.output.head, self.labels(), self.extra());
        let expected = match head {
            Head::Yolox => format!("[1, {}, {}]", grid(self.size).count(), labels + 5),
            Head::Yolov5 => format!("[1, N, {}]", labels + 5 + extra),
            Head::Yolov8 => format!("[1, {}, N]", labels + 4 + extra),
            Head::Yolov8Obb => format!("[1, {}, N]", labels + 5),
            Head::YoloNas => format!("[1, N, 4] and [1, N, {labels}]"),
            Head::CustomVisionGrid => format!("[1, {}, H, W]", 5 * (labels + 5)),
            Head::EndToEnd | Head::UltralyticsDetr => format!("[1, N, {}]", 6 + extra),
            Head::EndToEndObb | Head::YoloNasFlat | Head::Yolov7EndToEnd => "[1, N, 7]".into(),
            Head::Paddle => "[N, 6]".into(),
            Head::Tensorflow => "detection_boxes, detection_scores and detection_classes".into(),
            Head::BoxList | Head::BoxListNormalized => {
                "named as boxes, as scores, and as classes or labels, with N of each".into()
            }
            Head::Detr | Head::RfDetr => {
                format!("[1, N, {labels} or {}] and [1, N, 4]", labels + 1)
            }
            Head::UltralyticsDetrScores => format!("[1, N, {}]", labels + 4),
            Head::Anomaly => "a map of [1, 1, H, W]".into(),
            Head::Classification | Head::Number => format!("[1, {labels}]"),
            Head::Point | Head::PointNormalized => format!("[1, {}]", labels * 2),
            Head::Embedding | Head::Ocr => "[1, N]".into(),
        };
        // A later output may have the very shape that is asked of the first.
        let searches = matches!(
            head,
            Head::BoxList
                | Head::BoxListNormalized
                | Head::Detr
                | Head::RfDetr
                | Head::Anomaly
                | Head::Tensorflow
        );
        let which = match head {
            _ if searches || outputs.len() == 1 => "output",
            Head::YoloNas => "first two outputs",
            _ => "first output",
        };
        Error::invalid(format!(
            "with this head and {labels} labels the {which} must be {expected}, and the model's is {}",
            describe(outputs)
        ))
    }

    fn labels(&self) -> usize {
        self.manifest.labels.len()
    }

    fn extra(&self) -> usize {
        self.manifest.output.extra_values.unwrap_or(0).into()
    }

    /// Every value that decides what is found goes through here.
    fn checked<'v>(&self, values: &'v [f32]) -> &'v [f32] {
        if !are_finite(values) {
            self.were_all_finite.set(false);
        }
        values
    }

    /// `None` if it scores too low, or if any of its values is no number.
    fn finding(&self, label: usize, score: f32, corners: Corners) -> Option<Finding> {
        self.checked(&[score]);
        // Lists are also padded with scores such as -1 or -10000.
        let is_padding = score < 0.0 && score.fract() == 0.0;
        if score.is_finite() && !is_fraction(&score) && !is_padding {
            self.note_misfit("score from 0 to 1", score);
        }
        let counts = score >= self.threshold && are_finite(self.checked(&corners));
        counts.then(|| Finding::new(label, score, corners))
    }

    /// For a class that the model gives as a number. Lists are padded with a class of -1.
    fn numbered(&self, class: f32, score: f32, corners: Corners) -> Option<Finding> {
        if class.is_finite() && class.round() < 0.0 {
            return None;
        }
        let finding = self.finding(class.round() as usize, score, corners)?;
        if (class - class.round()).abs() > 0.01 {
            self.note_misfit("class", class);
        }
        are_finite(self.checked(&[class])).then_some(finding)
    }

    /// From fractions of the input.
    fn to_pixels(&self, [x0, y0, x1, y1]: Corners) -> Corners {
        let (width, height) = (self.size.width as f32, self.size.height as f32);
        [x0 * width, y0 * height, x1 * width, y1 * height]
    }
}

/// The first four values of a row, which are its box.
fn box_of(row: &[f32]) -> [f32; 4] {
    [row[0], row[1], row[2], row[3]]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::infer::Draft;

    type Shapes = &'static [(&'static str, &'static [usize])];

    const LIST: Shapes = &[("labels", &[1, 9]), ("boxes", &[1, 9, 4]), ("scores", &[1, 9])];
    const PAIR: Shapes = &[("a", &[1, 9, 4]), ("b", &[1, 9, 4])];
    /// For four labels, with which boxes and scores have one shape, and an input of 32 by 32.
    const HEADS: [(&str, Shapes); 23] = [
        ("yolox", &[("a", &[1, 21, 9])]),
        ("yolov5", &[("a", &[1, 9, 9])]),
        ("yolov8", &[("a", &[1, 8, 9])]),
        ("yolov8_obb", &[("a", &[1, 9, 9])]),
        ("yolo_nas", PAIR),
        ("custom_vision_grid", &[("a", &[1, 45, 2, 2])]),
        ("end_to_end", &[("a", &[1, 9, 6])]),
        ("end_to_end_obb", &[("a", &[1, 9, 7])]),
        ("yolo_nas_flat", &[("a", &[9, 7])]),
        ("yolov7_end_to_end", &[("a", &[9, 7])]),
        ("paddle", &[("a", &[9, 6])]),
        (
            "tensorflow",
            &[
                ("detection_boxes", &[1, 9, 4]),
                ("detection_scores", &[1, 9]),
                ("detection_classes", &[1, 9]),
            ],
        ),
        ("box_list", LIST),
        ("box_list_normalized", LIST),
        ("detr", PAIR),
        ("rf_detr", PAIR),
        ("ultralytics_detr", &[("a", &[1, 9, 6])]),
        ("ultralytics_detr_scores", &[("a", &[1, 9, 8])]),
        ("anomaly", &[("pred_score", &[1]), ("anomaly_map", &[1, 1, 6, 6])]),
        ("classification", &[("a", &[1, 4])]),
        ("point", &[("a", &[1, 8])]),
        ("point_normalized", &[("a", &[1, 4, 2])]),
        ("number", &[("a", &[1, 4])]),
    ];

    fn any_value() -> impl Strategy<Value = f32> {
        let odd = vec![f32::NAN, f32::INFINITY, f32::NEG_INFINITY, f32::MAX, f32::MIN, 0.0, -1.0];
        prop_oneof![0.0..1.0f32, -700.0..700.0f32, prop::sample::select(odd)]
    }

    /// What the head finds, and whether all that it read was finite. `values` are used over and over.
    fn read(head: &str, shapes: Shapes, values: &[f32]) -> (Vec<Finding>, bool) {
        let input = json!({
            "width": 32, "height": 32, "layout": "nchw", "type": "float32", "color": "rgb", "scale": 1,
        });
        let draft =
            json!({"labels": ["a", "b", "c", "d"], "input": input, "output": {"head": head}});
        let manifest = Draft::parse(draft).unwrap().finish().unwrap();
        let mut supply = values.iter().copied().cycle();
        let mut outputs = Vec::new();
        for (name, shape) in shapes {
            let values = supply.by_ref().take(shape.iter().product()).collect();
            outputs.push(Tensor { name: (*name).into(), shape: shape.to_vec(), values });
        }
        let reader = Reader::new(&manifest, Size::square(32), 0.4);
        (reader.read(&outputs).unwrap(), reader.were_all_finite())
    }

    #[test]
    fn one_value_that_is_not_finite_is_noticed_wherever_a_number_would_matter() {
        for (head, shapes) in HEADS {
            let count = shapes.iter().map(|(_, shape)| shape.iter().product::<usize>()).sum();
            // With the first, hardly anything scores enough, and with the second all does.
            for usual in [0.1, 0.9] {
                let with = |place: usize, value| {
                    let mut values = vec![usual; count];
                    values[place] = value;
                    read(head, shapes, &values)
                };
                let (as_usual, were_all_finite) = with(0, usual);
                assert!(were_all_finite, "{head}");
                for place in (0..count).filter(|place| with(*place, 9.0).0 != as_usual) {
                    for odd in [f32::NAN, f32::INFINITY, f32::NEG_INFINITY] {
                        assert!(!with(place, odd).1, "{head}: {odd} at {place} among {usual}");
                    }
                }
            }
        }
    }

    #[test]
    fn a_list_may_be_padded_with_what_is_not_finite() {
        let nan = f32::NAN;
        for padding in
            [[nan, nan, nan, nan, 0.0, nan], [nan, nan, nan, nan, f32::NEG_INFINITY, -1.0]]
        {
            assert_eq!(read("end_to_end", &[("a", &[1, 9, 6])], &padding), (vec![], true));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_values_make_a_head_fail_or_report_what_is_no_number(
            values in prop::collection::vec(any_value(), 1..200),
        ) {
            for (head, shapes) in HEADS {
                let (findings, _) = read(head, shapes, &values);
                for finding in &findings {
                    prop_assert!(finding.score >= 0.4, "{head}");
                    prop_assert!(finding.corners.iter().all(|side| side.is_finite()), "{head}");
                    prop_assert!(finding.number.is_none_or(f32::is_finite), "{head}");
                }
                if head == "anomaly" && are_finite(&values) {
                    let verdict = findings[0].label;
                    prop_assert!(findings.iter().all(|finding| finding.label == verdict));
                }
            }
        }
    }
}
