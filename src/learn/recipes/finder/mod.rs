//! Where and how many: a small network on the cells of YOLOX-Nano, trained for a peak at each thing.
//!
//! It is trained three times without a third of the pictures. What it finds in those is the evidence,
//! sets its scores, and shows whether mirror images help. Then it is trained on all.

mod cells;

use std::io::Write;

use ndarray::{Array1, Array2, Axis, s};
use rand::RngExt;

use self::cells::{BOX_NUMBERS, Cells, OFFSET_UNIT, SIZE_UNIT};
use super::{
    lesson::{Fit, Lesson},
    perceptron::Perceptron,
};
use crate::{
    domain::{
        Manifest, Name, Result, Size, Task,
        manifest::Head,
        report::{Report, Tested, ap50},
    },
    infer::{Backbone, Graph, Model, Threads, sigmoid},
    learn::points::random,
};

const BACKBONE: Backbone = Backbone::YoloxNano;
/// The first is the default model's. A larger one is slower, and is taken only for small things.
const SIDES: [u32; 3] = [416, 640, 832];
const FEWEST_PIXELS_OF_A_THING: f32 = 10.0;
const FOLDS: usize = 3;
const HIDDEN_WIDTHS: [usize; 2] = [128, 64];
const BATCH: usize = 256;
const STEPS_PER_PICTURE: usize = 70;
const MOST_STEPS: usize = 5000;
const WARM_UP_STEPS: f32 = 100.0;
const RATE: f32 = 4e-3;
/// Up to this much is added to each standardised feature, or the network would learn its few pictures,
/// and the slips in their boxes, by heart.
const NOISE: f32 = 1.3;
const NOISY_ROWS: usize = 4 * BATCH;
/// Only a cell this high on a peak learns the box.
const NEAR_THE_PEAK: f32 = 0.3;
/// With mirror images, a held-out score under this has it tried without, as for left and right parts.
const BEYOND_DOUBT: f64 = 0.98;
/// Beyond its things, so many findings of each picture are kept as evidence.
const SPARE_FINDINGS: usize = 50;

struct Trainer<'a> {
    lesson: &'a Lesson<'a>,
    manifest: Manifest,
    cells: Cells,
}

pub fn fit(lesson: &Lesson) -> Result<Fit> {
    let manifest = lesson.manifest(BACKBONE, Size::square(input_side(lesson)), Head::Yolov8);
    let cells = Cells::gather(lesson, &manifest, &|share| (lesson.progress)(0.2 * share))?;
    let trainer = Trainer { lesson, manifest, cells };
    let (mut uses_mirrors, mut tested) = (true, trainer.cross_validate(true, 0.2)?);
    if ap50(&tested) < Some(BEYOND_DOUBT) {
        let unmirrored = trainer.cross_validate(false, 0.55)?;
        if ap50(&unmirrored) > ap50(&tested) {
            (uses_mirrors, tested) = (false, unmirrored);
        }
    }

    // Each label's best threshold is moved to where applications have theirs.
    let usual = logit(Report::usual_threshold(Task::Find));
    let shift_for = |label: &String| usual - logit(best_threshold(&tested, &Name::slug(label)));
    let shifts = Array1::from_iter(lesson.labels.iter().map(shift_for));
    let mut held_out = Vec::from_iter(tested.into_iter().map(|(_, found)| found));
    for found in &mut held_out {
        for it in found.iter_mut() {
            it.probability = sigmoid(logit(it.probability) + shifts[lesson.class_of(&it.label)]);
        }
        found.sort_by(|a, b| b.probability.total_cmp(&a.probability));
    }
    let onnx = trainer.graph(&trainer.train(uses_mirrors, |_| true, 0.9)?, &shifts);
    Ok(Fit { manifest: trainer.manifest, onnx, held_out, cautions: Vec::new() })
}

/// The smallest at which three quarters of the things are large enough.
fn input_side(lesson: &Lesson) -> u32 {
    let mut shares = Vec::new();
    for sample in &lesson.samples {
        let (width, height) = (sample.size.width as f32, sample.size.height as f32);
        for [x0, y0, x1, y1] in sample.example.truth.iter().map(|thing| thing.corners) {
            shares.push(((x1 - x0) * width * (y1 - y0) * height).sqrt() / width.max(height));
        }
    }
    shares.sort_by(f32::total_cmp);
    let is_enough =
        |side: &u32| shares[shares.len() / 4] * *side as f32 >= FEWEST_PIXELS_OF_A_THING;
    SIDES.into_iter().find(is_enough).unwrap_or(SIDES[SIDES.len() - 1])
}

/// The middle one of those that make the fewest mistakes.
fn best_threshold(tested: &[Tested], label: &Name) -> f32 {
    let mut own = tested.to_vec();
    for (example, found) in &mut own {
        example.truth.retain(|it| it.label == *label);
        found.retain(|it| it.label == *label);
    }
    let mut curve = Report::new(String::new(), Task::Find, 0.5, own).curve;
    curve.retain(|point| (0.1..=0.8).contains(&point.threshold));
    let fewest = curve.iter().map(|point| point.missed + point.wrong).min();
    curve.retain(|point| Some(point.missed + point.wrong) == fewest);
    curve[curve.len() / 2].threshold
}

impl Trainer<'_> {
    /// `done` is the share of the training that lies before it.
    fn cross_validate(&self, uses_mirrors: bool, done: f32) -> Result<Vec<Tested>> {
        let Lesson { samples, runtime, decoder, .. } = self.lesson;
        let folds = self.lesson.folds(FOLDS);
        let mut tested =
            Vec::from_iter(samples.iter().map(|sample| (sample.example.clone(), Vec::new())));
        for fold in 0..FOLDS {
            let network = self.train(
                uses_mirrors,
                |sample| folds[sample] != fold,
                done + 0.11 * fold as f32,
            )?;
            let mut file = tempfile::NamedTempFile::new()?;
            file.write_all(&self.graph(&network, &Array1::zeros(self.lesson.labels.len())))?;
            let model = Model::new(
                runtime.clone(),
                String::new(),
                self.manifest.clone(),
                file.path().into(),
            );
            for (number, sample) in
                samples.iter().enumerate().filter(|(number, _)| folds[*number] == fold)
            {
                tested[number].1 = sample.test(decoder, &model, Threads::One)?;
                tested[number].1.truncate(sample.example.truth.len() + SPARE_FINDINGS);
            }
        }
        Ok(tested)
    }

    fn train(
        &self,
        uses_mirrors: bool,
        takes_sample: impl Fn(usize) -> bool,
        done: f32,
    ) -> Result<Perceptron> {
        let Cells { features, targets, origins, .. } = &self.cells;
        let is_taken = |cell: &usize| {
            takes_sample(origins[*cell].sample) && (uses_mirrors || !origins[*cell].is_mirrored)
        };
        let (pool, mut random) = (Vec::from_iter((0..origins.len()).filter(is_taken)), random());
        // It begins by finding nothing.
        let outputs =
            Array1::from_shape_fn(
                targets.ncols(),
                |column| if column < BOX_NUMBERS { 0.0 } else { -3.0 },
            );
        let mut network = Perceptron::new(
            &[&[features.ncols()], &HIDDEN_WIDTHS[..]].concat(),
            outputs,
            &mut random,
        );
        let noise = Array2::from_shape_simple_fn((NOISY_ROWS + BATCH, features.ncols()), || {
            random.random_range(-NOISE..NOISE)
        });
        let steps = (STEPS_PER_PICTURE * self.lesson.samples.len()).min(MOST_STEPS);
        for step in 1..=steps {
            let share = step as f32 / steps as f32;
            (self.lesson.progress)(done + 0.1 * share)?;
            let batch =
                Vec::from_iter((0..BATCH).map(|_| pool[random.random_range(0..pool.len())]));
            let rate = RATE * (step as f32 / WARM_UP_STEPS).min(1.0 - share);
            let first = random.random_range(0..NOISY_ROWS);
            let rows = features.select(Axis(0), &batch) + noise.slice(s![first..first + BATCH, ..]);
            network.learn(rows, rate, |outputs| self.to_errors(outputs, &batch));
        }
        Ok(network)
    }

    /// The slopes of the cross-entropy for the peaks, and of a Huber loss for the boxes.
    fn to_errors(&self, outputs: &mut Array2<f32>, batch: &[usize]) {
        for (mut output, &cell) in outputs.rows_mut().into_iter().zip(batch) {
            let target = self.cells.targets.row(cell);
            let peak = target.iter().skip(BOX_NUMBERS).fold(0.0, |a: f32, b| a.max(*b));
            let box_weight = if peak > NEAR_THE_PEAK { 2.0 * peak } else { 0.0 };
            for (column, (output, target)) in output.iter_mut().zip(target).enumerate() {
                *output = match column {
                    ..BOX_NUMBERS => box_weight * (5.0 * (*output - target)).clamp(-1.0, 1.0),
                    _ => self.cells.origins[cell].weight * (sigmoid(*output) - target),
                };
            }
        }
    }

    /// Each label has a shift, which is added to the logit of its scores.
    fn graph(&self, network: &Perceptron, shifts: &Array1<f32>) -> Vec<u8> {
        let graph = Graph::new("finder");
        let cells = graph.input("cells", &[None; 2]) - graph.constant(&self.cells.mean);
        let mut rows = cells / graph.constant(&self.cells.deviations);
        for (number, layer) in network.layers.iter().enumerate() {
            let input = if number > 0 { rows.map("Relu") } else { rows };
            rows = input.dot(graph.constant(&layer.weights)) + graph.constant(&layer.biases);
        }
        let centres = graph.input("centres", &[None; 2]) + rows.slice(1, 0..2) * OFFSET_UNIT;
        let sizes = rows.slice(1, 2..4).map("Exp") * SIZE_UNIT;
        let scores = (rows.slice(1, 4..i64::MAX) + graph.constant(shifts)).map("Sigmoid");
        let columns = graph.concat(&[centres, sizes, scores], 1).transposed();
        graph.output("boxes", columns.reshape(&[1, self.cells.targets.ncols() as i64, -1]));
        BACKBONE.head(graph)
    }
}

fn logit(probability: f32) -> f32 {
    (probability / (1.0 - probability)).ln()
}
