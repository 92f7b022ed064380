//! A box along one axis of the picture: where it is, how large, and how both change.
//!
//! While the picture cuts a box off, its centre and size say little. Only its other edge is followed.

use serde::{Deserialize, Serialize};

use super::{
    area::{Area, cut_ends},
    kalman::Filter,
};

/// Standard deviations, in sizes of the box. Boxes are matched more leniently than they are
/// followed, since a thing that is partly hidden has its box shifted for many frames on end.
const JITTER: f64 = 0.04;
const MATCHED_PLACE_NOISE: f64 = 0.1;
/// Across and down. A width changes with each stride and turn. A height tells near from far.
const MATCHED_SIZE_NOISE: [f64; 2] = [0.27, 0.08];
const CUT_SIZE_LENIENCY: f64 = 4.0;
/// For a thing in motion, and how much more for one that is calm.
const SIZE_JITTER: f64 = 0.12;
const CALM_SIZE_JITTER: f64 = 0.18;
/// How far a calm thing's box that is far off is put down to the detector.
const CALM_DISTRUST: f64 = 0.1;
/// A box that is cut off is taken to be at least this long, against its other side.
const LEAST_ASPECT: f64 = 0.5;
/// The share of its growth that a box keeps with each frame in which it is cut off.
const KEPT_GROWTH: f64 = 0.5;

/// What the detector has found along one axis.
#[derive(Clone, Copy)]
pub struct Extent {
    centre: f64,
    size: f64,
    log_size: f64,
    size_noise: f64,
    /// The size that noise and speed are in proportion to.
    pub scale: f64,
    /// Whether the picture cuts off its start, and its end.
    is_cut: [bool; 2],
}

impl Extent {
    /// Across the picture, and down it.
    pub fn both_of(area: Area) -> [Self; 2] {
        let sizes = [area.width, area.height];
        [(0, area.centre.0), (1, area.centre.1)].map(|(axis, centre)| {
            let (size, size_noise) = (sizes[axis], MATCHED_SIZE_NOISE[axis]);
            let is_cut = cut_ends(centre, size);
            let least = if is_cut == [false; 2] { 0.0 } else { LEAST_ASPECT * sizes[1 - axis] };
            Self { centre, size, log_size: size.ln(), size_noise, scale: size.max(least), is_cut }
        })
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Span {
    pub centre: Filter,
    pub log_size: Filter,
    was_cut: [bool; 2],
}

impl Span {
    pub fn new(seen: Extent) -> Self {
        Self {
            centre: Filter::new(seen.centre, MATCHED_PLACE_NOISE * seen.scale),
            log_size: Filter::new(seen.log_size, seen.size_noise),
            was_cut: seen.is_cut,
        }
    }

    pub fn size(&self) -> f64 {
        self.log_size.value.exp()
    }

    /// The direction away from the edge that cut it off: 1, -1, or else 0.
    pub fn inwards(&self) -> f64 {
        f64::from(self.was_cut[0]) - f64::from(self.was_cut[1])
    }

    /// If this box or the last is cut off: where its other edge is, in sizes from the centre.
    fn followed_edge(&self, seen: &Extent) -> Option<f64> {
        let (start, end) = (self.was_cut[0] || seen.is_cut[0], self.was_cut[1] || seen.is_cut[1]);
        (start || end).then(|| (f64::from(start) - f64::from(end)) / 2.0)
    }

    /// How far the centre must move for the followed edge to stay, as more or less comes into view.
    fn shift_by_cut(&self, seen: &Extent) -> f64 {
        self.followed_edge(seen).map_or(0.0, |edge| edge * (self.size() - seen.size))
    }

    pub fn likelihood(&self, seen: &Extent) -> f64 {
        let miss = seen.centre - self.centre.value - self.shift_by_cut(seen);
        let growth = seen.log_size - self.log_size.value;
        // A box that is cut off can only be too large, and one that was can only be too small.
        let (excess, leniency) = match (self.was_cut, seen.is_cut) {
            ([false, false], [false, false]) => (growth, 1.0),
            ([false, false], _) => (growth.max(0.0), CUT_SIZE_LENIENCY),
            (_, [false, false]) => (growth.min(0.0), CUT_SIZE_LENIENCY),
            _ => (0.0, CUT_SIZE_LENIENCY),
        };
        self.centre.likelihood(miss, MATCHED_PLACE_NOISE * seen.scale)
            * seen.scale
            * self.log_size.likelihood(excess, leniency * seen.size_noise)
    }

    /// `calm` is from 0 for a thing in motion to 1 for one that stands or strolls.
    pub fn corrected(self, seen: &Extent, calm: f64) -> Self {
        let (size_jitter, distrust) = (SIZE_JITTER + calm * CALM_SIZE_JITTER, calm * CALM_DISTRUST);
        let mut centre = self.centre;
        centre.value += self.shift_by_cut(seen);
        let log_size = match self.followed_edge(seen) {
            Some(_) => Filter::new(seen.log_size, size_jitter)
                .with_rate(KEPT_GROWTH * self.log_size.rate, self.log_size.rate_noise()),
            None => self.log_size.corrected(seen.log_size, size_jitter, distrust),
        };
        let centre = centre.corrected(seen.centre, JITTER * seen.scale, distrust);
        Self { centre, log_size, was_cut: seen.is_cut }
    }

    pub fn mixed(self, other: Self, share: f64) -> Self {
        let centre = self.centre.mixed(other.centre, share);
        Self { centre, log_size: self.log_size.mixed(other.log_size, share), ..self }
    }
}
