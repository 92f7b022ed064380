//! Things that are slow to make and the same each time, kept from one run to the next.

use std::fs::{self, File};

use sha2::{Digest, Sha256};

use super::*;

/// The folder that `make` fills. `recipe` must hold all that its contents depend on.
pub fn made_once(recipe: &[&[u8]], make: impl FnOnce(&Path)) -> PathBuf {
    let mut key = Sha256::new();
    for part in recipe {
        key.update(Sha256::digest(part));
    }
    let shelf = cache().join("made");
    let folder = shelf.join(hex::encode(key.finalize()));
    fs::create_dir_all(&shelf).unwrap();
    let lock = File::create(folder.with_extension("lock")).unwrap();
    lock.lock().unwrap();
    if !folder.exists() {
        // A run that is killed must leave nothing half made under the final name.
        let unfinished = tempfile::tempdir_in(&shelf).unwrap();
        make(unfinished.path());
        fs::rename(unfinished.path(), &folder).unwrap();
    }
    folder
}
