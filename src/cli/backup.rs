//! `camgate backup` and `camgate restore`.

use std::{os::unix::fs::MetadataExt, path::Path};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

use crate::{
    config::Config,
    store::{Directory, backup},
};

pub fn save(config: &Config, target: &Path) -> Result<()> {
    let bar = progress()?;
    let settings = config.file.as_ref().map(|file| file.text.reveal());
    backup::backup(&config.data_dir, target, settings, &|bytes| bar.inc(bytes))?;
    bar.finish_and_clear();
    println!("Backed up to {}. It holds keys and passwords, so keep it private.", target.display());
    if target.metadata()?.mode() & 0o077 != 0 {
        eprintln!("Warning: its file system lets other users into that folder.");
    }
    Ok(())
}

pub fn restore(config: &Config, source: &Path) -> Result<()> {
    let bar = progress()?;
    let report = backup::restore(source, &config.data_dir, &|bytes| bar.inc(bytes))?;
    bar.finish_and_clear();
    report.findings.iter().for_each(|finding| eprintln!("in the backup, {finding}"));
    println!("Restored {} media to {}.", report.counts.media, config.data_dir.display());
    let settings = config.data_dir.join(Directory::RESTORED_SETTINGS);
    if settings.exists() {
        println!("Its settings are in {}. Copy them into your settings file.", settings.display());
    }
    Ok(())
}

fn progress() -> Result<ProgressBar> {
    Ok(ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("{spinner} {decimal_bytes} copied")?))
}
