//! An application's labels as a training set, in a ZIP file.

use std::{
    collections::BTreeMap,
    io::{Cursor, Write},
};

use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use zip::{
    CompressionMethod, ZipWriter,
    write::{SimpleFileOptions, StreamWriter},
};

use super::{answers, search::Search};
use crate::{
    analysis::types,
    domain::{
        Answer, AnswerKind, Application, ApplicationType, Error, Focus, Kind, Media, Name, Rect,
        Result, ScoredBox, SetAssignment, Statement,
    },
    store::View,
};

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum DatasetFormat {
    Yolo,
    Coco,
}

/// A picture, a frame or a crop, with all that is in it. With no labels it is a negative.
pub struct LabelledMedia {
    pub media: Media,
    pub focus: Focus,
    /// Each class by its index, with its boxes in the example's own pixels.
    pub(super) labels: Vec<(usize, Vec<Rect>)>,
}

pub struct Dataset {
    format: DatasetFormat,
    has_boxes: bool,
    classes: Vec<Name>,
    examples: Vec<LabelledMedia>,
    /// How many were left out, by the reason.
    skipped: BTreeMap<&'static str, u64>,
}

impl Dataset {
    /// Of the pictures that `search` finds, or else of all.
    pub fn gather(
        view: &View,
        application: &Application,
        format: DatasetFormat,
        search: Option<&Search>,
    ) -> Result<Self> {
        let has_boxes = match (application.kind, format) {
            (ApplicationType::BoxDetection, _) => true,
            (kind, DatasetFormat::Yolo) if types::of(kind).picks_one() => false,
            _ => {
                return Err(Error::invalid(
                    "box_detection exports as yolo or coco, and classification as yolo; search exports the others as CSV",
                ));
            }
        };
        let mut dataset = Self {
            format,
            has_boxes,
            classes: application.output_subjects.clone(),
            examples: Vec::new(),
            skipped: BTreeMap::new(),
        };
        for about in answers::answered_places(view, application)? {
            let Some(answer) = answers::read(view, application, &about)? else { continue };
            if !search.map_or(Ok(true), |search| search.finds(view, about.media_id))? {
                continue;
            }
            match LabelledMedia::of(
                view.get(about.media_id)?,
                about.focus,
                &answer,
                &dataset.classes,
                has_boxes,
            ) {
                Ok(example) => dataset.examples.push(example),
                Err(reason) => *dataset.skipped.entry(reason).or_default() += 1,
            }
        }
        if dataset.examples.is_empty() {
            return Err(Kind::Conflict.because(format!(
                "nothing is ready to export; review some media first (left out: {})",
                json!(dataset.skipped)
            )));
        }
        Ok(dataset)
    }

    /// `render` gives an example's upright JPEG.
    pub fn write(
        mut self,
        sink: impl Write,
        mut render: impl FnMut(&LabelledMedia) -> Result<Vec<u8>>,
    ) -> Result<()> {
        let mut archive = Archive(ZipWriter::new_stream(sink));
        let mut coco = BTreeMap::from([
            ("train", (Vec::new(), Vec::new())),
            ("val", (Vec::new(), Vec::new())),
        ]);
        for (number, example) in (1..).zip(&self.examples) {
            let Ok(jpeg) = render(example) else {
                *self.skipped.entry("no bytes").or_default() += 1;
                continue;
            };
            let set = if example.media.set_assignment == SetAssignment::Validation {
                "val"
            } else {
                "train"
            };
            let name = example.name();
            if !self.has_boxes {
                archive.add_jpeg(
                    &format!("{set}/{}/{name}.jpg", self.classes[example.labels[0].0]),
                    &jpeg,
                )?;
                continue;
            }
            archive.add_jpeg(&format!("images/{set}/{name}.jpg"), &jpeg)?;
            if self.format == DatasetFormat::Yolo {
                archive
                    .add(&format!("labels/{set}/{name}.txt"), example.yolo_lines().as_bytes())?;
            } else if let Some((images, annotations)) = coco.get_mut(set) {
                let size = example.region().size();
                images.push(json!({ "id": number, "file_name": format!("{name}.jpg"), "width": size.width, "height": size.height }));
                for (class, rect) in example.boxes() {
                    annotations.push(coco_annotation(annotations.len() + 1, number, class, rect));
                }
            }
        }
        if self.format == DatasetFormat::Coco {
            let categories: Vec<_> = (1..)
                .zip(&self.classes)
                .map(|(id, name)| json!({ "id": id, "name": name }))
                .collect();
            for (set, (images, annotations)) in coco {
                let document = json!({ "info": {}, "images": images, "annotations": annotations, "categories": categories });
                archive.add(
                    &format!("annotations/instances_{set}.json"),
                    document.to_string().as_bytes(),
                )?;
            }
        } else if self.has_boxes {
            // JSON is YAML too, and keeps a class named `no` or `007` a name.
            let settings = format!(
                "train: images/train\nval: images/val\nnc: {}\nnames: {}\n",
                self.classes.len(),
                json!(self.classes)
            );
            archive.add("data.yaml", settings.as_bytes())?;
        }
        archive.add("skipped.json", json!(self.skipped).to_string().as_bytes())?;
        Ok(archive.0.finish().map_err(Error::internal)?.flush()?)
    }
}

impl LabelledMedia {
    /// Half-labelled pictures are left out: training would learn their other things as background.
    pub(super) fn of(
        media: Option<Media>,
        focus: Option<Focus>,
        answer: &Answer,
        classes: &[Name],
        has_boxes: bool,
    ) -> Result<Self, &'static str> {
        let media = media.filter(|it| !it.bytes_dropped).ok_or("no bytes")?;
        let focus = focus.unwrap_or_default();
        if media.clip.is_some() && focus.frame.is_none() {
            return Err("a whole clip");
        }
        let (region, mut labels) = (focus.rect.unwrap_or(media.dimensions().rect()), Vec::new());
        for Statement { subject_uid, app_data, .. } in answer.labels() {
            let Some(class) = classes.iter().position(|uid| uid == subject_uid) else {
                continue;
            };
            let boxes = ScoredBox::all_in(app_data.as_ref()).into_iter();
            labels.push((class, Vec::from_iter(boxes.filter_map(|it| it.rect.inside(region)))));
        }
        labels.sort_by_key(|(class, _)| *class);
        match answer.kind() {
            AnswerKind::Unsure => Err("sidelined"),
            _ if !has_boxes && labels.len() != 1 => Err("not of one class"),
            _ if !has_boxes => Ok(Self { media, focus, labels }),
            _ if labels.iter().any(|(_, boxes)| boxes.is_empty()) => Err("labelled without boxes"),
            AnswerKind::PartlyReviewed => Err("partly reviewed"),
            AnswerKind::Labelled if labels.is_empty() => Err("other labels"),
            AnswerKind::Labelled | AnswerKind::NothingThere => Ok(Self { media, focus, labels }),
        }
    }

    pub(super) fn region(&self) -> Rect {
        self.focus.rect.unwrap_or(self.media.dimensions().rect())
    }

    /// Made of ids and numbers only, never of a user's file name.
    fn name(&self) -> String {
        let frame = self.focus.frame.map(|it| format!("_f{it}")).unwrap_or_default();
        let crop = self
            .focus
            .rect
            .map(|it| format!("_{}_{}_{}_{}", it.x0, it.y0, it.x1, it.y1))
            .unwrap_or_default();
        format!("{}{frame}{crop}", self.media.media_id)
    }

    pub(super) fn boxes(&self) -> impl Iterator<Item = (usize, Rect)> {
        self.labels.iter().flat_map(|(class, boxes)| boxes.iter().map(|rect| (*class, *rect)))
    }

    fn yolo_lines(&self) -> String {
        let line = |(class, rect): (usize, Rect)| {
            let [x0, y0, x1, y1] = rect.fractions_of(self.region().size());
            format!(
                "{class} {:.6} {:.6} {:.6} {:.6}\n",
                x0.midpoint(x1),
                y0.midpoint(y1),
                x1 - x0,
                y1 - y0
            )
        };
        self.boxes().map(line).collect()
    }
}

fn coco_annotation(id: usize, image_id: u32, class: usize, rect: Rect) -> Value {
    let size = rect.size();
    let bbox = [rect.x0, rect.y0, size.width, size.height];
    json!({ "id": id, "image_id": image_id, "category_id": class + 1, "bbox": bbox, "area": size.pixels(), "iscrowd": 0 })
}

struct Archive<W: Write>(ZipWriter<StreamWriter<W>>);

impl<W: Write> Archive<W> {
    fn add(&mut self, name: &str, content: &[u8]) -> Result<()> {
        let options = SimpleFileOptions::default()
            .compression_method(CompressionMethod::Deflated)
            .compression_level(Some(1));
        self.0.start_file(name, options).map_err(Error::internal)?;
        Ok(self.0.write_all(content)?)
    }

    /// Deflating it would gain nothing. Some readers need the size of an entry that is not deflated
    /// before its bytes, and only a writer that can seek puts it there.
    fn add_jpeg(&mut self, name: &str, jpeg: &[u8]) -> Result<()> {
        let mut alone = ZipWriter::new(Cursor::new(Vec::new()));
        let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
        alone.start_file(name, options).map_err(Error::internal)?;
        alone.write_all(jpeg)?;
        let alone = alone.finish_into_readable().map_err(Error::internal)?;
        self.0.merge_archive(alone).map_err(Error::internal)
    }
}
