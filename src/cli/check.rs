//! `camgate check`.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::{Result, ensure};
use clap::Args;

use crate::{
    config::Config,
    store::{
        Counts, Directory,
        check::{Report, check},
    },
};

#[derive(Args)]
pub struct Options {
    /// Mend what is found. Nothing is discarded: it is set aside in the data directory
    #[arg(long)]
    repair: bool,
}

pub fn run(config: &Config, options: &Options) -> Result<ExitCode> {
    ensure!(
        !Directory::is_in_use(&config.data_dir)?,
        "another camgate is using {}; stop it first",
        config.data_dir.display()
    );
    let Report { counts: Counts { media, associations, detections, .. }, findings } =
        check(&config.data_dir, options.repair)?;
    let mut out = io::stdout().lock();
    findings.iter().try_for_each(|finding| writeln!(out, "{finding}"))?;
    let verdict = match (findings.len(), options.repair) {
        (0, _) => "Journal, index and files agree.".into(),
        (count, true) => format!("Problems repaired: {count}."),
        (count, false) => format!("Problems found: {count}. `camgate check --repair` mends them."),
    };
    writeln!(
        out,
        "Checked {media} media, {associations} associations and {detections} detections. {verdict}"
    )?;
    Ok(if findings.is_empty() || options.repair { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
