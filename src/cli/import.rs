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
use indicatif::{ProgressBar, ProgressStyle};
use reqwest::{
    Method,
    multipart::{Form, Part},
};
use serde_json::json;
use walkdir::WalkDir;

use super::{
    client::{Client, Remote},
    status::{list, text},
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

    let bar = ProgressBar::new(entries.len() as u64)
        .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left")?);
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
    let (mut head, facts) = (Vec::new(), path.metadata()?);
    File::open(path)?.take(SNIFF_BYTES as u64).read_to_end(&mut head)?;
    if sniff(&head).is_none() {
        return Ok(Outcome::NotMedia);
    }
    let is_small = facts.len() <= config.limits.upload.0.min(LARGEST_IN_ONE_REQUEST);
    let content = is_small.then(|| fs::read(path)).transpose()?;
    let md5 = match &content {
        Some(content) => hex::encode(fast_md5::digest(content)),
        None => md5_of(path)?,
    };
    for media in list(&client.get(&format!("/1/media/all/search?md5={md5}")).await?["data"]) {
        let subjects = client
            .get(&format!("/1/media/{}/subjects?abridged_media=1", text(&media["media_id"])))
            .await?;
        if list(&subjects["data"]).any(|it| it["subject"]["subject_uid"] == *options.subject) {
            return Ok(Outcome::AlreadyThere);
        }
    }
    let fields = [
        ("subject_uid", options.subject.to_string()),
        ("filename", path.strip_prefix(&options.folder)?.to_string_lossy().into()),
        (
            "media_timestamp",
            facts.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().to_string(),
        ),
    ];
    if let Some(content) = content {
        let form =
            fields.into_iter().fold(Form::new(), |form, (name, value)| form.text(name, value));
        let form = form.part("file", Part::bytes(content).file_name("file"));
        client.send(client.request(Method::POST, "/1/media").multipart(form)).await?;
    } else {
        let session = send_in_chunks(client, path, facts.len(), &md5).await?;
        let finish = [("upload_phase", "finish".into()), ("upload_session_id", session)];
        client.post(RESUMABLE, &fields.into_iter().chain(finish).collect()).await?;
    }
    Ok(Outcome::Imported)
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
