//! The `[sync]` section, which a gateway and a tenant share.

use std::{num::NonZeroU32, path::PathBuf, time::Duration};

use bytesize::ByteSize;
use serde::Deserialize;

use super::{
    amounts,
    broker::{Access, Alpn, Broker, ClientId, Proxy},
    secret::Secret,
};
use crate::domain::{Name, Probability, Window};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sync {
    pub broker: Option<Broker>,
    tenant_id: Option<Name>,
    gateway_id: Option<Name>,
    pub client_id: Option<ClientId>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub alpn: Alpn,
    pub proxy: Option<Proxy>,
    pub confirm: Confirm,
    pub media: MediaPolicy,
    pub uncertain_below: Probability,
    #[serde(deserialize_with = "amounts::size")]
    pub max_payload: ByteSize,
    #[serde(deserialize_with = "amounts::size")]
    pub max_bytes_per_second: Option<ByteSize>,
    pub max_messages_per_second: Option<NonZeroU32>,
    #[serde(deserialize_with = "amounts::time")]
    pub keep_alive: Duration,
    #[serde(deserialize_with = "amounts::time")]
    pub interval: Option<Duration>,
    pub windows: Vec<Window>,
}

impl Default for Sync {
    fn default() -> Self {
        Self {
            broker: None,
            tenant_id: None,
            gateway_id: None,
            client_id: None,
            username: None,
            password: None,
            ca_file: None,
            cert_file: None,
            key_file: None,
            alpn: Alpn::default(),
            proxy: None,
            confirm: Confirm::Tenant,
            media: MediaPolicy::Detections,
            uncertain_below: Probability::constant(0.7),
            max_payload: ByteSize::kib(120),
            max_bytes_per_second: None,
            max_messages_per_second: None,
            keep_alive: Duration::from_secs(30),
            interval: None,
            windows: Vec::new(),
        }
    }
}

impl Sync {
    pub const SMALLEST_PAYLOAD: u64 = 4096;

    pub fn tenant_id(&self) -> Name {
        self.tenant_id.clone().unwrap_or_else(|| Name::slug("local"))
    }

    pub fn gateway_id(&self) -> Name {
        self.gateway_id.clone().unwrap_or_else(|| Name::slug("gateway"))
    }

    pub fn access(&self) -> Option<Access> {
        Some(Access {
            section: "sync",
            broker: self.broker.clone()?,
            client_id: self.client_id.clone(),
            username: self.username.clone(),
            password: self.password.clone(),
            ca_file: self.ca_file.clone(),
            cert_file: self.cert_file.clone(),
            key_file: self.key_file.clone(),
            alpn: self.alpn.clone(),
            proxy: self.proxy.clone(),
            keep_alive: self.keep_alive,
        })
    }

    /// A default would have two gateways pass for one, so one that syncs must be named.
    pub fn lacks_gateway_id(&self) -> bool {
        self.broker.is_some() && self.gateway_id.is_none()
    }

    pub(super) fn check(&self) -> Result<(), (&'static str, String)> {
        let has_tls_files = self.ca_file.is_some() || self.cert_file.is_some();
        let lacks_tls = self.broker.as_ref().is_some_and(|broker| !broker.tls);
        let rules = [
            (
                self.broker.is_some() && self.tenant_id.is_none(),
                "sync.tenant_id",
                "it is needed with a broker",
            ),
            (
                self.cert_file.is_some() != self.key_file.is_some(),
                "sync.cert_file",
                "give both it and key_file",
            ),
            (
                has_tls_files && lacks_tls,
                "sync.broker",
                "certificate files need an mqtts:// broker, or a wss:// one",
            ),
            (
                !self.alpn.0.is_empty() && lacks_tls,
                "sync.alpn",
                "it is part of TLS, so it needs an mqtts:// or wss:// broker",
            ),
            (
                !(Self::SMALLEST_PAYLOAD..=1 << 20).contains(&self.max_payload.0),
                "sync.max_payload",
                "it must be from 4 KiB to 1 MiB",
            ),
            (
                self.max_bytes_per_second.is_some_and(|it| it.0 == 0),
                "sync.max_bytes_per_second",
                "it must be more than 0",
            ),
            (
                !(1..=3600).contains(&self.keep_alive.as_secs()),
                "sync.keep_alive",
                "it must be from 1s to 1h",
            ),
            (
                self.interval.is_some_and(|it| it.is_zero()),
                "sync.interval",
                "it must be more than 0",
            ),
        ];
        rules
            .into_iter()
            .find(|rule| rule.0)
            .map_or(Ok(()), |(_, key, cause)| Err((key, cause.into())))
    }
}

/// Whose word makes data count as synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Confirm {
    Tenant,
    Broker,
}

/// Whose bytes go up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MediaPolicy {
    All,
    Detections,
    Uncertain,
    None,
}
