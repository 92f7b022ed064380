//! Calling a running daemon.

use std::{fs, net::Ipv4Addr, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use reqwest::{Method, RequestBuilder, Response, redirect::Policy};
use serde_json::Value;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::parts::Parts;
use crate::{
    api::{self, Side},
    catalog::keys,
    config::{Auth, Config},
    domain::Role,
    host::admin_key::{self, AdminKey},
    outputs::http_cause,
    registry::Models,
    retention::Keeper,
    store::{Directory, Store},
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
    key: String,
}

/// The daemon has given no answer at all.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unreachable(String);

impl Remote {
    /// `None` if no daemon has the data directory open.
    fn find(&self, config: &Config) -> Result<Option<Client>> {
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
        Client::new(url, key.secret().into(), self.url.is_none()).map(Some)
    }

    /// Uses the daemon if one is running. If not, the same routes are served from this process,
    /// on a loopback port and with a key that both end with the command.
    pub async fn with_any(
        &self,
        config: &Config,
        work: impl AsyncFnOnce(&Client) -> Result<()>,
    ) -> Result<()> {
        if let Some(client) = self.find(config)? {
            return work(&client).await;
        }
        ensure!(
            Directory::holds_store(&config.data_dir),
            "{} holds no data yet; run `camgate serve` once first",
            config.data_dir.display()
        );
        let store = Store::open(&config.data_dir)?;
        let stop = CancellationToken::new();
        let key = keys::new_secret(Role::Admin);
        let config = Config { auth: Auth::default(), ..config.clone() };
        let models = Models::new(&config)?;
        let parts =
            Parts::join(&config, store.clone(), models, Keeper::Other, stop.clone()).await?;
        let side = Side::Gateway(parts.for_gateway(&config)?, None);
        let api = parts.into_api(config, side, &key);
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let client = Client::new(format!("http://{}", listener.local_addr()?), key, true)?;
        tokio::spawn(api::serve(api, listener, None, stop));
        let outcome = work(&client).await;
        store.close().await?;
        outcome
    }

    pub fn connect(&self, config: &Config) -> Result<Client> {
        self.find(config)?.with_context(|| {
            format!("no daemon is running on {}; start `camgate serve`, or give --data-dir, --config or --url", config.data_dir.display())
        })
    }
}

impl Client {
    fn new(url: String, key: String, is_ours: bool) -> Result<Self> {
        // Our own daemon's certificate names its host, not the loopback address it is reached at.
        let is_unchecked = is_ours || url.starts_with("http:");
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(Policy::none())
            .connect_timeout(Duration::from_secs(10));
        Ok(Self { http: http.tls_danger_accept_invalid_certs(is_unchecked).build()?, url, key })
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.url)).bearer_auth(&self.key)
    }

    /// A refusal becomes an error with the daemon's own message.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let unreachable =
            |error| Unreachable(format!("cannot reach {}: {}", self.url, http_cause(error)));
        let response = request.send().await.map_err(unreachable)?;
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
