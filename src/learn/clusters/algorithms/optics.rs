//! OPTICS, by Ankerst and others (1999). A walk goes from each point to the easiest one to reach
//! next, and a group is a valley in the distances along that walk.

use std::ops::RangeInclusive;

use crate::{
    domain::Cluster,
    learn::points::{Label, Points, nth_smallest, squared_distances},
};

struct Walk {
    /// The point at each step.
    order: Vec<usize>,
    /// How hard each step's point was to reach. One more, which is infinite, closes the last valley.
    heights: Vec<f32>,
    /// The step from whose point each step's was reached.
    sources: Vec<usize>,
}

/// A steep way down, which may be one side of a valley.
struct Descent {
    start: usize,
    end: usize,
    highest_since: f32,
}

pub fn label(points: Points, cluster: &Cluster) -> Vec<Label> {
    let min_samples = cluster.min_samples as usize;
    let mut labels = vec![None; points.nrows()];
    if points.nrows() < min_samples {
        return labels;
    }
    let walk = Walk::through(points, min_samples);
    // Inner valleys come first, and a valley that holds another is no group.
    for (number, valley) in
        walk.valleys(1.0 - cluster.xi as f32, min_samples).into_iter().enumerate()
    {
        let members = &walk.order[valley];
        let is_free = members.iter().all(|point| labels[*point].is_none());
        if is_free && members.len() >= cluster.smallest_group() {
            for point in members {
                labels[*point] = Some(number);
            }
        }
    }
    labels
}

impl Walk {
    fn through(points: Points, min_samples: usize) -> Self {
        let squared = squared_distances(points, points);
        let mut walk = Self { order: Vec::new(), heights: Vec::new(), sources: Vec::new() };
        // Each point that is left, how hard it is to reach, and from which step.
        let mut left: Vec<_> = (0..points.nrows()).map(|point| (point, f32::INFINITY, 0)).collect();
        while let Some(next) = (0..left.len()).min_by(|a, b| left[*a].1.total_cmp(&left[*b].1)) {
            let (point, height, source) = left.remove(next);
            let distances = squared.row(point).to_vec();
            let core = nth_smallest(distances.clone(), min_samples);
            for (other, height, source) in &mut left {
                let from_here = distances[*other].max(core).sqrt();
                if from_here < *height {
                    (*height, *source) = (from_here, walk.order.len());
                }
            }
            walk.order.push(point);
            walk.heights.push(height);
            walk.sources.push(source);
        }
        walk.heights.push(f32::INFINITY);
        walk
    }

    /// A step is steep if its lower end is at most `steep` times as high as its upper end.
    fn valleys(&self, steep: f32, min_samples: usize) -> Vec<RangeInclusive<usize>> {
        let heights = &self.heights;
        let (mut valleys, mut descents) = (Vec::new(), Vec::<Descent>::new());
        let (mut step, mut highest) = (0, 0.0_f32);
        while step < self.order.len() {
            highest = highest.max(heights[step]);
            let goes_down = heights[step + 1] < heights[step];
            let Some(end) = self.end_of_slope(step, goes_down, steep, min_samples) else {
                step += 1;
                continue;
            };
            descents
                .retain(|descent| highest.is_finite() && highest <= heights[descent.start] * steep);
            for descent in &mut descents {
                descent.highest_since = descent.highest_since.max(highest);
            }
            if goes_down {
                descents.push(Descent { start: step, end, highest_since: 0.0 });
            } else {
                valleys.extend(
                    descents.iter().rev().filter_map(|it| self.valley(it, step..=end, steep)),
                );
            }
            (step, highest) = (end + 1, heights[end + 1]);
        }
        valleys
    }

    /// The last steep step of a slope, which may have `min_samples` gentle steps in a row. `None` if
    /// its first step is not steep.
    fn end_of_slope(
        &self,
        start: usize,
        goes_down: bool,
        steep: f32,
        min_samples: usize,
    ) -> Option<usize> {
        let mut end = None;
        for step in start..self.order.len() {
            let (here, next) = (self.heights[step], self.heights[step + 1]);
            let ratio = if goes_down { next / here } else { here / next };
            if ratio <= steep {
                end = Some(step);
            } else if ratio > 1.0 || step - end? > min_samples {
                break;
            }
        }
        end
    }

    fn valley(
        &self,
        descent: &Descent,
        ascent: RangeInclusive<usize>,
        steep: f32,
    ) -> Option<RangeInclusive<usize>> {
        let heights = &self.heights;
        let (mut first, mut last) = (descent.start, *ascent.end());
        let (rim_before, rim_after) = (heights[first], heights[last + 1]);
        if rim_after * steep < descent.highest_since {
            return None;
        }
        // The higher side is cut to the level of the lower.
        if rim_before * steep >= rim_after {
            while first < descent.end && heights[first + 1] > rim_after {
                first += 1;
            }
        } else if rim_after * steep >= rim_before {
            while last > *ascent.start() && heights[last - 1] > rim_before {
                last -= 1;
            }
        }
        // Schubert and Gertz (2018): a last point that was reached from outside does not belong.
        while last > first && heights[first] <= heights[last] && self.sources[last] < first {
            last -= 1;
        }
        (last > first && last >= *ascent.start()).then_some(first..=last)
    }
}
