//! Which kind: ridge regression on DINOv2's summary of each picture.
//!
//! A picture that is far from every kind gets none, so that an empty fixture is not named as a part.

use ndarray::{Array1, Array2, ArrayView1, Axis};

use super::{
    algebra::{inverse, top},
    lesson::{Fit, Lesson, input_size},
    variation::Variation,
};
use crate::{
    domain::{Annotation, Error, Name, Result, WHOLE, manifest::Head},
    infer::{Backbone, Features, Graph},
    learn::points::{nearest, random},
};

const BACKBONE: Backbone = Backbone::Dinov2;
const PATCHES: usize = 256;
const FOLDS: usize = 5;
const VIEWS_WANTED: usize = 200;
const MOST_VIEWS_EACH: usize = 4;
/// Against the mean square of a summary's distance from the middle.
const RIDGE: f32 = 0.1;
/// It turns a lead of a quarter into a probability of 95%.
const SHARPNESS: f32 = 12.0;
/// A picture is of no kind beyond the greatest squared distance of a held-out one, and this share more.
/// That is divided by the root of their number, since many pictures show more of what can occur.
const ALLOWANCE: f32 = 1.5;
/// How steeply the probabilities fall there.
const STEEPNESS: f32 = 20.0;

struct Classifier {
    weights: Array2<f32>,
    biases: Array1<f32>,
    /// A row for each kind that it has seen.
    means: Array2<f32>,
}

pub fn fit(lesson: &Lesson) -> Result<Fit> {
    let size = input_size(lesson.usual_size(), PATCHES);
    let manifest = lesson.manifest(BACKBONE, size, Head::Classification);
    let features = Features::new(lesson.runtime.clone(), BACKBONE, &manifest.input, "summary");
    let (count, mut random) = (lesson.samples.len(), random());
    let views_each = VIEWS_WANTED.div_ceil(count).min(MOST_VIEWS_EACH);
    let (mut rows, mut classes) = (Vec::new(), Vec::new());
    for (number, sample) in lesson.samples.iter().enumerate() {
        (lesson.progress)(0.9 * number as f32 / count as f32)?;
        let (picture, region) = sample.open(&lesson.decoder, manifest.bounds())?;
        for turn in 0..views_each {
            let variation =
                if turn == 0 { Variation::NONE } else { Variation::of_a_part(&mut random) };
            rows.extend(features.of(&variation.apply(&picture.pixels, region, size)?)?.0);
            classes.push(lesson.class_of(&sample.example.truth[0].label));
        }
    }
    let shape = (classes.len(), rows.len() / classes.len());
    let rows = Array2::from_shape_vec(shape, rows).map_err(Error::internal)?;
    let learn_from = |views: Vec<usize>| {
        let classes = Vec::from_iter(views.iter().map(|view| classes[*view]));
        Classifier::fit(rows.select(Axis(0), &views), &classes, lesson.labels.len())
    };

    let folds = lesson.folds(FOLDS);
    let (mut held_out, mut farthest) = (vec![Vec::new(); count], f32::MIN_POSITIVE);
    for fold in 0..FOLDS {
        (lesson.progress)(0.9)?;
        let (own, others): (Vec<_>, Vec<_>) =
            (0..classes.len()).partition(|it| folds[it / views_each] == fold);
        let classifier = learn_from(others);
        let distances = nearest(rows.select(Axis(0), &own).view(), classifier.means.view());
        farthest =
            distances.iter().fold(farthest, |farthest, (_, distance)| distance.max(farthest));
        for view in own.into_iter().filter(|view| view % views_each == 0) {
            let (class, probability) = classifier.likeliest(rows.row(view));
            let label = Name::slug(&lesson.labels[class]);
            held_out[view / views_each].push(Annotation { label, corners: WHOLE, probability });
        }
    }
    let limit = farthest * (1.0 + ALLOWANCE / (count as f32).sqrt());
    let onnx = learn_from((0..classes.len()).collect()).graph(limit);
    Ok(Fit { manifest, onnx, held_out, cautions: Vec::new() })
}

impl Classifier {
    /// It is solved for the rows' shares in the weights, since there are fewer rows than columns.
    fn fit(rows: Array2<f32>, classes: &[usize], kinds: usize) -> Self {
        let wanted = Array2::from_shape_fn((classes.len(), kinds), |(row, kind)| {
            f32::from(classes[row] == kind)
        });
        let counts = wanted.sum_axis(Axis(0));
        let seen = Vec::from_iter((0..kinds).filter(|kind| counts[*kind] > 0.0));
        let means = (&wanted / &counts).select(Axis(1), &seen).t().dot(&rows);
        let middle = means.sum_axis(Axis(0)) / seen.len() as f32;

        let centred = rows - &middle;
        let mut products = centred.dot(&centred.t());
        let scale = products.diag().mean().unwrap_or(1.0).max(f32::MIN_POSITIVE);
        products /= scale;
        // A row of a common kind weighs less, so that every kind counts alike.
        let usual_count = classes.len() as f32 / seen.len() as f32;
        let ridges =
            Array1::from_iter(classes.iter().map(|class| RIDGE * counts[*class] / usual_count));
        products.diag_mut().scaled_add(1.0, &ridges);
        let shares = inverse(&products, ridges.fold(RIDGE, |a, b| a.min(*b)))
            .dot(&(wanted - 1.0 / kinds as f32));
        let weights = centred.t().dot(&shares) * (SHARPNESS / scale);
        Self { biases: -middle.dot(&weights), weights, means }
    }

    fn likeliest(&self, row: ArrayView1<f32>) -> (usize, f32) {
        let logits = row.dot(&self.weights) + &self.biases;
        let best = top(logits.view(), 1)[0];
        (best, 1.0 / logits.mapv(|logit| (logit - logits[best]).exp()).sum())
    }

    /// `limit` is the squared distance at which a picture is of no kind.
    fn graph(&self, limit: f32) -> Vec<u8> {
        let graph = Graph::new("kinds");
        let summary = graph.input("summary", &[None; 2]);
        let logits = summary.dot(graph.constant(&self.weights)) + graph.constant(&self.biases);
        let distances = (summary - graph.constant(&self.means)).reduce("ReduceSumSquare", 1);
        let familiarity =
            ((distances.reduce("ReduceMin", 0) / limit - 1.0) * -STEEPNESS).map("Sigmoid");
        graph.output("probabilities", logits.map("Softmax") * familiarity);
        BACKBONE.head(graph)
    }
}
