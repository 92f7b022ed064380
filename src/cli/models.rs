//! `camgate models`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use reqwest::{Method, multipart::Form};
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    client::{Client, Remote},
    status::{list, text},
    table,
};
use crate::{config::Config, domain::Name};

#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Subcommand)]
enum Action {
    /// Add an ONNX file or a .tar.gz. It asks for what the file does not say
    Add(Box<Add>),
    /// List the models and their versions
    List,
    /// Make a version live
    Deploy { name: Name, version: Name },
    /// Return to the version that was live before
    Rollback { name: Name },
    /// Run a version beside the live one, or with no version stop doing so
    Shadow { name: Name, version: Option<Name> },
    /// Delete one version, or the whole model
    Delete { name: Name, version: Option<Name> },
}

#[derive(Args)]
struct Add {
    file: PathBuf,
    /// A manifest in TOML or JSON; the other options beat it
    #[arg(long, value_name = "FILE")]
    manifest: Option<PathBuf>,
    /// One label to a line
    #[arg(long, value_name = "FILE")]
    labels: Option<PathBuf>,
    #[command(flatten)]
    keys: Keys,
}

/// The daemon reads and checks these, so here they are only text.
#[derive(Args, Serialize)]
struct Keys {
    /// [default: the file's name]
    #[arg(long)]
    name: Option<String>,
    /// [default: the first free number]
    #[arg(long)]
    version: Option<String>,
    /// yolox, yolov5, yolov8 (also for YOLO11), end_to_end, detr, classification or embedding
    #[arg(long)]
    head: Option<String>,
    /// For a classifier: none, softmax or sigmoid
    #[arg(long)]
    activation: Option<String>,
    /// Of the input, if the file leaves it free
    #[arg(long)]
    width: Option<String>,
    #[arg(long)]
    height: Option<String>,
    /// nchw or nhwc
    #[arg(long)]
    layout: Option<String>,
    /// rgb, bgr or gray
    #[arg(long)]
    color: Option<String>,
    /// What pixels from 0 to 255 are multiplied by: 1 or 1/255
    #[arg(long)]
    scale: Option<String>,
    /// Subtracted after scaling: three numbers with commas
    #[arg(long, allow_hyphen_values = true)]
    mean: Option<String>,
    /// Divided by last: three numbers with commas
    #[arg(long)]
    std: Option<String>,
    /// pad, letterbox, stretch or crop
    #[arg(long)]
    resize: Option<String>,
    /// Also look at squares of this many pixels, to find small things
    #[arg(long)]
    tile_size: Option<String>,
    /// How much those squares overlap [default: 0.2]
    #[arg(long)]
    tile_overlap: Option<String>,
}

pub async fn run(config: &Config, Options { action, remote }: Options) -> Result<()> {
    remote.with_any(config, async |client| act(client, action).await).await
}

async fn act(client: &Client, action: Action) -> Result<()> {
    let promote = async |name: Name, verb: &str, version: Option<Name>| {
        client.post(&format!("/1/models/{name}/{verb}"), &json!({ "version": version })).await
    };
    let models = match action {
        Action::Add(add) => vec![upload(client, *add).await?],
        Action::List => list(&client.get("/1/models").await?["data"]).cloned().collect(),
        Action::Deploy { name, version } => vec![promote(name, "deploy", Some(version)).await?],
        Action::Rollback { name } => vec![promote(name, "rollback", None).await?],
        Action::Shadow { name, version } => vec![promote(name, "shadow", version).await?],
        Action::Delete { name, version } => {
            let path = format!(
                "/1/models/{name}{}",
                version.map(|it| format!("/versions/{it}")).unwrap_or_default()
            );
            client.send(client.request(Method::DELETE, &path)).await?;
            eprintln!("Deleted.");
            return Ok(());
        }
    };
    let rows = models
        .iter()
        .flat_map(|model| list(&model["versions"]).map(move |version| row(model, version)));
    Ok(table::print(
        [["MODEL", "VERSION", "STATE", "HEAD", "INPUT", "LABELS"].map(String::from)]
            .into_iter()
            .chain(rows),
    )?)
}

async fn upload(client: &Client, add: Add) -> Result<Value> {
    let mut form = Form::new();
    for (name, value) in
        json!(add.keys).as_object().into_iter().flatten().filter(|(_, value)| !value.is_null())
    {
        form = form.text(name.clone(), text(value));
    }
    for (name, path) in
        [("manifest", add.manifest), ("labels", add.labels), ("file", Some(add.file))]
    {
        if let Some(path) = path {
            form = form.file(name, &path).await.with_context(|| path.display().to_string())?;
        }
    }
    Ok(client.send(client.request(Method::POST, "/1/models").multipart(form)).await?.json().await?)
}

fn row(model: &Value, version: &Value) -> [String; 6] {
    let (manifest, score) = (&version["manifest"], &model["agreement"]);
    let state = match &version["version"] {
        it if *it == model["live"] => "live".into(),
        it if *it == model["shadow"] => {
            format!("shadow, agreed on {} of {}", score["agreed"], score["compared"])
        }
        _ => "stored".into(),
    };
    let input = &manifest["input"];
    let input = format!(
        "{}x{} {} {}",
        input["width"],
        input["height"],
        text(&input["color"]),
        text(&input["resize"])
    );
    [
        text(&model["name"]),
        text(&version["version"]),
        state,
        text(&manifest["output"]["head"]),
        input,
        list(&manifest["labels"]).count().to_string(),
    ]
}
