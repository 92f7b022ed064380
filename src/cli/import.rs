//! `camgate import`: a folder of pictures and clips into a subject.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    process::ExitCode,
    time::UNIX_EPOCH,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::{StreamExt, stream};
use reqwest::{
    Method,
    multipart::{Form, Part},
};
use serde_json::{Value, json};
use walkdir::WalkDir;

use super::{
    client::{Client, Remote},
    status::{list, text},
    table::progress_bar,
};
use crate::{
    config::Config,
    decode::{SNIFF_BYTES, sniff},
    domain::Name,
    store::md5_of,
};

const AT_ONCE: usize = 4;
const LARGEST_IN_ONE_REQUEST: u64 = 10 << 20;
const RESUMABLE: &str = "/1/media/resumable";

#[derive(Args)]
pub struct Options {
    /// Its subfolders are imported too
    folder: PathBuf,
    /// The subject to capture into
    #[arg(long, value_name = "UID")]
    subject: Name,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Clone, Copy)]
enum Outcome {
    Imported,
    AlreadyThere,
    NotMedia,
    Failed,
}

pub async fn run(config: &Config, options: Options) -> Result<ExitCode> {
    let client = options.remote.connect(config)?;
    client.get(&format!("/1/subjects/{}", options.subject)).await?;
    ensure!(options.folder.is_dir(), "{} is not a folder", options.folder.display());
    let walk = WalkDir::new(&options.folder).follow_links(true).sort_by_file_name();
    let mut entries = walk.into_iter().collect::<Result<Vec<_>, _>>()?;
    entries.retain(|entry| entry.file_type().is_file());

    let bar = progress_bar(entries.len(), "")?;
    let importing = stream::iter(&entries)
        .map(async |entry| (entry, import(&client, &options, entry.path(), config).await));
    let (mut outcomes, mut counts) = (importing.buffered(AT_ONCE), [0; 4]);
    while let Some((entry, outcome)) = outcomes.next().await {
        let outcome = outcome.inspect_err(|error| {
            bar.suspend(|| eprintln!("camgate: {}: {error:#}", entry.path().display()))
        });
        counts[outcome.unwrap_or(Outcome::Failed) as usize] += 1;
        bar.inc(1);
    }
    bar.finish_and_clear();
    let [imported, there, skipped, failed] = counts;
    println!(
        "{imported} imported, {there} there already, {skipped} not pictures or clips, {failed} failed."
    );
    Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// A file that the subject has already is passed over, so an import can be run again.
async fn import(
    client: &Client,
    options: &Options,
    path: &Path,
    config: &Config,
) -> Result<Outcome> {
    let mut head = Vec::new();
    File::open(path)?.take(SNIFF_BYTES as u64).read_to_end(&mut head)?;
    if sniff(&head).is_none() {
        return Ok(Outcome::NotMedia);
    }
    let md5 = md5_of(path)?;
    for media_id in media_with(client, &md5).await? {
        let subjects =
            client.get(&format!("/1/media/{media_id}/subjects?abridged_media=1")).await?;
        if list(&subjects["data"]).any(|it| it["subject"]["subject_uid"] == *options.subject) {
            return Ok(Outcome::AlreadyThere);
        }
    }
    let taken = path.metadata()?.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
    let fields = vec![
        ("subject_uid", options.subject.to_string()),
        ("filename", path.strip_prefix(&options.folder)?.to_string_lossy().into()),
        ("media_timestamp", taken.as_secs().to_string()),
    ];
    upload(client, config, path, &md5, fields).await.map(|_| Outcome::Imported)
}

/// The ids of the stored media that has these bytes.
pub async fn media_with(client: &Client, md5: &str) -> Result<Vec<String>> {
    let found = client.get(&format!("/1/media/all/search?md5={md5}")).await?;
    Ok(list(&found["data"]).map(|media| text(&media["media_id"])).collect())
}

/// Returns the new media's id.
pub async fn upload(
    client: &Client,
    config: &Config,
    path: &Path,
    md5: &str,
    fields: Vec<(&'static str, String)>,
) -> Result<String> {
    let size = path.metadata()?.len();
    let media: Value = if size <= config.limits.upload.0.min(LARGEST_IN_ONE_REQUEST) {
        let form =
            fields.into_iter().fold(Form::new(), |form, (name, value)| form.text(name, value));
        let form = form.part("file", Part::bytes(fs::read(path)?).file_name("file"));
        client.send(client.request(Method::POST, "/1/media").multipart(form)).await?.json().await?
    } else {
        let session = send_in_chunks(client, path, size, md5).await?;
        let finish = [("upload_phase", "finish".into()), ("upload_session_id", session)];
        client.post(RESUMABLE, &fields.into_iter().chain(finish).collect()).await?
    };
    Ok(text(&media["media_id"]))
}

async fn send_in_chunks(client: &Client, path: &Path, size: u64, md5: &str) -> Result<String> {
    let started = client
        .post(RESUMABLE, &json!({ "upload_phase": "start", "file_size": size, "md5": md5 }))
        .await?;
    let (session, chunk_size) = (
        text(&started["upload_session_id"]),
        started["chunk_size"].as_u64().context("no chunk size was given")?,
    );
    let file = File::open(path)?;
    for number in 1..=size.div_ceil(chunk_size) {
        let mut chunk = Vec::new();
        (&file).take(chunk_size).read_to_end(&mut chunk)?;
        let form =
            Form::new().text("upload_phase", "transfer").text("upload_session_id", session.clone());
        let form = form
            .text("video_file_chunk_no", number.to_string())
            .part("file", Part::bytes(chunk).file_name("chunk"));
        client.send(client.request(Method::POST, RESUMABLE).multipart(form)).await?;
    }
    Ok(session)
}
