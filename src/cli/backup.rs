//! `camgate backup` and `camgate restore`.

use std::path::Path;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

use crate::{config::Config, store::backup};

pub fn save(config: &Config, target: &Path) -> Result<()> {
    let bar = progress()?;
    backup::backup(&config.data_dir, target, &|bytes| bar.inc(bytes))?;
    bar.finish_and_clear();
    println!("Backed up to {}. It holds the admin key, so keep it private.", target.display());
    Ok(())
}

pub fn restore(config: &Config, source: &Path) -> Result<()> {
    let bar = progress()?;
    let report = backup::restore(source, &config.data_dir, &|bytes| bar.inc(bytes))?;
    bar.finish_and_clear();
    report.findings.iter().for_each(|finding| eprintln!("in the backup, {finding}"));
    println!("Restored {} media to {}.", report.counts.media, config.data_dir.display());
    Ok(())
}

fn progress() -> Result<ProgressBar> {
    Ok(ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("{spinner} {decimal_bytes} copied")?))
}
