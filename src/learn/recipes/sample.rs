//! An example with the file that its pixels are in.

use std::path::PathBuf;

use serde_json::json;

use super::Fingerprint;
use crate::{
    decode::{Decoder, Picture},
    domain::{
        Annotation, Corners, Error, Example, Name, Result, Size, Task, WHOLE,
        report::LEAST_PROBABILITY,
    },
    infer::{Model, Threads},
};

#[derive(Clone)]
pub struct Sample {
    pub example: Example,
    pub file: PathBuf,
    pub md5: String,
    /// Of its box, or else of the picture.
    pub size: Size,
    /// The thing pictured, if its sender has named that.
    pub domain_unit: Option<String>,
    /// Its answer has corrected a model.
    pub is_correction: bool,
}

impl Sample {
    /// An order that depends on no id or file name.
    pub fn content_key(&self) -> (String, String) {
        (self.md5.clone(), json!(self.example.focus).to_string())
    }

    /// The picture, and the part of it that is meant. A whole picture is shrunk to fit `bounds`.
    pub fn open(&self, decoder: &Decoder, bounds: Option<Size>) -> Result<(Picture, Corners)> {
        let focus = self.example.focus.unwrap_or_default();
        let bounds = bounds.filter(|_| focus.rect.is_none());
        let unreadable = |error| Error::invalid(error).within(self.example.described());
        let picture = decoder.still(&self.file, focus.frame.unwrap_or(0), bounds);
        let picture = picture.map_err(|error| unreadable(error.message))?;
        if let Some(damage) = &picture.damage {
            return Err(unreadable(format!("the picture is damaged: {damage}")));
        }
        let region = focus.rect.map_or(WHOLE, |rect| rect.fractions_of(picture.dimensions));
        Ok((picture, region))
    }

    pub fn fingerprint(&self, decoder: &Decoder) -> Result<Fingerprint> {
        let (picture, region) = self.open(decoder, Some(Fingerprint::ENOUGH))?;
        Fingerprint::of(&picture.pixels, region)
    }

    /// What `model` says of it, as a report takes that.
    pub fn test(
        &self,
        decoder: &Decoder,
        model: &Model,
        threads: Threads,
    ) -> Result<Vec<Annotation>> {
        let manifest = &model.manifest;
        let (picture, region) = self.open(decoder, manifest.bounds())?;
        let findings = model.run(&picture.pixels, region, LEAST_PROBABILITY, threads);
        let findings = findings.map_err(|error| error.within(self.example.described()))?;
        let found = findings.iter().map(|it| (&*manifest.labels[it.label], it.corners, it.score));
        Ok(annotations_of(Task::of(manifest.output.head)?, &manifest.labels, found))
    }
}

/// From a model's labels, boxes and scores, the best first.
pub fn annotations_of<'a>(
    task: Task,
    labels: &[String],
    found: impl Iterator<Item = (&'a str, Corners, f32)>,
) -> Vec<Annotation> {
    let annotation = |(label, corners, probability): (&str, Corners, f32)| {
        let corners = corners.map(|side| side.clamp(0.0, 1.0));
        match task {
            Task::GoodOrBad if label == labels[0] => Annotation::badness(1.0 - probability, WHOLE),
            Task::GoodOrBad => Annotation::badness(probability, corners),
            _ => Annotation { label: Name::slug(label), corners, probability },
        }
    };
    found.take(if task == Task::Find { usize::MAX } else { 1 }).map(annotation).collect()
}
