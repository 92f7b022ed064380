//! A model's outputs as one vector.

use crate::{
    domain::{Error, Result, manifest::Output},
    infer::tensor::Tensor,
};

const MOST_DIMENSIONS: usize = 8192;

/// Averaged over the picture if it is a map, and of length one. It is all zeros if it has no direction,
/// and all NaN if the model's values are not finite.
pub fn embedding(outputs: &[Tensor], how: &Output) -> Result<Vec<f32>> {
    let mut vector = Vec::new();
    for Tensor { values, shape, .. } in outputs.iter().take(how.tensors.len().max(1)) {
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
    if !length.is_finite() {
        return Ok(vec![f32::NAN; vector.len()]);
    }
    Ok(vector.iter().map(|it| if length.is_normal() { it / length } else { 0.0 }).collect())
}
