//! A small network of dense layers, trained by Adam with weight decay.

use ndarray::{Array1, Array2, Axis};
use rand::{Rng, RngExt};

const WEIGHT_DECAY: f32 = 0.4;
/// The shares of the newest gradient in its running mean, and in that of its square.
const NEWEST_IN_MEAN: f32 = 0.1;
const NEWEST_IN_SQUARE: f32 = 0.01;

/// Every layer but the last is followed by a ReLU.
pub struct Perceptron {
    pub layers: Vec<Layer>,
}

pub struct Layer {
    pub weights: Array2<f32>,
    pub biases: Array1<f32>,
    of_weights: Moments,
    of_biases: Moments,
}

struct Moments {
    means: Vec<f32>,
    squares: Vec<f32>,
}

impl Perceptron {
    /// `widths` are those of its input and its hidden layers. At first it gives about `outputs`.
    pub fn new(widths: &[usize], outputs: Array1<f32>, random: &mut impl Rng) -> Self {
        let mut layer = |inputs: usize, biases: Array1<f32>, gain: f32| {
            let bound = gain * (3.0 / inputs as f32).sqrt();
            let weights = Array2::from_shape_simple_fn((inputs, biases.len()), || {
                random.random_range(-bound..bound)
            });
            Layer {
                of_weights: Moments::new(weights.len()),
                of_biases: Moments::new(biases.len()),
                weights,
                biases,
            }
        };
        let mut layers = Vec::from_iter(
            widths.windows(2).map(|pair| layer(pair[0], Array1::zeros(pair[1]), 1.0)),
        );
        layers.push(layer(widths[widths.len() - 1], outputs, 0.1));
        Self { layers }
    }

    /// One step on a batch of rows. `to_errors` turns their outputs into the slopes of the loss.
    pub fn learn(
        &mut self,
        rows: Array2<f32>,
        rate: f32,
        to_errors: impl FnOnce(&mut Array2<f32>),
    ) {
        let (mut inputs, mut outputs) = (Vec::new(), rows);
        for (number, layer) in self.layers.iter().enumerate() {
            if number > 0 {
                numbers(&mut outputs).iter_mut().for_each(|number| *number = number.max(0.0));
            }
            let next = outputs.dot(&layer.weights) + &layer.biases;
            inputs.push(std::mem::replace(&mut outputs, next));
        }
        to_errors(&mut outputs);
        let mut errors = outputs;
        for (number, (layer, input)) in self.layers.iter_mut().zip(inputs).enumerate().rev() {
            let mut weight_slopes = Array2::zeros(layer.weights.dim());
            ndarray::linalg::general_mat_mul(1.0, &input.t(), &errors, 0.0, &mut weight_slopes);
            let mut bias_slopes = errors.sum_axis(Axis(0));
            if number > 0 {
                errors = errors.dot(&layer.weights.t());
                errors.zip_mut_with(&input, |error, input| *error *= f32::from(*input > 0.0));
            }
            layer.of_weights.step(
                numbers(&mut layer.weights),
                numbers(&mut weight_slopes),
                rate,
                WEIGHT_DECAY,
            );
            layer.of_biases.step(numbers(&mut layer.biases), numbers(&mut bias_slopes), rate, 0.0);
        }
    }
}

impl Moments {
    fn new(count: usize) -> Self {
        Self { means: vec![0.0; count], squares: vec![0.0; count] }
    }

    /// By index, which an unoptimised build runs many times as fast as an iterator.
    fn step(&mut self, values: &mut [f32], slopes: &[f32], rate: f32, decay: f32) {
        let count = values.len();
        let (means, squares, slopes) =
            (&mut self.means[..count], &mut self.squares[..count], &slopes[..count]);
        let mut at = 0;
        while at < count {
            // The least number keeps the moments of a dead unit from becoming denormal, which is slow.
            let slope = slopes[at] + 1e-12;
            means[at] += NEWEST_IN_MEAN * (slope - means[at]);
            squares[at] += NEWEST_IN_SQUARE * (slope * slope - squares[at]);
            values[at] -= rate * (means[at] / (squares[at].sqrt() + 1e-6) + decay * values[at]);
            at += 1;
        }
    }
}

/// Every array here is in one piece.
fn numbers<D: ndarray::Dimension>(array: &mut ndarray::Array<f32, D>) -> &mut [f32] {
    array.as_slice_memory_order_mut().unwrap_or_default()
}
