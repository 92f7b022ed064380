//! Changes to files and folders that a power cut cannot leave half done.

use std::{
    fs::{self, DirBuilder, File, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::Path,
};

pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Makes a folder that only its owner can enter, or closes one that is there. Some file systems,
/// such as FAT, cannot.
pub fn create_private(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let _ = fs::set_permissions(folder, Permissions::from_mode(0o700));
    Ok(())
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
