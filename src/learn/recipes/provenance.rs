//! What a model was trained on. It is kept in the model's own file, and so goes wherever that does.

use std::io::Read;

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use serde::{Deserialize, Serialize};

use super::{Fingerprint, Sample};
use crate::{
    domain::{
        Annotation, Error, Example, Manifest, Name, Result, Task,
        report::{Report, VERDICT_THRESHOLD},
    },
    infer::{attachment_of, with_attachment},
};

const MOST_BYTES: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
pub struct Provenance {
    pub task: Task,
    pub application_id: Name,
    pub examples: Vec<Learnt>,
    /// The MD5 and the focus of each example that was left out as a copy of another.
    pub copies: Vec<(String, String)>,
    pub cautions: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Learnt {
    pub example: Example,
    pub md5: String,
    pub fingerprint: Fingerprint,
    /// What a model said of it that was trained in the same way, and had not seen it.
    pub held_out: Vec<Annotation>,
}

impl Learnt {
    /// Whether it is the same picture, and the same part of that.
    pub fn shows(&self, sample: &Sample) -> bool {
        self.md5 == sample.md5 && self.example.focus == sample.example.focus
    }

    /// Likewise, and with the same answer.
    pub fn is(&self, sample: &Sample) -> bool {
        self.shows(sample) && self.example.truth == sample.example.truth
    }
}

impl Provenance {
    pub(super) fn attached_to(&self, onnx: Vec<u8>) -> Result<Vec<u8>> {
        let mut packed = GzEncoder::new(Vec::new(), Compression::default());
        let json = serde_json::to_vec(self).map_err(Error::internal)?;
        std::io::Write::write_all(&mut packed, &json)?;
        Ok(with_attachment(onnx, packed.finish()?))
    }

    /// `None` for a model that camgate has not trained. Scores are as this version of it gives them.
    pub fn read(onnx: &[u8], manifest: &Manifest) -> Result<Option<Self>> {
        let Some(packed) = attachment_of(onnx)? else { return Ok(None) };
        let mut json = Vec::new();
        GzDecoder::new(packed).take(MOST_BYTES).read_to_end(&mut json)?;
        let mut provenance: Self = serde_json::from_slice(&json).map_err(Error::invalid)?;
        if let Some(threshold) = manifest.output.anomaly_threshold {
            let way =
                if threshold < VERDICT_THRESHOLD.into() { "stricter" } else { "more lenient" };
            provenance.cautions.push(format!(
                "It has been made {way}, with the threshold {threshold:.2}, and new versions will be too. \
                 Its scores are scaled so that parts fail above the middle."
            ));
            for verdict in provenance.examples.iter_mut().flat_map(|it| &mut it.held_out) {
                verdict.probability =
                    (VERDICT_THRESHOLD * verdict.probability / threshold as f32).min(1.0);
            }
        }
        Ok(Some(provenance))
    }

    pub fn knows(&self, sample: &Sample) -> bool {
        self.examples.iter().any(|learnt| learnt.is(sample))
            || self.copies.contains(&sample.content_key())
    }

    pub fn report(self, model_id: String) -> Report {
        let threshold = Report::usual_threshold(self.task);
        let tested = self.examples.into_iter().map(|it| (it.example, it.held_out)).collect();
        let mut report = Report::new(model_id, self.task, threshold, tested);
        report
            .cautions
            .insert(0, "Each picture was judged by a model that had not learnt from it.".into());
        report.cautions.extend(self.cautions);
        report
    }

    /// The model knows a picture that it has learnt from, so only its held-out result counts.
    pub fn held_out(
        &self,
        example: &Example,
        fingerprint: &Fingerprint,
    ) -> Option<Vec<Annotation>> {
        let is_same = |learnt: &&Learnt| learnt.fingerprint.is_same_as(fingerprint);
        let is_alike = |learnt: &&Learnt| {
            let labels =
                |example: &Example| Vec::from_iter(example.truth.iter().map(|it| it.label.clone()));
            learnt.fingerprint.is_like(fingerprint) && labels(&learnt.example) == labels(example)
        };
        let examples = || self.examples.iter();
        let exact = examples().find(|learnt| learnt.fingerprint == *fingerprint);
        let learnt =
            exact.or_else(|| examples().find(is_same)).or_else(|| examples().find(is_alike));
        learnt.map(|learnt| learnt.held_out.clone())
    }
}
