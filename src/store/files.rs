//! Media bytes as plain files.
//!
//! An upload is written to `incoming/<id>` and synced there. Once its event is in the journal it
//! moves to `<first digits of id>/<id>.<extension>`. That move needs no sync of its own, because
//! a start repeats it. Smaller copies are in `resized/`, and can go at any time.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, BufRead},
    path::{Path, PathBuf},
    sync::atomic::{AtomicI64, Ordering},
};

use fast_md5::Md5;
use sha2::{Digest, Sha256};
use walkdir::{DirEntry, WalkDir};

use super::{
    Claim, View,
    durable::{replace_file, sync_directory},
    index::on_disk,
};
use crate::domain::{Error, Kind, Media, MediaId, Result, Upload};

/// Ids begin with their time, so a folder named by this many digits spans 71 minutes.
const FOLDER_DIGITS: usize = 6;
/// Files in order of name are quick to look up, but a busy folder has too many to hold at once.
const SORTED_AT_ONCE: usize = 30_000;
const WORTH_UNCACHING_BYTES: u64 = 256 << 10;

pub struct Files {
    root: PathBuf,
    incoming: PathBuf,
    resized: PathBuf,
    /// What the smaller copies take.
    resized_bytes: AtomicI64,
    claims: Claim,
}

/// A file that no event names yet. It is removed if it is dropped.
#[derive(Debug)]
pub struct Incoming {
    id: MediaId,
    path: PathBuf,
    kept: bool,
    /// Set if it was hashed as it was written.
    pub md5: Option<String>,
    pub claim: Claim,
}

impl Incoming {
    pub fn id(&self) -> MediaId {
        self.id
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn keep(&mut self) {
        self.kept = true;
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        if self.kept {
            return;
        }
        // If this fails, the next start removes the file.
        let (path, claim) = (std::mem::take(&mut self.path), std::mem::take(&mut self.claim));
        let remove = move || {
            let _ = fs::remove_file(path);
            drop(claim);
        };
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(remove)),
            Err(_) => remove(),
        }
    }
}

impl Files {
    pub(super) fn open(root: PathBuf) -> Result<Self> {
        let incoming = root.join("incoming");
        if !incoming.is_dir() {
            fs::create_dir_all(&incoming)?;
            root.ancestors().take(2).try_for_each(sync_directory)?;
        }
        let resized = root.join("resized");
        let copies = fs::read_dir(&resized).into_iter().flatten().flatten();
        let resized_bytes = copies.map(|entry| size_of_file(&entry.path())).sum::<u64>() as i64;
        Ok(Self {
            root,
            incoming,
            resized,
            resized_bytes: resized_bytes.into(),
            claims: Claim::default(),
        })
    }

    /// Names the file for `id`, without creating it.
    pub fn incoming(&self, id: MediaId) -> Incoming {
        Incoming {
            id,
            path: self.incoming.join(id.to_string()),
            kept: false,
            md5: None,
            claim: self.claim(),
        }
    }

    pub fn claim(&self) -> Claim {
        self.claims.another()
    }

    /// What all claims add up to.
    pub fn claimed_bytes(&self) -> u64 {
        self.claims.total()
    }

    pub fn sync_incoming(&self) -> Result<()> {
        Ok(sync_directory(&self.incoming)?)
    }

    /// Does all that can fail on a full disk before the events of `arriving` are written.
    pub(super) fn prepare_for<'a>(&self, arriving: impl Iterator<Item = &'a Media>) -> Result<()> {
        let folders: BTreeSet<_> = arriving.map(|media| self.folder_of(media.media_id)).collect();
        for folder in &folders {
            self.make_folder(folder)?;
        }
        if folders.is_empty() { Ok(()) } else { self.sync_incoming() }
    }

    fn make_folder(&self, folder: &Path) -> io::Result<()> {
        if !folder.is_dir() {
            fs::create_dir_all(folder)?;
            sync_directory(&self.root)?;
        }
        Ok(())
    }

    pub fn path(&self, media: &Media) -> PathBuf {
        let name = format!("{}.{}", media.media_id, media.media_format.extension());
        self.folder_of(media.media_id).join(name)
    }

    fn folder_of(&self, media_id: MediaId) -> PathBuf {
        self.root.join(&media_id.to_string()[..FOLDER_DIGITS])
    }

    /// Lets the kernel reuse the memory that caches a picture which has been analysed. The next upload
    /// then needs no fresh pages, and the index is not pushed out by pictures that nobody reads again.
    pub fn uncache(&self, media: &Media) {
        if media.size < WORTH_UNCACHING_BYTES {
            return;
        }
        let path = self.path(media);
        tokio::task::spawn_blocking(move || {
            if let Ok(file) = File::open(path) {
                let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
            }
        });
    }

    pub fn resized_path(&self, media_id: MediaId, longest_side: u32) -> PathBuf {
        self.resized.join(format!("{media_id}.{longest_side}.jpg"))
    }

    pub fn keep_resized(&self, path: &Path, jpeg: &[u8]) -> io::Result<()> {
        fs::create_dir_all(&self.resized)?;
        let replaced = size_of_file(path);
        replace_file(path, jpeg)?;
        self.resized_bytes
            .fetch_add(size_of_file(path) as i64 - replaced as i64, Ordering::Relaxed);
        Ok(())
    }

    pub fn resized_bytes(&self) -> u64 {
        self.resized_bytes.load(Ordering::Relaxed).max(0) as u64
    }

    /// Removes smaller copies until `bytes` are free or none is left. Returns what they took.
    pub fn remove_resized(&self, bytes: u64) -> u64 {
        let mut freed = 0;
        for entry in fs::read_dir(&self.resized).into_iter().flatten().flatten() {
            if freed >= bytes {
                return freed;
            }
            freed += self.remove_copy(&entry.path());
        }
        self.resized_bytes.store(0, Ordering::Relaxed);
        freed
    }

    fn remove_copy(&self, path: &Path) -> u64 {
        let bytes = size_of_file(path);
        if bytes == 0 || fs::remove_file(path).is_err() {
            return 0;
        }
        self.resized_bytes.fetch_sub(bytes as i64, Ordering::Relaxed);
        bytes
    }

    /// Whether `path` is named like a smaller copy. Format 1 kept those beside their originals.
    pub(super) fn is_resized(path: &Path) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        Self::id_of(path).is_some()
            && Media::RESIZES.iter().any(|side| name.ends_with(&format!(".{side}.jpg")))
    }

    /// Whether `path` is an original in its final folder.
    pub(super) fn is_placed(&self, path: &Path) -> bool {
        let folder = Self::id_of(path).map(|id| self.folder_of(id));
        folder.is_some_and(|folder| path.parent() == Some(&folder)) && !Self::is_resized(path)
    }

    /// The original, then the smaller copies that may have been made of it.
    fn paths(&self, media: &Media) -> impl Iterator<Item = PathBuf> {
        let resized = Media::RESIZES.map(|side| self.resized_path(media.media_id, side));
        [self.path(media)].into_iter().chain(resized)
    }

    pub(super) fn place(&self, from: &Path, media: &Media) -> io::Result<()> {
        let to = self.path(media);
        fs::rename(from, &to).or_else(|_| {
            self.make_folder(&self.folder_of(media.media_id))?;
            fs::rename(from, &to)
        })
    }

    /// Makes `file` the bytes of media whose record came first, as it does on a tenant.
    pub fn adopt(&self, file: &Path, media: &Media) -> Result<()> {
        let staged = self.incoming(media.media_id);
        // `media` may be a disk of its own, which a rename cannot enter.
        fs::rename(file, staged.path()).or_else(|_| fs::copy(file, staged.path()).map(drop))?;
        File::open(staged.path())?.sync_data()?;
        self.place(staged.path(), media)?;
        Ok(self.path(media).parent().map_or(Ok(()), sync_directory)?)
    }

    /// What cannot be removed now is a stray at the next start.
    pub(super) fn remove(&self, media: &Media) {
        let _ = fs::remove_file(self.path(media));
        for side in Media::RESIZES {
            self.remove_copy(&self.resized_path(media.media_id, side));
        }
        // This fails, as it should, unless the folder is empty.
        let _ = fs::remove_dir(self.folder_of(media.media_id));
    }

    /// Places incoming files whose event was written, and returns the others.
    pub(super) fn finish_moves(&self, view: &View) -> Result<Vec<PathBuf>> {
        let mut unnamed = Vec::new();
        for entry in fs::read_dir(&self.incoming)? {
            let path = entry?.path();
            match Self::id_of(&path).map(|id| view.get::<Media>(id)).transpose()?.flatten() {
                Some(media)
                    if path.extension().is_none() && path.metadata()?.len() == media.size =>
                {
                    match self.place(&path, &media).map_err(Error::from) {
                        // The start must go on, since only a running daemon can make room.
                        Err(error) if error.kind == Kind::DiskFull => {}
                        outcome => outcome?,
                    }
                }
                _ => unnamed.push(path),
            }
        }
        Ok(unnamed)
    }

    /// Media files outside `incoming` that belong to no media in `view`. Whatever else is on the disk
    /// is somebody else's.
    pub(super) fn strays(&self, view: &View) -> Result<Vec<PathBuf>> {
        let is_exempt =
            |entry: &DirEntry| entry.path() == self.incoming || entry.file_name() == "lost+found";
        let is_ours = |path: &PathBuf| {
            let is_unfinished_copy = path.parent() == Some(&self.resized);
            Self::id_of(path).is_some() || is_unfinished_copy
        };
        // A folder that cannot be listed has just been emptied.
        let entries = WalkDir::new(&self.root).into_iter().filter_entry(|entry| !is_exempt(entry));
        let files = entries.flatten().filter(|entry| !entry.file_type().is_dir());
        let mut paths = files.map(DirEntry::into_path).filter(is_ours).peekable();
        let mut strays = Vec::new();
        while paths.peek().is_some() {
            for path in BTreeSet::from_iter(paths.by_ref().take(SORTED_AT_ONCE)) {
                if !self.is_named(&path, view)? {
                    strays.push(path);
                }
            }
        }
        Ok(strays)
    }

    pub(super) fn is_named(&self, path: &Path, view: &View) -> Result<bool> {
        let Some(id) = Self::id_of(path) else { return Ok(false) };
        Ok(match view.get::<Media>(id)? {
            Some(media) if media.bytes_dropped && media.gateway_id.is_none() => false,
            Some(media) => self.paths(&media).any(|it| it == path),
            None => view.get::<Upload>(id)?.is_some(),
        })
    }

    pub(super) fn id_of(path: &Path) -> Option<MediaId> {
        path.file_prefix()?.to_str()?.parse().ok()
    }
}

fn size_of_file(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |it| on_disk(it.len()))
}

pub fn md5_of(path: &Path) -> io::Result<String> {
    let mut md5 = Md5::new();
    each_block(&File::open(path)?, |block| md5.update(block))?;
    Ok(hex::encode(md5.finalize()))
}

/// MD5 and SHA-256, in one reading.
pub fn digests(file: &File) -> io::Result<(String, String)> {
    let (mut md5, mut sha256) = (Md5::new(), Sha256::new());
    each_block(file, |block| {
        md5.update(block);
        sha256.update(block);
    })?;
    Ok((hex::encode(md5.finalize()), hex::encode(sha256.finalize())))
}

fn each_block(file: &File, mut take: impl FnMut(&[u8])) -> io::Result<()> {
    let mut file = io::BufReader::with_capacity(128 << 10, file);
    while let block @ [_, ..] = file.fill_buf()? {
        take(block);
        let length = block.len();
        file.consume(length);
    }
    Ok(())
}
