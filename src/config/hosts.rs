//! Settings that name machines and ports.

use std::{
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    ops::RangeInclusive,
};

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};
use url::{Host, Url};

/// A range such as `192.168.1.0/24`, or one address.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(IpNet);

impl Network {
    pub fn contains(self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parsed = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        parsed
            .map(Self)
            .map_err(|_| format!("`{text}` is not an address or a range like \"192.168.1.0/24\""))
    }
}

/// `host` for any of its ports, or `host:port`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct HostPattern {
    host: Host,
    port: Option<u16>,
}

impl HostPattern {
    pub fn matches(&self, url: &Url) -> bool {
        url.host().is_some_and(|host| host == self.host)
            && self.port.is_none_or(|port| url.port_or_known_default() == Some(port))
    }
}

impl TryFrom<String> for HostPattern {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let with_port =
            text.rsplit_once(':').and_then(|(host, port)| Some((host, Some(port.parse().ok()?))));
        let (host, port) = with_port.unwrap_or((&text, None));
        let host = Host::parse(host).ok().filter(|_| !host.contains('*'));
        Ok(Self {
            host: host.ok_or("write a host as \"files.example\" or \"10.0.0.5:8080\"")?,
            port,
        })
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Ports(pub RangeInclusive<u16>);

impl Default for Ports {
    fn default() -> Self {
        Self(49152..=65535)
    }
}

impl TryFrom<String> for Ports {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let port = |text: &str| text.trim().parse().ok().filter(|it: &u16| *it > 0);
        let range = text.split_once('-').and_then(|(first, last)| Some(port(first)?..=port(last)?));
        range
            .filter(|it| !it.is_empty())
            .map(Self)
            .ok_or("write a range of ports, like \"50000-50100\"")
    }
}

/// One label of a host name. A `.local` after it is taken as meant.
pub(super) fn host_label<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let text = String::deserialize(deserializer)?.to_ascii_lowercase();
    let label = text.trim_end_matches('.').trim_end_matches(".local");
    let is_plain = label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        && label.trim_matches('-') == label;
    // A few characters stay free for the `-2` of a name clash.
    if is_plain && (1..=58).contains(&label.len()) {
        return Ok(label.into());
    }
    Err(de::Error::custom("a host name is up to 58 letters, digits and hyphens, like \"line-3\""))
}

pub(super) fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    const HOW: &str = "write an address and a port, like \"0.0.0.0:8000\"";
    let text = String::deserialize(deserializer).map_err(|_| de::Error::custom(HOW))?;
    let found = text.to_socket_addrs().into_iter().flatten().min_by_key(SocketAddr::is_ipv6);
    found.ok_or_else(|| de::Error::custom(HOW))
}

pub(super) fn some_address<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<SocketAddr>, D::Error> {
    address(deserializer).map(Some)
}
