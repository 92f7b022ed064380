//! Heads whose queries each give a score for every class, and a box as centre and size in fractions.

use super::{Reader, box_of};
use crate::{
    domain::manifest::Activation,
    infer::{
        Corners, Finding, boxes,
        tensor::{Tensor, activated, best, is_fraction, sigmoid},
    },
};

struct Query<'a> {
    logits: &'a [f32],
    corners: Corners,
}

impl Reader<'_> {
    /// One class more than there are labels is the original's "no object", under a softmax.
    pub(super) fn detr(&self, outputs: &[Tensor]) -> Option<Vec<Finding>> {
        let mut findings = Vec::new();
        for Query { logits, corners } in self.queries(outputs)? {
            let has_no_object = logits.len() > self.labels();
            let activation = if has_no_object { Activation::Softmax } else { Activation::Sigmoid };
            if let Some((label, score)) = best(&activated(logits, activation)[..self.labels()]) {
                findings.extend(self.finding(label, score, corners));
            }
        }
        Some(findings)
    }

    /// Each class is scored by itself, so one box can be two things. A last, spare class is unused.
    pub(super) fn rf_detr(&self, outputs: &[Tensor]) -> Option<Vec<Finding>> {
        let queries = self.queries(outputs)?;
        let mut findings = Vec::new();
        for query in &queries {
            for (label, logit) in query.logits[..self.labels()].iter().enumerate() {
                findings.extend(self.finding(label, sigmoid(*logit), query.corners));
            }
        }
        findings.sort_by(|a, b| b.score.total_cmp(&a.score));
        findings.truncate(queries.len());
        Some(findings)
    }

    /// Rows of a box and then a probability for each class.
    pub(super) fn ultralytics_detr_scores(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let mut findings = Vec::new();
        for row in output.rows(4 + self.labels())? {
            let Some((label, score)) = best(self.checked(&row[4..])) else { continue };
            findings.extend(self.finding(
                label,
                score,
                self.to_pixels(boxes::corners(box_of(row))),
            ));
        }
        Some(findings)
    }

    fn queries<'t>(&self, outputs: &'t [Tensor]) -> Option<Vec<Query<'t>>> {
        let centres = boxes_among(outputs)?;
        let is_logits = |output: &&Tensor| {
            let has = |classes: usize| output.shape == [1, centres.shape[1], classes];
            !std::ptr::eq(*output, centres) && (has(self.labels()) || has(self.labels() + 1))
        };
        let logits = outputs.iter().find(is_logits)?;
        self.checked(&logits.values);
        let mut queries = Vec::new();
        for (logits, centred) in logits.rows(logits.shape[2])?.zip(centres.rows(4)?) {
            queries
                .push(Query { logits, corners: self.to_pixels(boxes::corners(box_of(centred))) });
        }
        Some(queries)
    }
}

/// With three or four labels the logits can have the boxes' shape. Then a name tells them apart,
/// or else that only boxes keep between 0 and 1.
pub fn boxes_among<'t, 'a>(outputs: &'t [Tensor<'a>]) -> Option<&'t Tensor<'a>> {
    let shaped = outputs.iter().filter(|output| matches!(output.shape[..], [1, _, 4]));
    shaped.max_by_key(|output| {
        let fractions = output.values.iter().filter(|value| is_fraction(value)).count();
        (output.name_has("box") || output.name == "dets", fractions)
    })
}
