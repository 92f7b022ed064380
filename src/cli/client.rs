//! Calling a running daemon.

use std::{fs, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use reqwest::{Method, RequestBuilder, Response};
use serde_json::Value;

use crate::{
    config::Config,
    host::admin_key::{self, AdminKey},
    pipeline::http_cause,
    store::Directory,
};

pub const ADDRESS_FILE: &str = "address";

#[derive(Args)]
pub struct Remote {
    /// The daemon to ask, if not the one on the data directory. Its key is read from
    /// CAMGATE_ADMIN_KEY
    #[arg(long, global = true, env = "CAMGATE_URL")]
    url: Option<String>,
}

pub struct Client {
    http: reqwest::Client,
    pub url: String,
    key: AdminKey,
}

impl Remote {
    /// `None` if no daemon has the data directory open.
    pub fn find(&self, config: &Config) -> Result<Option<Client>> {
        let data_dir = &config.data_dir;
        let url = match &self.url {
            Some(url) if url.contains("://") => url.trim_end_matches('/').into(),
            Some(host) => format!("http://{host}"),
            None if Directory::is_in_use(data_dir)? => {
                fs::read_to_string(data_dir.join(ADDRESS_FILE))
                    .context("the daemon is still starting")?
            }
            None => return Ok(None),
        };
        let key = AdminKey::find(data_dir)?
            .with_context(|| format!("there is no admin key; set {}", admin_key::VARIABLE))?;
        let mut http =
            reqwest::Client::builder().no_proxy().connect_timeout(Duration::from_secs(10));
        if self.url.is_none() || url.starts_with("http:") {
            // Our own daemon's certificate names its host, not the loopback address it is reached at.
            http = http.tls_danger_accept_invalid_certs(true);
        }
        Ok(Some(Client { http: http.build()?, url, key }))
    }

    pub fn connect(&self, config: &Config) -> Result<Client> {
        self.find(config)?.with_context(|| {
            format!("no daemon is running on {}; start `camgate serve`, or give --data-dir, --config or --url", config.data_dir.display())
        })
    }
}

impl Client {
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.url)).bearer_auth(self.key.secret())
    }

    /// A refusal becomes an error with the daemon's own message.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let response = request
            .send()
            .await
            .map_err(|error| anyhow!("cannot reach {}: {}", self.url, http_cause(error)))?;
        let status = response.status();
        if !status.is_success() {
            let body: Value = response.json().await.unwrap_or_default();
            bail!(
                body["message"]
                    .as_str()
                    .map_or_else(|| format!("{} answered {status}", self.url), String::from)
            );
        }
        Ok(response)
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        Ok(self.send(self.request(Method::GET, path)).await?.json().await?)
    }

    pub async fn post(&self, path: &str, body: &Value) -> Result<Value> {
        Ok(self.send(self.request(Method::POST, path).json(body)).await?.json().await?)
    }
}
