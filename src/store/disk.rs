//! How full a disk is, and the reserve that lets the store work on one that is quite full.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::fs::{FallocateFlags, StatVfsMountFlags};
use serde::Serialize;
use walkdir::WalkDir;

use crate::domain::{Error, Result};

/// With less than this free, the next write may well fail.
pub const LOW_WATER: u64 = 512 << 10;

/// Each file needs an inode, and small files can use those up first. So that retention acts in time,
/// a disk counts as having no more free than this for each inode that it can spare.
const BYTES_PER_INODE: u64 = 16 << 20;
const INODES_KEPT: u64 = 32;

/// A file system.
#[derive(Clone, Copy, Debug, Serialize, utoipa::ToSchema)]
pub struct Disk {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// Whether it is the inodes that keep `free_bytes` so low.
    #[serde(skip)]
    pub lacks_inodes: bool,
}

impl Disk {
    pub fn holding(path: &Path) -> Result<Self> {
        let stats = rustix::fs::statvfs(path)
            .map_err(|error| Error::from(io::Error::from(error)).within(path.display()))?;
        let in_blocks = stats.f_bavail * stats.f_frsize;
        // Some file systems have no fixed number of inodes.
        let spare_inodes =
            if stats.f_files == 0 { u64::MAX } else { stats.f_favail.saturating_sub(INODES_KEPT) };
        let in_inodes = spare_inodes.saturating_mul(BYTES_PER_INODE);
        Ok(Self {
            total_bytes: stats.f_blocks * stats.f_frsize,
            free_bytes: in_blocks.min(in_inodes),
            lacks_inodes: in_inodes < in_blocks,
        })
    }
}

pub fn is_read_only(path: &Path) -> bool {
    rustix::fs::statvfs(path).is_ok_and(|stats| stats.f_flag.contains(StatVfsMountFlags::RDONLY))
}

pub fn on_same_disk(a: &Path, b: &Path) -> io::Result<bool> {
    Ok(fs::metadata(a)?.dev() == fs::metadata(b)?.dev())
}

/// What a file, or a folder with all that is in it, takes on its disk.
pub fn size_on_disk(path: &Path) -> u64 {
    let entries = WalkDir::new(path).into_iter().flatten();
    entries
        .filter_map(|entry| fs::symlink_metadata(entry.path()).ok())
        .map(|it| it.blocks() * 512)
        .sum()
}

/// A file that only takes up space. Removing media needs room for its events, and a start needs room
/// for the index, so the file is deleted when another program has taken all the rest.
pub struct Reserve {
    folder: PathBuf,
    path: PathBuf,
    bytes: u64,
}

impl Reserve {
    pub fn of(folder: &Path) -> Result<Self> {
        let bytes = (Disk::holding(folder)?.total_bytes / 8).clamp(2 << 20, 32 << 20);
        Ok(Self { folder: folder.into(), path: folder.join("reserve"), bytes })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The free space that is not owed to the reserve. It is negative while the reserve is in use.
    pub fn spare_bytes(&self) -> Result<i64> {
        let owed = if self.is_held() { 0 } else { self.bytes };
        Ok(Disk::holding(&self.folder)?.free_bytes as i64 - owed as i64)
    }

    /// Gives up the reserve if fewer than `bytes` are free without it.
    pub fn provide(&self, bytes: u64) {
        if Disk::holding(&self.folder).is_ok_and(|disk| disk.free_bytes < bytes + LOW_WATER) {
            let _ = fs::remove_file(&self.path);
        }
    }

    /// Takes the reserve back once there is room for it.
    pub fn refill(&self) {
        if self.is_held() || !self.spare_bytes().is_ok_and(|spare| spare > 2 * LOW_WATER as i64) {
            return;
        }
        if self.fill().is_err() {
            let _ = fs::remove_file(&self.path);
        }
    }

    fn is_held(&self) -> bool {
        fs::metadata(&self.path).is_ok_and(|it| it.len() >= self.bytes)
    }

    fn fill(&self) -> io::Result<()> {
        let mut file = File::create(&self.path)?;
        match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, self.bytes) {
            Err(rustix::io::Errno::OPNOTSUPP) => {}
            outcome => return Ok(outcome?),
        }
        // Random bytes, since the file system may compress.
        let mut block = vec![0u8; 1 << 20];
        for _ in 0..self.bytes.div_ceil(block.len() as u64) {
            rand::fill(&mut block[..]);
            io::Write::write_all(&mut file, &block)?;
        }
        Ok(())
    }
}
