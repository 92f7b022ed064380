//! `camgate export`.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Client, Remote};
use crate::{config::Config, domain::Name};

#[derive(Args)]
pub struct Options {
    /// A new folder or .zip file for a training set, or a new file for CSV
    target: PathBuf,
    #[arg(long, default_value = "yolo")]
    format: Format,
    /// Whose labels make the training set
    #[arg(long, value_name = "ID", default_value = "objects")]
    application: Name,
    /// For CSV, a search filter as JSON
    #[arg(long, value_name = "JSON")]
    filter: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Yolo,
    Coco,
    Csv,
}

pub async fn run(config: &Config, options: Options) -> Result<()> {
    ensure!(!options.target.exists(), "{} exists already", options.target.display());
    ensure!(
        options.filter.is_none() || options.format == Format::Csv,
        "--filter is for --format csv"
    );
    options.remote.with_any(config, async |client| export(client, &options).await).await
}

async fn export(client: &Client, options: &Options) -> Result<()> {
    let dataset = |format| {
        client.request(
            Method::GET,
            &format!("/1/applications/{}/export?format={format}", options.application),
        )
    };
    let request = match options.format {
        Format::Yolo => dataset("yolo"),
        Format::Coco => dataset("coco"),
        Format::Csv => {
            client.request(Method::POST, "/1/search/csv").json(&json!({ "filter": options.filter }))
        }
    };
    let (mut response, target) =
        (client.send(request).await?, std::path::absolute(&options.target)?);
    let folder = target.parent().unwrap_or(Path::new("/"));
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    while let Some(chunk) = response.chunk().await.context("the download broke off")? {
        file.write_all(&chunk)?;
    }
    if options.format == Format::Csv {
        file.persist(&target)?;
        println!("Wrote {}.", options.target.display());
        return Ok(());
    }
    let mut archive = zip::ZipArchive::new(File::open(file.path())?)?;
    let pictures = (0..archive.len())
        .filter(|index| {
            archive.by_index_raw(*index).is_ok_and(|it| it.name_raw().ends_with(b".jpg"))
        })
        .count();
    let skipped: Value = serde_json::from_reader(archive.by_name("skipped.json")?)?;
    if target.extension().is_some_and(|it| it.eq_ignore_ascii_case("zip")) {
        file.persist(&target)?;
    } else {
        archive.extract(&target)?;
    }
    println!("Wrote {pictures} pictures to {}.", options.target.display());
    skipped
        .as_object()
        .into_iter()
        .flatten()
        .for_each(|(reason, count)| println!("Left out {count}: {reason}."));
    Ok(())
}
