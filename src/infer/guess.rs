//! Working a manifest out from a model's shapes and metadata. What they leave open stays open.

use std::{num::NonZeroU16, path::Path, sync::Arc};

use super::{
    Draft, Labels, Model, Runtime,
    draft::Scale,
    head::grid,
    network::{Network, Signature},
};
use crate::domain::{
    Error, Result, Size,
    manifest::{Activation, Color, Element, Head, Layout, Manifest, Resize},
};

impl Draft {
    /// Fills in what `file` tells, and proves the result with a trial run.
    pub fn complete(mut self, runtime: &Arc<Runtime>, file: &Path) -> Result<Manifest> {
        let signature = Network::new(runtime.clone(), file.into(), false).signature()?;
        if let Some(task) = signature.note("task").filter(|it| !["detect", "classify"].contains(it))
        {
            return Err(Error::invalid(format!(
                "this is a model for `{task}`; camgate runs detectors and classifiers"
            )));
        }
        self.learn_input(&signature);
        let names = signature.note("names").map(quoted_values).filter(|it| !it.is_empty());
        let is_ultralytics = names.is_some();
        self.labels = self.labels.or(names.map(Labels::List));
        self.output.head = self.output.head.or_else(|| self.likely_head(&signature));
        self.learn_conventions(is_ultralytics)?;

        let asks_activation =
            self.output.activation.is_none() && self.output.head == Some(Head::Classification);
        let mut manifest = self.finish()?;
        manifest.check()?;
        let model = Model::new(runtime.clone(), String::new(), manifest.clone(), file.into());
        let scores: Vec<_> = model.prove()?.iter().map(|it| it.score).collect();
        if asks_activation {
            manifest.output.activation = activation_for(&scores)?;
        }
        Ok(manifest)
    }

    fn learn_input(&mut self, signature: &Signature) {
        let input = &mut self.input;
        input.element = input.element.or(Some(signature.element));
        let (layout, channels, sides) = match signature.input {
            [_, channels @ (1 | 3), height, width] => (Layout::Nchw, channels, [height, width]),
            [_, height, width, channels @ (1 | 3)] => (Layout::Nhwc, channels, [height, width]),
            _ => return,
        };
        let noted: Vec<_> = signature
            .note("imgsz")
            .unwrap_or_default()
            .split([',', '[', ']'])
            .flat_map(|it| it.trim().parse())
            .collect();
        let side = |axis: usize| {
            u16::try_from(sides[axis]).ok().and_then(NonZeroU16::new).or(noted.get(axis).copied())
        };
        (input.height, input.width) = (input.height.or(side(0)), input.width.or(side(1)));
        input.layout = input.layout.or(Some(layout));
        input.color = input.color.or((channels == 1).then_some(Color::Gray));
    }

    fn likely_head(&self, signature: &Signature) -> Option<Head> {
        let cells = grid(Size::new(self.input.width?.get().into(), self.input.height?.get().into()))
            .count() as i64;
        let shapes: Vec<_> = signature.outputs.iter().map(Vec::as_slice).collect();
        match shapes[..] {
            _ if signature.note("end2end") == Some("True") => Some(Head::EndToEnd),
            _ if signature.note("task") == Some("classify") => Some(Head::Classification),
            [[_, _, 4], [_, _, _]] | [[_, _, _], [_, _, 4]] => Some(Head::Detr),
            [[_, _] | [_, _, 1, 1], ..] => self.labels.is_some().then_some(Head::Classification),
            [&[_, _, columns], ..]
                if columns == cells || columns < 0 && signature.note("task").is_some() =>
            {
                Some(Head::Yolov8)
            }
            [&[_, rows, _], ..] if rows == cells * 3 => Some(Head::Yolov5),
            [&[_, rows, _], ..] if rows == cells => Some(Head::Yolox),
            [[_, 1..=1000, 6], ..] => Some(Head::EndToEnd),
            _ => None,
        }
    }

    /// Each of these families has one way to prepare pictures. For any other, the user must say.
    fn learn_conventions(&mut self, is_ultralytics: bool) -> Result<()> {
        let (color, scale, resize) = match self.output.head {
            Some(Head::Classification) if is_ultralytics => (Color::Rgb, 1.0 / 255.0, Resize::Crop),
            Some(Head::Yolox) => (Color::Bgr, 1.0, Resize::Pad),
            Some(head) if is_ultralytics || matches!(head, Head::Yolov5 | Head::Yolov8) => {
                (Color::Rgb, 1.0 / 255.0, Resize::Letterbox)
            }
            _ => return Ok(()),
        };
        let input = &mut self.input;
        if is_ultralytics && input.color == Some(Color::Bgr) {
            return Err(Error::invalid(
                "input.color: the manifest says bgr, and the model, an Ultralytics export, takes rgb",
            ));
        }
        let is_integer = input.element == Some(Element::Uint8);
        input.color = input.color.or(Some(color));
        input.scale = input.scale.or(Some(Scale(if is_integer { 1.0 } else { scale })));
        input.resize = input.resize.or(Some(resize));
        Ok(())
    }
}

/// From a classifier's raw outputs.
fn activation_for(scores: &[f32]) -> Result<Activation> {
    match scores.iter().all(|it| (0.0..=1.0).contains(it)) {
        false if scores.len() == 1 => Ok(Activation::Sigmoid),
        false => Ok(Activation::Softmax),
        true if (scores.iter().sum::<f32>() - 1.0).abs() < 0.02 => Ok(Activation::None),
        true => Err(Error::invalid(
            "its outputs could be probabilities or not; give --activation none|softmax|sigmoid",
        )),
    }
}

/// The values of a Python dictionary such as `{0: 'nut', 1: "o'ring"}`.
fn quoted_values(mut dictionary: &str) -> Vec<String> {
    let mut values = Vec::new();
    while let Some(open) = dictionary.find(['\'', '"']) {
        let (quote, rest) = dictionary[open..].split_at(1);
        let Some((close, _)) =
            rest.match_indices(quote).find(|(at, _)| !rest[..*at].ends_with('\\'))
        else {
            break;
        };
        dictionary = &rest[close + 1..];
        // A quoted key has a colon after it.
        if !dictionary.trim_start().starts_with(':') {
            values.push(rest[..close].replace(&format!("\\{quote}"), quote));
        }
    }
    values
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_are_read_in_either_of_pythons_quotes() {
        let names = super::quoted_values(r#"{0: 'nut, M6', 1: "o'ring", '2': 'a\'b"c'}"#);
        assert_eq!(names, ["nut, M6", "o'ring", "a'b\"c"]);
    }
}
