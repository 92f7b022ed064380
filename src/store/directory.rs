//! The data directory: its lock, its format version and its identity.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::journal;
use crate::domain::{Error, Kind, ModelFile, Result};

const FORMAT: u32 = 1;
const LABEL: &str = "store.json";

#[derive(Serialize, Deserialize)]
struct Label {
    format: u32,
    #[serde(default)]
    store_id: String,
}

/// The file system that holds the media.
#[derive(Clone, Copy, Debug, Serialize, utoipa::ToSchema)]
pub struct Disk {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

pub struct Directory {
    root: PathBuf,
    store_id: Mutex<String>,
    _lock: File,
}

impl Directory {
    pub fn holds_store(root: &Path) -> bool {
        root.join(LABEL).exists()
    }

    pub fn is_in_use(root: &Path) -> Result<bool> {
        match File::open(root) {
            Ok(folder) => Ok(matches!(folder.try_lock_shared(), Err(TryLockError::WouldBlock))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(error) => Err(Error::from(error).within(root.display())),
        }
    }

    /// Files that root made in a service's directory would lock that service out.
    pub(super) fn refuse_root_for(path: &Path) -> Result<()> {
        let owner = fs::metadata(path).map_or(0, |it| it.uid());
        if owner != 0 && rustix::process::geteuid().is_root() {
            return Err(Kind::Forbidden.because(format!(
                "the data belongs to user {owner}; run this as that user, with `sudo -u '#{owner}'`"
            )));
        }
        Ok(())
    }

    /// Fails with [`Kind::Conflict`] if another process has it open.
    pub fn open(root: &Path) -> Result<Self> {
        Self::lock_and_label(root).map_err(|error| error.within(root.display()))
    }

    fn lock_and_label(root: &Path) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(root)?;
        let lock = File::open(root)?;
        // `is_in_use` holds the lock for an instant, and so does a process that is just exiting.
        let retried = lock.try_lock().or_else(|_| {
            thread::sleep(Duration::from_millis(300));
            lock.try_lock()
        });
        retried.map_err(|error| match error {
            TryLockError::WouldBlock => {
                Kind::Conflict.because("another camgate is using this data directory")
            }
            TryLockError::Error(error) => error.into(),
        })?;
        Self::refuse_root_for(&root.join(LABEL))?;
        let directory =
            Self { root: root.canonicalize()?, store_id: Mutex::default(), _lock: lock };
        match fs::read(root.join(LABEL)) {
            Ok(label) => *directory.store_id.lock() = read_label(&label)?.store_id,
            Err(error) if error.kind() == io::ErrorKind::NotFound => directory.create()?,
            Err(error) => return Err(error.into()),
        }
        Ok(directory)
    }

    /// The label comes last, so a directory that has one has had a journal.
    fn create(&self) -> Result<()> {
        let has_entries =
            |path: PathBuf| fs::read_dir(path).is_ok_and(|mut it| it.next().is_some());
        if !has_entries(self.journal()) {
            if has_entries(self.media()) || has_entries(self.index()) {
                return Err(Error::invalid(
                    "this has a media or index folder but no journal, so it is not camgate's; \
                     choose an empty directory",
                ));
            }
            journal::create(&self.journal())?;
        }
        fs::create_dir_all(self.models())?;
        self.renew_id()?;
        // The directory may be as new as its contents.
        Ok(self.root.parent().map_or(Ok(()), sync_directory)?)
    }

    pub fn store_id(&self) -> String {
        self.store_id.lock().clone()
    }

    /// Marks the history in this directory as not the one that a tenant knows under its old id.
    pub fn renew_id(&self) -> Result<()> {
        let label = Label { format: FORMAT, store_id: hex::encode(rand::random::<[u8; 8]>()) };
        let json = serde_json::to_vec(&label).map_err(Error::internal)?;
        replace_file(&self.root.join(LABEL), &json)?;
        *self.store_id.lock() = label.store_id;
        Ok(())
    }

    pub fn disk(&self) -> Result<Disk> {
        let stats = rustix::fs::statvfs(self.media()).map_err(io::Error::from)?;
        Ok(Disk {
            total_bytes: stats.f_blocks * stats.f_frsize,
            free_bytes: stats.f_bavail * stats.f_frsize,
        })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn journal(&self) -> PathBuf {
        self.root.join("journal")
    }

    pub fn index(&self) -> PathBuf {
        self.root.join("index")
    }

    pub fn media(&self) -> PathBuf {
        self.root.join("media")
    }

    pub fn model(&self, file: &ModelFile) -> PathBuf {
        self.models().join(file.name())
    }

    pub fn models(&self) -> PathBuf {
        self.root.join("models")
    }
}

fn read_label(json: &[u8]) -> Result<Label> {
    let label: Label = serde_json::from_slice(json).map_err(|error| {
        Error::invalid(format!(
            "{LABEL} is damaged ({error}); delete it and camgate writes a new one"
        ))
    })?;
    if label.format > FORMAT {
        return Err(Error::invalid(format!(
            "the data is in format {}, and this camgate reads up to format {FORMAT}; \
             install a newer camgate",
            label.format
        )));
    }
    Ok(label)
}

pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Moves a file, also to another disk, so that a power cut leaves it whole or not there.
pub fn move_durably(from: &Path, to: &Path) -> io::Result<()> {
    let folder = to.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let staged = tempfile::NamedTempFile::new_in(folder)?.into_temp_path();
    fs::rename(from, &staged)
        .or_else(|_| fs::copy(from, &staged).and_then(|_| fs::remove_file(from)))?;
    File::open(&staged)?.sync_all()?;
    staged.persist(to)?;
    sync_directory(folder)
}

/// Writes a file that only its owner can read. A power cut leaves the old one or the new one.
pub fn replace_file(path: &Path, content: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(content)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    sync_directory(folder)
}
