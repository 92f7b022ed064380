//! Media bytes as plain files.
//!
//! An upload is written to `incoming/<id>` and synced there. Once its event is in the journal it
//! moves to `<first digits of id>/<id>.<extension>`. That move needs no sync of its own, because
//! a start repeats it.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, BufRead},
    path::{Path, PathBuf},
};

use md5::{Digest, Md5};
use sha2::Sha256;
use walkdir::{DirEntry, WalkDir};

use super::{View, directory::sync_directory};
use crate::domain::{Media, MediaId, Result, Upload};

/// Ids begin with their time, so a folder named by this many digits spans 71 minutes.
const FOLDER_DIGITS: usize = 6;
/// Files in order of name are quick to look up, but a busy folder has too many to hold at once.
const SORTED_AT_ONCE: usize = 30_000;

pub struct Files {
    root: PathBuf,
    incoming: PathBuf,
}

/// A file that no event names yet. It is removed if it is dropped.
#[derive(Debug)]
pub struct Incoming {
    id: MediaId,
    path: PathBuf,
    kept: bool,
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
        let path = std::mem::take(&mut self.path);
        let remove = move || drop(fs::remove_file(path));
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
        Ok(Self { root, incoming })
    }

    /// Names the file for `id`, without creating it.
    pub fn incoming(&self, id: MediaId) -> Incoming {
        Incoming { id, path: self.incoming.join(id.to_string()), kept: false }
    }

    pub fn sync_incoming(&self) -> Result<()> {
        Ok(sync_directory(&self.incoming)?)
    }

    pub fn path(&self, media: &Media) -> PathBuf {
        self.beside(media.media_id, media.media_format.extension())
    }

    pub fn resized_path(&self, media_id: MediaId, longest_side: u32) -> PathBuf {
        self.beside(media_id, &format!("{longest_side}.jpg"))
    }

    fn beside(&self, media_id: MediaId, extension: &str) -> PathBuf {
        let id = media_id.to_string();
        self.root.join(&id[..FOLDER_DIGITS]).join(format!("{id}.{extension}"))
    }

    /// The original, then the smaller copies that may have been made of it.
    pub(super) fn paths(&self, media: &Media) -> impl Iterator<Item = PathBuf> {
        let resized = Media::RESIZES.map(|side| self.resized_path(media.media_id, side));
        [self.path(media)].into_iter().chain(resized)
    }

    pub(super) fn place(&self, from: &Path, media: &Media) -> io::Result<()> {
        let to = self.path(media);
        fs::rename(from, &to).or_else(|_| {
            to.parent().map_or(Ok(()), fs::create_dir_all)?;
            File::open(&self.root)?.sync_all()?;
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
        self.paths(media).for_each(|path| drop(fs::remove_file(path)));
        // This fails, as it should, unless the folder is empty.
        let _ = self.path(media).parent().map(fs::remove_dir);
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
                    self.place(&path, &media)?;
                }
                _ => unnamed.push(path),
            }
        }
        Ok(unnamed)
    }

    /// Files outside `incoming` that belong to no media in `view`.
    pub(super) fn strays(&self, view: &View) -> Result<Vec<PathBuf>> {
        let walk = WalkDir::new(&self.root).into_iter();
        // A folder that cannot be listed has just been emptied, or is a mount's lost+found.
        let entries = walk.filter_entry(|it| it.path() != self.incoming).flatten();
        let mut paths =
            entries.filter(|it| !it.file_type().is_dir()).map(DirEntry::into_path).peekable();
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
