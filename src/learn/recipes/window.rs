//! Whether the parts lie loose on a plain ground, so that a model does better to look at each closely.

use super::lesson::Lesson;
use crate::{
    domain::{Result, Size, manifest::PartWindow},
    infer::Silhouette,
};

/// Around the part, as a share of its longer side.
const MARGIN: f32 = 0.05;
/// A part may be larger or smaller than any that was shown by this share.
const SIZE_TOLERANCE: f32 = 0.05;
/// Outlines that differ by more in length or width are not of one part, or were not found well.
const MOST_SPREAD: f32 = 1.4;
/// A window must be at most this share of the area in which the parts lie.
const WORTHWHILE: f32 = 0.55;

/// The samples with the numbers of `strays` do not count.
pub fn of(lesson: &Lesson, strays: &[usize]) -> Result<Option<PartWindow>> {
    let mut silhouettes = Vec::new();
    for (_, sample) in lesson.samples_but(strays).filter(|(_, sample)| sample.example.is_good()) {
        (lesson.progress)(0.0)?;
        let (picture, region) = sample.open(&lesson.decoder, Some(Size::square(1024)))?;
        let Some(silhouette) = Silhouette::of(&picture.pixels, region)? else { return Ok(None) };
        silhouettes.push(silhouette);
    }
    let placed = silhouettes.iter().map(|silhouette| {
        let (window, [x, y]) = (silhouette.window(false), silhouette.centre);
        PartWindow {
            along: window.along.map(|it| it + x),
            across: window.across.map(|it| it + y),
            ..window
        }
    });
    let field = around(placed).map_or(0.0, area);
    // A part that always lies the same way round is not turned, so that one upside down still fails.
    let fitting =
        |turns| around_all(&silhouettes, turns).filter(|it| area(*it) <= WORTHWHILE * field);
    Ok(fitting(false).or_else(|| fitting(true)))
}

/// `None` if they are not all alike in it.
fn around_all(silhouettes: &[Silhouette], turns: bool) -> Option<PartWindow> {
    let windows = || silhouettes.iter().map(|silhouette| silhouette.window(turns));
    let all = around(windows())?;
    let is_alike = |side: fn(PartWindow) -> f32| {
        let sides = || windows().map(side);
        sides().fold(0.0, f32::max) <= MOST_SPREAD * sides().fold(f32::MAX, f32::min)
    };
    (is_alike(PartWindow::length) && is_alike(PartWindow::width)).then_some(all)
}

/// With a margin.
fn around(windows: impl Iterator<Item = PartWindow>) -> Option<PartWindow> {
    let joined = |a: [f32; 2], b: [f32; 2]| [a[0].min(b[0]), a[1].max(b[1])];
    let all = windows.reduce(|a, b| PartWindow {
        along: joined(a.along, b.along),
        across: joined(a.across, b.across),
        radius: joined(a.radius, b.radius),
        ..a
    })?;
    let margin = MARGIN * all.length().max(all.width());
    let widened = |[from, to]: [f32; 2]| [from - margin, to + margin];
    let radius = [all.radius[0] * (1.0 - SIZE_TOLERANCE), all.radius[1] * (1.0 + SIZE_TOLERANCE)];
    Some(PartWindow { along: widened(all.along), across: widened(all.across), radius, ..all })
}

fn area(window: PartWindow) -> f32 {
    window.length() * window.width()
}
