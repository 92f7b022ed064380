//! Whether this start has the settings file that the gateway was set up with.
//!
//! A file that has been edited says what is to be deleted. A missing one says nothing, and neither
//! does that of a new box on which a backup has been restored.

use std::{fs, path::PathBuf};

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
            Some(file) if !file.is_untouched() => {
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
        if let Self::Missing(Some(copy)) = self {
            config.retention.when_full = WhenFull::Refuse;
            let text = format!(
                "camgate has started without its settings file, so nothing is deleted, and a full disk \
                 refuses uploads. {} is a copy of it; delete that to go on without",
                copy.display()
            );
            store.problems().raise(Topic::SettingsFile, text);
        }
    }

    /// Keeps a copy for backups and for the next start. `unnamed` is what an earlier file created,
    /// this one does not name, and was kept.
    pub fn conclude(self, config: &Config, store: &Store, unnamed: &[String]) -> Result<()> {
        match self {
            Self::Missing(_) => return Ok(()),
            Self::Unconfirmed(copy) if !unnamed.is_empty() => {
                let text = format!(
                    "the settings file lacks {:.300}. They are kept as the backup had them, and its \
                     settings are in {}; copy them over, or delete that file to have them deleted",
                    unnamed.join(", "),
                    copy.display()
                );
                store.problems().raise(Topic::SettingsFile, text);
                return Ok(());
            }
            Self::Unconfirmed(copy) => fs::remove_file(copy)?,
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
