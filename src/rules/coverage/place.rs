//! Whether the areas that a model looked at reach the place that a rule asks about.

use crate::domain::{Anchor, Line, Point, Polygon};

/// The left, top, right and bottom of a box, in fractions of the picture.
pub type Fractions = [f32; 4];

pub const WHOLE_PICTURE: Fractions = [0.0, 0.0, 1.0, 1.0];
/// Shapes that are drawn by hand to match are this far apart.
const SLACK: f64 = 0.02;
const LEAST_SHARE_JUDGED: f64 = 0.25;
/// A polygon is tried at this many points across and down, and a line at as many along it.
const SAMPLES: u8 = 24;

#[derive(Clone, Copy)]
pub enum Place<'a> {
    /// Wherever the applications look.
    Anywhere,
    /// What is absent from a part of it may be in the rest.
    AllOf(&'a Polygon, Anchor),
    SomeOf(&'a Polygon, Anchor),
    Across(Line, Anchor),
}

impl Place<'_> {
    /// A polygon that picks out a classifier's zones is drawn around them, and only so far.
    pub(super) fn is_far_larger_than(self, areas: &[Fractions]) -> bool {
        let Self::AllOf(polygon, anchor) = self else { return false };
        let inside = areas.iter().filter(|area| holds_any(polygon, &[**area], anchor));
        let seen: f32 =
            inside.map(|[left, top, right, bottom]| (right - left) * (bottom - top)).sum();
        seen > 0.0 && f64::from(seen) < LEAST_SHARE_JUDGED * polygon.area()
    }
}

/// Where an application looked, by what it can say of a thing's place.
#[derive(Clone, Copy)]
pub enum Areas<'a> {
    /// It finds the things that have their centres in these.
    Searched(&'a [Fractions]),
    /// Likewise, but they are boxes from an application before it, which searched the rest.
    FoundBefore(&'a [Fractions]),
    /// It gives no box, so each result lies on the whole of one of these.
    JudgedWhole(&'a [Fractions]),
}

impl Areas<'_> {
    /// Why it cannot tell whether `least` things are at `place`.
    pub fn why_not_at(self, place: Place, least: u32) -> Option<&'static str> {
        let (areas, points, anchor) = match (self, place) {
            (Self::JudgedWhole(areas), _) => return why_not_judged_at(areas, place, least),
            (_, Place::Anywhere) => return None,
            (
                Self::Searched(areas) | Self::FoundBefore(areas),
                Place::AllOf(polygon, anchor) | Place::SomeOf(polygon, anchor),
            ) => (areas, points_in(polygon), anchor),
            (Self::Searched(areas) | Self::FoundBefore(areas), Place::Across(line, anchor)) => {
                (areas, points_on(line).collect(), anchor)
            }
        };
        let is_seen = |point: &&Point| areas.iter().any(|area| reaches(*area, **point, anchor));
        let seen = points.iter().filter(is_seen).count();
        match (self, place) {
            (_, Place::AllOf(polygon, _)) if seen == 0 && holds_any(polygon, areas, anchor) => {
                matches!(self, Self::Searched(_)).then_some(PARTLY_OUTSIDE)
            }
            (_, Place::SomeOf(polygon, _)) if holds_any(polygon, areas, anchor) => None,
            (Self::FoundBefore(_), _) if seen == 0 => Some("was given no box in the rule's area"),
            _ if seen == 0 => {
                Some("does not look where the rule asks: that is outside its zones or the focus")
            }
            (Self::Searched(_), Place::AllOf(..)) if seen < points.len() => Some(PARTLY_OUTSIDE),
            _ => None,
        }
    }
}

pub const PARTLY_OUTSIDE: &str =
    "looks at only a part of the rule's area: the rest is outside its zones or the focus";

fn why_not_judged_at(areas: &[Fractions], place: Place, least: u32) -> Option<&'static str> {
    match place {
        Place::Across(..) => Some("gives no boxes, so nothing of it can cross a line"),
        Place::AllOf(polygon, _) | Place::SomeOf(polygon, _) if areas == [WHOLE_PICTURE] => {
            let (near, far) = (SLACK, 1.0 - SLACK);
            let corners = [Point(near, near), Point(far, near), Point(far, far), Point(near, far)];
            (!corners.into_iter().all(|corner| polygon.contains(corner))).then_some(
                "gives no boxes, so it cannot tell what is in an area; give the application a zone \
                 there instead",
            )
        }
        Place::AllOf(polygon, anchor) | Place::SomeOf(polygon, anchor)
            if !holds_any(polygon, areas, anchor) =>
        {
            Some(
                "gives no boxes, and none of the zones or boxes that it judges is in the rule's area",
            )
        }
        _ if least as usize > areas.len() => {
            Some("gives one result for the picture or for each zone, which is fewer than min_count")
        }
        _ => None,
    }
}

/// Whether a thing with its centre in `area` can have its anchor at the point.
fn reaches(area: Fractions, Point(x, y): Point, anchor: Anchor) -> bool {
    let [left, top, right, bottom] = area.map(f64::from);
    let bottom = if anchor == Anchor::Bottom { 1.0 } else { bottom };
    (left - SLACK..=right + SLACK).contains(&x) && (top - SLACK..=bottom + SLACK).contains(&y)
}

/// Whether the polygon holds the anchor of one of the areas.
fn holds_any(polygon: &Polygon, areas: &[Fractions], anchor: Anchor) -> bool {
    areas.iter().any(|area| {
        let [left, top, right, bottom] = area.map(f64::from);
        let y = match anchor {
            Anchor::Centre => top.midpoint(bottom),
            Anchor::Bottom => bottom.min(1.0 - SLACK / 4.0),
        };
        polygon.contains(Point(left.midpoint(right), y))
    })
}

fn steps() -> impl Iterator<Item = f64> + Clone {
    (0..=SAMPLES).map(|step| f64::from(step) / f64::from(SAMPLES))
}

fn points_on(line: Line) -> impl Iterator<Item = Point> {
    let [from, to] = line.ends();
    steps().map(move |done| Point(from.0 + done * (to.0 - from.0), from.1 + done * (to.1 - from.1)))
}

/// On its edges, and on a grid inside.
fn points_in(polygon: &Polygon) -> Vec<Point> {
    let grid = steps().flat_map(|x| steps().map(move |y| Point(x, y)));
    let inside = grid.filter(|point| polygon.contains(*point));
    polygon.edges().flat_map(points_on).chain(inside).collect()
}
