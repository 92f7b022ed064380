//! Heads that give a box for every cell of a grid, so that most boxes repeat another.

use super::{Reader, box_of};
use crate::{
    domain::{Size, manifest::Activation},
    infer::{
        Finding, boxes,
        rotated::Rotated,
        tensor::{Tensor, activated, best, sigmoid},
    },
};

/// The width and height, in cells, of the five boxes that Custom Vision starts from in each cell.
const ANCHORS: [[f32; 2]; 5] =
    [[0.573, 0.677], [1.87, 2.06], [3.34, 5.47], [7.88, 3.53], [9.77, 9.17]];

/// The column, row and stride of each cell that an anchor-free YOLO predicts for.
pub fn grid(size: Size) -> impl Iterator<Item = [f32; 3]> {
    [8, 16, 32].into_iter().flat_map(move |stride| {
        (0..size.height / stride).flat_map(move |y| {
            (0..size.width / stride).map(move |x| [x as f32, y as f32, stride as f32])
        })
    })
}

impl Reader<'_> {
    /// Each row's box is relative to its cell.
    pub(super) fn yolox(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let length = self.labels() + 5;
        if output.shape != [1, grid(self.size).count(), length] {
            return None;
        }
        let mut candidates = Vec::new();
        for (row, [x, y, stride]) in output.values.chunks_exact(length).zip(grid(self.size)) {
            let Some((label, score)) = self.class_with_objectness(row) else { continue };
            if score >= self.threshold {
                // The power would make a box of no size out of minus infinity.
                self.checked(&row[2..4]);
            }
            let in_cells = [row[0] + x, row[1] + y, row[2].exp(), row[3].exp()];
            let corners = boxes::corners(in_cells.map(|cells| cells * stride));
            candidates.extend(self.finding(label, score, corners));
        }
        Some(boxes::suppress(candidates))
    }

    pub(super) fn yolov5(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let mut candidates = Vec::new();
        for row in output.rows(self.labels() + 5 + self.extra())? {
            let Some((label, score)) = self.class_with_objectness(row) else { continue };
            candidates.extend(self.finding(label, score, boxes::corners(box_of(row))));
        }
        Some(boxes::suppress(candidates))
    }

    /// Objectness bounds the score, so most rows are passed over without reading their classes.
    fn class_with_objectness(&self, row: &[f32]) -> Option<(usize, f32)> {
        if self.checked(&row[4..5])[0] < self.threshold {
            return None;
        }
        let (label, class_score) = best(self.checked(&row[5..][..self.labels()]))?;
        Some((label, row[4] * class_score))
    }

    pub(super) fn yolov8(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let columns = Columns::of(output, self.labels() + 4 + self.extra())?;
        self.checked(columns.scores(self.labels()));
        let mut candidates = Vec::new();
        for (column, (label, score)) in columns.winners(self.labels()).into_iter().enumerate() {
            if score >= self.threshold {
                let corners = boxes::corners(columns.centred(column));
                candidates.extend(self.finding(label, score, corners));
            }
        }
        Some(boxes::suppress(candidates))
    }

    /// The row after the scores holds the angles.
    pub(super) fn yolov8_obb(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let columns = Columns::of(output, self.labels() + 5)?;
        self.checked(columns.scores(self.labels()));
        let mut candidates = Vec::new();
        for (column, (label, score)) in columns.winners(self.labels()).into_iter().enumerate() {
            if score < self.threshold {
                continue;
            }
            let angle = columns.at(self.labels() + 4, column);
            let rotated = Rotated { centred: columns.centred(column), angle };
            if let Some(finding) = self.finding(label, score, rotated.upright()) {
                candidates.push((finding, rotated));
            }
        }
        candidates.sort_by(|(a, _), (b, _)| b.score.total_cmp(&a.score));
        let kept = boxes::without_repeats(candidates, |(a, a_box), (b, b_box)| {
            a.label == b.label && a_box.is_same_object(*b_box)
        });
        Some(kept.into_iter().map(|(finding, _)| finding).collect())
    }

    /// Corners in one output and scores in the other. If their shapes are alike, corners are first.
    pub(super) fn yolo_nas(&self, outputs: &[Tensor]) -> Option<Vec<Finding>> {
        let [first, second, ..] = outputs else { return None };
        let (corners, scores) =
            if first.shape.ends_with(&[4]) { (first, second) } else { (second, first) };
        let (corners, scores) = (corners.rows(4)?, scores.rows(self.labels())?);
        if corners.len() != scores.len() {
            return None;
        }
        let mut candidates = Vec::new();
        for (corners, scores) in corners.zip(scores) {
            let Some((label, score)) = best(self.checked(scores)) else { continue };
            candidates.extend(self.finding(label, score, box_of(corners)));
        }
        Some(boxes::suppress(candidates))
    }

    /// As in YOLOv2: for each anchor, a plane each for x, y, width, height, objectness and each class.
    pub(super) fn custom_vision_grid(&self, output: &Tensor) -> Option<Vec<Finding>> {
        let [1, planes, down, across] = output.shape[..] else { return None };
        let (length, cells) = (self.labels() + 5, down * across);
        if planes != ANCHORS.len() * length {
            return None;
        }
        self.checked(&output.values);
        let mut candidates = Vec::new();
        for (anchor, [width, height]) in ANCHORS.into_iter().enumerate() {
            for cell in 0..cells {
                let value = |plane: usize| output.values[(anchor * length + plane) * cells + cell];
                let logits: Vec<f32> = (5..length).map(value).collect();
                let Some((label, share)) = best(&activated(&logits, Activation::Softmax)) else {
                    continue;
                };
                let centred = [
                    (sigmoid(value(0)) + (cell % across) as f32) / across as f32,
                    (sigmoid(value(1)) + (cell / across) as f32) / down as f32,
                    value(2).exp() * width / across as f32,
                    value(3).exp() * height / down as f32,
                ];
                let corners = self.to_pixels(boxes::corners(centred));
                candidates.extend(self.finding(label, sigmoid(value(4)) * share, corners));
            }
        }
        Some(boxes::suppress(candidates))
    }
}

/// An output with a column for each box: four rows for its place, and then its scores.
struct Columns<'a> {
    values: &'a [f32],
    count: usize,
}

impl<'a> Columns<'a> {
    fn of(output: &'a Tensor, wanted_rows: usize) -> Option<Self> {
        let [1, rows, count] = output.shape[..] else { return None };
        (rows == wanted_rows).then_some(Self { values: &output.values, count })
    }

    fn at(&self, row: usize, column: usize) -> f32 {
        self.values[row * self.count + column]
    }

    fn centred(&self, column: usize) -> [f32; 4] {
        [0, 1, 2, 3].map(|row| self.at(row, column))
    }

    fn scores(&self, labels: usize) -> &[f32] {
        &self.values[4 * self.count..][..labels * self.count]
    }

    /// Each column's best label and score. It goes along the rows, which is the order of memory.
    fn winners(&self, labels: usize) -> Vec<(usize, f32)> {
        let mut winners = vec![(0, f32::NEG_INFINITY); self.count];
        for label in 0..labels {
            let scores = &self.values[(4 + label) * self.count..];
            for (winner, score) in winners.iter_mut().zip(scores) {
                if *score > winner.1 {
                    *winner = (label, *score);
                }
            }
        }
        winners
    }
}
