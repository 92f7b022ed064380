//! A model's output tensor to findings. Each family of models is one variant of [`Head`].

use serde::Deserialize;

use super::{Finding, boxes, input::Placement};
use crate::domain::{Error, Result};

const YOLOX_STRIDES: [u32; 3] = [8, 16, 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Head {
    Yolox,
}

impl Head {
    /// Best first.
    pub fn read(
        self,
        shape: &[i64],
        values: &[f32],
        labels: usize,
        placement: Placement,
        threshold: f32,
    ) -> Result<Vec<Finding>> {
        let size = placement.tensor;
        let cells = YOLOX_STRIDES.into_iter().flat_map(|stride| {
            (0..size.height / stride).flat_map(move |y| {
                (0..size.width / stride).map(move |x| [x, y, stride].map(|it| it as f32))
            })
        });
        let expected = [1, cells.clone().count() as i64, labels as i64 + 5];
        if shape != expected {
            return Err(Error::invalid(format!(
                "the model's output is {shape:?}, and its manifest needs {expected:?}"
            )));
        }
        // Objectness bounds the score, so most rows are passed over without reading their classes.
        let likely =
            values.chunks_exact(labels + 5).zip(cells).filter(|(row, _)| row[4] >= threshold);
        let findings = likely.filter_map(|(row, [x, y, stride])| {
            let (label, class_score) =
                row[5..].iter().enumerate().max_by(|a, b| a.1.total_cmp(b.1))?;
            let centred =
                [row[0] + x, row[1] + y, row[2].exp(), row[3].exp()].map(|it| it * stride);
            let corners = placement.to_fractions(boxes::corners(centred));
            Some(Finding { label, score: row[4] * class_score, corners })
                .filter(|it| it.score >= threshold)
        });
        Ok(boxes::suppress_overlaps(findings.collect()))
    }
}
