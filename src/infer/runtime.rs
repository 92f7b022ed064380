//! The ONNX Runtime library, which is loaded and not linked.

use std::{
    path::{Path, PathBuf},
    sync::OnceLock,
};

use ort::{
    environment::Environment,
    ep::{self, ExecutionProvider, ExecutionProviderDispatch},
    logging::LogLevel,
    session::Session,
};
use parking_lot::Mutex;

use super::{
    backbone::Backbone,
    engines::{Builds, cache_for},
};
use crate::{
    config::{Config, Provider},
    domain::{Error, Kind, Result},
};

/// Unless this variable is set when it loads, ONNX Runtime sends usage data to Microsoft and keeps a
/// device id under `$HOME`. It ignores the switch in its API. Call this before any thread starts.
#[expect(unsafe_code, reason = "the library reads this from the environment only")]
pub fn forbid_telemetry() {
    // SAFETY: no other thread has started yet, so none is reading the environment.
    unsafe { std::env::set_var("ORT_DISABLE_TELEMETRY", "1") };
}

/// It is loaded when a model first needs it, so a tenant runs without.
pub struct Runtime {
    library: PathBuf,
    assets: PathBuf,
    pub provider: Provider,
    pub device: String,
    loaded: OnceLock<Environment>,
    loading: Mutex<()>,
    /// Held while a session is made, so that the next finds its engine in the cache.
    compiling: Mutex<()>,
    builds: Builds,
    pub(super) cores: usize,
}

impl Runtime {
    pub fn new(config: &Config) -> Self {
        let settings = &config.inference;
        Self {
            library: config.runtime_library(),
            assets: config.assets.clone(),
            provider: settings.provider,
            device: settings.device(),
            loaded: OnceLock::new(),
            loading: Mutex::default(),
            compiling: Mutex::default(),
            builds: Builds::default(),
            cores: settings.workers.get(),
        }
    }

    /// Workers that finish no job meanwhile have not hung.
    pub fn is_building_an_engine(&self) -> bool {
        self.builds.is_any_under_way()
    }

    /// For making a session, and for its first run at each size.
    pub(super) fn while_building<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.provider == Provider::Cpu { work() } else { self.builds.during(work) }
    }

    /// Fails if it is not installed.
    pub fn file_of(&self, backbone: Backbone) -> Result<PathBuf> {
        backbone.file_in(&self.assets)
    }

    pub fn prove(&self) -> Result<()> {
        self.loaded().map(drop)
    }

    fn loaded(&self) -> Result<&Environment> {
        if let Some(loaded) = self.loaded.get() {
            return Ok(loaded);
        }
        // A failure is not remembered, so that a tenant needs no restart after `camgate setup`.
        let _alone = self.loading.lock();
        let fresh = self
            .loaded
            .get()
            .is_none()
            .then(|| Self::load(&self.library, self.provider))
            .transpose()?;
        fresh.into_iter().for_each(|loaded| drop(self.loaded.set(loaded)));
        self.loaded.get().ok_or_else(|| Error::internal("ONNX Runtime is not loaded"))
    }

    fn load(library: &Path, provider: Provider) -> Result<Environment> {
        let unloadable = |error: &dyn std::fmt::Display| {
            Error::internal(format!(
                "cannot load ONNX Runtime from {}: {error}; `camgate setup` replaces a damaged one",
                library.display()
            ))
        };
        if !library.exists() {
            return Err(Kind::Conflict.because(format!(
                "ONNX Runtime is not at {}; run `camgate setup`",
                library.display()
            )));
        }
        let builder = ort::init_from(library).map_err(|error| unloadable(&error))?;
        let environment =
            builder.with_telemetry(false).build().map_err(|error| unloadable(&error))?;
        // Its errors reach us as results; printed as well, they would bypass our log.
        environment.set_log_level(LogLevel::Fatal);
        let (is_available, name) = match provider {
            Provider::Cpu => return Ok(environment),
            Provider::Cuda => (ep::CUDA::is_available(), "CUDA"),
            Provider::TensorRt => (ep::TensorRT::is_available(), "TensorRT"),
            Provider::OpenVino => (ep::OpenVINO::is_available(), "OpenVINO"),
            Provider::Xnnpack => (ep::XNNPACK::is_available(), "XNNPACK"),
        };
        if !is_available? {
            return Err(Error::invalid(format!(
                "inference.provider: {} was built without the {name}ExecutionProvider; set \
                 inference.runtime to a library that has it, or use provider = \"cpu\"",
                library.display(),
            )));
        }
        Ok(environment)
    }

    /// `None` for the CPU, which needs none.
    fn provider_for(&self, onnx: &[u8]) -> Option<ExecutionProviderDispatch> {
        let number = self.device.parse().unwrap_or(0);
        let cache = || cache_for(onnx).map(|folder| folder.display().to_string());
        let provider = match self.provider {
            Provider::Cpu => return None,
            Provider::Cuda => ep::CUDA::default().with_device_id(number).build(),
            Provider::TensorRt => {
                let plain = ep::TensorRT::default().with_device_id(number);
                match cache() {
                    Some(folder) => {
                        plain.with_engine_cache(true).with_engine_cache_path(folder).build()
                    }
                    None => plain.build(),
                }
            }
            Provider::OpenVino => {
                let plain = ep::OpenVINO::default().with_device_type(&self.device);
                cache().into_iter().fold(plain, ep::OpenVINO::with_cache_dir).build()
            }
            Provider::Xnnpack => ep::XNNPACK::default().build(),
        };
        Some(provider.error_on_failure())
    }

    /// `weights` is the folder of the file that the graph leaves its weights in, if it does.
    pub(super) fn session(
        &self,
        onnx: &[u8],
        weights: Option<&Path>,
        threads: usize,
    ) -> Result<Session> {
        let (environment, provider) = (self.loaded()?, self.provider_for(onnx));
        let _alone = provider.is_some().then(|| self.compiling.lock());
        let mut builder = Session::builder(environment)?
            .with_intra_threads(threads)?
            // It would hold a second copy of the working memory, and is no faster.
            .with_memory_pattern(false)?
            // Helper threads may spin during a run, but must not take a core from other work after it.
            .with_config_entry("session.force_spinning_stop", "1")?
            .with_execution_providers(provider.as_slice())
            .map_err(|error| {
                Error::from(error).within(format!("inference.device `{}`", self.device))
            })?;
        if let Some(folder) = weights.map(Path::to_string_lossy) {
            builder = builder
                .with_config_entry("session.model_external_initializers_file_folder_path", folder)?
                // Packing would copy them, and gains nothing on matrices of this size.
                .with_prepacking(false)?;
        }
        Ok(builder.commit_from_memory(onnx)?)
    }
}

impl<T> From<ort::Error<T>> for Error {
    fn from(error: ort::Error<T>) -> Self {
        Self::internal(format!("ONNX Runtime: {}", error.message()))
    }
}
