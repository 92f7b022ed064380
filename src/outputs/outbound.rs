//! Calls to other hosts. Those on a request's behalf go only where the admin allows.

use std::{sync::OnceLock, time::Duration};

use reqwest::{Client, Response, redirect::Policy};
use url::Url;

use crate::{
    config::{Config, HostPattern},
    domain::{Error, Kind, Result},
};

pub const USER_AGENT: &str = concat!("camgate/", env!("CARGO_PKG_VERSION"));
const MOST_REDIRECTS: usize = 5;

pub struct Outbound {
    allowed: Vec<HostPattern>,
    patience: Duration,
    /// Made at first use: loading the system's certificates costs memory that most sites never need.
    client: OnceLock<Client>,
}

impl Outbound {
    pub fn new(config: &Config) -> Self {
        Self {
            allowed: config.outbound.allowed_hosts.clone(),
            patience: config.limits.stalled_request,
            client: OnceLock::new(),
        }
    }

    pub fn client(&self) -> Result<&Client> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let client = direct_client(self.patience)?;
        Ok(self.client.get_or_init(|| client))
    }

    pub fn permit(&self, url: &Url) -> Result<()> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err(Error::invalid("only http and https addresses can be used"));
        }
        if !self.allowed.iter().any(|pattern| pattern.matches(url)) {
            let host = url.host_str().unwrap_or_default();
            let port = url.port_or_known_default().unwrap_or_default();
            return Err(
                Kind::Forbidden.because(format!("{host}:{port} is not in outbound.allowed_hosts"))
            );
        }
        Ok(())
    }

    /// A successful answer, after redirects. Each address on the way must be permitted.
    pub async fn get(&self, mut url: Url) -> Result<Response> {
        for _ in 0..=MOST_REDIRECTS {
            self.permit(&url)?;
            let response =
                self.client()?.get(url.clone()).send().await.map_err(Self::fetch_failure)?;
            if response.status().is_redirection()
                && let Some(location) = response.headers().get("location")
                && let Ok(location) = location.to_str()
                && let Ok(next) = url.join(location)
            {
                url = next;
            } else if response.status().is_success() {
                return Ok(response);
            } else {
                return Err(Error::invalid(format!("its host answered {}", response.status())));
            }
        }
        Err(Error::invalid(format!("it redirects more than {MOST_REDIRECTS} times")))
    }

    /// The other host's failure counts as the request's, so that clients do not retry it as ours.
    pub fn fetch_failure(error: reqwest::Error) -> Error {
        Error::invalid(format!("it cannot be fetched: {}", http_cause(error)))
    }
}

/// It follows no redirect and uses no proxy, so it calls exactly the address that it is given.
pub(super) fn direct_client(patience: Duration) -> Result<Client> {
    let builder = Client::builder()
        .redirect(Policy::none())
        .no_proxy()
        .connect_timeout(patience)
        .read_timeout(patience);
    builder.user_agent(USER_AGENT).build().map_err(|error| Error::internal(http_cause(error)))
}

/// The innermost cause, without the address, which may hold a password.
pub fn http_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(inner) = cause.source() {
        cause = inner;
    }
    cause.to_string()
}
