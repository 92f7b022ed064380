//! Calls to other hosts on a request's behalf, which go only where the admin allows.

use std::{sync::OnceLock, time::Duration};

use reqwest::{Client, redirect::Policy};
use url::Url;

use super::{Pipeline, UploadLimit};
use crate::{
    config::{Config, HostPattern},
    domain::{Error, Kind, Result},
    store::Incoming,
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

    /// It follows no redirect and uses no proxy, so it calls exactly the address that it is given.
    pub fn client(&self) -> Result<&Client> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let builder = Client::builder()
            .redirect(Policy::none())
            .no_proxy()
            .connect_timeout(self.patience)
            .read_timeout(self.patience);
        let client = builder.user_agent(USER_AGENT).build();
        let client = client.map_err(|error| Error::internal(http_cause(error)))?;
        Ok(self.client.get_or_init(|| client))
    }

    pub fn permit(&self, url: &Url) -> Result<()> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err(Error::invalid("only http and https addresses can be used"));
        }
        if !self.allowed.iter().any(|pattern| pattern.matches(url)) {
            let (host, port) = (
                url.host_str().unwrap_or_default(),
                url.port_or_known_default().unwrap_or_default(),
            );
            return Err(
                Kind::Forbidden.because(format!("{host}:{port} is not in outbound.allowed_hosts"))
            );
        }
        Ok(())
    }
}

/// The innermost cause, without the address, which may hold a password.
pub fn http_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    std::iter::successors(Some(&error as &dyn std::error::Error), |it| (*it).source())
        .last()
        .unwrap_or(&error)
        .to_string()
}

impl Pipeline {
    /// For hosts that an admin has named.
    pub fn http_client(&self) -> Result<&Client> {
        self.outbound.client()
    }

    pub async fn fetch(&self, mut url: Url) -> Result<Incoming> {
        // The other host's failure is the request's, so that clients do not retry it as ours.
        let failed = |error| Error::invalid(format!("it cannot be fetched: {}", http_cause(error)));
        for _ in 0..=MOST_REDIRECTS {
            self.outbound.permit(&url)?;
            let mut response =
                self.outbound.client()?.get(url.clone()).send().await.map_err(failed)?;
            let location =
                response.headers().get("location").and_then(|it| url.join(it.to_str().ok()?).ok());
            if let Some(next) = location.filter(|_| response.status().is_redirection()) {
                url = next;
                continue;
            }
            if !response.status().is_success() {
                return Err(Error::invalid(format!("its host answered {}", response.status())));
            }
            let mut spool = self.spool(UploadLimit::Media(self.limits.upload));
            while let Some(chunk) = response.chunk().await.map_err(failed)? {
                spool.write(chunk).await?;
            }
            return spool.finish().await;
        }
        Err(Error::invalid(format!("it redirects more than {MOST_REDIRECTS} times")))
    }
}
