//! `camgate setup`: installing the runtime, the built-in models and the samples.

use std::{
    fs::{self, File, Permissions},
    io::Read,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use indicatif::ProgressBar;
use sha2::{Digest, Sha256};
use walkdir::WalkDir;

use super::assets::{self, Architecture, Asset, Extra};
use crate::{
    config::Config,
    infer::Backbone,
    outputs::{USER_AGENT, http_cause},
    store::replace_file,
};

const CONNECTING: Duration = Duration::from_secs(10);
/// A mirror may have to fetch the whole file before it answers.
const SILENCE: Duration = Duration::from_secs(300);
/// No file that is fetched by its address is larger.
const MOST_BYTES: usize = 128 << 20;

#[derive(Args)]
pub struct Options {
    /// Take everything from the wheels or plain files in DIR, with no network
    #[arg(long, value_name = "DIR", conflicts_with = "save")]
    from: Option<PathBuf>,
    /// Also keep what is fetched in DIR, to carry to an offline site
    #[arg(long, value_name = "DIR")]
    save: Option<PathBuf>,
    /// Also install this
    #[arg(long, value_name = "EXTRA")]
    with: Vec<Extra>,
    /// The processor to set up for, if not this one
    #[arg(long)]
    arch: Option<Architecture>,
    /// Take YOLOX-Nano from PyPI at once, without trying its maker's release on GitHub
    #[arg(long)]
    no_github: bool,
}

pub async fn run(config: &Config, options: &Options) -> Result<()> {
    let architecture = options.arch.unwrap_or(Architecture::OURS);
    let mut wanted = assets::all(architecture, &options.with, !options.no_github);
    let is_installed = |asset: &Asset| {
        fs::read(config.assets.join(asset.path)).is_ok_and(|bytes| asset.is(&bytes))
    };
    wanted.retain(|asset| options.save.is_some() || !is_installed(asset));
    if wanted.is_empty() {
        println!("Everything is already in {}.", config.assets.display());
        return Ok(());
    }
    let scratch = tempfile::tempdir()?;
    let source = options.from.as_deref().or(options.save.as_deref()).unwrap_or(scratch.path());
    for (number, asset) in (1..).zip(&wanted) {
        eprintln!("[{number}/{}] {}", wanted.len(), asset.path);
        let bytes = match asset.obtain(source, options.from.is_none(), architecture).await {
            Err(error) if asset.path == Backbone::Dinov2.path() => {
                eprintln!(
                    "camgate: warning: {error:#}\nWithout DINOv2, camgate cannot learn good and bad \
                     parts or kinds, or run such models. All else works. To try again, run `camgate \
                     setup` once more."
                );
                continue;
            }
            outcome => outcome?,
        };
        let path = config.assets.join(asset.path);
        install(&path, &bytes).with_context(|| {
            format!("cannot write {}; CAMGATE_ASSETS chooses another folder", path.display())
        })?;
    }
    println!("Installed in {}. Next: camgate serve", config.assets.display());
    Ok(())
}

impl Asset {
    fn is(&self, bytes: &[u8]) -> bool {
        hex::encode(Sha256::digest(bytes)) == self.sha256
    }

    /// Its bytes, from `folder`. If they are not there and it `may_download`, they are put there.
    async fn obtain(
        &self,
        folder: &Path,
        may_download: bool,
        architecture: Architecture,
    ) -> Result<Vec<u8>> {
        if may_download && !matches!(self.find_in(folder), Ok(Some(_))) {
            self.download(folder, architecture).await?;
        }
        self.find_in(folder)?.with_context(|| {
            let wheel = self.wheel.map(|it| format!(", nor the wheel {}", it.requirement));
            format!(
                "{} has no {}{}",
                folder.display(),
                file_name(self.path),
                wheel.unwrap_or_default()
            )
        })
    }

    async fn download(&self, folder: &Path, architecture: Architecture) -> Result<()> {
        if let Some(url) = &self.url {
            match self.fetch(url).await.with_context(|| format!("cannot fetch {url}")) {
                Ok(bytes) => return Ok(install(&folder.join(file_name(self.path)), &bytes)?),
                Err(error) if self.wheel.is_none() => return Err(error),
                Err(error) => eprintln!("{error:#}; the same bytes are taken from PyPI"),
            }
        }
        self.wheel.map_or(Ok(()), |wheel| download_wheel(wheel.requirement, architecture, folder))
    }

    async fn fetch(&self, url: &str) -> Result<Vec<u8>> {
        let client = reqwest::Client::builder().user_agent(USER_AGENT).connect_timeout(CONNECTING);
        let failure = |error| anyhow!(http_cause(error));
        let request = client.read_timeout(SILENCE).build()?.get(url);
        let mut response = request.send().await.map_err(failure)?;
        ensure!(response.status().is_success(), "it answered {}", response.status());
        let (bar, mut bytes) =
            (ProgressBar::new(response.content_length().unwrap_or(0)), Vec::new());
        while let Some(chunk) =
            response.chunk().await.map_err(failure)?.filter(|_| bytes.len() < MOST_BYTES)
        {
            bytes.extend_from_slice(&chunk);
            bar.inc(chunk.len() as u64);
        }
        bar.finish_and_clear();
        ensure!(self.is(&bytes), "what came does not have the SHA-256 {}", self.sha256);
        Ok(bytes)
    }

    /// Its bytes, from a plain file of its name or from its wheel.
    fn find_in(&self, folder: &Path) -> Result<Option<Vec<u8>>> {
        let (member, length) = match (self.wheel, &self.url) {
            (Some(wheel), _) => (wheel.member, wheel.length),
            (None, url) => (url.as_deref().unwrap_or(self.path), u64::MAX),
        };
        let wheel_prefix =
            self.wheel.map(|it| it.requirement.replace('-', "_").replace("==", "-") + "-");
        let mut wrong = None;
        for entry in WalkDir::new(folder).max_depth(3).follow_links(true).into_iter().flatten() {
            let name = entry.file_name().to_string_lossy().to_lowercase();
            let mut bytes = Vec::new();
            let is_wheel = wheel_prefix.as_ref().is_some_and(|prefix| name.starts_with(prefix));
            let read: Result<usize> = if is_wheel && name.ends_with(".whl") {
                let mut unzip = || {
                    Ok(zip::ZipArchive::new(File::open(entry.path())?)?
                        .by_name(member)?
                        .take(length)
                        .read_to_end(&mut bytes)?)
                };
                unzip()
            } else if [self.path, member].iter().any(|it| file_name(it).eq_ignore_ascii_case(&name))
            {
                Ok(File::open(entry.path())?.take(length).read_to_end(&mut bytes)?)
            } else {
                continue;
            };
            if read.is_ok_and(|_| self.is(&bytes)) {
                return Ok(Some(bytes));
            }
            wrong = Some(entry.into_path());
        }
        wrong.map_or(Ok(None), |path| {
            bail!(
                "{} is damaged, or is another version: {} must have the SHA-256 {}",
                path.display(),
                file_name(member),
                self.sha256
            )
        })
    }
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// Only wheels are taken, so none of the package's code runs. Naming a Python version gets the
/// same file whichever Python is installed.
fn download_wheel(wheel: &str, architecture: Architecture, folder: &Path) -> Result<()> {
    let spinner = ProgressBar::new_spinner().with_message(format!("downloading {wheel}"));
    spinner.enable_steady_tick(Duration::from_millis(100));
    let mut pip = Command::new("python3");
    pip.args([
        "-I",
        "-m",
        "pip",
        "download",
        "--quiet",
        "--no-deps",
        "--only-binary",
        ":all:",
        "--python-version",
        "3.11",
    ]);
    let output =
        pip.args(["--platform", architecture.platform(), wheel, "--dest"]).arg(folder).output();
    spinner.finish_and_clear();
    let offline = "With no network, use `camgate setup --from DIR`";
    let output =
        output.with_context(|| format!("cannot run pip; install python3-pip. {offline}"))?;
    ensure!(
        output.status.success(),
        "pip cannot download {wheel}:\n{}{offline}.",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

fn install(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    replace_file(path, bytes)?;
    fs::set_permissions(path, Permissions::from_mode(0o644))
}
