//! Typed settings. `docs/configuration.md` describes every key.

mod hosts;
mod load;
pub mod pem;
mod sync;

use std::{
    net::{Ipv4Addr, SocketAddr},
    num::{NonZeroU8, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

use bytesize::ByteSize;
use serde::Deserialize;

pub use self::{
    hosts::{HostPattern, Network},
    load::load,
    sync::{Broker, Confirm, MediaPolicy, Secret, Sync, Window},
};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "load::address")]
    pub listen: SocketAddr,
    pub data_dir: PathBuf,
    pub assets: PathBuf,
    pub auth: Auth,
    pub limits: Limits,
    pub inference: Inference,
    pub outbound: Outbound,
    pub sync: Sync,
    pub tenant: Tenant,
}

impl Default for Config {
    fn default() -> Self {
        let home = dirs::data_dir().unwrap_or_default().join("camgate");
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8000).into(),
            data_dir: home.join("data"),
            assets: home.join("assets"),
            auth: Auth::default(),
            limits: Limits::default(),
            inference: Inference::default(),
            outbound: Outbound::default(),
            sync: Sync::default(),
            tenant: Tenant::default(),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Auth {
    pub open_ingest: Vec<Network>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub upload: ByteSize,
    pub resumable_upload: ByteSize,
    #[serde(with = "humantime_serde")]
    pub upload_session: Duration,
    pub megapixels: f64,
    pub decode_memory: ByteSize,
    pub json_body: ByteSize,
    pub json_depth: NonZeroU8,
    pub connections: NonZeroUsize,
    #[serde(with = "humantime_serde")]
    pub stalled_request: Duration,
    pub waiting_calls: NonZeroUsize,
    pub work_attempts: NonZeroU8,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            upload: ByteSize::mib(64),
            resumable_upload: ByteSize::gb(20),
            upload_session: Duration::from_hours(7 * 24),
            megapixels: 100.0,
            decode_memory: ByteSize::mib(256),
            json_body: ByteSize::mib(1),
            json_depth: const { NonZeroU8::new(32).unwrap() },
            connections: const { NonZeroUsize::new(512).unwrap() },
            stalled_request: Duration::from_secs(30),
            waiting_calls: const { NonZeroUsize::new(64).unwrap() },
            work_attempts: const { NonZeroU8::new(3).unwrap() },
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Inference {
    pub workers: NonZeroUsize,
    pub provider: Provider,
    /// An ONNX Runtime library to use in place of the one in the assets folder.
    pub runtime: Option<PathBuf>,
}

impl Default for Inference {
    fn default() -> Self {
        let workers = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        Self { workers, provider: Provider::Cpu, runtime: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Provider {
    Cpu,
    Cuda,
    TensorRt,
    OpenVino,
    Xnnpack,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Outbound {
    /// The only hosts that a request can make the daemon call.
    pub allowed_hosts: Vec<HostPattern>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tenant {
    pub database: Option<Secret>,
    pub objects: Option<String>,
}

impl Config {
    pub const RUNTIME_FILE: &str = "lib/libonnxruntime.so";

    pub fn runtime_library(&self) -> PathBuf {
        self.inference.runtime.clone().unwrap_or_else(|| self.assets.join(Self::RUNTIME_FILE))
    }

    /// The rules that types alone do not hold. An error names the key, then the cause.
    fn check(&self) -> Result<(), (&'static str, String)> {
        let limits = &self.limits;
        let amounts = [
            ("limits.upload", limits.upload.0 > 0),
            ("limits.resumable_upload", limits.resumable_upload.0 > 0),
            ("limits.upload_session", !limits.upload_session.is_zero()),
            ("limits.megapixels", limits.megapixels > 0.0),
            ("limits.decode_memory", limits.decode_memory.0 > 0),
            ("limits.json_body", limits.json_body.0 > 0),
            ("limits.stalled_request", !limits.stalled_request.is_zero()),
        ];
        if let Some((key, _)) = amounts.into_iter().find(|(_, positive)| !positive) {
            return Err((key, "it must be more than 0".into()));
        }
        if self.tenant.objects.is_some() && self.tenant.database.is_none() {
            return Err(("tenant.objects", "it is only used with tenant.database".into()));
        }
        self.sync.check()
    }
}
