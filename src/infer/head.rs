//! A model's outputs to findings, for each family of models.

use super::{Finding, WHOLE, boxes, feeder::Placement, network::Tensor};
use crate::domain::{
    Error, Result, Size,
    manifest::{Activation, Head, Manifest, Output},
};

const MOST_DIMENSIONS: usize = 8192;

/// The column, row and stride of each cell that an anchor-free YOLO predicts for.
pub fn grid(size: Size) -> impl Iterator<Item = [f32; 3]> + Clone {
    [8, 16, 32].into_iter().flat_map(move |stride| {
        (0..size.height / stride).flat_map(move |y| {
            (0..size.width / stride).map(move |x| [x, y, stride].map(|it| it as f32))
        })
    })
}

pub struct Reader<'a> {
    pub manifest: &'a Manifest,
    pub placement: Placement,
    pub threshold: f32,
}

impl Reader<'_> {
    /// Best first.
    pub fn read(&self, outputs: &[Tensor]) -> Result<Vec<Finding>> {
        let labels = self.manifest.labels.len();
        let first = outputs.first().ok_or_else(|| Error::invalid("the model has no output"))?;
        let (values, cells) = (&first.values[..], grid(self.placement.tensor));
        let mut findings = match (self.manifest.output.head, &first.shape[..]) {
            (Head::Yolox, shape) if *shape == [1, cells.clone().count(), labels + 5] => {
                let rows = values.chunks_exact(labels + 5).zip(cells);
                self.with_objectness(rows.map(|(row, [x, y, stride])| {
                    (row, move |row: &[f32]| {
                        [row[0] + x, row[1] + y, row[2].exp(), row[3].exp()].map(|it| it * stride)
                    })
                }))
            }
            (Head::Yolov5, &[1, _, columns]) if columns == labels + 5 => self.with_objectness(
                values
                    .chunks_exact(columns)
                    .map(|row| (row, |row: &[f32]| [row[0], row[1], row[2], row[3]])),
            ),
            (Head::Yolov8, &[1, rows, columns]) if rows == labels + 4 && columns > 0 => {
                self.by_column(values, columns)
            }
            (Head::EndToEnd, [1, _, 6] | [_, 6]) => self.end_to_end(values)?,
            (Head::Detr, _) if let Some(findings) = self.detr(outputs) => findings,
            (Head::Classification, _) if values.len() == labels => {
                let scores = activated(values, self.manifest.output.activation);
                scores
                    .into_iter()
                    .enumerate()
                    .map(|(label, score)| Finding::new(label, score, WHOLE))
                    .collect()
            }
            (Head::Embedding, [1, _] | [1, _, _, _]) => {
                embedding(outputs, &self.manifest.output).map(|_| Vec::new())?
            }
            _ => return Err(self.mismatch(outputs)),
        };
        findings.retain(|it| it.score >= self.threshold);
        findings.sort_by(|a, b| b.score.total_cmp(&a.score));
        Ok(findings)
    }

    fn mismatch(&self, outputs: &[Tensor]) -> Error {
        let labels = self.manifest.labels.len();
        let expected = match self.manifest.output.head {
            Head::Yolox => format!("[1, {}, {}]", grid(self.placement.tensor).count(), labels + 5),
            Head::Yolov5 => format!("[1, N, {}]", labels + 5),
            Head::Yolov8 => format!("[1, {}, N]", labels + 4),
            Head::EndToEnd => "[1, N, 6]".into(),
            Head::Detr => format!("[1, N, {labels} or {}] and [1, N, 4]", labels + 1),
            Head::Classification => format!("[1, {labels}]"),
            Head::Embedding | Head::Ocr => "[1, N]".into(),
        };
        let actual: Vec<_> = outputs.iter().map(|it| format!("{:?}", it.shape)).collect();
        Error::invalid(format!(
            "with this head and {labels} labels the output must be {expected}, and the model's is {}",
            actual.join(" and ")
        ))
    }

    fn finding(&self, label: usize, score: f32, centred: [f32; 4]) -> Option<Finding> {
        (score >= self.threshold).then(|| {
            Finding::new(label, score, self.placement.to_fractions(boxes::corners(centred)))
        })
    }

    /// Objectness bounds the score, so most rows are passed over without reading their classes.
    fn with_objectness<'r>(
        &self,
        rows: impl Iterator<Item = (&'r [f32], impl Fn(&[f32]) -> [f32; 4])>,
    ) -> Vec<Finding> {
        let candidates =
            rows.filter(|(row, _)| row[4] >= self.threshold).filter_map(|(row, centred)| {
                let (label, class_score) = best(&row[5..])?;
                self.finding(label, row[4] * class_score, centred(row))
            });
        boxes::suppress(candidates.collect())
    }

    /// Goes along the rows, which is the order of memory.
    fn by_column(&self, values: &[f32], columns: usize) -> Vec<Finding> {
        let mut winners = vec![(0, f32::MIN); columns];
        for (label, scores) in values.chunks_exact(columns).skip(4).enumerate() {
            winners
                .iter_mut()
                .zip(scores)
                .filter(|(winner, score)| **score > winner.1)
                .for_each(|(winner, score)| *winner = (label, *score));
        }
        let centred = |column: usize| [0, 1, 2, 3].map(|row| values[row * columns + column]);
        let candidates = winners
            .into_iter()
            .enumerate()
            .filter_map(|(column, (label, score))| self.finding(label, score, centred(column)));
        boxes::suppress(candidates.collect())
    }

    fn end_to_end(&self, values: &[f32]) -> Result<Vec<Finding>> {
        let labels = self.manifest.labels.len();
        let finding = |&[x0, y0, x1, y1, score, class]: &[f32; 6]| match class.round() as usize {
            label if label < labels => {
                Ok(Finding::new(label, score, self.placement.to_fractions([x0, y0, x1, y1])))
            }
            label => Err(Error::invalid(format!(
                "the model reports class {label}, and there are only {labels} labels"
            ))),
        };
        values.as_chunks().0.iter().map(finding).collect()
    }

    /// One class more than there are labels is the original's "no object", under a softmax.
    fn detr(&self, outputs: &[Tensor]) -> Option<Vec<Finding>> {
        let labels = self.manifest.labels.len();
        // With three or four labels the shapes can be alike, but only boxes stay between 0 and 1.
        let is_boxes = |it: &&Tensor| {
            matches!(it.shape[..], [1, _, 4])
                && it.values.iter().all(|it| (-0.01..=1.01).contains(it))
        };
        let centres = outputs.iter().rfind(is_boxes)?;
        let is_logits = |it: &&Tensor| {
            !std::ptr::eq(*it, centres)
                && [labels, labels + 1]
                    .iter()
                    .any(|classes| it.shape == [1, centres.shape[1], *classes])
        };
        let logits = outputs.iter().find(is_logits)?;
        let activation =
            if logits.shape[2] > labels { Activation::Softmax } else { Activation::Sigmoid };
        let [width, height] =
            [self.placement.tensor.width, self.placement.tensor.height].map(|it| it as f32);
        let queries = logits.values.chunks_exact(logits.shape[2]).zip(centres.values.as_chunks().0);
        let findings = queries.filter_map(|(row, [x, y, across, down])| {
            let (label, score) = best(&activated(row, activation)[..labels])?;
            self.finding(label, score, [x * width, y * height, across * width, down * height])
        });
        Some(findings.collect())
    }
}

/// Averaged over the picture if it is a map, and of length one.
pub fn embedding(outputs: &[Tensor], how: &Output) -> Result<Vec<f32>> {
    let mut vector = Vec::new();
    for Tensor { values, shape } in outputs.iter().take(how.tensors.len().max(1)) {
        let channels =
            shape.get(1).filter(|it| (1..=MOST_DIMENSIONS).contains(it) && !values.is_empty());
        let channels = channels.ok_or_else(|| {
            Error::invalid(format!(
                "the model's output {shape:?} is no vector of up to {MOST_DIMENSIONS} numbers"
            ))
        })?;
        vector.extend(
            values
                .chunks_exact(values.len() / channels)
                .map(|it| it.iter().sum::<f32>() / it.len() as f32),
        );
    }
    if ![0, vector.len()].contains(&how.mean.len()) {
        return Err(Error::invalid(format!(
            "output.mean: it has {} numbers, and the model's vector {}",
            how.mean.len(),
            vector.len()
        )));
    }
    for (value, (mean, std)) in vector.iter_mut().zip(how.mean.iter().zip(&how.std)) {
        *value = (*value - *mean as f32) / *std as f32;
    }
    let length = vector.iter().map(|it| it * it).sum::<f32>().sqrt();
    // A vector with no direction, or one that overflowed, is like no other.
    Ok(vector.iter().map(|it| if length.is_normal() { it / length } else { 0.0 }).collect())
}

pub fn best(scores: &[f32]) -> Option<(usize, f32)> {
    scores.iter().copied().enumerate().max_by(|a, b| a.1.total_cmp(&b.1))
}

fn activated(values: &[f32], activation: Activation) -> Vec<f32> {
    match activation {
        Activation::None => values.to_vec(),
        Activation::Sigmoid => values.iter().map(|it| 1.0 / (1.0 + (-it).exp())).collect(),
        Activation::Softmax => {
            let highest = best(values).map_or(0.0, |(_, value)| value);
            let total: f32 = values.iter().map(|it| (it - highest).exp()).sum();
            values.iter().map(|it| (it - highest).exp() / total).collect()
        }
    }
}
