//! A model: one or two networks, and the manifest that says how to use them.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use image::RgbImage;

use super::{
    Corners, Finding, Runtime, Threads, WHOLE, boxes,
    feeder::region_size,
    head::{self, Reader},
    network::Network,
    ocr::TextReader,
};
use crate::domain::{
    Error, Result,
    manifest::{Head, Manifest},
};

pub struct Model {
    /// What detections call it: `name@version`.
    pub id: String,
    pub manifest: Manifest,
    network: Network,
    text_reader: Option<TextReader>,
}

impl Model {
    /// Reads nothing yet.
    pub fn new(runtime: Arc<Runtime>, id: String, manifest: Manifest, file: PathBuf) -> Self {
        let text_reader =
            (manifest.output.head == Head::Ocr).then(|| TextReader::beside(runtime.clone(), &file));
        Self {
            id,
            network: Network::new(runtime, file, manifest.input.rectangular.is_some())
                .giving(manifest.output.tensors.clone()),
            manifest,
            text_reader,
        }
    }

    pub fn file(&self) -> &Path {
        &self.network.file
    }

    /// Loads the model, checks it against its manifest, and returns all that a trial run gives.
    pub fn prove(&self) -> Result<Vec<Finding>> {
        let input = &self.manifest.input;
        let trial = || {
            let (actual, expected) = (self.network.signature()?, input.shape(input.size()));
            let fits = actual
                .input
                .iter()
                .zip(expected)
                .all(|(actual, expected)| *actual < 0 || *actual as usize == expected);
            if !fits || actual.element != input.element {
                return Err(Error::invalid(format!(
                    "the manifest makes an input of {:?} {expected:?}, and the model's is {:?} {:?}",
                    input.element, actual.element, actual.input
                )));
            }
            let stripes = RgbImage::from_fn(96, 54, |x, y| {
                [(x * 37) as u8, (y * 53) as u8, (x * y) as u8].into()
            });
            self.run(&stripes, WHOLE, f32::MIN, Threads::One)
        };
        trial().map_err(Error::invalid)
    }

    /// What it finds in `region` with a score of `threshold` or more: best first, or for text in
    /// reading order.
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
        let look = |part: Corners| {
            self.network.run(
                &manifest.input,
                (pixels, boxes::within(region, part)),
                threads,
                |outputs, placement| Reader { manifest, placement, threshold }.read(outputs),
            )
        };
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
        reader.read(&self.network, &self.manifest.input, (pixels, region), characters, threads)
    }

    pub fn embed(&self, pixels: &RgbImage, region: Corners, threads: Threads) -> Result<Vec<f32>> {
        self.network.run(&self.manifest.input, (pixels, region), threads, |outputs, _| {
            head::embedding(outputs, &self.manifest.output)
        })
    }
}
