//! Models that measure: one number, or one point, for each label.
//!
//! They give no score, so all that they say counts as sure.

use super::Reader;
use crate::{
    domain::manifest::Head,
    infer::{Finding, WHOLE, tensor::Tensor},
};

impl Reader<'_> {
    pub(super) fn numbers(&self, output: &Tensor) -> Option<Vec<Finding>> {
        if output.values.len() != self.labels() {
            return None;
        }
        let mut findings = Vec::new();
        for (label, &number) in self.checked(&output.values).iter().enumerate() {
            if number.is_finite() {
                let finding = Finding::new(label, 1.0, self.to_pixels(WHOLE));
                findings.push(Finding { number: Some(number), ..finding });
            }
        }
        Some(findings)
    }

    /// Each is a box of no size.
    pub(super) fn points(&self, output: &Tensor) -> Option<Vec<Finding>> {
        if output.values.len() != self.labels() * 2 {
            return None;
        }
        let mut findings = Vec::new();
        for (label, &[x, y]) in output.values.as_chunks().0.iter().enumerate() {
            let corners = match self.manifest.output.head {
                Head::PointNormalized => self.to_pixels([x, y, x, y]),
                _ => [x, y, x, y],
            };
            findings.extend(self.finding(label, 1.0, corners));
        }
        Some(findings)
    }
}
