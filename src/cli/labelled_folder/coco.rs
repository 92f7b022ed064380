//! A COCO set: one JSON file for each split, beside its pictures or in `annotations`.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::{Layout, Listing, split_of};
use crate::domain::{Corners, lenient};

#[derive(Deserialize)]
struct Document {
    images: Vec<Image>,
    annotations: Vec<Thing>,
    categories: Vec<Category>,
}

#[derive(Deserialize)]
struct Image {
    id: Value,
    file_name: String,
    width: f32,
    height: f32,
}

#[derive(Deserialize)]
struct Thing {
    image_id: Value,
    category_id: Value,
    /// Left, top, width and height.
    bbox: [f32; 4],
}

#[derive(Deserialize)]
struct Category {
    id: Value,
    name: String,
    supercategory: Option<String>,
}

/// `None` if it is no such set.
pub(super) fn read(listing: &Listing, notes: &mut Vec<String>) -> Result<Option<Layout>> {
    let (mut labels, mut pictures, mut is_coco) = (Vec::new(), BTreeMap::new(), false);
    for file in listing
        .others
        .iter()
        .filter(|path| path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json")))
    {
        let text = listing.text(file)?;
        if !["\"annotations\"", "\"categories\""].iter().all(|key| text.contains(key)) {
            continue;
        }
        let place = || file.display().to_string();
        let json: Value = serde_json::from_str(&text).with_context(place)?;
        let document: Document = lenient::parse(json).with_context(place)?;
        document.add_to(listing, file, &mut labels, &mut pictures).with_context(place)?;
        is_coco = true;
    }
    if !is_coco {
        return Ok(None);
    }
    ensure!(!pictures.is_empty(), "none of the pictures that its JSON names is there");
    let unnamed = listing.pictures.len() - pictures.len();
    if unnamed > 0 {
        notes.push(format!("Pictures that no JSON file names, which are left out: {unnamed}."));
    }
    Ok(Some(Layout { labels, pictures: pictures.into_iter().collect() }))
}

impl Document {
    fn add_to(
        &self,
        listing: &Listing,
        file: &Path,
        labels: &mut Vec<String>,
        pictures: &mut BTreeMap<PathBuf, Vec<(usize, Corners)>>,
    ) -> Result<()> {
        let classes = self.classes(labels);
        let found =
            Vec::from_iter(self.images.iter().map(|image| find(listing, file, &image.file_name)));
        // It is of a split that is not wanted.
        if found.iter().all(Option::is_none) {
            return Ok(());
        }
        let mut by_image = BTreeMap::<_, Vec<&Thing>>::new();
        self.annotations
            .iter()
            .for_each(|thing| by_image.entry(thing.image_id.to_string()).or_default().push(thing));
        for (image, path) in self.images.iter().zip(found) {
            let path =
                path.with_context(|| format!("it names {}, which is not there", image.file_name))?;
            ensure!(
                image.width > 0.0 && image.height > 0.0,
                "{} has no width or height",
                image.file_name
            );
            let mut marks = Vec::new();
            for Thing { category_id, bbox: [x, y, width, height], .. } in
                by_image.remove(&image.id.to_string()).unwrap_or_default()
            {
                let class = classes
                    .get(&category_id.to_string())
                    .with_context(|| format!("there is no category {category_id}"))?;
                marks.push((
                    *class,
                    [
                        x / image.width,
                        y / image.height,
                        (x + width) / image.width,
                        (y + height) / image.height,
                    ],
                ));
            }
            pictures.insert(path.clone(), marks);
        }
        // Its picture would otherwise be learnt as showing nothing.
        by_image.keys().next().map_or(Ok(()), |id| bail!("there is no image with the id {id}"))
    }

    /// By the id of each category, its place among `labels`, to which new ones are added.
    fn classes(&self, labels: &mut Vec<String>) -> BTreeMap<String, usize> {
        let used =
            BTreeSet::from_iter(self.annotations.iter().map(|thing| thing.category_id.to_string()));
        // Roboflow lists the whole set as a first category, of which all the others are part.
        let is_heading = |category: &Category| {
            let is_part = |other: &Category| {
                other.id != category.id && other.supercategory.as_ref() == Some(&category.name)
            };
            !used.contains(&category.id.to_string()) && self.categories.iter().any(is_part)
        };
        let mut classes = BTreeMap::new();
        for Category { id, name, .. } in self.categories.iter().filter(|it| !is_heading(it)) {
            let class = labels.iter().position(|label| label == name).unwrap_or(labels.len());
            labels.extend((class == labels.len()).then(|| name.clone()));
            classes.insert(id.to_string(), class);
        }
        classes
    }
}

/// The picture of that name beside the JSON file, or else in the split that the file is named for.
fn find<'a>(listing: &'a Listing, file: &Path, name: &str) -> Option<&'a PathBuf> {
    let name = PathBuf::from(name.replace('\\', "/"));
    let stem = file.file_stem()?.to_string_lossy().to_lowercase();
    let split = split_of(file).or_else(|| split_of(Path::new(stem.rsplit('_').next()?)));
    let candidates = || {
        listing
            .pictures
            .iter()
            .filter(|path| split.is_none() || split_of(path).is_none_or(|own| Some(own) == split))
    };
    let beside = file.with_file_name(&name);
    let by_end = || candidates().find(|path| path.ends_with(&name));
    candidates()
        .find(|path| **path == beside)
        .or_else(by_end)
        .or_else(|| candidates().find(|path| path.file_name() == name.file_name()))
}
