//! Working a manifest out from a model's file. What the file leaves open is asked for.

use std::{fs, num::NonZeroU16, path::Path, sync::Arc};

use super::{
    Finding, Model, Runtime,
    draft::{Draft, InputDraft, Scale, ask},
    family::{
        Evidence, Family, is_anomalib, is_named_like_anomalib_1, is_tensorflow, is_ultralytics,
    },
    graph,
    head::{grid, map_of},
    labels::{Labels, UNUSED, is_filler},
    network::Network,
    preparation::Preparation,
    signature::Signature,
    tensor::{Tensor, describe, is_fraction, named},
};
use crate::domain::{
    Error, Result, Size,
    manifest::{Activation, Color, Head, Input, Layout, Manifest, Resize},
};

/// Of Ultralytics' tasks, those that give boxes or classes.
const TASKS: [&str; 5] = ["detect", "classify", "segment", "pose", "obb"];
/// Any size will do to learn what size a graph makes of its picture.
const ANY_SIDE: Option<NonZeroU16> = NonZeroU16::new(256);

impl Draft {
    /// Fills in what `file` tells, and proves the result with a trial run.
    ///
    /// 1. The file's inputs and metadata give the input's shape, and perhaps the labels.
    /// 2. One run shows what its outputs are, and so which exporter made it.
    /// 3. That exporter's ways fill in what the user has left open.
    /// 4. The whole manifest is tried, and what it finds must make sense.
    pub fn complete(mut self, runtime: &Arc<Runtime>, file: &Path) -> Result<Manifest> {
        if self.backbone.is_some() {
            // camgate has trained it, and left nothing open.
            let manifest = self.finish()?;
            manifest.check()?;
            Model::new(runtime.clone(), String::new(), manifest.clone(), file.into()).prove()?;
            return Ok(manifest);
        }
        let network = Network::new(runtime.clone(), file.into(), false);
        let signature = network.signature()?;
        if let Some(task) = signature.note("task").filter(|task| !TASKS.contains(task)) {
            return Err(Error::invalid(format!(
                "this is a model for `{task}`, which gives neither boxes nor classes"
            )));
        }
        self.input.learn_shape(&signature);
        if let Some(usual) = self.usual_input {
            self.input.width = self.input.width.or(Some(usual.width));
            self.input.height = self.input.height.or(Some(usual.height));
            self.input.layout = self.input.layout.or(Some(usual.layout));
        }
        self.labels = self.labels.or(signature.note("names").and_then(Labels::from_python));
        self.shift_labels(&signature)?;
        if is_ultralytics(&signature) && self.input.color == Some(Color::Bgr) {
            return Err(Error::invalid(
                "input.color: the manifest says bgr, and the model, an Ultralytics export, takes rgb",
            ));
        }

        if self.output.head == Some(Head::Embedding) {
            drop(network);
            Family::usual_for(Head::Embedding, &signature).preparation.fill(&mut self.input);
        } else {
            self.learn_from_a_run(runtime, network, &signature)?;
        }

        let asks_activation =
            self.output.activation.is_none() && self.output.head == Some(Head::Classification);
        let mut manifest = self.finish()?;
        manifest.check()?;
        let model = Model::new(runtime.clone(), String::new(), manifest.clone(), file.into());
        let findings = if asks_activation { model.raw_scores()? } else { model.prove()? };
        if asks_activation {
            manifest.output.activation = activation_for(&findings)?;
        }
        if manifest.output.head.finds_boxes() {
            check_box_range(&findings, manifest.input.size())?;
        }
        if manifest.output.head.finds_points() {
            check_point_range(&findings, &manifest)?;
        }
        drop(model);
        if let Some(rectangular) = rectangular_form(&manifest, &signature) {
            let model = Model::new(runtime.clone(), String::new(), rectangular, file.into());
            // Some exports declare a free size, and still have their grid built in.
            if model.prove().is_ok() {
                return Ok(model.manifest);
            }
        }
        Ok(manifest)
    }

    /// A manifest's first label is always class 0.
    fn shift_labels(&mut self, signature: &Signature) -> Result<()> {
        let names_class_0 = matches!(&self.labels, Some(Labels::List(labels)) if labels.first().is_some_and(|it| is_filler(it)));
        let usual = (is_tensorflow(signature) && !names_class_0).then_some(1);
        let first_class = self.output.first_class.or(usual);
        match (first_class, &mut self.labels) {
            (Some(2..), _) => return Err(Error::invalid("output.first_class: it is 0 or 1")),
            (_, Some(Labels::Numbered(labels))) => {
                self.labels = Some(Labels::List(std::mem::take(labels)))
            }
            (Some(1), Some(Labels::List(labels))) => labels.insert(0, UNUSED.into()),
            _ => {}
        }
        Ok(())
    }

    fn learn_from_a_run(
        &mut self,
        runtime: &Arc<Runtime>,
        mut network: Network,
        signature: &Signature,
    ) -> Result<()> {
        let is_anomalib_1 =
            self.output.head == Some(Head::Anomaly) && is_named_like_anomalib_1(signature);
        let mut resized = None;
        if is_anomalib(signature) || is_anomalib_1 {
            resized = size_within(runtime, &network.file, self.input)?;
        }
        if let Some(size) = resized {
            self.input.width = self.input.width.or(side(size.width.into()));
            self.input.height = self.input.height.or(side(size.height.into()));
        }
        if self.input.rectangular.is_some() {
            network = Network::new(runtime.clone(), network.file, true);
        }
        let input = self.input.provisional()?;
        let (outputs, _) = network.trial(&input)?;
        if outputs.iter().all(Tensor::is_unreadable) {
            return Err(Error::invalid(format!(
                "the model gives only {}; export it again, with its scores as floats",
                describe(&outputs)
            )));
        }
        let labels = match &self.labels {
            Some(Labels::List(labels)) => Some(labels.len()),
            _ => None,
        };
        let evidence = Evidence { signature, outputs: &outputs, size: input.size(), labels };

        let Some(family) = self.family(&evidence) else {
            // The outputs are named, since the head is chosen by them.
            let open = self.clone().finish().err().map(|error| error.message).unwrap_or_default();
            return Err(Error::invalid(format!("{open}. Its output is {}", describe(&outputs))));
        };
        let head = match family.head {
            Head::Detr => self.kind_of_detr(&evidence)?,
            head => head,
        };
        if head == Head::RfDetr {
            self.check_first_class(&evidence)?;
        }
        family.preparation.fill(&mut self.input);
        self.output.head = Some(head);
        self.output.activation = self.output.activation.or(family.activation);
        if head.takes_extra_values() && evidence.extra_values() > 0 {
            let extra = u16::try_from(evidence.extra_values()).ok();
            self.output.extra_values = self.output.extra_values.or(extra);
        }
        if head == Head::Anomaly && self.output.anomaly_threshold.is_none() {
            check_anomaly_scores(&network, input, signature)?;
        }
        if head == Head::Anomaly && (is_anomalib(signature) || is_anomalib_1) {
            let mut share = map_share(&outputs, resized.unwrap_or(input.size()));
            if is_anomalib_1 {
                // It may be another maker's, whose map is all of the picture at a coarser scale.
                share = share.filter(|[across, down]| *across > 0.5 && *down > 0.5);
            }
            self.output.map_share = self.output.map_share.or(share);
        }
        Ok(())
    }

    /// The user's word beats the evidence, unless it names the family and the evidence its form.
    fn family(&self, evidence: &Evidence) -> Option<Family> {
        let Some(named) = self.output.head else { return evidence.family() };
        let as_named = Family::usual_for(named, evidence.signature);
        let Some(found) = evidence.family() else { return Some(as_named) };
        let is_decoded = evidence.outputs[0].shape.get(1) == Some(&grid(evidence.size).count());
        let wants_softmax = self.output.activation == Some(Activation::Softmax);
        Some(match (named, found.head) {
            (Head::Yolox, Head::Yolov5) if is_decoded => {
                Family { preparation: Preparation::YOLOX, ..found }
            }
            // These look alike, and it would be read with x for y.
            (Head::BoxListNormalized, Head::Tensorflow) => found,
            (Head::Detr, Head::RfDetr) if !wants_softmax => found,
            // With its head named, a model that does not show its maker is fed as that head's is.
            _ if named == found.head && (found.preparation.is_known() || !is_decoded) => found,
            _ => as_named,
        })
    }

    /// DETR and RF-DETR both have one class more than labels, and score them in different ways.
    fn kind_of_detr(&self, evidence: &Evidence) -> Result<Head> {
        match (evidence.spare_classes(), self.output.activation) {
            (Some(1), Some(Activation::Sigmoid)) => Ok(Head::RfDetr),
            (Some(1), Some(Activation::Softmax)) => Ok(Head::Detr),
            (Some(1), _) if !evidence.last_class_is_no_object() => Err(Error::invalid(
                "the model has one class more than there are labels; add the label that is \
                 missing, or give --activation softmax (as in DETR) or sigmoid (as in RF-DETR)",
            )),
            (Some(0), Some(Activation::Softmax)) => Err(Error::invalid(
                "under a softmax the last class is \"no object\"; leave it out of --labels",
            )),
            (Some(0), None) if evidence.last_class_is_everywhere() => Err(Error::invalid(
                "the model's last class seems to be \"no object\"; leave it out of --labels, or \
                 give --activation sigmoid if it is a real class",
            )),
            _ => Ok(Head::Detr),
        }
    }

    /// RF-DETR's spare class is the first or the last, by its version and its data set. Both give
    /// the same file, and the wrong choice gives each box its neighbour's label.
    fn check_first_class(&self, evidence: &Evidence) -> Result<()> {
        if evidence.spare_classes() != Some(1) || self.output.first_class.is_some() {
            return Ok(());
        }
        Err(Error::invalid(
            "the model has one class more than there are labels; give --first-class 0 or \
             --first-class 1, the class_id that the model gives your first label in Python",
        ))
    }
}

impl InputDraft {
    fn learn_shape(&mut self, signature: &Signature) {
        self.element = self.element.or(Some(signature.element));
        let (layout, channels, height, width) = match (&signature.input[..], self.layout) {
            (&[_, channels @ (1 | 3), height, width], _) => (Layout::Nchw, channels, height, width),
            (&[_, height, width, channels @ (1 | 3)], _) => (Layout::Nhwc, channels, height, width),
            (&[_, height, width, channels], Some(Layout::Nhwc))
            | (&[_, height @ (5..), width, channels @ (..5)], None) => {
                (Layout::Nhwc, channels, height, width)
            }
            (&[_, channels, height, width], Some(Layout::Nchw))
            | (&[_, channels, height, width @ (5..)], None) => {
                (Layout::Nchw, channels, height, width)
            }
            _ => return,
        };
        let noted = signature.noted_numbers("imgsz");
        let noted = |axis: usize| noted.get(axis).copied().and_then(NonZeroU16::new);
        self.height = self.height.or(side(height)).or(noted(0));
        self.width = self.width.or(side(width)).or(noted(1));
        self.layout = self.layout.or(Some(layout));
        self.color = self.color.or((channels == 1).then_some(Color::Gray));
    }

    /// Good enough for a run that shows what the outputs are.
    fn provisional(mut self) -> Result<Input> {
        self.scale = self.scale.or(Some(Scale(1.0 / 255.0)));
        self.color = self.color.or(Some(Color::Rgb));
        (self.resize, self.rectangular) = (Some(Resize::Stretch), None);
        let input = self.finish().ok_or_else(|| ask(&self.shape_questions()))?;
        input.check()?;
        Ok(input)
    }
}

/// `None` for a side that the file leaves free.
fn side(length: i64) -> Option<NonZeroU16> {
    u16::try_from(length).ok().and_then(NonZeroU16::new)
}

/// The size that a graph resizes its picture to, if it does so itself.
fn size_within(runtime: &Arc<Runtime>, file: &Path, mut input: InputDraft) -> Result<Option<Size>> {
    let Some(tensor) = graph::resized_picture(&fs::read(file)?)? else { return Ok(None) };
    (input.width, input.height) = (input.width.or(ANY_SIDE), input.height.or(ANY_SIDE));
    let start = Network::new(runtime.clone(), file.into(), false).giving(vec![tensor]);
    let (outputs, _) = start.trial(&input.provisional()?)?;
    match outputs[0].shape[..] {
        [.., height, width] => Ok(Some(Size::new(width as u32, height as u32))),
        _ => Ok(None),
    }
}

/// Only scores that Anomalib has scaled have their threshold in a known place. Raw scores can be
/// small too, but they do not stay between 0 and 1 for a picture that is 255 times too bright.
fn check_anomaly_scores(network: &Network, input: Input, signature: &Signature) -> Result<()> {
    let (outputs, _) = network.trial(&Input { scale: input.scale * 255.0, ..input })?;
    let is_scaled = |name: &str| {
        named(&outputs, name).is_none_or(|output| output.values.iter().all(is_fraction))
    };
    if is_anomalib(signature) && is_scaled("pred_score") && is_scaled("anomaly_map") {
        return Ok(());
    }
    Err(Error::invalid(
        "the model does not say which scores are good; give --anomaly-threshold N, the highest \
         score of a good part, or export it from Anomalib 2 after a validation run",
    ))
}

/// Anomalib's map is as large as what its network saw. If that is less than the resized picture,
/// the graph has cut the centre out of it.
fn map_share(outputs: &[Tensor], resized: Size) -> Option<[f64; 2]> {
    let [.., height, width] = map_of(outputs)?.shape[..] else { return None };
    let across = width as f64 / f64::from(resized.width);
    let down = height as f64 / f64::from(resized.height);
    (across < 1.0 || down < 1.0).then_some([across.min(1.0), down.min(1.0)])
}

/// From a classifier's raw outputs.
fn activation_for(findings: &[Finding]) -> Result<Activation> {
    let scores = findings.iter().map(|finding| finding.score);
    if !scores.clone().all(|score| (0.0..=1.0).contains(&score)) {
        return Ok(if findings.len() == 1 { Activation::Sigmoid } else { Activation::Softmax });
    }
    if (scores.sum::<f32>() - 1.0).abs() < 0.02 {
        return Ok(Activation::None);
    }
    Err(Error::invalid(
        "its outputs could be probabilities or not; give --activation none|softmax|sigmoid",
    ))
}

/// No shape shows whether boxes are pixels or fractions. Read the wrong way, they all lie in the
/// first pixels of the input, or mostly far outside it.
fn check_box_range(findings: &[Finding], input: Size) -> Result<()> {
    let far = 4.0 * input.width.max(input.height) as f32;
    let (mut boxes, mut at_origin, mut outside) = (0, 0, 0);
    for finding in findings {
        let [x0, y0, x1, y1] = finding.corners;
        // Lists are padded with zeros.
        if finding.corners != [0.0; 4] {
            boxes += 1;
            at_origin += usize::from(finding.corners.iter().all(|side| side.abs() <= 2.0));
            outside += usize::from(x0.midpoint(x1) > far || y0.midpoint(y1) > far);
        }
    }
    if boxes > 0 && at_origin == boxes {
        return Err(Error::invalid(
            "the model's boxes are fractions from 0 to 1, and this head reads pixels; give the \
             --head that reads its fractions, such as ultralytics_detr or box_list_normalized",
        ));
    }
    if outside * 2 > boxes {
        return Err(Error::invalid(
            "read with this head, the model's boxes lie far outside its picture; if they are \
             pixels, give the --head that reads those, such as yolo_nas or box_list",
        ));
    }
    Ok(())
}

/// Like [`check_box_range`]. A model may well say 0 of a picture in which it finds nothing.
fn check_point_range(findings: &[Finding], manifest: &Manifest) -> Result<()> {
    let sides = findings.iter().flat_map(|finding| finding.corners);
    let farthest = sides.map(f32::abs).fold(0.0, f32::max);
    let size = manifest.input.size();
    match manifest.output.head {
        Head::Point if farthest > 0.0 && farthest < 1.0 => Err(Error::invalid(
            "the model's points are fractions from 0 to 1; give --head point_normalized",
        )),
        Head::PointNormalized if farthest > 4.0 * size.width.max(size.height) as f32 => {
            Err(Error::invalid("the model's points are pixels, not fractions; give --head point"))
        }
        _ => Ok(()),
    }
}

/// For a model whose file leaves its height and width free. A wide picture then costs less.
fn rectangular_form(manifest: &Manifest, signature: &Signature) -> Option<Manifest> {
    if !manifest.pads_needlessly() || !signature.input.ends_with(&[-1, -1]) {
        return None;
    }
    // The coarsest grid has a step of 32 or 64, and the model's own size is a multiple of it.
    let side = manifest.input.width.get();
    let mut steps = signature.noted_numbers("stride").into_iter().max().into_iter().chain([64, 32]);
    let step = steps.find(|step| *step >= 32 && side.is_multiple_of(*step))?;
    let input = Input { rectangular: NonZeroU16::new(step), ..manifest.input };
    Some(Manifest { input, ..manifest.clone() })
}
