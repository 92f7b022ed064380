//! One output of a model, and the arithmetic on scores that the heads share.

use std::borrow::Cow;

use half::f16;
use ort::value::{DynValue, PrimitiveTensorElementType, TensorElementType};

use crate::domain::{Result, manifest::Activation};

pub struct Tensor<'a> {
    pub name: Cow<'a, str>,
    pub shape: Vec<usize>,
    /// Whole numbers and truth values are converted.
    pub values: Cow<'a, [f32]>,
}

impl<'a> Tensor<'a> {
    pub fn of(name: &'a str, value: &'a DynValue) -> Result<Self> {
        let name = Cow::Borrowed(name);
        let values = match value.dtype().tensor_type() {
            Some(TensorElementType::Float32) => Cow::Borrowed(value.try_extract_tensor()?.1),
            Some(TensorElementType::Float16) => converted(value, f16::to_f32)?,
            Some(TensorElementType::Float64) => converted(value, |number: f64| number as f32)?,
            Some(TensorElementType::Int64) => converted(value, |number: i64| number as f32)?,
            Some(TensorElementType::Int32) => converted(value, |number: i32| number as f32)?,
            Some(TensorElementType::Bool) => converted::<bool>(value, f32::from)?,
            // Bytes are left out too: they are quantised, by a factor that only the graph knows.
            _ => return Ok(Self { name, shape: Vec::new(), values: Cow::default() }),
        };
        Ok(Self { name, shape: value.shape().iter().map(|side| *side as usize).collect(), values })
    }

    pub fn copied(&self) -> Tensor<'static> {
        let (name, values) = (self.name.to_string(), self.values.to_vec());
        Tensor { name: name.into(), shape: self.shape.clone(), values: values.into() }
    }

    /// Whether it is text, a map or anything else that no head reads.
    pub fn is_unreadable(&self) -> bool {
        self.shape.is_empty() && self.values.is_empty()
    }

    pub fn name_has(&self, word: &str) -> bool {
        self.name.to_ascii_lowercase().contains(word)
    }

    /// Its values, if they are one picture's rows of this length. A graph that squeezes its result
    /// loses an axis whenever it finds just one thing, or none.
    pub fn rows(&self, length: usize) -> Option<std::slice::ChunksExact<'_, f32>> {
        let fits = match self.shape[..] {
            [1, _, columns] | [_, columns] | [columns] if columns == length => true,
            [0] | [1, 0] => true,
            _ => false,
        };
        fits.then(|| self.values.chunks_exact(length))
    }
}

fn converted<T: PrimitiveTensorElementType + Copy>(
    value: &DynValue,
    convert: impl Fn(T) -> f32,
) -> Result<Cow<'static, [f32]>> {
    Ok(value.try_extract_tensor::<T>()?.1.iter().copied().map(convert).collect())
}

pub fn named<'t, 'a>(outputs: &'t [Tensor<'a>], name: &str) -> Option<&'t Tensor<'a>> {
    outputs.iter().find(|output| output.name == name)
}

/// TensorFlow 1 ends each name in `:0`.
pub fn without_port(name: &str) -> &str {
    name.strip_suffix(":0").unwrap_or(name)
}

/// Such as "`boxes` [1, 300, 4] and `scores` [1, 300]".
pub fn describe(outputs: &[Tensor]) -> String {
    let mut parts = Vec::new();
    for output in outputs {
        if output.is_unreadable() {
            parts.push(format!("`{}` (of a type that camgate does not read)", output.name));
        } else {
            parts.push(format!("`{}` {:?}", output.name, output.shape));
        }
    }
    parts.join(" and ")
}

/// Whether a number is from 0 to 1, with room for rounding.
pub fn is_fraction(value: &f32) -> bool {
    (-0.01..=1.01).contains(value)
}

/// It never stops early, so that the compiler can check many at once.
pub fn are_finite(values: &[f32]) -> bool {
    values.iter().fold(true, |all, value| all & value.is_finite())
}

/// The place and value of the highest score that is a number.
pub fn best(scores: &[f32]) -> Option<(usize, f32)> {
    let numbers = scores.iter().copied().enumerate().filter(|(_, score)| !score.is_nan());
    numbers.max_by(|a, b| a.1.total_cmp(&b.1))
}

pub fn sigmoid(logit: f32) -> f32 {
    1.0 / (1.0 + (-logit).exp())
}

pub fn activated(values: &[f32], activation: Activation) -> Vec<f32> {
    match activation {
        Activation::None => values.to_vec(),
        Activation::Sigmoid => values.iter().copied().map(sigmoid).collect(),
        Activation::Softmax => {
            let highest = best(values).map_or(0.0, |(_, value)| value);
            let total: f32 = values.iter().map(|value| (value - highest).exp()).sum();
            values.iter().map(|value| (value - highest).exp() / total).collect()
        }
    }
}
