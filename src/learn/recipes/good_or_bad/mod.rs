//! Good or bad, from good pictures and perhaps some bad ones.
//!
//! 1. DINOv2 describes each patch of each picture, and of a varied view of it.
//! 2. Some of the good patches are remembered. Every patch is then taken as its difference from the
//!    nearest of those that is from another part.
//! 3. The [signs](signs) of a bad part are learnt five times, each time without a fifth of the parts.
//! 4. What those held-out parts score sets the [limits](limits), and is the evidence.
//!    If a good one is a [stray](strays), all this is done again without it.
//! 5. The signs are learnt once more from all, and written as a graph.

mod limits;
mod signs;
mod strays;

use std::collections::BTreeSet;

use ndarray::{Array1, Array2, Axis};

use self::{
    limits::{Limits, Signs},
    signs::{Novelty, Presence, TEXTURE_FEATURES, View, scatter, usual_texture},
};
use super::{
    algebra::mean_of_top,
    lesson::{Fit, Lesson, input_size},
    patch_memory::PatchMemory,
    variation::Variation,
    window,
};
use crate::{
    domain::{
        Annotation, Error, Manifest, Result, Size, Task, WHOLE,
        manifest::{BackboneUse, Head, PartWindow},
    },
    infer::{Backbone, Features, Graph, Pose, Value},
    learn::points::random,
};

const BACKBONE: Backbone = Backbone::Dinov2;
/// A close look takes four times as long as a quick one.
const QUICK_PATCHES: usize = 256;
const CLOSE_PATCHES: usize = 800;
/// It takes this many faults, all glaring, to prove that a quick look will do.
const FAULTS_FOR_A_QUICK_LOOK: usize = 5;
/// The share of the time that trying a quick look takes.
const QUICK_SHARE: f32 = 0.25;
const FOLDS: usize = 5;
/// Each view takes 2.5 MB.
const MOST_VIEWS: usize = 200;
/// A picture's signs are the means of so many of its worst patches.
const NOVEL_PATCHES: usize = 3;
const FAULTY_PATCHES: usize = 2;
const MISSING_PATCHES: usize = 8;
/// A part that is this many deviations over the limit scores 0.75.
const SOFTNESS: f32 = 3.0;

const QUICK_LOOK: &str = "The known faults are all glaring, so it takes a quick look at each part. \
    If it must see finer ones, add pictures of those.";
const LOOSE_PART: &str = "The parts lie loose on a plain ground, so it finds each and looks closely. \
    A picture with no part, with more than one, or with one of another size fails.";

pub fn fit(lesson: &Lesson) -> Result<Fit> {
    let study = best_study(lesson, &[])?;
    let strays = study.strays();
    if strays.is_empty() {
        return Ok(study.finish());
    }
    drop(study);
    let mut fit = best_study(lesson, &strays)?.finish();
    fit.cautions.extend(strays.iter().map(|number| {
        format!(
            "{} is far from the other good pictures, so it was not learnt from, and counts as failed. \
             If it is good, add more like it.",
            lesson.samples[*number].example.described()
        )
    }));
    Ok(fit)
}

fn best_study<'a>(lesson: &'a Lesson, strays: &[usize]) -> Result<Study<'a>> {
    let window = window::of(lesson, strays)?;
    let [quick, close] =
        [QUICK_PATCHES, CLOSE_PATCHES].map(|patches| manifest(lesson, window, patches));
    let tries_quick = quick != close && lesson.count_of(Task::BAD) >= FAULTS_FOR_A_QUICK_LOOK;
    if tries_quick {
        let study =
            Study::new(lesson, quick, strays, &|share| (lesson.progress)(share * QUICK_SHARE))?;
        if study.are_all_faults_glaring() || strays.is_empty() && !study.strays().is_empty() {
            return Ok(Study { is_quick: true, ..study });
        }
    }
    let done = if tries_quick { QUICK_SHARE } else { 0.0 };
    Study::new(lesson, close, strays, &|share| (lesson.progress)(done + share * (1.0 - done)))
}

fn manifest(lesson: &Lesson, part: Option<PartWindow>, patches: usize) -> Manifest {
    let picture = lesson.usual_size();
    let pixels = |length: f32| (length * picture.width.max(picture.height) as f32).ceil() as u32;
    let shown =
        part.map_or(picture, |window| Size::new(pixels(window.length()), pixels(window.width())));
    let backbone = Some(BackboneUse { part, ..BACKBONE.used() });
    Manifest { backbone, ..lesson.manifest(BACKBONE, input_size(shown, patches), Head::Anomaly) }
}

/// The novelty of a view's patches, and its signs, while it was held out.
type HeldOut = (Array1<f32>, Signs);

/// Steps 1 to 4, at one size of input.
struct Study<'a> {
    lesson: &'a Lesson<'a>,
    manifest: Manifest,
    is_quick: bool,
    views: Vec<View>,
    memory: PatchMemory,
    /// Of all good views.
    scatter: Array2<f32>,
    /// For each view.
    held_out: Vec<HeldOut>,
    /// The good samples that are too odd to set the limits by.
    outliers: Vec<usize>,
    limits: Limits,
}

impl<'a> Study<'a> {
    fn new(
        lesson: &'a Lesson,
        manifest: Manifest,
        strays: &[usize],
        progress: &dyn Fn(f32) -> Result<()>,
    ) -> Result<Self> {
        let mut views = views(lesson, &manifest, strays, &|share| progress(share * 0.75))?;
        let good = views.iter().filter(|view| view.is_good);
        let memory = PatchMemory::of(&Vec::from_iter(
            good.map(|it| (it.rows.view(), lesson.groups[it.sample])),
        ));
        for view in &mut views {
            progress(0.8)?;
            view.closeness = memory.subtract_nearest(&mut view.rows, lesson.groups[view.sample]);
        }
        strays::mark_aliens(&mut views);
        let (held_out, scatter) =
            cross_validate(lesson, &views, &memory, &|share| progress(0.85 + share * 0.15))?;

        let all = || views.iter().zip(held_out.iter().map(|(_, signs)| *signs));
        let outliers =
            strays::outliers(&Vec::from_iter(all().filter(|(it, _)| it.is_good && !it.is_varied)));
        let good = || all().filter(|(view, _)| view.is_good && !outliers.contains(&view.sample));
        let faults = all().filter(|(view, _)| view.shows_a_fault() && !view.is_varied);
        let limits = Limits::new(
            &Vec::from_iter(good().map(|(_, signs)| signs)),
            BTreeSet::from_iter(good().map(|(view, _)| lesson.groups[view.sample])).len(),
            &Vec::from_iter(faults.map(|(_, signs)| signs)),
        );
        let limits = limits.ok_or_else(|| Error::invalid("too few good pictures show a part"))?;
        Ok(Self {
            lesson,
            manifest,
            is_quick: false,
            views,
            memory,
            scatter,
            held_out,
            outliers,
            limits,
        })
    }

    /// The views that are not varied, each with its signs.
    fn plain_views(&self) -> impl Iterator<Item = (&View, Signs)> {
        let all = self.views.iter().zip(&self.held_out);
        all.filter(|(view, _)| !view.is_varied).map(|(view, (_, signs))| (view, *signs))
    }

    fn are_all_faults_glaring(&self) -> bool {
        let faults = Vec::from_iter(self.plain_views().filter(|(view, _)| view.shows_a_fault()));
        faults.len() >= FAULTS_FOR_A_QUICK_LOOK
            && faults.iter().all(|(_, signs)| self.limits.is_glaring(*signs))
    }

    /// An outlier is still learnt if a person has overruled its verdict, and it shows such a part.
    fn strays(&self) -> Vec<usize> {
        let odd = self
            .plain_views()
            .map(|(view, _)| view)
            .filter(|it| self.outliers.contains(&it.sample));
        let strays = odd.filter(|it| it.is_alien || !self.lesson.samples[it.sample].is_correction);
        strays.map(|view| view.sample).collect()
    }

    fn finish(self) -> Fit {
        // A sample in which no part was found has no view, and fails.
        let mut held_out = vec![vec![Annotation::badness(1.0, WHOLE)]; self.lesson.samples.len()];
        for (view, signs) in self.plain_views() {
            let [odd, incomplete, foreign] = self.limits.excesses(signs);
            let excess = odd.max(incomplete).max(foreign) / SOFTNESS;
            held_out[view.sample][0].probability = 0.5 + 0.5 * excess / (1.0 + excess.abs());
        }
        let mut cautions = Vec::from_iter(self.manifest.part_window().map(|_| LOOSE_PART.into()));
        cautions.extend(self.is_quick.then(|| QUICK_LOOK.into()));
        Fit { onnx: self.graph(), manifest: self.manifest, held_out, cautions }
    }

    /// It works the signs out as [`cross_validate`] does.
    fn graph(&self) -> Vec<u8> {
        let novelty = Novelty::new(self.scatter.clone());
        let bad = self.views.iter().zip(&self.held_out).filter(|(view, _)| view.shows_a_fault());
        let direction =
            novelty.fault_direction(bad.map(|(view, it)| (view, it.0.clone())).collect());
        let presence = presence(self.lesson, self.views.iter(), &self.memory);

        let graph = Graph::new("inspection");
        let (patches, memory) =
            (graph.input("patches", &[None; 2]), graph.constant(&self.memory.rows));
        let similarities = patches.dot_rows(memory);
        let rest = patches - memory.best_rows_by(similarities);
        let squares = (rest.dot(graph.constant(&novelty.precision)) * rest).reduce("ReduceSum", 1);
        let closeness = similarities.reduce("ReduceMax", 0);
        let shortfalls =
            (graph.constant(&presence.usual) - closeness) / graph.constant(&presence.deviations);
        let texture = patches.slice(1, 0..TEXTURE_FEATURES as i64).reduce("ReduceMean", 0);
        let usual = graph.constant(&usual_texture(self.views.iter()));
        let of_patches = Signs {
            novelty: squares.map("Abs").map("Sqrt"),
            fault: direction.map(|it| rest.dot(graph.constant(&it.insert_axis(Axis(1))))),
            missing: shortfalls.mean_of_top(MISSING_PATCHES),
            foreignness: (texture - usual).reduce("ReduceSumSquare", 1).reshape(&[1]),
        };
        let of_picture = Signs {
            novelty: of_patches.novelty.mean_of_top(NOVEL_PATCHES),
            fault: of_patches.fault.map(|fault| fault.mean_of_top(FAULTY_PATCHES)),
            ..of_patches
        };
        let [odd, incomplete, foreign] = self.limits.excesses(of_picture);
        graph.output("pred_score", score(odd.max(incomplete).max(foreign)));
        let Size { width, height } = self.manifest.input.size();
        let [rows, columns] = [height, width].map(|side| i64::from(side / BACKBONE.cell_side()));
        let [odd, ..] = self.limits.excesses(of_patches);
        graph.output("anomaly_map", score(odd).reshape(&[1, 1, rows, columns]));
        BACKBONE.head(graph)
    }
}

fn score(excess: Value) -> Value {
    (excess / SOFTNESS).map("Softsign") * 0.5 + 0.5
}

fn views(
    lesson: &Lesson,
    manifest: &Manifest,
    strays: &[usize],
    progress: &dyn Fn(f32) -> Result<()>,
) -> Result<Vec<View>> {
    let features = Features::new(lesson.runtime.clone(), BACKBONE, &manifest.input, "patches");
    let (size, count, mut random) = (manifest.input.size(), lesson.samples.len(), random());
    // Few pictures get more views each, and many fewer than one.
    let varied = (3 * count).min(count.max(60)).min(MOST_VIEWS - count);
    let mut views = Vec::new();
    for (number, sample) in lesson.samples_but(strays) {
        progress(number as f32 / count as f32)?;
        let (picture, mut region) = sample.open(&lesson.decoder, manifest.bounds())?;
        let mut pixels = picture.pixels;
        if let Some(window) = manifest.part_window() {
            let Some(pose) = Pose::find(&pixels, region, window)? else { continue };
            (pixels, region) = (pose.cut(&pixels, region, size)?, WHOLE);
        }
        for turn in 0..=(number + 1) * varied / count - number * varied / count {
            let is_varied = turn > 0;
            let variation =
                if is_varied { Variation::of_a_part(&mut random) } else { Variation::NONE };
            let (rows, _) = features.of(&variation.apply(&pixels, region, size)?)?;
            views.push(View::new(number, sample.example.is_good(), is_varied, rows));
        }
    }
    Ok(views)
}

/// Step 3. It also returns the scatter of all good views.
fn cross_validate(
    lesson: &Lesson,
    views: &[View],
    memory: &PatchMemory,
    progress: &dyn Fn(f32) -> Result<()>,
) -> Result<(Vec<HeldOut>, Array2<f32>)> {
    let folds = lesson.folds(FOLDS);
    let fold_of = |view: &View| folds[view.sample];
    let dimensions = memory.rows.ncols();
    let scatters: [_; FOLDS] = std::array::from_fn(|fold| {
        scatter(views.iter().filter(|view| view.is_good && fold_of(view) == fold), dimensions)
    });
    let total =
        scatters.iter().fold(Array2::zeros((dimensions, dimensions)), |sum, part| sum + part);

    let mut learnt = Vec::new();
    for (fold, own) in scatters.iter().enumerate() {
        progress(fold as f32 / FOLDS as f32)?;
        let (novelty, others) =
            (Novelty::new(&total - own), views.iter().filter(|it| fold_of(it) != fold));
        let bad = others.clone().filter(|view| view.shows_a_fault());
        let direction = novelty.fault_direction(bad.map(|view| (view, novelty.of(view))).collect());
        let texture = usual_texture(others.clone());
        learnt.push((novelty, direction, presence(lesson, others, memory), texture));
    }
    let held_out = views.iter().map(|view| {
        let (novelty, direction, presence, texture) = &learnt[fold_of(view)];
        let (novelties, shortfalls) = (novelty.of(view), presence.shortfalls(view));
        let signs = Signs {
            novelty: mean_of_top(novelties.view(), NOVEL_PATCHES),
            fault: direction
                .as_ref()
                .map(|it| mean_of_top(view.rows.dot(it).view(), FAULTY_PATCHES)),
            missing: mean_of_top(shortfalls.view(), MISSING_PATCHES),
            foreignness: (&view.texture - texture).pow2().sum(),
        };
        (novelties, signs)
    });
    Ok((held_out.collect(), total))
}

fn presence<'v>(
    lesson: &Lesson,
    views: impl Iterator<Item = &'v View>,
    memory: &PatchMemory,
) -> Presence {
    let good = views.filter(|view| view.is_good).map(|view| (view, lesson.groups[view.sample]));
    Presence::new(&Vec::from_iter(good), &memory.groups)
}
