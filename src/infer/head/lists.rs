//! Heads that list finished detections, each with one score and the number of its class.

use super::{Reader, box_of};
use crate::{
    domain::manifest::Head,
    infer::{
        Finding, boxes,
        rotated::Rotated,
        tensor::{Tensor, without_port},
    },
};

impl Reader<'_> {
    /// Rows of corners, score and class.
    pub(super) fn end_to_end(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let mut findings = Vec::new();
        for row in output.rows(6 + self.extra())? {
            findings.extend(self.numbered(row[5], row[4], box_of(row)));
        }
        Some(findings)
    }

    /// Rows of centre and size, score, class and angle.
    pub(super) fn end_to_end_obb(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let mut findings = Vec::new();
        for row in output.rows(7)? {
            let rotated = Rotated { centred: box_of(row), angle: row[6] };
            findings.extend(self.numbered(row[5], row[4], rotated.upright()));
        }
        Some(findings)
    }

    /// Rows of the picture's place in its batch, corners, score and class.
    pub(super) fn yolo_nas_flat(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let mut findings = Vec::new();
        for row in output.rows(7)? {
            findings.extend(self.numbered(row[6], row[5], box_of(&row[1..])));
        }
        Some(findings)
    }

    /// The same, with the class before the score.
    pub(super) fn yolov7_end_to_end(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let mut findings = Vec::new();
        for row in output.rows(7)? {
            findings.extend(self.numbered(row[5], row[6], box_of(&row[1..])));
        }
        Some(findings)
    }

    /// Rows of class, score and corners.
    pub(super) fn paddle(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let mut findings = Vec::new();
        for row in output.rows(6)? {
            findings.extend(self.numbered(row[0], row[1], box_of(&row[2..])));
        }
        Some(findings)
    }

    /// Top, left, bottom and right in fractions. An export has further outputs with similar names.
    pub(super) fn tensorflow(&self, outputs: &[Tensor]) -> Option<Vec<Finding>> {
        let named = |name: &str| outputs.iter().find(|output| without_port(&output.name) == name);
        let rows = named("detection_boxes")?.rows(4)?;
        let (scores, classes) =
            (&named("detection_scores")?.values, &named("detection_classes")?.values);
        if scores.len() != rows.len() || classes.len() != rows.len() {
            return None;
        }
        let count = named("num_detections").and_then(|count| self.checked(&count.values).first());
        let mut findings = Vec::new();
        for (index, row) in rows.enumerate().take(count.map_or(usize::MAX, |it| *it as usize)) {
            let corners = self.to_pixels([row[1], row[0], row[3], row[2]]);
            findings.extend(self.numbered(classes[index], scores[index], corners));
        }
        Some(findings)
    }

    /// Rows of centre and size in fractions, score and class.
    pub(super) fn ultralytics_detr(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let mut findings = Vec::new();
        for row in output.rows(6)? {
            let corners = self.to_pixels(boxes::corners(box_of(row)));
            findings.extend(self.numbered(row[5], row[4], corners));
        }
        Some(findings)
    }

    /// Corners, scores and classes in three outputs. Only their names tell the last two apart.
    pub(super) fn box_list(&self, outputs: &[Tensor]) -> Option<Vec<Finding>> {
        let is_classes = |output: &&Tensor| {
            !output.name_has("score") && (output.name_has("class") || output.name_has("label"))
        };
        let rows = outputs.iter().find(|output| output.name_has("box"))?.rows(4)?;
        let scores = &outputs.iter().find(|output| output.name_has("score"))?.values;
        let classes = &outputs.iter().find(is_classes)?.values;
        if scores.len() != rows.len() || classes.len() != rows.len() {
            return None;
        }
        let mut findings = Vec::new();
        for (index, row) in rows.enumerate() {
            let corners = match self.manifest.output.head {
                Head::BoxListNormalized => self.to_pixels(box_of(row)),
                _ => box_of(row),
            };
            findings.extend(self.numbered(classes[index], scores[index], corners));
        }
        Some(findings)
    }
}
