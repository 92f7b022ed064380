//! Pictures with labels to a model, and the evidence of how good that is.
//!
//! Nothing here knows of the store, so it can run on spare time. The same examples give the same model.

mod algebra;
mod finder;
mod fingerprint;
mod good_or_bad;
mod kinds;
mod lesson;
mod patch_memory;
mod perceptron;
mod provenance;
mod requirements;
mod sample;
mod variation;
mod window;

use std::sync::Arc;

pub use self::{
    fingerprint::Fingerprint,
    provenance::Provenance,
    requirements::{check_counts, distinct, most_examples, refuse_two_labels},
    sample::{Sample, annotations_of},
};
use self::{lesson::Lesson, provenance::Learnt};
use crate::{
    decode::Decoder,
    domain::{Manifest, Name, Result, Task},
    infer::{Backbone, Runtime},
};

pub struct Order {
    pub task: Task,
    /// For `good_or_bad`, the good one first.
    pub labels: Vec<String>,
    pub samples: Vec<Sample>,
    pub application_id: Name,
    /// For the report.
    pub cautions: Vec<String>,
}

pub struct Trained {
    pub manifest: Manifest,
    pub onnx: Vec<u8>,
}

pub fn backbone_for(task: Task) -> Backbone {
    if task == Task::Find { Backbone::YoloxNano } else { Backbone::Dinov2 }
}

/// `progress` is told the share that is done. If it fails, the training ends with that error.
pub fn train(
    order: Order,
    runtime: Arc<Runtime>,
    decoder: Decoder,
    progress: &dyn Fn(f32) -> Result<()>,
) -> Result<Trained> {
    let Order { task, labels, mut samples, application_id, mut cautions } = order;
    samples.sort_by_cached_key(Sample::content_key);
    let (mut copies, mut seen) =
        (Vec::from_iter(samples.iter().map(Sample::content_key)), Vec::new());
    for sample in samples {
        progress(0.0)?;
        seen.push((sample.fingerprint(&decoder)?, sample));
    }
    let seen = distinct(task, seen, &mut cautions)?;
    copies.retain(|key| seen.iter().all(|(_, sample)| sample.content_key() != *key));
    check_counts(task, &labels, seen.iter().map(|(_, sample)| &sample.example))?;
    let groups = requirements::groups(task, &seen, &mut cautions);
    let (fingerprints, samples): (Vec<_>, Vec<_>) = seen.into_iter().unzip();

    let lesson = Lesson { labels, samples, groups, runtime, decoder, progress };
    let fit = match task {
        Task::GoodOrBad => good_or_bad::fit(&lesson)?,
        Task::WhichKind => kinds::fit(&lesson)?,
        Task::Find => finder::fit(&lesson)?,
    };
    cautions.extend(fit.cautions);
    let mut examples = Vec::new();
    for ((sample, fingerprint), held_out) in
        lesson.samples.into_iter().zip(fingerprints).zip(fit.held_out)
    {
        examples.push(Learnt { example: sample.example, md5: sample.md5, fingerprint, held_out });
    }
    let provenance = Provenance { task, application_id, examples, copies, cautions };
    Ok(Trained { manifest: fit.manifest, onnx: provenance.attached_to(fit.onnx)? })
}
