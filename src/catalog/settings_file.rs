//! Whether this start has the settings file that the gateway was set up with.
//!
//! A file that has been edited says what is to be deleted. A missing one says nothing, and neither
//! does that of a new box on which a backup has been restored.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::{
    config::{Config, WhenFull},
    domain::{Result, Topic},
    store::{Directory, Store, replace_file},
};

pub enum SettingsStanding {
    /// What it no longer names is deleted.
    Edited,
    /// The first since a restore. The backup's own is at this path.
    Unconfirmed(PathBuf),
    /// There is none, or only the package's. A copy of the last may be at this path.
    Missing(Option<PathBuf>),
}

impl SettingsStanding {
    pub fn of(config: &Config) -> Self {
        let kept = |name| Some(config.data_dir.join(name)).filter(|path| path.exists());
        let restored = kept(Directory::RESTORED_SETTINGS);
        match &config.file {
            Some(file) if !file.says_nothing() => {
                let is_another =
                    |copy: &PathBuf| copy.canonicalize().ok() != file.path.canonicalize().ok();
                restored.filter(is_another).map_or(Self::Edited, Self::Unconfirmed)
            }
            _ => {
                let is_its_own = |copy: &PathBuf| {
                    let text = config.file.as_ref().map(|file| file.text.reveal());
                    fs::read_to_string(copy).ok().as_deref() != text
                };
                Self::Missing(kept(Directory::LAST_SETTINGS).or(restored).filter(is_its_own))
            }
        }
    }

    /// The usual limits may be tighter than those of the missing file, and with no broker nothing
    /// would seem worth keeping for a tenant.
    pub fn protect(&self, config: &mut Config, store: &Store) {
        let cursor = store.path(Directory::SYNC_CURSOR);
        let remedy = match self {
            Self::Missing(Some(copy)) => format!("{} is a copy of it; delete that", copy.display()),
            Self::Missing(None) if config.sync.broker.is_none() && cursor.exists() => {
                format!("It has synced before; delete {}", cursor.display())
            }
            Self::Unconfirmed(copy) if !sections_lacking(config, copy).is_empty() => {
                return config.retention.when_full = WhenFull::Refuse;
            }
            _ => return,
        };
        config.retention.when_full = WhenFull::Refuse;
        let text = format!(
            "camgate has started without its settings file, so nothing is deleted, and a full disk \
             refuses uploads. {remedy} to go on without"
        );
        store.problems().raise(Topic::SettingsFile, text);
    }

    /// Keeps a copy for backups and for the next start. `unnamed` is what an earlier file created,
    /// this one does not name, and was kept.
    pub fn conclude(self, config: &Config, store: &Store, unnamed: &[String]) -> Result<()> {
        match self {
            Self::Missing(_) => return Ok(()),
            Self::Unconfirmed(copy) => {
                let lacking = [&sections_lacking(config, &copy), unnamed].concat();
                if !lacking.is_empty() {
                    let text = format!(
                        "the settings file lacks {:.300}, so nothing is deleted. The backup's settings \
                         are in {}; copy them over, or delete that file to go on without",
                        lacking.join(", "),
                        copy.display()
                    );
                    store.problems().raise(Topic::SettingsFile, text);
                    return Ok(());
                }
                fs::remove_file(copy)?;
            }
            Self::Edited => {}
        }
        let copy = store.path(Directory::LAST_SETTINGS);
        let text = config.file.as_ref().map_or("", |file| file.text.reveal());
        if text.trim().is_empty() {
            let _ = fs::remove_file(copy);
        } else if fs::read_to_string(&copy).ok().as_deref() != Some(text)
            && let Err(error) = replace_file(&copy, text.as_bytes())
        {
            tracing::warn!("cannot keep a copy of the settings file for backups: {error}");
        }
        Ok(())
    }
}

/// Those that decide which media may go, and that only the file at `copy` fills in.
fn sections_lacking(config: &Config, copy: &Path) -> Vec<String> {
    let fills_in = |text: &str, section: &str| {
        let settings = text.parse::<toml::Table>().unwrap_or_default();
        settings.get(section).and_then(toml::Value::as_table).is_some_and(|it| !it.is_empty())
    };
    let theirs = fs::read_to_string(copy).unwrap_or_default();
    let ours = config.file.as_ref().map_or("", |file| file.text.reveal());
    let lacking =
        ["retention", "sync"].into_iter().filter(|it| fills_in(&theirs, it) && !fills_in(ours, it));
    lacking.map(|section| format!("[{section}]")).collect()
}
