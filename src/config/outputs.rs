//! The `[mqtt]` and `[modbus]` sections, by which rules tell the line.

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use serde::Deserialize;

use super::{
    amounts,
    broker::{Access, Alpn, Broker, ClientId},
    hosts::{self, Network},
    secret::Secret,
};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Mqtt {
    broker: Option<Broker>,
    client_id: Option<ClientId>,
    username: Option<String>,
    password: Option<Secret>,
    ca_file: Option<PathBuf>,
}

impl Mqtt {
    /// Short, so that the broker soon says that a dead gateway is offline.
    const KEEP_ALIVE: Duration = Duration::from_secs(10);

    pub fn access(&self) -> Option<Access> {
        Some(Access {
            section: "mqtt",
            broker: self.broker.clone()?,
            client_id: self.client_id.clone(),
            username: self.username.clone(),
            password: self.password.clone(),
            ca_file: self.ca_file.clone(),
            cert_file: None,
            key_file: None,
            alpn: Alpn::default(),
            proxy: None,
            keep_alive: Self::KEEP_ALIVE,
        })
    }

    pub(super) fn check(&self) -> Result<(), (&'static str, String)> {
        if self.ca_file.is_some() && self.broker.as_ref().is_some_and(|broker| !broker.tls) {
            return Err((
                "mqtt.broker",
                "ca_file needs an mqtts:// broker, or a wss:// one".into(),
            ));
        }
        Ok(())
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Modbus {
    #[serde(deserialize_with = "hosts::some_address")]
    pub listen: Option<SocketAddr>,
    /// Modbus has no sign-in, so with none of these nobody is served.
    pub allow: Vec<Network>,
    /// A result that takes longer is an error.
    #[serde(deserialize_with = "amounts::time")]
    pub timeout: Duration,
}

impl Default for Modbus {
    fn default() -> Self {
        Self { listen: None, allow: Vec::new(), timeout: Duration::from_secs(10) }
    }
}

impl Modbus {
    pub fn allows(&self, peer: IpAddr) -> bool {
        self.allow.iter().any(|network| network.contains(peer))
    }
}
