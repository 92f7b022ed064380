//! The data directory: its lock, its format version and its identity.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use rustix::fs::Access;
use serde::{Deserialize, Serialize};

use super::{
    disk::{self, Disk, Reserve},
    durable::{replace_file, sync_directory},
    journal,
};
use crate::domain::{Error, Kind, ModelFile, Result};

/// Each format only adds kinds of record or frame to the one before, and so reads older data as it is.
const FORMAT: u32 = 6;
/// More than a start writes, unless it rebuilds the index.
const START_BYTES: u64 = 4 << 20;
/// A file on a media disk that holds the store's first id, so that a blank disk or another store's is
/// noticed. An empty one, which a person makes, vouches for any folder.
const MEDIA_DISK_MARKER: &str = "camgate-media-disk";
const LABEL: &str = "store.json";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Label {
    format: u32,
    #[serde(default)]
    store_id: String,
    /// The store's first id. It stays when a restore or a repair changes `store_id`.
    #[serde(default, rename = "family")]
    first_store_id: String,
    /// At the last start, `media/` was a disk of its own.
    #[serde(default)]
    media_is_mount: bool,
}

pub struct Directory {
    root: PathBuf,
    label: Mutex<Label>,
    /// The format that it had when it was opened.
    found_format: u32,
    reserve: Reserve,
    _lock: File,
}

impl Directory {
    /// A copy of the settings file that the daemon last ran with.
    pub const LAST_SETTINGS: &str = "last-settings.toml";
    /// A backup's settings file, until a start has had one that names all that it did.
    pub const RESTORED_SETTINGS: &str = "restored-settings.toml";
    /// How far sync has come.
    pub const SYNC_CURSOR: &str = "sync.json";
    /// It is there from before a restore's first file until after its last.
    pub(super) const UNFINISHED_RESTORE: &str = "restore-unfinished";

    /// Half a restore would pass for a whole gateway that has lost its files.
    pub fn require_finished_restore(root: &Path) -> Result<()> {
        if root.join(Self::UNFINISHED_RESTORE).exists() {
            return Err(Error::invalid(format!(
                "the restore into {} has not finished; make room, and run `camgate restore` again",
                root.display()
            )));
        }
        Ok(())
    }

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

    /// Finds what would keep it from being opened, short of its lock and its owner. It writes nothing.
    pub fn inspect(root: &Path) -> Result<()> {
        Self::require_finished_restore(root)?;
        let inspect = || {
            require_writable(root)?;
            if Self::holds_store(root) {
                Self::require_media_disk_in(root)
            } else {
                refuse_foreign(root)
            }
        };
        inspect().map_err(|error| error.within(root.display()))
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
        let root = root.canonicalize()?;
        let reserve = Reserve::of(&root)?;
        let mut directory =
            Self { root, label: Mutex::default(), found_format: FORMAT, reserve, _lock: lock };
        match fs::read(directory.root.join(LABEL)) {
            Ok(label) => *directory.label.lock() = read_label(&label)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => directory.create()?,
            Err(error) => return Err(error.into()),
        }
        directory.found_format = directory.label.get_mut().format;
        directory.reserve.provide(START_BYTES);
        Ok(directory)
    }

    /// The label comes last, so a directory that has one has had a journal.
    fn create(&self) -> Result<()> {
        refuse_foreign(&self.root)?;
        if !has_entries(&self.journal()) {
            journal::create(&self.journal())?;
        }
        fs::create_dir_all(self.models())?;
        self.renew_id()?;
        // The directory may be as new as its contents.
        Ok(self.root.parent().map_or(Ok(()), sync_directory)?)
    }

    pub fn store_id(&self) -> String {
        self.label.lock().store_id.clone()
    }

    pub fn first_store_id(&self) -> String {
        self.label.lock().first_store_id.clone()
    }

    /// Marks the history in this directory as not the one that a tenant knows under its old id.
    pub fn renew_id(&self) -> Result<()> {
        self.relabel(|label| {
            label.store_id = hex::encode(rand::random::<[u8; 8]>());
            if label.first_store_id.is_empty() {
                label.first_store_id = label.store_id.clone();
            }
        })
    }

    pub(super) fn was_in_format_1(&self) -> bool {
        self.found_format == 1
    }

    pub(super) fn require_media_disk(&self) -> Result<()> {
        let label = self.label.lock().clone();
        require_media_disk(&self.root, &label)
    }

    /// Likewise, for a directory that a daemon may have open.
    pub(super) fn require_media_disk_in(root: &Path) -> Result<()> {
        require_media_disk(root, &read_label(&fs::read(root.join(LABEL))?)?)
    }

    /// A restored store has its media wherever the restore has put it.
    pub(super) fn forget_media_disk(&self) -> Result<()> {
        self.relabel(|label| label.media_is_mount = false)
    }

    /// What has happened to its disks since the start, if nothing more can be stored on them.
    pub fn disk_trouble(&self) -> Option<String> {
        if let Err(error) = self.require_media_disk() {
            return Some(error.message);
        }
        let folder =
            [self.root.clone(), self.media()].into_iter().find(|path| disk::is_read_only(path))?;
        Some(format!("the disk of {} has become read-only; test it", folder.display()))
    }

    pub fn has_media_disk(&self) -> bool {
        disk::on_same_disk(&self.root, &self.media()).is_ok_and(|is_same| !is_same)
    }

    /// Notes how the directory is laid out now, and has older versions refuse it from here on.
    pub(super) fn take_into_use(&self) -> Result<()> {
        let marker = self.media().join(MEDIA_DISK_MARKER);
        let first_store_id = self.first_store_id();
        if self.has_media_disk()
            && fs::read_to_string(&marker).ok().as_ref() != Some(&first_store_id)
        {
            // On a full disk this waits for a later start.
            let _ = replace_file(&marker, first_store_id.as_bytes());
        }
        let is_mount = self.has_media_disk() && marker.exists();
        self.relabel(|label| label.media_is_mount = is_mount)?;
        if !is_mount {
            let _ = fs::remove_file(marker);
        }
        Ok(())
    }

    fn relabel(&self, change: impl FnOnce(&mut Label)) -> Result<()> {
        let mut current = self.label.lock();
        let mut label = Label { format: FORMAT, ..current.clone() };
        change(&mut label);
        if label != *current {
            self.reserve.provide(0);
            let json = serde_json::to_vec(&label).map_err(Error::internal)?;
            replace_file(&self.root.join(LABEL), &json)?;
            *current = label;
        }
        Ok(())
    }

    /// The disk that holds the media.
    pub fn disk(&self) -> Result<Disk> {
        Disk::holding(&self.media())
    }

    pub fn reserve(&self) -> &Reserve {
        &self.reserve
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

    /// For a file under `media`.
    pub(super) fn move_to_lost_and_found(&self, path: &Path) -> std::io::Result<()> {
        let folder = self.root().join("lost+found");
        fs::create_dir_all(&folder)?;
        let name = path.strip_prefix(self.media()).unwrap_or(path);
        let kept = folder.join(name.to_string_lossy().replace('/', "_"));
        // `media` may be a disk of its own, which a rename cannot leave.
        fs::rename(path, &kept)
            .or_else(|_| fs::copy(path, &kept).and_then(|_| fs::remove_file(path)))
    }

    pub fn media(&self) -> PathBuf {
        self.root.join("media")
    }

    pub fn model(&self, file: &ModelFile) -> PathBuf {
        self.models().join(file.name())
    }

    pub fn models(&self) -> PathBuf {
        Self::models_in(&self.root)
    }

    pub fn models_in(root: &Path) -> PathBuf {
        root.join("models")
    }
}

/// A new disk that is mounted there has its `lost+found`.
fn has_entries(folder: &Path) -> bool {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.any(|entry| entry.file_name() != "lost+found")
}

fn refuse_foreign(root: &Path) -> Result<()> {
    let has = |folder| has_entries(&root.join(folder));
    if !has("journal") && (has("media") || has("index")) {
        return Err(Error::invalid(
            "this has a media or index folder but no journal, so it is not camgate's; \
             choose an empty directory",
        ));
    }
    Ok(())
}

/// A folder that is not there yet would be made in the nearest one that is.
fn require_writable(folder: &Path) -> Result<()> {
    let folder = std::path::absolute(folder)?;
    let Some(nearest) = folder.ancestors().find(|path| path.exists()) else { return Ok(()) };
    if !nearest.is_dir() {
        return Err(Error::invalid(format!("{} is not a directory", nearest.display())));
    }
    Ok(rustix::fs::access(nearest, Access::WRITE_OK).map_err(io::Error::from)?)
}

/// Files stored under a mount point while its disk is away would be hidden when it returns, and the
/// files on another store's disk would be removed as strays.
fn require_media_disk(root: &Path, label: &Label) -> Result<()> {
    let media = root.join("media");
    let marker = media.join(MEDIA_DISK_MARKER);
    let (folder, file) = (media.display(), marker.display());
    match fs::read_to_string(&marker) {
        Ok(first_store_id)
            if first_store_id.trim().is_empty() || first_store_id == label.first_store_id =>
        {
            Ok(())
        }
        Ok(_) => Err(Error::invalid(format!(
            "{folder} holds the media of another camgate. Mount the right disk. If this is the right \
             one, empty the file {file}; all media that is not in this store's records is then removed"
        ))),
        Err(_) if !label.media_is_mount => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Error::invalid(format!(
            "{folder} was a disk of its own, and nothing is mounted there now, or another disk. Mount \
             it again. If it is lost for good, create the empty file {file} and run \
             `camgate check --repair`"
        ))),
        Err(error) => Err(Error::from(error).within(file)),
    }
}

fn read_label(json: &[u8]) -> Result<Label> {
    let mut label: Label = serde_json::from_slice(json).map_err(|error| {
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
    if label.first_store_id.is_empty() {
        label.first_store_id = label.store_id.clone();
    }
    Ok(label)
}
