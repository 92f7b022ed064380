//! The cells of pictures, each with its features and with what a finder should say of it.

use ndarray::{Array1, Array2, Axis, s};
use rand::{Rng, RngExt};

use crate::{
    domain::{Corners, Error, Manifest, Result, Size, overlap},
    infer::{Backbone, Features},
    learn::{
        points::random,
        recipes::{lesson::Lesson, variation::Variation},
    },
};

/// A cell says how far its box's centre is, and the logarithm of that box's size, in these units.
pub const OFFSET_UNIT: f32 = 26.0;
pub const SIZE_UNIT: f32 = 64.0;
/// Those four numbers come before one for each label.
pub const BOX_NUMBERS: usize = 4;

const BACKBONE: Backbone = Backbone::YoloxNano;
const VIEWS_WANTED: usize = 400;
const MOST_VIEWS_EACH: usize = 12;
/// Of each view. A cell takes 1.3 kB.
const CELLS_KEPT: f32 = 500.0;
const MOST_CELLS: f32 = 250_000.0;
/// A cell of the ground is kept at this rate against one at the centre of the commonest thing.
const GROUND_RATE: f32 = 0.25;
/// A peak's deviation is this share of its box's side, and at least so many pixels.
const PEAK_SHARE: f32 = 1.0 / 6.0;
const NARROWEST_PEAK: f32 = 5.0;
/// A thing of which less is left in view is not asked for.
const LEAST_IN_VIEW: f32 = 0.3;

pub struct Cells {
    /// Standardised.
    pub features: Array2<f32>,
    pub mean: Array1<f32>,
    pub deviations: Array1<f32>,
    pub targets: Array2<f32>,
    pub origins: Vec<Origin>,
}

#[derive(Clone, Copy)]
pub struct Origin {
    pub sample: usize,
    pub is_mirrored: bool,
    /// It makes up in part for the cells like it that were not kept.
    pub weight: f32,
}

impl Cells {
    pub fn gather(
        lesson: &Lesson,
        manifest: &Manifest,
        progress: &dyn Fn(f32) -> Result<()>,
    ) -> Result<Self> {
        let backbone = Features::new(lesson.runtime.clone(), BACKBONE, &manifest.input, "cells");
        let (count, mut random) = (lesson.samples.len(), random());
        let views_each = VIEWS_WANTED.div_ceil(count).clamp(3, MOST_VIEWS_EACH);
        let kept_each = CELLS_KEPT.min(MOST_CELLS / (count * views_each) as f32);
        let rarities = rarities(lesson);
        let (mut features, mut targets, mut origins) = (Vec::new(), Vec::new(), Vec::new());
        for (number, sample) in lesson.samples.iter().enumerate() {
            progress(number as f32 / count as f32)?;
            let (picture, region) = sample.open(&lesson.decoder, manifest.bounds())?;
            let size = sample.size.fitted(manifest.input.size());
            for turn in 0..views_each {
                let is_mirrored = turn >= views_each.div_ceil(2);
                let variation = match turn {
                    0 => Variation::NONE,
                    _ => Variation::of_a_scene(&mut random, is_mirrored),
                };
                let (rows, padded) =
                    backbone.of(&variation.apply(&picture.pixels, region, size)?)?;
                let things = sample.example.truth.iter().filter_map(|thing| {
                    Some((
                        lesson.class_of(&thing.label),
                        in_view(variation.moved(thing.corners), size)?,
                    ))
                });
                let wanted = targets_for(things, padded, lesson.labels.len());
                for (cell, rate) in kept(&wanted, &rarities, kept_each, &mut random) {
                    features.extend(rows.row(cell));
                    targets.extend(wanted.row(cell));
                    origins.push(Origin {
                        sample: number,
                        is_mirrored,
                        weight: (0.25 / rate).sqrt(),
                    });
                }
            }
        }
        let as_rows = |numbers: Vec<f32>| {
            let shape = (origins.len(), numbers.len() / origins.len().max(1));
            Array2::from_shape_vec(shape, numbers).map_err(Error::internal)
        };
        let (mut features, targets) = (as_rows(features)?, as_rows(targets)?);
        let some = features.slice(s![..;7, ..]);
        let mean = some.sum_axis(Axis(0)) / some.nrows() as f32;
        let deviations = some.std_axis(Axis(0), 0.0) + 1e-3;
        features -= &mean;
        features /= &deviations;
        Ok(Self { features, mean, deviations, targets, origins })
    }
}

/// For each label, how much more often its cells are kept than those of the label with the most area.
fn rarities(lesson: &Lesson) -> Array1<f32> {
    let mut areas = Array1::from_elem(lesson.labels.len(), 1e-6);
    for thing in lesson.samples.iter().flat_map(|sample| &sample.example.truth) {
        let [x0, y0, x1, y1] = thing.corners;
        areas[lesson.class_of(&thing.label)] += (x1 - x0) * (y1 - y0);
    }
    let greatest = areas.fold(0.0, |a: f32, b| a.max(*b));
    areas.mapv(|area| (greatest / area).sqrt().min(10.0))
}

/// What is left of a box, in pixels.
fn in_view(corners: Corners, size: Size) -> Option<Corners> {
    let left = corners.map(|side| side.clamp(0.0, 1.0));
    let pixels =
        std::array::from_fn(|side| left[side] * [size.width, size.height][side % 2] as f32);
    (overlap(left, corners) > LEAST_IN_VIEW).then_some(pixels)
}

/// A row for each cell. Each thing makes a peak of height 1 for its label, and the cells under that
/// peak give its box.
fn targets_for(
    things: impl Iterator<Item = (usize, Corners)>,
    size: Size,
    labels: usize,
) -> Array2<f32> {
    let side = BACKBONE.cell_side();
    let (columns, rows) = ((size.width / side) as usize, (size.height / side) as usize);
    let centre_of = |cell: usize| (cell as f32 + 0.5) * side as f32;
    let mut targets = Array2::<f32>::zeros((rows * columns, BOX_NUMBERS + labels));
    let mut highest = vec![0.0; rows * columns];
    for (class, [x0, y0, x1, y1]) in things {
        let profile = |from: f32, to: f32, cells: usize| {
            let deviation = ((to - from) * PEAK_SHARE).max(NARROWEST_PEAK);
            let height =
                |cell| (-((centre_of(cell) - from.midpoint(to)) / deviation).powi(2) / 2.0).exp();
            let top = (0..cells).map(height).fold(f32::MIN_POSITIVE, f32::max);
            Vec::from_iter(
                (0..cells).map(|cell| (cell, height(cell) / top)).filter(|it| it.1 > 0.01),
            )
        };
        let (across, down) = (profile(x0, x1, columns), profile(y0, y1, rows));
        let [width, height] = [x1 - x0, y1 - y0].map(|length| (length.max(2.0) / SIZE_UNIT).ln());
        for (&(row, vertical), &(column, horizontal)) in
            down.iter().flat_map(|y| across.iter().map(move |x| (y, x)))
        {
            let (cell, peak) = (row * columns + column, vertical * horizontal);
            targets[[cell, BOX_NUMBERS + class]] = peak.max(targets[[cell, BOX_NUMBERS + class]]);
            if peak > highest[cell] {
                highest[cell] = peak;
                let x = (x0.midpoint(x1) - centre_of(column)) / OFFSET_UNIT;
                let y = (y0.midpoint(y1) - centre_of(row)) / OFFSET_UNIT;
                targets
                    .slice_mut(s![cell, ..BOX_NUMBERS])
                    .assign(&ndarray::arr1(&[x, y, width, height]));
            }
        }
    }
    targets
}

/// About `count` cells, each with the rate at which such cells are kept.
fn kept(
    targets: &Array2<f32>,
    rarities: &Array1<f32>,
    count: f32,
    random: &mut impl Rng,
) -> Vec<(usize, f32)> {
    let interest = targets.slice(s![.., BOX_NUMBERS..]).dot(rarities) + GROUND_RATE;
    let scale = count / interest.sum();
    let rates = interest.iter().map(|interest| (interest * scale).min(1.0)).enumerate();
    rates.filter(|(_, rate)| random.random::<f32>() < *rate).collect()
}
