//! A YOLO set: the labels' names in one file, and each picture's boxes in a text file of its own.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};

use super::{Layout, Listing};
use crate::{domain::Corners, infer::Labels};

const NAME_FILES: [&str; 5] = ["data.yaml", "data.yml", "dataset.yaml", "classes.txt", "obj.names"];

/// `None` if it is no such set.
pub(super) fn read(listing: &Listing, notes: &mut Vec<String>) -> Result<Option<Layout>> {
    let Some(names) = names_file(listing) else { return Ok(None) };
    let labels =
        match Labels::read(&fs::read(&names)?).with_context(|| names.display().to_string())? {
            Labels::List(labels) | Labels::Numbered(labels) => labels,
            Labels::File(_) => bail!("{} holds no labels", names.display()),
        };
    let (mut pictures, mut bare) = (Vec::new(), 0);
    for picture in &listing.pictures {
        let beside = [in_labels_folder(picture), picture.with_extension("txt")];
        let mut marks = Vec::new();
        match beside.into_iter().find(|path| listing.root.join(path).is_file()) {
            Some(file) => {
                for (number, line) in
                    (1..).zip(listing.text(&file)?.replace("\r\n", "\n").split(['\n', '\r']))
                {
                    let place = || format!("{}, line {number}", file.display());
                    marks.extend(mark(line, labels.len()).with_context(place)?);
                }
            }
            None => bare += 1,
        }
        pictures.push((picture.clone(), marks));
    }
    ensure!(
        bare < pictures.len(),
        "{} is there, but no picture has a .txt file with its boxes",
        names.display()
    );
    if bare > 0 {
        notes.push(format!("Pictures with no .txt file, which are taken to show nothing: {bare}."));
    }
    Ok(Some(Layout { labels, pictures }))
}

/// The nearest to the top. For one split of a set, it may lie in the folder above.
fn names_file(listing: &Listing) -> Option<PathBuf> {
    let is_one = |path: &&PathBuf| {
        path.file_name()
            .is_some_and(|name| NAME_FILES.iter().any(|it| name.eq_ignore_ascii_case(it)))
    };
    let own = listing.others.iter().filter(is_one).min_by_key(|path| path.iter().count());
    let above = NAME_FILES.iter().map(|name| listing.root.join("..").join(name));
    let mut above = above.filter(|path| path.is_file() && listing.root.join("labels").is_dir());
    own.map(|path| listing.root.join(path)).or_else(|| above.next())
}

fn in_labels_folder(picture: &Path) -> PathBuf {
    let parts = picture.iter().map(|part| if part == "images" { "labels".as_ref() } else { part });
    PathBuf::from_iter(parts).with_extension("txt")
}

/// A class, and a box's centre and size or else the corners of an outline. `None` for an empty line.
fn mark(line: &str, labels: usize) -> Result<Option<(usize, Corners)>> {
    let numbers: Result<Vec<f32>, _> = line.split_whitespace().map(str::parse).collect();
    let numbers = numbers.context("it holds something that is no number")?;
    let Some((class, rest)) = numbers.split_first() else { return Ok(None) };
    ensure!(
        class.fract() == 0.0 && (0.0..labels as f32).contains(class),
        "class {class} has no name; there are {labels}, from 0"
    );
    ensure!(
        rest.iter().all(|it| (-0.1..=1.1).contains(it)),
        "its places must be fractions of the picture, from 0 to 1"
    );
    let corners = match *rest {
        // A fifth number is a score.
        [x, y, width, height] | [x, y, width, height, _] => {
            [x - width / 2.0, y - height / 2.0, x + width / 2.0, y + height / 2.0]
        }
        [_, _, _, _, _, _, ..] if rest.len() % 2 == 0 => {
            let around = |[x0, y0, x1, y1]: Corners, [x, y]: &[f32; 2]| {
                [x.min(x0), y.min(y0), x.max(x1), y.max(y1)]
            };
            rest.as_chunks().0.iter().fold([1.0, 1.0, 0.0, 0.0], around)
        }
        _ => bail!("it must hold a class, and a box's centre and size"),
    };
    Ok(Some((*class as usize, corners)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_box_and_its_outline_are_read_alike(x in 0..8u8, y in 0..8u8, side in 1..8u8, gap in "[ \t]{1,2}") {
            let [x0, y0, x1, y1] = [x, y, x + side, y + side].map(|sixteenths| f32::from(sixteenths) / 16.0);
            let centred = format!("1 {} {} {} {}", x0.midpoint(x1), y0.midpoint(y1), x1 - x0, y1 - y0);
            for line in [format!("{centred} 0.9 "), centred, format!("1.0 {x0} {y0} {x1} {y0} {x0} {y1}")] {
                prop_assert_eq!(mark(&line.replace(' ', &gap), 2).unwrap(), Some((1, [x0, y0, x1, y1])));
            }
        }

        #[test]
        fn no_line_gives_a_class_or_a_corner_that_is_not_there(line in "((-?[0-2](\\.5)?|nan|inf|0,5) ){0,8}") {
            if let Ok(Some((class, corners))) = mark(&line, 2) {
                prop_assert!(class < 2 && corners.iter().all(|side| side.is_finite()));
            }
        }
    }
}
