//! `camgate models`.

use std::{
    fs::{self, File},
    io::Write,
    path::PathBuf,
};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use reqwest::{
    Method,
    multipart::{Form, Part},
};
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::{
    client::{Client, Remote},
    detect, score,
    status::{list, text},
    table,
    versions::{exported, version_of},
};
use crate::{
    config::Config,
    domain::{Name, manifest::Head},
    registry::{Beside, Extras, Models, with_weights},
};

#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Subcommand)]
enum Action {
    /// Add a model. If its file does not say enough, the error names the options to give
    Add(Box<Add>),
    /// List the models and their versions
    List,
    /// Show how well a version does on labelled pictures
    Score(score::Options),
    /// Add a version of a model that judges parts, which fails what VERSION scores above THRESHOLD
    Threshold { name: Name, version: Name, threshold: f64 },
    /// Write a version to a new .zip file, which `models add` takes on another gateway or a tenant
    Export {
        name: Name,
        file: PathBuf,
        /// [default: the live one]
        #[arg(long)]
        version: Option<Name>,
    },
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
    /// An ONNX file, with any .data file beside it; or a .tar.gz or .zip that holds one
    file: PathBuf,
    /// A manifest in TOML or JSON; the other options beat it
    #[arg(long, value_name = "FILE")]
    manifest: Option<PathBuf>,
    /// One label to a line, or a data.yaml
    #[arg(long, value_name = "FILE")]
    labels: Option<PathBuf>,
    /// Add nothing, but draw what the model finds in PICTURE to NAME.boxes.png in this folder.
    /// It can be given several times
    #[arg(long = "try", value_name = "PICTURE")]
    pictures: Vec<PathBuf>,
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
    /// How to read the output: yolox, yolov5, yolov8 (also for YOLO11), yolov8_obb, end_to_end,
    /// end_to_end_obb, yolo_nas, yolo_nas_flat, detr, rf_detr, ultralytics_detr,
    /// ultralytics_detr_scores, box_list, box_list_normalized, tensorflow, yolov7_end_to_end, paddle,
    /// custom_vision_grid, anomaly, classification, embedding, point, point_normalized or number
    #[arg(long)]
    head: Option<String>,
    /// For a classifier or a DETR: none, softmax or sigmoid
    #[arg(long)]
    activation: Option<String>,
    /// The number that the model gives the first label: 0 or 1 [default: 0, but RF-DETR needs it]
    #[arg(long, value_name = "NUMBER")]
    first_class: Option<String>,
    /// For an anomaly model: the highest score of a good part [default: the model's own]
    #[arg(long, value_name = "SCORE")]
    anomaly_threshold: Option<String>,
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

impl Keys {
    /// Those that were given.
    fn fields(&self) -> Map<String, Value> {
        let Value::Object(mut fields) = json!(self) else { return Map::new() };
        fields.retain(|_, value| !value.is_null());
        fields
    }
}

pub async fn run(config: &Config, Options { action, remote }: Options) -> Result<()> {
    if let Action::Add(add) = &action
        && !add.pictures.is_empty()
    {
        return try_out(config, add);
    }
    remote.with_any(config, async |client| act(client, config, action).await).await
}

async fn act(client: &Client, config: &Config, action: Action) -> Result<()> {
    let promote = async |name: Name, verb: &str, version: Option<Name>| {
        client.post(&format!("/1/models/{name}/{verb}"), &json!({ "version": version })).await
    };
    let models = match action {
        Action::Add(add) => {
            let added = upload(client, *add).await?;
            if let Some(advice) = added["advice"].as_str() {
                eprintln!("{advice}");
            }
            vec![added]
        }
        Action::List => list(&client.get("/1/models").await?["data"]).cloned().collect(),
        Action::Score(options) => return score::run(client, config, options).await,
        Action::Threshold { name, version, threshold } => {
            let path = format!("/1/models/{name}/versions/{version}/threshold");
            vec![client.post(&path, &json!({ "threshold": threshold })).await?]
        }
        Action::Export { name, file, version } => {
            let version = version_of(client, &name, version).await?.version;
            let package = exported(client, &name, &version).await?;
            let writing = File::create_new(&file).and_then(|mut new| new.write_all(&package));
            writing.with_context(|| file.display().to_string())?;
            eprintln!("Wrote version {version} to {}.", file.display());
            return Ok(());
        }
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

/// Runs in this process, so that no daemon sees the model.
fn try_out(config: &Config, add: &Add) -> Result<()> {
    let read = |path: &Option<PathBuf>| match path {
        Some(path) => fs::read(path).map(Some).with_context(|| path.display().to_string()),
        None => Ok(None),
    };
    let extras = Extras {
        manifest: read(&add.manifest)?,
        labels: read(&add.labels)?,
        fields: add.keys.fields(),
        weights: Beside::file(&add.file).with_context(|| add.file.display().to_string())?,
    };
    let (models, scratch) = (Models::new(config)?, tempfile::tempdir()?);
    let model = models.unregistered(&add.file, extras, scratch.path(), config.limits.model.0)?;
    ensure!(
        model.manifest.output.head != Head::Embedding,
        "--try: an embedding model finds nothing that could be drawn"
    );
    let manifest = json!(model.manifest);
    let input = &manifest["input"];
    eprintln!(
        "Read as {} with {} labels: {}, scale {:.4}, mean {}, std {}.",
        text(&manifest["output"]["head"]),
        model.manifest.labels.len(),
        describe_input(input),
        model.manifest.input.scale,
        input["mean"],
        input["std"]
    );
    for drawing in detect::draw_here(config, model, &add.pictures)? {
        eprintln!("Drew {}.", drawing.display());
    }
    eprintln!("Nothing was added. To add the model, leave out --try.");
    Ok(())
}

async fn upload(client: &Client, add: Add) -> Result<Value> {
    let mut form = Form::new();
    for (name, value) in add.keys.fields() {
        form = form.text(name, text(&value));
    }
    for (name, path) in [("manifest", add.manifest), ("labels", add.labels)] {
        if let Some(path) = path {
            form = form.file(name, &path).await.with_context(|| path.display().to_string())?;
        }
    }
    let place = || add.file.display().to_string();
    let model = match with_weights(&add.file).with_context(place)? {
        Some(whole) => {
            let name = add.file.file_name().unwrap_or_default().to_string_lossy();
            Part::bytes(whole).file_name(name.into_owned())
        }
        None => Part::file(&add.file).await.with_context(place)?,
    };
    let form = form.part("file", model);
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
    [
        text(&model["name"]),
        text(&version["version"]),
        state,
        text(&manifest["output"]["head"]),
        describe_input(&manifest["input"]),
        list(&manifest["labels"]).count().to_string(),
    ]
}

fn describe_input(input: &Value) -> String {
    let (color, resize) = (text(&input["color"]), text(&input["resize"]));
    format!("{}x{} {color} {resize}", input["width"], input["height"])
}
