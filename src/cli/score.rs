//! `camgate models score`.

use std::{
    io::{Cursor, Read, Write, stdout},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::Args;
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    client::Client,
    labelled_folder::{LabelledFolder, Purpose},
    report,
    table::progress_bar,
    versions::{exported, version_of},
};
use crate::{
    config::Config,
    decode::Decoder,
    domain::{
        Annotation, Error, ModelVersion, Name, Probability, Rect, RegisteredModel, Task,
        report::{LEAST_PROBABILITY, Report},
    },
    learn::{
        recipes::{Provenance, Sample, annotations_of},
        training::Scoring,
    },
    registry::PACKED_MODEL,
};

#[derive(Args)]
pub struct Options {
    name: Name,
    /// [default: the live one]
    version: Option<Name>,
    /// Labelled pictures, laid out as for `camgate train`. Nothing is stored
    #[arg(long, value_name = "DIR", group = "pictures")]
    on: Option<PathBuf>,
    /// Use this application's answers. With neither, the report of the version's training is shown
    #[arg(long, value_name = "ID", group = "pictures")]
    application: Option<Name>,
    /// Compare it with this version, picture by picture
    #[arg(long, value_name = "VERSION", requires = "pictures")]
    against: Option<Name>,
    /// Count with this threshold, from 0 to 1
    #[arg(long, requires = "pictures")]
    threshold: Option<f64>,
    /// Print the whole report, with every picture. With --against, one line for each version
    #[arg(long)]
    json: bool,
}

#[derive(Deserialize)]
struct TriedFinding {
    label: String,
    probability: f32,
    #[serde(rename = "box")]
    rect: Rect,
}

pub async fn run(client: &Client, config: &Config, options: Options) -> Result<()> {
    options.threshold.map(Probability::try_from).transpose().context("--threshold")?;
    let mut versions = vec![version_of(client, &options.name, options.version.clone()).await?];
    if let Some(other) = &options.against {
        versions.push(version_of(client, &options.name, Some(other.clone())).await?);
    }
    let mut reports = Vec::new();
    for version in &versions {
        reports.push(match &options.on {
            Some(folder) => on_folder(client, config, folder, &options, version).await?,
            None => {
                serde_json::from_value(from_the_daemon(client, &options, &version.version).await?)?
            }
        });
    }
    match &reports[..] {
        _ if options.json => {
            reports.iter().try_for_each(|it| writeln!(stdout(), "{}", json!(it)))?
        }
        [ours, theirs] => {
            report::print(ours).and_then(|()| report::print_differences(ours, theirs))?
        }
        _ => report::print(&reports[0])?,
    }
    Ok(())
}

async fn from_the_daemon(client: &Client, options: &Options, version: &Name) -> Result<Value> {
    let Options { name, application, threshold, .. } = options;
    match application {
        Some(id) => {
            let fields = json!({ "model": name, "version": version, "threshold": threshold });
            client.post(&format!("/1/applications/{id}/score"), &fields).await
        }
        None => client.get(&format!("/1/models/{name}/versions/{version}/report")).await,
    }
}

async fn on_folder(
    client: &Client,
    config: &Config,
    folder: &Path,
    options: &Options,
    version: &ModelVersion,
) -> Result<Report> {
    let (name, manifest) = (&options.name, &version.manifest);
    let task = Task::of(manifest.output.head)?;
    let folder =
        LabelledFolder::read(folder, Purpose::Scoring, Some(task), &Decoder::new(&config.limits))?;
    folder.notes.iter().for_each(|note| eprintln!("{note}"));
    let scoring = Scoring {
        model_id: RegisteredModel::id_of(name, &version.version),
        task,
        labels: manifest.labels.clone(),
        marked: folder.labels.iter().map(|label| Name::slug(label)).collect(),
        threshold: options.threshold.map(|threshold| threshold as f32),
        provenance: provenance(client, name, version).await?,
    };
    let bar = progress_bar(folder.pictures.len(), "Scoring ")?;
    let test = async |sample: Sample| {
        bar.inc(1);
        let found = try_on(client, name, version, &sample).await;
        found.map_err(|error| Error::invalid(format!("{}: {error:#}", sample.example.name)))
    };
    let report = scoring.report(folder.pictures, test).await;
    bar.finish_and_clear();
    Ok(report?)
}

async fn provenance(
    client: &Client,
    name: &Name,
    version: &ModelVersion,
) -> Result<Option<Provenance>> {
    if version.manifest.backbone.is_none() {
        return Ok(None);
    }
    let (package, mut onnx) = (exported(client, name, &version.version).await?, Vec::new());
    zip::ZipArchive::new(Cursor::new(package))?.by_name(PACKED_MODEL)?.read_to_end(&mut onnx)?;
    Ok(Provenance::read(&onnx, &version.manifest)?)
}

async fn try_on(
    client: &Client,
    name: &Name,
    version: &ModelVersion,
    sample: &Sample,
) -> Result<Vec<Annotation>> {
    let path =
        format!("/1/models/{name}/try?version={}&threshold={LEAST_PROBABILITY}", version.version);
    let request = client.request(Method::POST, &path).body(std::fs::read(&sample.file)?);
    let mut reply: Value = client.send(request).await?.json().await?;
    let findings: Vec<TriedFinding> = serde_json::from_value(reply["findings"].take())?;
    let found =
        findings.iter().map(|it| (&*it.label, it.rect.fractions_of(sample.size), it.probability));
    Ok(annotations_of(Task::of(version.manifest.output.head)?, &version.manifest.labels, found))
}
