//! Copying a data directory while its daemon runs, and bringing such a copy back.
//!
//! The journal is copied first. Every file that it names was on disk before it, and files never
//! change, so the copy needs no pause and no help from the daemon.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use walkdir::{DirEntry, WalkDir};

use super::{
    Directory, Files,
    check::{Finding, Report, check},
    durable::create_private,
    journal, replace_file,
};
use crate::domain::{Error, Result};

/// Written last, so a backup that was cut short is known as one.
const SEAL: &str = "backup-complete";
const SETTINGS: &str = "camgate.toml";
/// In this order: a file moves from `incoming` to its place, never back.
const CONTENTS: [&str; 7] =
    ["media/incoming", "media", "models", "clusters", "admin.key", "webhook.key", "store.json"];

/// `progress` is told the size of each file that is copied. `settings` is the text to keep if the
/// daemon has left no copy of its own.
pub fn backup(
    root: &Path,
    target: &Path,
    settings: Option<&str>,
    progress: &dyn Fn(u64),
) -> Result<()> {
    if !Directory::holds_store(root) {
        return Err(Error::invalid(format!("{} is not a camgate data directory", root.display())));
    }
    if std::path::absolute(target)?.starts_with(std::path::absolute(root)?) {
        return Err(Error::invalid("a backup cannot be inside the data directory"));
    }
    Directory::require_finished_restore(root)?;
    Directory::require_media_disk_in(root)?;
    begin(target)?;
    journal::copy(&root.join("journal"), &target.join("journal"))?;
    CONTENTS.iter().try_for_each(|name| copy_tree(root, name, target, progress))?;
    let copy = [Directory::LAST_SETTINGS, Directory::RESTORED_SETTINGS]
        .into_iter()
        .find_map(|name| fs::read_to_string(root.join(name)).ok());
    if let Some(text) = copy.as_deref().or(settings) {
        replace_file(&target.join(SETTINGS), text.as_bytes())?;
    }
    sync_all(target)?;
    replace_file(&target.join(SEAL), b"")?;
    require_whole(&target.join("journal"))
}

/// A damaged journal is still worth keeping, but nobody must take its backup for a sound one.
fn require_whole(journal: &Path) -> Result<()> {
    let mut next_seq = 1;
    let mut lost = 0;
    let last_segment = journal::salvage(journal, |frame| {
        lost += frame.first_seq.saturating_sub(next_seq);
        next_seq = frame.last_seq + 1;
        Ok(())
    })?;
    lost += last_segment.unwrap_or(0).saturating_sub(next_seq);
    if lost > 0 {
        return Err(Error::internal(format!(
            "the backup lacks {lost} events, because the journal is damaged; run \
             `camgate check --repair`, and back up again"
        )));
    }
    Ok(())
}

/// Returns what was wrong with the backup itself.
pub fn restore(source: &Path, root: &Path, progress: &dyn Fn(u64)) -> Result<Report> {
    if !source.join(SEAL).exists() {
        return Err(Error::invalid(format!(
            "{} is not a complete camgate backup",
            source.display()
        )));
    }
    Directory::refuse_root_for(root)?;
    clear_unfinished_restore(root)?;
    begin(root)?;
    replace_file(&root.join(Directory::UNFINISHED_RESTORE), b"")?;
    ["journal"]
        .iter()
        .chain(&CONTENTS)
        .try_for_each(|name| copy_tree(source, name, root, progress))?;
    if let Ok(settings) = fs::read(source.join(SETTINGS)) {
        replace_file(&root.join(Directory::RESTORED_SETTINGS), &settings)?;
    }
    sync_all(root)?;
    // What happens from here on is a new history, which a tenant must not take for the old one.
    let directory = Directory::open(root)?;
    directory.renew_id()?;
    directory.forget_media_disk()?;
    drop(directory);
    let mut report = check(root, true)?;
    // A backup has no index, and may hold files that came just after its journal was copied.
    report.findings.retain(|finding| !matches!(finding, Finding::Index(_) | Finding::Stray(_)));
    fs::remove_file(root.join(Directory::UNFINISHED_RESTORE))?;
    sync_all(root)?;
    Ok(report)
}

/// All that is there came from a backup, since nothing starts on it. The marker goes last.
fn clear_unfinished_restore(root: &Path) -> Result<()> {
    if !root.join(Directory::UNFINISHED_RESTORE).exists() {
        return Ok(());
    }
    let made = ["journal", "index", "index.damaged", "index.suspect", "reserve"];
    for name in made.iter().chain(&CONTENTS).chain(&[Directory::RESTORED_SETTINGS]) {
        // `media` may be a mount or a link, which stays. What else is left is named afterwards.
        let path = root.join(name);
        for entry in fs::read_dir(&path).into_iter().flatten().flatten() {
            if entry.file_name() != "lost+found" {
                let _ = fs::remove_dir_all(entry.path()).or_else(|_| fs::remove_file(entry.path()));
            }
        }
        let _ = if path.is_dir() { fs::remove_dir(path) } else { fs::remove_file(path) };
    }
    Ok(fs::remove_file(root.join(Directory::UNFINISHED_RESTORE))?)
}

fn begin(folder: &Path) -> Result<()> {
    let located = |error: io::Error| Error::from(error).within(folder.display());
    fs::create_dir_all(folder).map_err(located)?;
    if let Some(obstacle) = first_obstacle(folder).map_err(located)? {
        return Err(Error::invalid(format!(
            "{} is not empty: it has {}. Nothing is overwritten, so move its contents away",
            folder.display(),
            obstacle.display()
        )));
    }
    create_private(folder).map_err(located)
}

/// What `rm -r folder/*` leaves behind is no obstacle: hidden files, such as the `.cache` of a service
/// whose home this is, and the mount point of a media disk.
fn first_obstacle(folder: &Path) -> io::Result<Option<PathBuf>> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let is_harmless = name.as_encoded_bytes().starts_with(b".")
            || name == "lost+found"
            || name == "media" && first_obstacle(&entry.path())?.is_none();
        if !is_harmless {
            return Ok(Some(entry.path()));
        }
    }
    Ok(None)
}

/// What vanishes meanwhile has been deleted or moved on, and is passed over.
fn copy_tree(from: &Path, name: &str, to: &Path, progress: &dyn Fn(u64)) -> Result<()> {
    // Smaller copies can be made again, and a media disk may hold other people's files.
    let media = from.join("media");
    let is_wanted = |entry: &DirEntry| match entry.path().strip_prefix(&media) {
        Ok(inside) if entry.path().is_dir() => {
            inside != Path::new("resized") && inside != Path::new("lost+found")
        }
        Ok(inside) => Files::id_of(inside).is_some(),
        Err(_) => true,
    };
    for entry in WalkDir::new(from.join(name)).into_iter().filter_entry(is_wanted) {
        let copied = entry.map_err(io::Error::from).and_then(|entry| {
            let target = to.join(entry.path().strip_prefix(from).map_err(io::Error::other)?);
            if entry.path().is_dir() {
                create_private(&target)
            } else {
                fs::copy(entry.path(), target).map(progress)
            }
        });
        match copied {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(Error::internal(error).within(format!("cannot copy {name}")));
            }
            _ => {}
        }
    }
    Ok(())
}

fn sync_all(folder: &Path) -> io::Result<()> {
    Ok(rustix::fs::syncfs(File::open(folder)?)?)
}
