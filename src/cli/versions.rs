//! Fetching one version of a model from the daemon.

use anyhow::{Context, Result};
use reqwest::Method;

use super::{
    client::Client,
    status::{list, text},
};
use crate::domain::{ModelVersion, Name};

/// The live one, unless `wanted` names another.
pub async fn version_of(
    client: &Client,
    name: &Name,
    wanted: Option<Name>,
) -> Result<ModelVersion> {
    let model = client.get(&format!("/1/models/{name}")).await?;
    let wanted = wanted.map_or_else(|| text(&model["live"]), |version| version.to_string());
    let found = list(&model["versions"]).find(|version| version["version"] == wanted);
    let found = found.with_context(|| format!("the model `{name}` has no version `{wanted}`"))?;
    Ok(serde_json::from_value(found.clone())?)
}

pub async fn exported(client: &Client, name: &Name, version: &Name) -> Result<bytes::Bytes> {
    let path = format!("/1/models/{name}/versions/{version}/export");
    Ok(client.send(client.request(Method::GET, &path)).await?.bytes().await?)
}
