//! A loaded model, which any number of threads may run at once.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use image::RgbImage;
use ort::{session::Session, value::TensorRef};
use parking_lot::Mutex;

use super::{Corners, Finding, Manifest, Runtime, WHOLE, graph, input::Feeder};
use crate::domain::{Error, Result, Size};

/// One thread per run gives the most pictures a second; all of them give one picture soonest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threads {
    One,
    All,
}

pub struct Model {
    pub manifest: Manifest,
    pub labels: Vec<String>,
    pub file: PathBuf,
    runtime: Arc<Runtime>,
    /// Sessions are made when first needed, so a quiet gateway holds few.
    idle: Mutex<Vec<Runner>>,
}

struct Runner {
    threads: Threads,
    session: Session,
    feeder: Feeder,
}

impl Model {
    pub fn new(
        runtime: Arc<Runtime>,
        manifest: Manifest,
        labels: Vec<String>,
        folder: &Path,
    ) -> Self {
        Self {
            file: folder.join(&manifest.file),
            manifest,
            labels,
            runtime,
            idle: Mutex::default(),
        }
    }

    /// Loads the model and gives it a trial run.
    pub fn prove(&self) -> Result<()> {
        let Size { width, height } = self.input_size();
        let trial = self.run(&RgbImage::new(width, height.div_ceil(2)), WHOLE, 1.0, Threads::One);
        trial.map(drop).map_err(|error| error.within(self.file.display()))
    }

    /// What detections call it: `name@version`.
    pub fn id(&self) -> String {
        format!("{}@{}", self.manifest.name, self.manifest.version)
    }

    pub fn input_size(&self) -> Size {
        self.manifest.input.size()
    }

    /// What it finds in `region` with a score of `threshold` or more, best first.
    pub fn run(
        &self,
        pixels: &RgbImage,
        region: Corners,
        threshold: f32,
        threads: Threads,
    ) -> Result<Vec<Finding>> {
        let mut runner = self.runner(threads)?;
        let (tensor, placement) = runner.feeder.fill(&self.manifest.input, pixels, region)?;
        let outputs = runner.session.run(ort::inputs![TensorRef::from_array_view(tensor)?])?;
        let (shape, values) = outputs[0].try_extract_tensor::<f32>()?;
        let findings =
            self.manifest.output.head.read(shape, values, self.labels.len(), placement, threshold);
        drop(outputs);
        self.idle.lock().push(runner);
        findings
    }

    fn runner(&self, threads: Threads) -> Result<Runner> {
        let threads = if self.runtime.cores > 1 { threads } else { Threads::One };
        if let Some(runner) = self.idle.lock().extract_if(.., |it| it.threads == threads).next() {
            return Ok(runner);
        }
        let mut onnx = fs::read(&self.file).map_err(Error::internal)?;
        if self.manifest.input.rectangular.is_some() {
            onnx = graph::with_free_size(&onnx)?;
        }
        let session = self
            .runtime
            .session(&onnx, if threads == Threads::All { self.runtime.cores } else { 1 })?;
        Ok(Runner { threads, session, feeder: Feeder::default() })
    }
}
