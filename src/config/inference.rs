//! The `[inference]` section.

use std::{num::NonZeroUsize, path::PathBuf};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Inference {
    pub workers: NonZeroUsize,
    pub provider: Provider,
    device: Option<toml::Value>,
    /// An ONNX Runtime library to use in place of the one in the assets folder.
    pub runtime: Option<PathBuf>,
}

impl Default for Inference {
    fn default() -> Self {
        let workers = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        Self { workers, provider: Provider::Cpu, device: None, runtime: None }
    }
}

impl Inference {
    /// In the provider's own words: a name for OpenVINO, and a number for NVIDIA's two.
    pub fn device(&self) -> String {
        match (&self.device, self.provider) {
            (Some(toml::Value::String(name)), _) => name.trim().to_uppercase(),
            (Some(number), _) => number.to_string(),
            (None, Provider::Cuda | Provider::TensorRt) => "0".into(),
            (None, _) => "CPU".into(),
        }
    }

    pub(super) fn check(&self) -> Result<(), (&'static str, String)> {
        let device = self.device();
        let cause = match self.provider {
            Provider::Cpu | Provider::Xnnpack if device != "CPU" => {
                "this provider has only the CPU; set inference.provider too"
            }
            Provider::Cuda | Provider::TensorRt if device.parse::<u8>().is_err() => {
                "give the number of the GPU, such as 0"
            }
            Provider::OpenVino if !device.starts_with(char::is_alphabetic) => {
                "give OpenVINO's name for it, such as \"GPU\" or \"NPU\""
            }
            _ => return Ok(()),
        };
        Err(("inference.device", cause.into()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Provider {
    Cpu,
    Cuda,
    TensorRt,
    OpenVino,
    Xnnpack,
}
