//! The engines that a provider compiles for its device, which can take many minutes.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

/// A build that takes longer has hung.
const LONGEST_BUILD: Duration = Duration::from_hours(1);
const MODELS_CACHED: usize = 16;

/// When each build that is under way began.
#[derive(Default)]
pub struct Builds(Mutex<Vec<Instant>>);

impl Builds {
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        self.0.lock().push(started);
        let outcome = work();
        self.0.lock().extract_if(.., |it| *it == started).next();
        outcome
    }

    pub fn is_any_under_way(&self) -> bool {
        self.0.lock().iter().any(|started| started.elapsed() < LONGEST_BUILD)
    }
}

/// Where the engines of this model are kept from one start to the next. Each model has a folder of its
/// own, since TensorRT would take a retrained one for the same.
pub fn cache_for(onnx: &[u8]) -> Option<PathBuf> {
    let cache = dirs::cache_dir()?.join("camgate/engines");
    let folder = cache.join(hex::encode(Sha256::digest(onnx)));
    match mark_as_used(&folder).and_then(|()| remove_least_used(&cache)) {
        Ok(()) => Some(folder),
        Err(error) => {
            tracing::warn!("each start builds its engines anew: {}: {error}", cache.display());
            None
        }
    }
}

fn mark_as_used(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    File::open(folder)?.set_modified(SystemTime::now())
}

fn remove_least_used(cache: &Path) -> io::Result<()> {
    let mut folders = Vec::new();
    for entry in fs::read_dir(cache)? {
        let entry = entry?;
        folders.push((entry.metadata()?.modified()?, entry.path()));
    }
    folders.sort();
    folders.iter().rev().skip(MODELS_CACHED).try_for_each(|(_, folder)| fs::remove_dir_all(folder))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_build_counts_only_while_it_lasts() {
        let builds = Builds::default();
        assert!(builds.during(|| builds.during(|| true) && builds.is_any_under_way()));
        assert!(!builds.is_any_under_way());
    }

    #[test]
    fn the_engines_that_were_used_last_stay() {
        let cache = tempfile::tempdir().unwrap();
        let folder = |number: usize| cache.path().join(number.to_string());
        for number in (0..=MODELS_CACHED).chain([0]) {
            mark_as_used(&folder(number)).unwrap();
        }
        remove_least_used(cache.path()).unwrap();
        assert_eq!([0, 1, 2].map(|number| folder(number).exists()), [true, false, true]);
    }
}
