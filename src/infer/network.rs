//! One ONNX file, which any number of threads may run at once.

use std::{fs, path::PathBuf, sync::Arc, time::Instant};

use image::RgbImage;
use ndarray::Array2;
use ort::session::Session;
use parking_lot::Mutex;

use super::{
    Backbone, Corners, Runtime, WHOLE,
    feeder::{Feeder, Placement},
    graph,
    signature::{Feeds, Signature},
    stem,
    tensor::Tensor,
    threads::{Threads, Timings},
};
use crate::domain::{
    Error, Name, Result, Size,
    manifest::{BackboneUse, Input},
};

pub struct Network {
    pub file: PathBuf,
    has_free_size: bool,
    tensors: Vec<String>,
    /// The hash of the backbone that the file runs on, and the size of that backbone's input.
    backbone: Option<(Name, Size)>,
    runtime: Arc<Runtime>,
    /// Sessions are made when first needed, so a model that is not used costs nothing.
    idle: Mutex<Vec<Runner>>,
    timings: Mutex<Timings>,
}

struct Runner {
    threads: Threads,
    session: Session,
    feeds: Feeds,
    feeder: Feeder,
    /// Of the last run. A provider may build another engine for another size.
    size: Option<Size>,
}

impl Network {
    pub fn new(runtime: Arc<Runtime>, file: PathBuf, has_free_size: bool) -> Self {
        Self {
            file,
            has_free_size,
            tensors: Vec::new(),
            backbone: None,
            runtime,
            idle: Mutex::default(),
            timings: Mutex::default(),
        }
    }

    /// With any `tensors`, it ends at those, and takes a picture of any size.
    pub fn giving(self, tensors: Vec<String>) -> Self {
        Self { has_free_size: self.has_free_size || !tensors.is_empty(), tensors, ..self }
    }

    /// With any tensors to give, those are the backbone's own, and the file is not read.
    pub fn on(self, backbone: &BackboneUse, input: &Input) -> Self {
        let backbone = Some((backbone.sha256.clone(), input.size()));
        Self { backbone, has_free_size: input.rectangular.is_some(), ..self }
    }

    pub fn signature(&self) -> Result<Signature> {
        self.with_runner(Threads::One, |runner| Signature::of(&runner.session, &runner.feeds))
    }

    /// The outputs for a made-up picture, if `input` is what the model takes.
    pub fn trial(&self, input: &Input) -> Result<(Vec<Tensor<'static>>, Placement)> {
        self.signature()?.check(input)?;
        let stripes = RgbImage::from_fn(96, 54, |x, y| {
            [(x * 37) as u8, (y * 53) as u8, (x * y) as u8].into()
        });
        self.run(input, (&stripes, WHOLE), Threads::One, |outputs, placement| {
            Ok((outputs.iter().map(Tensor::copied).collect(), placement))
        })
    }

    /// Feeds `region` of `pixels`, and gives the outputs to `read`. It uses up to `threads`.
    pub fn run<T>(
        &self,
        input: &Input,
        (pixels, region): (&RgbImage, Corners),
        threads: Threads,
        read: impl FnOnce(&[Tensor], Placement) -> Result<T>,
    ) -> Result<T> {
        let has_choice = threads == Threads::All && self.runtime.cores > 1;
        let threads = if has_choice { self.timings.lock().choose() } else { Threads::One };
        self.with_runner(threads, |Runner { session, feeds, feeder, size, .. }| {
            let (picture, placement) = feeder.fill(input, pixels, region)?;
            let started = Instant::now();
            let values = feeds.values(picture, placement.tensor)?;
            let outputs = if size.replace(placement.tensor) == Some(placement.tensor) {
                session.run(&values[..])?
            } else {
                self.runtime.while_building(|| session.run(&values[..]))?
            };
            if has_choice {
                self.timings.lock().note(threads, started.elapsed(), placement.tensor.pixels());
            }
            let mut tensors = Vec::new();
            for (index, name) in outputs.keys().enumerate() {
                tensors.push(Tensor::of(name, &outputs[index])?);
            }
            read(&tensors, placement)
        })
    }

    fn with_runner<T>(
        &self,
        threads: Threads,
        work: impl FnOnce(&mut Runner) -> Result<T>,
    ) -> Result<T> {
        let idle = self.idle.lock().extract_if(.., |it| it.threads == threads).next();
        let mut runner =
            idle.map_or_else(|| self.runtime.while_building(|| self.new_runner(threads)), Ok)?;
        let outcome = work(&mut runner);
        self.idle.lock().push(runner);
        outcome
    }

    fn new_runner(&self, threads: Threads) -> Result<Runner> {
        let (mut onnx, weights) = self.read()?;
        if self.has_free_size {
            onnx = graph::with_free_size(&onnx)?;
        }
        if !self.tensors.is_empty() {
            onnx = graph::ending_at(&onnx, &self.tensors)?;
        }
        onnx = stem::with_folded_stem(onnx)?;
        let cores = if threads == Threads::All { self.runtime.cores } else { 1 };
        let session = self.runtime.session(&onnx, weights.as_deref(), cores)?;
        drop(onnx);
        crate::memory::release_freed();
        let feeds = Feeds::of(&session)?;
        Ok(Runner { threads, session, feeds, feeder: Feeder::default(), size: None })
    }

    /// The graph, and the folder of its weights if they are not inside it.
    fn read(&self) -> Result<(Vec<u8>, Option<PathBuf>)> {
        let own = || {
            fs::read(&self.file).map_err(|error| Error::internal(error).within(self.file.display()))
        };
        let Some((sha256, size)) = &self.backbone else { return Ok((own()?, None)) };
        let backbone = Backbone::with_hash(sha256)?;
        let file = self.runtime.file_of(backbone)?;
        let mut onnx = backbone.graph(&file, *size)?;
        if self.tensors.is_empty() {
            onnx = graph::stacked(&onnx, &own()?)?;
        }
        let weights = file.parent().filter(|_| backbone == Backbone::Dinov2);
        Ok((onnx, weights.map(PathBuf::from)))
    }
}

/// One output of a backbone, for a training to learn from.
pub struct Features {
    network: Network,
    input: Input,
}

impl Features {
    pub fn new(runtime: Arc<Runtime>, backbone: Backbone, input: &Input, tensor: &str) -> Self {
        let network = Network::new(runtime, PathBuf::new(), false).giving(vec![tensor.into()]);
        Self { network: network.on(&backbone.used(), input), input: *input }
    }

    /// The rows, and the size of the input that they describe, with its padding.
    pub fn of(&self, pixels: &RgbImage) -> Result<(Array2<f32>, Size)> {
        self.network.run(&self.input, (pixels, WHOLE), Threads::One, |outputs, placement| {
            let Tensor { shape, values, .. } = &outputs[0];
            let rows = Array2::from_shape_vec((shape[0], shape[1]), values.to_vec());
            Ok((rows.map_err(Error::internal)?, placement.tensor))
        })
    }
}
