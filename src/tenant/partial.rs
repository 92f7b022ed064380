//! A file as its chunks arrive. Its length is how far it has come, so that survives a restart.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use crate::{
    domain::{Media, Name, Result},
    store::digests,
    sync::protocol::ChunkHeader,
};

pub enum Appended {
    More,
    /// The chunk does not continue the file, which has this many bytes.
    Misplaced(u64),
    /// Checked against both its hashes.
    Whole(PathBuf),
    /// It did not add up, and has been thrown away.
    Corrupt,
}

/// Of the files that a gateway has left unfinished, only the few largest are kept.
pub fn append(
    folder: &Path,
    gateway: &Name,
    media: &Media,
    header: &ChunkHeader,
    bytes: &[u8],
) -> Result<Appended> {
    const KEPT_UNFINISHED: usize = 4;
    let folder = folder.join(&**gateway);
    let path = folder.join(media.media_id.to_string());
    let length = fs::metadata(&path).map_or(0, |it| it.len());
    if length < media.size {
        if header.offset > length || header.offset + bytes.len() as u64 <= length {
            return Ok(Appended::Misplaced(length));
        }
        if length == 0 {
            fs::create_dir_all(&folder)?;
            let mut unfinished: Vec<_> = fs::read_dir(&folder)?.flatten().collect();
            unfinished.sort_by_key(|it| std::cmp::Reverse(it.metadata().map_or(0, |it| it.len())));
            unfinished
                .iter()
                .skip(KEPT_UNFINISHED)
                .try_for_each(|it| fs::remove_file(it.path()))?;
        }
        let fresh = &bytes[(length - header.offset) as usize..];
        File::options().append(true).create(true).open(&path)?.write_all(fresh)?;
        if length + (fresh.len() as u64) < media.size {
            return Ok(Appended::More);
        }
    }
    if digests(&File::open(&path)?)? == (media.md5.clone(), header.sha256.clone()) {
        return Ok(Appended::Whole(path));
    }
    fs::remove_file(path)?;
    Ok(Appended::Corrupt)
}
