//! A model: one or two networks, and the manifest that says how to use them.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Once},
};

use image::RgbImage;

use super::{
    Corners, Finding, Runtime, Threads, WHOLE, boxes,
    feeder::{Placement, region_size},
    head::{self, ANOMALY, Reader},
    network::Network,
    ocr::TextReader,
    part::Pose,
    tensor::{are_finite, is_fraction},
};
use crate::domain::{
    Error, Kind, Result, Size,
    manifest::{Head, Manifest, PartWindow},
};

pub struct Model {
    /// What detections call it: `name@version`.
    pub id: String,
    pub manifest: Manifest,
    network: Network,
    text_reader: Option<TextReader>,
    unknown_class_warning: Once,
}

impl Model {
    /// Reads nothing yet.
    pub fn new(runtime: Arc<Runtime>, id: String, manifest: Manifest, file: PathBuf) -> Self {
        let text_reader =
            (manifest.output.head == Head::Ocr).then(|| TextReader::beside(runtime.clone(), &file));
        let mut network = Network::new(runtime, file, manifest.input.rectangular.is_some())
            .giving(manifest.output.tensors.clone());
        if let Some(backbone) = &manifest.backbone {
            network = network.on(backbone, &manifest.input);
        }
        Self { id, network, manifest, text_reader, unknown_class_warning: Once::new() }
    }

    pub fn file(&self) -> &Path {
        &self.network.file
    }

    /// Loads the model, checks it against its manifest, and returns all that a trial run gives,
    /// with boxes in the pixels of the model's input.
    pub fn prove(&self) -> Result<Vec<Finding>> {
        self.trial(Reader::check_values).map_err(Error::invalid)
    }

    /// For a classifier whose activation is still to be chosen by what it gives.
    pub(super) fn raw_scores(&self) -> Result<Vec<Finding>> {
        self.trial(|_| Ok(())).map_err(Error::invalid)
    }

    fn trial<'m>(&'m self, check: fn(&Reader<'m>) -> Result<()>) -> Result<Vec<Finding>> {
        let manifest = &self.manifest;
        let (outputs, placement) = self.network.trial(&manifest.input)?;
        if self.text_reader.is_some() {
            return self.read_text(&RgbImage::new(96, 54), WHOLE, "", Threads::One);
        }
        let reader = Reader::new(manifest, placement.tensor, f32::MIN);
        let findings = reader.read(&outputs)?;
        check(&reader)?;
        let labels = manifest.labels.len();
        match findings.iter().map(|finding| finding.label).max() {
            Some(class) if class >= labels => Err(Error::invalid(format!(
                "the model reports class {class}, and there are only {labels} labels; the first \
                 label is class 0, unless you give --first-class 1"
            ))),
            _ => Ok(findings),
        }
    }

    /// What it finds in `region` with a score of `threshold` or more: best first, or for text in
    /// reading order. It fails if the model gives NaN or infinity, which could hide anything.
    pub fn run(
        &self,
        pixels: &RgbImage,
        region: Corners,
        threshold: f32,
        threads: Threads,
    ) -> Result<Vec<Finding>> {
        let manifest = &self.manifest;
        if self.text_reader.is_some() {
            return self
                .read_text(pixels, region, "", threads)
                .map(|lines| lines.into_iter().filter(|it| it.score >= threshold).collect());
        }
        if let Some(window) = manifest.part_window() {
            return self.look_at_part(pixels, region, window, threshold, threads);
        }
        let look = |part| self.look(pixels, boxes::within(region, part), threshold, threads);
        let mut findings = look(WHOLE)?;
        let Some(tiling) = manifest.tiling else { return Ok(findings) };
        for tile in boxes::tiles(region_size(pixels, region), tiling) {
            let whole_things =
                look(tile)?.into_iter().filter(|it| !boxes::is_cut(tile, it.corners));
            findings.extend(
                whole_things.map(|it| Finding { corners: boxes::within(tile, it.corners), ..it }),
            );
        }
        Ok(boxes::suppress(findings))
    }

    fn look(
        &self,
        pixels: &RgbImage,
        region: Corners,
        threshold: f32,
        threads: Threads,
    ) -> Result<Vec<Finding>> {
        self.network.run(&self.manifest.input, (pixels, region), threads, |outputs, placement| {
            let reader = Reader::new(&self.manifest, placement.tensor, threshold);
            let findings = reader.read(outputs)?;
            if !reader.were_all_finite() {
                return Err(self.gave_no_number());
            }
            reader.check_values().map_err(|error| {
                Kind::Conflict.because(error).within(format!("the model `{}`", self.id))
            })?;
            Ok(self.placed(findings, placement, region_size(pixels, region)))
        })
    }

    /// A picture that does not hold just one part is an anomaly as a whole.
    fn look_at_part(
        &self,
        pixels: &RgbImage,
        region: Corners,
        window: PartWindow,
        threshold: f32,
        threads: Threads,
    ) -> Result<Vec<Finding>> {
        let Some(pose) = Pose::find(pixels, region, window)? else {
            return Ok(vec![Finding::new(ANOMALY, 1.0, WHOLE)]);
        };
        let part = pose.cut(pixels, region, self.manifest.input.size())?;
        let mut findings = self.look(&part, WHOLE, threshold, threads)?;
        for fault in findings.iter_mut().filter(|finding| finding.label == ANOMALY) {
            fault.corners =
                boxes::visible(pose.box_around(fault.corners), region_size(pixels, region));
        }
        Ok(findings)
    }

    /// Moves findings from the input's pixels to fractions of what the model was shown.
    fn placed(&self, findings: Vec<Finding>, placement: Placement, shown: Size) -> Vec<Finding> {
        let mut placed = Vec::with_capacity(findings.len());
        for finding in findings {
            if finding.label >= self.manifest.labels.len() {
                self.unknown_class_warning.call_once(|| {
                    let (model, class) = (&self.id, finding.label);
                    tracing::warn!(model, class, "a class that has no label is left out");
                });
                continue;
            }
            let corners = match self.manifest.output.head {
                Head::Classification | Head::Number => WHOLE,
                Head::Point | Head::PointNormalized => {
                    let point = placement.to_fractions(finding.corners);
                    // Moved onto the picture's edge, it would be a wrong measurement.
                    if !point.iter().all(is_fraction) {
                        continue;
                    }
                    boxes::visible(point, shown)
                }
                // A box of less than a pixel is dropped, and the verdict would go with it.
                Head::Anomaly => boxes::visible(placement.to_fractions(finding.corners), shown),
                _ => placement.to_fractions(finding.corners),
            };
            placed.push(Finding { corners, ..finding });
        }
        placed
    }

    /// Lines in reading order, made only of `characters` unless that is empty.
    pub fn read_text(
        &self,
        pixels: &RgbImage,
        region: Corners,
        characters: &str,
        threads: Threads,
    ) -> Result<Vec<Finding>> {
        let reader =
            self.text_reader.as_ref().ok_or_else(|| Error::invalid("this model reads no text"))?;
        let lines = reader.read(
            &self.network,
            &self.manifest.input,
            (pixels, region),
            characters,
            threads,
        )?;
        lines.ok_or_else(|| self.gave_no_number())
    }

    pub fn embed(&self, pixels: &RgbImage, region: Corners, threads: Threads) -> Result<Vec<f32>> {
        let vector = self.vector(pixels, region, threads)?;
        if are_finite(&vector) { Ok(vector) } else { Err(self.gave_no_number()) }
    }

    /// One picture must not stop a search. If its values are not finite, it is like no other.
    pub fn embed_for_search(&self, pixels: &RgbImage, region: Corners) -> Result<Vec<f32>> {
        let vector = self.vector(pixels, region, Threads::One)?;
        Ok(if are_finite(&vector) { vector } else { vec![0.0; vector.len()] })
    }

    fn gave_no_number(&self) -> Error {
        Kind::Conflict.because(format!(
            "the model `{}` gave NaN or infinity in place of numbers; if it is a float16 export, \
             try float32",
            self.id
        ))
    }

    fn vector(&self, pixels: &RgbImage, region: Corners, threads: Threads) -> Result<Vec<f32>> {
        self.network.run(&self.manifest.input, (pixels, region), threads, |outputs, _| {
            head::embedding(outputs, &self.manifest.output)
        })
    }
}
