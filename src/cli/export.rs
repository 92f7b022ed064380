//! `camgate export`.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use reqwest::Method;
use serde_json::{Value, json};

use super::client::{Client, Remote};
use crate::{config::Config, domain::Name};

#[derive(Args)]
pub struct Options {
    /// A new folder or .zip file for a training set, or a new file for CSV
    target: PathBuf,
    /// What to write [default: csv for a .csv file, or else yolo]
    #[arg(long)]
    format: Option<Format>,
    /// Whose labels make the training set [default: objects]. For CSV, whose results are listed
    #[arg(long, value_name = "ID")]
    application: Option<Name>,
    /// For CSV, a search filter as JSON
    #[arg(long, value_name = "JSON")]
    filter: Option<String>,
    /// For CSV, list this rule's occurrences instead
    #[arg(long, value_name = "ID", conflicts_with_all = ["application", "filter"])]
    rule: Option<Name>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Yolo,
    Coco,
    Csv,
}

/// A target with one of these endings is meant to be a file that camgate does not write.
const OTHER_FILES: [&str; 10] =
    ["json", "tsv", "txt", "xls", "xlsx", "yaml", "yml", "tar", "gz", "tgz"];

impl Options {
    fn extension(&self) -> String {
        self.target.extension().unwrap_or_default().to_string_lossy().to_lowercase()
    }

    /// The format that is asked for, by the flag or by the target's name.
    fn format(&self) -> Result<Format> {
        match (self.format, self.extension().as_str()) {
            (None | Some(Format::Csv), "csv") => Ok(Format::Csv),
            (Some(Format::Csv), "zip") => bail!("CSV is not zipped; name a .csv file"),
            (Some(Format::Csv), _) => Ok(Format::Csv),
            (_, ending) if ending == "csv" || OTHER_FILES.contains(&ending) => bail!(
                "a training set is a folder or a .zip file, not a .{ending} file; a table is a \
                 .csv file, with no --format"
            ),
            (format, _) => Ok(format.unwrap_or(Format::Yolo)),
        }
    }

    fn search_filter(&self) -> Result<Value> {
        let filter = match &self.filter {
            Some(text) => serde_json::from_str(text).context("--filter is not JSON")?,
            None => json!({}),
        };
        let Some(id) = &self.application else { return Ok(filter) };
        let of_application =
            json!({ "field": "app_id", "operator": "eq", "value": id, "case_sensitive": true });
        Ok(json!({ "AND": [filter, of_application] }))
    }
}

pub async fn run(config: &Config, options: Options) -> Result<()> {
    ensure!(!options.target.exists(), "{} exists already", options.target.display());
    let format = options.format()?;
    ensure!(options.filter.is_none() || format == Format::Csv, "--filter is for --format csv");
    ensure!(options.rule.is_none() || format == Format::Csv, "--rule is for a .csv file");
    options.remote.with_any(config, async |client| export(client, &options, format).await).await
}

async fn export(client: &Client, options: &Options, format: Format) -> Result<()> {
    let application = options.application.as_deref().unwrap_or("objects");
    let dataset = |format| {
        let path = format!("/1/applications/{application}/export?format={format}");
        client.request(Method::GET, &path)
    };
    let request = match format {
        Format::Yolo => dataset("yolo"),
        Format::Coco => dataset("coco"),
        Format::Csv if let Some(id) = &options.rule => {
            client.request(Method::GET, &format!("/1/occurrences?rule_id={id}&format=csv"))
        }
        Format::Csv => client
            .request(Method::POST, "/1/search/csv")
            .json(&json!({ "filter": options.search_filter()? })),
    };
    let (mut response, target) =
        (client.send(request).await?, std::path::absolute(&options.target)?);
    let folder = target.parent().unwrap_or(Path::new("/"));
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    while let Some(chunk) = response.chunk().await.context("the download broke off")? {
        file.write_all(&chunk)?;
    }
    if format == Format::Csv {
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
    if options.extension() == "zip" {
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
