//! A folder of pictures with their labels, in the layouts that people and their tools write.

mod coco;
mod yolo;

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use walkdir::WalkDir;

use super::table::progress_bar;
use crate::{
    decode::{Decoder, SNIFF_BYTES, foreign_format, sniff},
    domain::{Annotation, Corners, Example, Name, Size, Task, WHOLE, is_named_as_media, overlap},
    learn::recipes::{Fingerprint, Sample},
    store::md5_of,
};

const TRAINING_SPLITS: [&str; 4] = ["train", "val", "valid", "validation"];
const TEST_SPLIT: &str = "test";
/// Only camgate's own exports have it. They list every label of their application, used or not.
const EXPORT_MARK: &str = "skipped.json";
const MOST_NAMED: usize = 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Training,
    Scoring,
}

pub struct LabelledFolder {
    pub task: Task,
    /// As they are written.
    pub labels: Vec<String>,
    pub pictures: Vec<(Fingerprint, Sample)>,
    /// What its user may not expect.
    pub notes: Vec<String>,
}

/// Its files, by their paths within it.
struct Listing {
    root: PathBuf,
    pictures: Vec<PathBuf>,
    others: Vec<PathBuf>,
    folders: Vec<PathBuf>,
}

/// What a layout says, before any picture is read.
struct Layout {
    labels: Vec<String>,
    /// Each picture with its classes and their boxes.
    pictures: Vec<(PathBuf, Vec<(usize, Corners)>)>,
}

impl LabelledFolder {
    /// `known` is the task of the model, if there is one. It decides what folders such as `good` mean.
    pub fn read(
        root: &Path,
        purpose: Purpose,
        known: Option<Task>,
        decoder: &Decoder,
    ) -> Result<Self> {
        ensure!(
            root.is_dir(),
            "{} is not a folder; if it is an archive, unpack it first",
            root.display()
        );
        let (mut listing, mut notes) = (Listing::of(root)?, Vec::new());
        listing.keep_splits(purpose, &mut notes);
        ensure!(!listing.pictures.is_empty(), "{} holds no pictures", root.display());
        let (mut task, mut layout) = match coco::read(&listing, &mut notes)? {
            Some(layout) => (Task::Find, layout),
            None => match yolo::read(&listing, &mut notes)? {
                Some(layout) => (Task::Find, layout),
                None => by_folders(&listing, known)?,
            },
        };
        if task == Task::Find && known != Some(Task::Find) && layout.calls_whole_pictures_good() {
            (task, layout) = (Task::GoodOrBad, layout.into_verdicts());
        }
        ensure!(
            known.is_none_or(|known| known == task),
            "the model {}, and these pictures are for one that {}",
            job(known.unwrap_or(task)),
            job(task)
        );
        let is_used =
            |class: &usize| layout.pictures.iter().flat_map(|it| &it.1).any(|it| it.0 == *class);
        let keeps_all = !root.join(EXPORT_MARK).exists();
        let labels = Vec::from_iter(
            (0..layout.labels.len())
                .filter(|it| keeps_all || is_used(it))
                .map(|it| layout.labels[it].clone()),
        );
        refuse_namesakes(&labels)?;
        layout.pictures.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Self { task, labels, pictures: open_all(root, &layout, decoder)?, notes })
    }

    pub fn examples(&self) -> impl Iterator<Item = &Example> + Clone {
        self.pictures.iter().map(|(_, sample)| &sample.example)
    }
}

impl Layout {
    fn of_verdicts(pictures: impl Iterator<Item = (PathBuf, bool)>) -> Self {
        let pictures = pictures.map(|(path, is_good)| (path, vec![(usize::from(!is_good), WHOLE)]));
        Self { labels: vec![Task::GOOD.into(), Task::BAD.into()], pictures: pictures.collect() }
    }

    /// As the export of an application that judges parts does.
    fn calls_whole_pictures_good(&self) -> bool {
        let marks = self.pictures.iter().flat_map(|(_, marks)| marks);
        let mut good = marks.filter(|(class, _)| is_good(&self.labels[*class])).peekable();
        good.peek().is_some() && good.all(|(_, corners)| overlap(*corners, WHOLE) > 0.99)
    }

    fn into_verdicts(self) -> Self {
        let marked = self.pictures.into_iter().filter(|(_, marks)| !marks.is_empty());
        Self::of_verdicts(marked.map(|(path, marks)| {
            (path, marks.iter().all(|(class, _)| is_good(&self.labels[*class])))
        }))
    }
}

fn is_good(label: &str) -> bool {
    label.trim().eq_ignore_ascii_case(Task::GOOD)
}

impl Listing {
    /// It leaves out hidden files, and what macOS and Windows add.
    fn of(root: &Path) -> Result<Self> {
        let mut listing = Self {
            root: root.into(),
            pictures: Vec::new(),
            others: Vec::new(),
            folders: Vec::new(),
        };
        let is_wanted = |name: &str| {
            !name.starts_with('.') && !["__MACOSX", "@eaDir", "Thumbs.db"].contains(&name)
        };
        let walk = WalkDir::new(root).min_depth(1).follow_links(true).sort_by_file_name();
        for entry in
            walk.into_iter().filter_entry(|entry| is_wanted(&entry.file_name().to_string_lossy()))
        {
            let entry = entry?;
            let list = match entry.file_type() {
                kind if kind.is_dir() => &mut listing.folders,
                kind if kind.is_file() && is_meant_as_picture(entry.path())? => {
                    &mut listing.pictures
                }
                _ => &mut listing.others,
            };
            list.push(entry.path().strip_prefix(root)?.into());
        }
        Ok(listing)
    }

    /// Of a set that has `train`, a training never takes `test`, and a score takes that if it can.
    fn keep_splits(&mut self, purpose: Purpose, notes: &mut Vec<String>) {
        let splits = BTreeSet::from_iter(self.pictures.iter().filter_map(|path| split_of(path)));
        if !splits.contains(TRAINING_SPLITS[0]) {
            return;
        }
        let has_tests = splits.contains(TEST_SPLIT);
        let wants_tests = purpose == Purpose::Scoring && has_tests;
        let is_wanted = |path: &PathBuf| {
            split_of(path).is_some_and(|split| (split == TEST_SPLIT) == wants_tests)
        };
        self.pictures.retain(is_wanted);
        self.folders.retain(is_wanted);
        if has_tests {
            notes.push(
                if wants_tests {
                    "Only test/ is scored."
                } else {
                    "test/ is left for `camgate models score`."
                }
                .into(),
            );
        }
    }

    fn text(&self, path: &Path) -> Result<String> {
        let decode = || {
            anyhow::Ok(crate::domain::text::decode(&fs::read(self.root.join(path))?)?.into_owned())
        };
        decode().with_context(|| path.display().to_string())
    }
}

fn is_meant_as_picture(path: &Path) -> Result<bool> {
    let mut head = Vec::new();
    let reading =
        File::open(path).and_then(|file| file.take(SNIFF_BYTES as u64).read_to_end(&mut head));
    reading.with_context(|| path.display().to_string())?;
    let is_foreign = foreign_format(&head).is_some_and(|format| format.ends_with("picture"));
    Ok(is_named_as_media(path) || sniff(&head).is_some() || is_foreign)
}

fn folders_of(path: &Path) -> Vec<String> {
    path.iter().map(|part| part.to_string_lossy().into()).collect()
}

/// As in `train/images/a.jpg` or `images/train/a.jpg`.
fn split_of(path: &Path) -> Option<&'static str> {
    let parts = folders_of(path);
    let part = parts.get(usize::from(parts.first()?.eq_ignore_ascii_case("images")))?;
    TRAINING_SPLITS.into_iter().chain([TEST_SPLIT]).find(|split| part.eq_ignore_ascii_case(split))
}

/// A folder for each kind, or `good` with any others as bad.
fn by_folders(listing: &Listing, known: Option<Task>) -> Result<(Task, Layout)> {
    let depth = usize::from(listing.pictures.iter().all(|path| split_of(path).is_some()));
    let kind_of = |path: &Path| folders_of(path).get(depth).cloned();
    let kinds = Vec::from_iter(BTreeSet::from_iter(
        listing.folders.iter().filter_map(|path| kind_of(path)),
    ));
    let has_good = kinds.iter().any(|kind| is_good(kind));
    let mut pictures = Vec::new();
    for path in &listing.pictures {
        let kind = path.parent().and_then(kind_of).with_context(|| {
            format!(
                "{} has no label. Put pictures in `good` and `bad`, or in a folder for each kind; or \
                 give a YOLO set with its data.yaml, or a COCO set",
                path.display()
            )
        })?;
        pictures.push((path.clone(), kind));
    }
    if !known.map_or(has_good, |task| task == Task::GoodOrBad) {
        let class_of = |kind: String| kinds.partition_point(|other| *other < kind);
        let pictures =
            pictures.into_iter().map(|(path, kind)| (path, vec![(class_of(kind), WHOLE)]));
        return Ok((Task::WhichKind, Layout { pictures: pictures.collect(), labels: kinds }));
    }
    let is_bad = |kind: &&String| ["bad", Task::BAD].iter().any(|it| kind.eq_ignore_ascii_case(it));
    if let Some(kind) = kinds.iter().find(|kind| !has_good && !is_bad(kind)) {
        bail!(
            "the model tells good from bad, and it is unclear which `{kind}` is; call that folder `good` or `bad`"
        );
    }
    let verdicts = pictures.into_iter().map(|(path, kind)| (path, is_good(&kind)));
    Ok((Task::GoodOrBad, Layout::of_verdicts(verdicts)))
}

/// Roboflow names its changed copies of `a.jpg` like `a_jpg.rf.<hash>.jpg`.
fn original_of(path: &Path) -> Option<String> {
    Some(path.file_name()?.to_str()?.split_once(".rf.")?.0.into())
}

fn refuse_namesakes(labels: &[String]) -> Result<()> {
    for (place, label) in labels.iter().enumerate() {
        if let Some(other) =
            labels[..place].iter().find(|other| Name::slug(other) == Name::slug(label))
        {
            bail!(
                "the labels `{other}` and `{label}` must differ in a letter or a digit; rename one"
            );
        }
    }
    Ok(())
}

/// It fails with the names of those that cannot be read.
fn open_all(root: &Path, layout: &Layout, decoder: &Decoder) -> Result<Vec<(Fingerprint, Sample)>> {
    let open = |path: &Path, marks: &[(usize, Corners)]| {
        let file = root.join(path);
        let (_, picture) = decoder.open(&file, Some(Fingerprint::ENOUGH))?.picture()?;
        if let Some(damage) = &picture.damage {
            bail!("the picture is damaged: {damage}");
        }
        let truth = annotations(marks, &layout.labels, picture.dimensions);
        let example =
            Example { name: path.to_string_lossy().into(), media_id: None, focus: None, truth };
        let sample = Sample {
            example,
            md5: md5_of(&file)?,
            file,
            size: picture.dimensions,
            domain_unit: original_of(path),
            is_correction: false,
        };
        Ok((Fingerprint::of(&picture.pixels, WHOLE)?, sample))
    };
    let (bar, mut opened, mut faults) =
        (progress_bar(layout.pictures.len(), "Reading ")?, Vec::new(), Vec::new());
    for (path, marks) in bar.wrap_iter(layout.pictures.iter()) {
        match open(path, marks) {
            Ok(picture) => opened.push(picture),
            Err(error) => faults.push(format!("{}: {error}", path.display())),
        }
    }
    bar.finish_and_clear();
    let named = faults[..faults.len().min(MOST_NAMED)].join("\n");
    ensure!(faults.is_empty(), "{} of the pictures cannot be read:\n{named}", faults.len());
    Ok(opened)
}

/// A box of less than a pixel is left out.
fn annotations(marks: &[(usize, Corners)], labels: &[String], size: Size) -> Vec<Annotation> {
    let annotation = |(class, corners): &(usize, Corners)| {
        Some(Annotation::certain(
            Name::slug(&labels[*class]),
            size.rect().part(*corners)?.fractions_of(size),
        ))
    };
    marks.iter().filter_map(annotation).collect()
}

fn job(task: Task) -> &'static str {
    match task {
        Task::GoodOrBad => "tells good from bad",
        Task::WhichKind => "names kinds",
        Task::Find => "finds things",
    }
}
