//! An empty file for each capture that is being worked on, so that a start knows what a crash
//! interrupted.

use std::{fs, io, path::PathBuf};

use parking_lot::Mutex;

use crate::domain::CaptureRef;

pub struct Markers {
    folder: PathBuf,
    /// Those of finished captures. Renaming one costs far less than making and removing a file.
    spare: Mutex<Vec<PathBuf>>,
}

impl Markers {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, spare: Mutex::default() }
    }

    /// The captures that the last run marked. Some of them are finished.
    pub fn left_over(&self) -> io::Result<Vec<CaptureRef>> {
        fs::create_dir_all(&self.folder)?;
        let mut captures = Vec::new();
        for marker in fs::read_dir(&self.folder)? {
            captures.extend(marker?.file_name().to_str().and_then(marked_capture));
        }
        Ok(captures)
    }

    /// It may fail: a full disk must not stop the work that would let it be emptied.
    pub fn mark(&self, capture: CaptureRef) {
        let (spare, path) = (self.spare.lock().pop(), self.path(capture));
        if spare.is_none_or(|spare| fs::rename(spare, &path).is_err()) {
            let _ = fs::write(path, "");
        }
    }

    /// The marker may stay, since no crash is counted against a capture that is finished.
    pub fn note_finished(&self, capture: CaptureRef) {
        self.spare.lock().push(self.path(capture));
    }

    pub fn remove(&self, capture: CaptureRef) {
        let _ = fs::remove_file(self.path(capture));
    }

    fn path(&self, CaptureRef { media_id, capture_id }: CaptureRef) -> PathBuf {
        self.folder.join(format!("{media_id}-{capture_id}"))
    }
}

fn marked_capture(file_name: &str) -> Option<CaptureRef> {
    let (media_id, capture_id) = file_name.split_once('-')?;
    Some(CaptureRef { media_id: media_id.parse().ok()?, capture_id: capture_id.parse().ok()? })
}
