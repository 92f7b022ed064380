//! The settings that say how to reach a broker.

use std::{fmt, path::PathBuf, time::Duration};

use percent_encoding::percent_decode_str;
use serde::Deserialize;
use toml::Value;
use url::Url;

use super::Secret;

/// All that it takes to connect, from either of the sections that name a broker.
pub struct Access {
    /// For errors that name a setting.
    pub section: &'static str,
    pub broker: Broker,
    pub client_id: Option<ClientId>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub alpn: Alpn,
    pub proxy: Option<Proxy>,
    pub keep_alive: Duration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Broker {
    pub host: String,
    pub port: u16,
    pub tls: bool,
    websocket: Option<WebSocket>,
    /// A user and password that were part of the address.
    pub login: Option<(String, Secret)>,
}

#[derive(Clone, Debug)]
struct WebSocket {
    path: String,
    /// Some brokers take a token here.
    query: Option<Secret>,
}

impl Broker {
    /// `None` for plain MQTT. It is not fit for a log.
    pub fn websocket_url(&self) -> Option<String> {
        match &self.websocket.as_ref()?.query {
            Some(query) => Some(format!("{self}?{}", query.reveal())),
            None => Some(self.to_string()),
        }
    }
}

impl TryFrom<String> for Broker {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const HOW: &str = "write it like \"mqtt://host:1883\", \"mqtts://host:8883\", \
                           \"ws://host/mqtt\" or \"wss://host/mqtt\"";
        let url = Url::parse(&text).map_err(|_| HOW)?;
        let (tls, usual_port) = match url.scheme() {
            "mqtt" if ends_at_port(&url) => (false, 1883),
            "mqtts" if ends_at_port(&url) => (true, 8883),
            "ws" if url.fragment().is_none() => (false, 80),
            "wss" if url.fragment().is_none() => (true, 443),
            _ => return Err(HOW),
        };
        let websocket = url
            .scheme()
            .starts_with("ws")
            .then(|| WebSocket { path: url.path().into(), query: url.query().map(Secret::new) });
        Ok(Self {
            host: url.host_str().ok_or(HOW)?.into(),
            port: url.port().unwrap_or(usual_port),
            tls,
            websocket,
            login: login(&url),
        })
    }
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (protocol, path) = match &self.websocket {
            Some(websocket) => ("ws", websocket.path.as_str()),
            None => ("mqtt", ""),
        };
        let secure = if self.tls { "s" } else { "" };
        write!(f, "{protocol}{secure}://{}:{}{path}", self.host, self.port)
    }
}

/// An HTTP proxy that takes CONNECT requests.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Value")]
pub struct Proxy {
    pub host: String,
    pub port: u16,
    pub login: Option<(String, Secret)>,
}

impl TryFrom<Value> for Proxy {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        const HOW: &str = "write it like \"http://host:3128\" or \
                           \"http://user:password@host:3128\", with any `#`, `/` or `?` in the \
                           login percent-encoded";
        let url = Url::parse(value.as_str().ok_or(HOW)?).map_err(|_| HOW)?;
        if url.scheme() != "http" || !ends_at_port(&url) {
            return Err(HOW);
        }
        Ok(Self {
            host: url.host_str().ok_or(HOW)?.into(),
            port: url.port().unwrap_or(80),
            login: login(&url),
        })
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "http://{}:{}", self.host, self.port)
    }
}

fn ends_at_port(url: &Url) -> bool {
    matches!(url.path(), "" | "/") && url.query().is_none() && url.fragment().is_none()
}

fn login(url: &Url) -> Option<(String, Secret)> {
    if url.username().is_empty() {
        return None;
    }
    let user = percent_decode_str(url.username()).decode_utf8_lossy();
    let password = percent_decode_str(url.password().unwrap_or_default()).decode_utf8_lossy();
    Some((user.into(), Secret::new(&password)))
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Value")]
pub struct ClientId(pub String);

impl TryFrom<Value> for ClientId {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        match value {
            Value::String(id)
                if (1..=256).contains(&id.len()) && !id.contains(char::is_control) =>
            {
                Ok(Self(id))
            }
            _ => Err("write 1 to 256 printable characters in quotes, like \"line-1\""),
        }
    }
}

/// The protocols to offer in the TLS handshake, written as one name or as a list.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "Value")]
pub struct Alpn(pub Vec<String>);

impl TryFrom<Value> for Alpn {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        const HOW: &str = "write a protocol's name like \"x-amzn-mqtt-ca\", or a list of names";
        let items = match value {
            Value::Array(items) => items,
            one => vec![one],
        };
        // Text with any of these is a list that was written as one name.
        let is_allowed = |c: char| c.is_ascii_graphic() && !",[]\"'".contains(c);
        let mut names = Vec::new();
        for item in items {
            let name = item.as_str().ok_or(HOW)?;
            if !(1..=255).contains(&name.len()) || !name.chars().all(is_allowed) {
                return Err(HOW);
            }
            names.push(name.into());
        }
        Ok(Self(names))
    }
}
