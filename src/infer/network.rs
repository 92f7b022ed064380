//! One ONNX file, which any number of threads may run at once.

use std::{borrow::Cow, collections::HashMap, fs, path::PathBuf, sync::Arc};

use half::f16;
use image::RgbImage;
use ort::{
    session::Session,
    value::{DynValue, Outlet, TensorElementType},
};
use parking_lot::Mutex;

use super::{
    Corners, Runtime,
    feeder::{Feeder, Placement},
    graph,
};
use crate::domain::{
    Error, Result,
    manifest::{Element, Input},
};

/// One thread per run gives the most pictures a second; all of them give one picture soonest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threads {
    One,
    All,
}

pub struct Network {
    pub file: PathBuf,
    has_free_size: bool,
    tensors: Vec<String>,
    runtime: Arc<Runtime>,
    /// Sessions are made when first needed, so a model that is not used costs nothing.
    idle: Mutex<Vec<Runner>>,
}

struct Runner {
    threads: Threads,
    session: Session,
    feeder: Feeder,
}

pub struct Tensor<'a> {
    pub shape: Vec<usize>,
    pub values: Cow<'a, [f32]>,
}

/// What a file says of itself. A dimension that it leaves free is -1.
pub struct Signature {
    pub input: [i64; 4],
    pub element: Element,
    pub outputs: Vec<Vec<i64>>,
    notes: HashMap<String, String>,
}

impl Signature {
    pub fn note(&self, key: &str) -> Option<&str> {
        self.notes.get(key).map(String::as_str)
    }
}

impl Network {
    pub fn new(runtime: Arc<Runtime>, file: PathBuf, has_free_size: bool) -> Self {
        Self { file, has_free_size, tensors: Vec::new(), runtime, idle: Mutex::default() }
    }

    /// With any `tensors`, it ends at those, and takes a picture of any size.
    pub fn giving(self, tensors: Vec<String>) -> Self {
        Self { has_free_size: self.has_free_size || !tensors.is_empty(), tensors, ..self }
    }

    pub fn signature(&self) -> Result<Signature> {
        self.with_runner(Threads::One, |Runner { session, .. }| {
            let shape = |outlet: &Outlet| {
                outlet.dtype().tensor_shape().map(|it| it.to_vec()).unwrap_or_default()
            };
            let shapes: Vec<_> = session.inputs().iter().map(shape).collect();
            let input =
                <[_; 1]>::try_from(shapes.clone()).ok().and_then(|[only]| only.try_into().ok());
            let input = input.ok_or_else(|| {
                let wanted = "camgate feeds one picture, such as [1, 3, 640, 640]";
                Error::invalid(format!("the model's inputs are {shapes:?}; {wanted}"))
            })?;
            let element = match session.inputs()[0].dtype().tensor_type() {
                Some(TensorElementType::Float32) => Element::Float32,
                Some(TensorElementType::Float16) => Element::Float16,
                Some(TensorElementType::Uint8) => Element::Uint8,
                other => {
                    let wanted = "float32, float16 or uint8";
                    return Err(Error::invalid(format!(
                        "the model's input is {other:?}, not {wanted}"
                    )));
                }
            };
            let metadata = session.metadata()?;
            let notes = metadata
                .custom_keys()?
                .into_iter()
                .filter_map(|key| metadata.custom(&key).map(|value| (key, value)))
                .collect();
            Ok(Signature {
                input,
                element,
                outputs: session.outputs().iter().map(shape).collect(),
                notes,
            })
        })
    }

    /// Feeds `region` of `pixels`, and gives the outputs to `read`.
    pub fn run<T>(
        &self,
        input: &Input,
        (pixels, region): (&RgbImage, Corners),
        threads: Threads,
        read: impl FnOnce(&[Tensor], Placement) -> Result<T>,
    ) -> Result<T> {
        self.with_runner(threads, |Runner { session, feeder, .. }| {
            let (value, placement) = feeder.fill(input, pixels, region)?;
            let outputs = session.run([value])?;
            read(
                &(0..outputs.len())
                    .map(|index| tensor(&outputs[index]))
                    .collect::<Result<Vec<_>>>()?,
                placement,
            )
        })
    }

    fn with_runner<T>(
        &self,
        threads: Threads,
        work: impl FnOnce(&mut Runner) -> Result<T>,
    ) -> Result<T> {
        let threads = if self.runtime.cores > 1 { threads } else { Threads::One };
        let idle = self.idle.lock().extract_if(.., |it| it.threads == threads).next();
        let mut runner = idle.map_or_else(|| self.new_runner(threads), Ok)?;
        let outcome = work(&mut runner);
        self.idle.lock().push(runner);
        outcome
    }

    fn new_runner(&self, threads: Threads) -> Result<Runner> {
        let mut onnx = fs::read(&self.file)
            .map_err(|error| Error::internal(error).within(self.file.display()))?;
        if self.has_free_size {
            onnx = graph::with_free_size(&onnx)?;
        }
        if !self.tensors.is_empty() {
            onnx = graph::ending_at(&onnx, &self.tensors)?;
        }
        let session = self
            .runtime
            .session(&onnx, if threads == Threads::All { self.runtime.cores } else { 1 })?;
        drop(onnx);
        crate::memory::release_freed();
        Ok(Runner { threads, session, feeder: Feeder::default() })
    }
}

fn tensor(value: &DynValue) -> Result<Tensor<'_>> {
    let values = match value.dtype().tensor_type() {
        Some(TensorElementType::Float16) => {
            value.try_extract_tensor::<f16>()?.1.iter().map(|it| it.to_f32()).collect()
        }
        Some(TensorElementType::Float32) => Cow::Borrowed(value.try_extract_tensor::<f32>()?.1),
        // A head that needs this output will say that it is missing.
        _ => return Ok(Tensor { shape: Vec::new(), values: Cow::default() }),
    };
    Ok(Tensor { shape: value.shape().iter().map(|side| *side as usize).collect(), values })
}
