//! Typed settings. `docs/configuration.md` describes every key.

mod amounts;
mod broker;
mod hosts;
mod inference;
mod language_model;
mod load;
mod outputs;
pub mod pem;
mod retention;
mod secret;
mod sync;

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    num::{NonZeroU8, NonZeroU16, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

use bytesize::ByteSize;
use serde::Deserialize;
use serde_json::{Map, Value};

pub use self::{
    broker::{Access, Broker},
    hosts::{HostPattern, Network, Ports},
    inference::{Inference, Provider},
    language_model::LanguageModel,
    load::{SettingsFile, load},
    outputs::{Modbus, Mqtt},
    retention::{Retention, WhenFull},
    secret::Secret,
    sync::{Confirm, MediaPolicy, Sync},
};

use crate::domain::{self, ApplicationEdit, CameraEdit, Declaration, RuleEdit, SubjectEdit};

pub const PACKAGED_FILE: &str = "/etc/camgate/camgate.toml";
const PACKAGED_ASSETS: &str = "/usr/lib/camgate";

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// What it was read from.
    #[serde(skip)]
    pub file: Option<SettingsFile>,
    #[serde(deserialize_with = "hosts::address")]
    pub listen: SocketAddr,
    /// A second port at the address of `listen`, which is used only if it is free.
    pub extra_port: Option<NonZeroU16>,
    #[serde(deserialize_with = "load::some_origin")]
    pub public_url: Option<String>,
    pub data_dir: PathBuf,
    pub assets: PathBuf,
    pub log_format: LogFormat,
    pub tls: Tls,
    pub mdns: Mdns,
    pub ftp: Ftp,
    pub retention: Retention,
    pub auth: Auth,
    pub limits: Limits,
    pub inference: Inference,
    pub feedback: Feedback,
    pub language_model: LanguageModel,
    pub outbound: Outbound,
    pub mqtt: Mqtt,
    pub modbus: Modbus,
    pub sync: Sync,
    pub tenant: Tenant,
    #[serde(deserialize_with = "load::entries::<SubjectEdit, _>")]
    pub subjects: Vec<Map<String, Value>>,
    #[serde(deserialize_with = "load::entries::<ApplicationEdit, _>")]
    pub applications: Vec<Map<String, Value>>,
    #[serde(deserialize_with = "load::entries::<CameraEdit, _>")]
    pub cameras: Vec<Map<String, Value>>,
    #[serde(deserialize_with = "load::entries::<RuleEdit, _>")]
    pub rules: Vec<Map<String, Value>>,
}

impl Default for Config {
    fn default() -> Self {
        let home = dirs::data_dir().unwrap_or_default().join("camgate");
        Self {
            file: None,
            listen: (Ipv4Addr::LOCALHOST, 8000).into(),
            extra_port: None,
            public_url: None,
            data_dir: home.join("data"),
            assets: [home.join("assets"), PACKAGED_ASSETS.into()]
                .into_iter()
                .find(|it| it.exists())
                .unwrap_or(home.join("assets")),
            log_format: LogFormat::Text,
            tls: Tls::default(),
            mdns: Mdns::default(),
            ftp: Ftp::default(),
            retention: Retention::default(),
            auth: Auth::default(),
            limits: Limits::default(),
            inference: Inference::default(),
            feedback: Feedback::default(),
            language_model: LanguageModel::default(),
            outbound: Outbound::default(),
            mqtt: Mqtt::default(),
            modbus: Modbus::default(),
            sync: Sync::default(),
            tenant: Tenant::default(),
            subjects: Vec::new(),
            applications: Vec::new(),
            cameras: Vec::new(),
            rules: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Mdns {
    pub enabled: bool,
    #[serde(deserialize_with = "hosts::host_label")]
    pub hostname: String,
    pub interfaces: Vec<String>,
}

impl Default for Mdns {
    fn default() -> Self {
        Self { enabled: true, hostname: "camgate".into(), interfaces: Vec::new() }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ftp {
    #[serde(deserialize_with = "hosts::some_address")]
    pub listen: Option<SocketAddr>,
    pub passive_ports: Ports,
    /// Off unless asked for, since it has the gateway connect to a port that the camera names.
    pub active_mode: bool,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Auth {
    open_ingest: Vec<Network>,
}

impl Auth {
    /// Whether a device at `peer` may send media with no key.
    pub fn is_open_to(&self, peer: IpAddr) -> bool {
        self.open_ingest.iter().any(|it| it.contains(peer))
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    #[serde(deserialize_with = "amounts::size")]
    pub upload: ByteSize,
    #[serde(deserialize_with = "amounts::size")]
    pub resumable_upload: ByteSize,
    #[serde(deserialize_with = "amounts::time")]
    pub upload_session: Duration,
    #[serde(deserialize_with = "amounts::size")]
    pub model: ByteSize,
    pub megapixels: f64,
    #[serde(deserialize_with = "amounts::size")]
    pub decode_memory: ByteSize,
    #[serde(deserialize_with = "amounts::size")]
    pub json_body: ByteSize,
    pub json_depth: NonZeroU8,
    pub filter_conditions: usize,
    pub connections: NonZeroUsize,
    #[serde(deserialize_with = "amounts::time")]
    pub stalled_request: Duration,
    pub waiting_calls: NonZeroUsize,
    pub work_attempts: NonZeroU8,
    pub failed_keys: u16,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            upload: ByteSize::mib(64),
            resumable_upload: ByteSize::gb(20),
            upload_session: Duration::from_hours(7 * 24),
            model: ByteSize::gib(1),
            megapixels: 100.0,
            decode_memory: ByteSize::mib(256),
            json_body: ByteSize::mib(1),
            json_depth: const { NonZeroU8::new(32).unwrap() },
            connections: const { NonZeroUsize::new(512).unwrap() },
            stalled_request: Duration::from_secs(30),
            waiting_calls: const { NonZeroUsize::new(64).unwrap() },
            work_attempts: const { NonZeroU8::new(3).unwrap() },
            failed_keys: 100,
            filter_conditions: 256,
        }
    }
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

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Feedback {
    /// How long a fetched request stays hidden from other reviewers.
    #[serde(deserialize_with = "amounts::time")]
    pub lease: Duration,
}

impl Default for Feedback {
    fn default() -> Self {
        Self { lease: Duration::from_mins(5) }
    }
}

impl Config {
    pub const RUNTIME_FILE: &str = "lib/libonnxruntime.so";

    pub fn runtime_library(&self) -> PathBuf {
        self.inference.runtime.clone().unwrap_or_else(|| self.assets.join(Self::RUNTIME_FILE))
    }

    /// Where others reach this daemon, for messages that answer no request. It ends in no slash.
    pub fn public_url(&self) -> String {
        if let Some(url) = &self.public_url {
            return url.clone();
        }
        let scheme = if self.tls.cert_file.is_some() { "https" } else { "http" };
        if self.listen.ip().is_unspecified() {
            format!("{scheme}://{}.local:{}", self.mdns.hostname, self.listen.port())
        } else {
            format!("{scheme}://{}", self.listen)
        }
    }

    pub fn declaration(&self) -> domain::Result<Declaration> {
        let depth = domain::lenient::Depth::new(self.limits.json_depth);
        Declaration::parse(&self.subjects, &self.applications, &self.cameras, &self.rules, depth)
    }

    /// The rules that types alone do not hold. An error names the key, then the cause.
    fn check(&self) -> Result<(), (&'static str, String)> {
        let limits = &self.limits;
        let amounts = [
            ("retention.max_size", self.retention.max_size.is_none_or(|it| it.0 > 0)),
            ("retention.max_age", self.retention.max_age.is_none_or(|it| !it.is_zero())),
            ("limits.upload", limits.upload.0 > 0),
            ("limits.resumable_upload", limits.resumable_upload.0 > 0),
            ("limits.upload_session", !limits.upload_session.is_zero()),
            ("limits.megapixels", limits.megapixels > 0.0),
            ("limits.decode_memory", limits.decode_memory.0 > 0),
            ("limits.json_body", limits.json_body.0 > 0),
            ("limits.stalled_request", !limits.stalled_request.is_zero()),
            ("language_model.timeout", !self.language_model.timeout.is_zero()),
            ("modbus.timeout", !self.modbus.timeout.is_zero()),
        ];
        if let Some((key, _)) = amounts.into_iter().find(|(_, positive)| !positive) {
            return Err((key, "it must be more than 0".into()));
        }
        // Retention would remove every file at once.
        if self.retention.max_size.is_some_and(|size| size.0 < 4096) {
            return Err((
                "retention.max_size",
                "no file fits; give a unit, as in \"20 GB\"".into(),
            ));
        }
        if self.tenant.objects.is_some() && self.tenant.database.is_none() {
            return Err(("tenant.objects", "it is only used with tenant.database".into()));
        }
        if self.ftp.listen.is_some_and(|it| it.is_ipv6()) {
            return Err((
                "ftp.listen",
                "cameras' passive mode needs an IPv4 address, like \"0.0.0.0:21\"".into(),
            ));
        }
        if self.tls.cert_file.is_some() != self.tls.key_file.is_some() {
            return Err(("tls.cert_file", "give both it and key_file".into()));
        }
        self.inference.check()?;
        self.language_model.check()?;
        self.mqtt.check()?;
        self.sync.check()
    }
}
