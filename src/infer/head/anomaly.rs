//! The head for models that have learnt good parts only: a verdict, and where a bad part is odd.

use super::Reader;
use crate::infer::{
    Corners, Finding, WHOLE, boxes,
    patches::patches,
    tensor::{Tensor, best, named},
};

// The places of the two labels.
const GOOD: usize = 0;
pub const ANOMALY: usize = 1;
/// Anomalib scales its scores so that the threshold which it has learnt lies here.
const MIDDLE: f32 = 0.5;
/// Where no cell passes the threshold, those in this top share of the map's range are boxed.
const HOTTEST_SHARE: f32 = 0.2;
const MOST_BOXES: usize = 64;

/// The output that has a value for each place in the picture.
pub fn map_of<'t, 'a>(outputs: &'t [Tensor<'a>]) -> Option<&'t Tensor<'a>> {
    let is_map = |output: &&Tensor| {
        matches!(output.shape[..], [1, 1, _, _] | [1, _, _]) && output.values.len() > 1
    };
    named(outputs, "anomaly_map").filter(is_map).or_else(|| outputs.iter().find(is_map))
}

impl Reader<'_> {
    /// Either the first label on the whole picture, or the second on each hot patch. The verdict
    /// scores at least a half, so that exactly one is given at any usual threshold.
    pub(super) fn anomaly(&self, outputs: &[Tensor]) -> Option<Vec<Finding>> {
        let map = map_of(outputs);
        map.iter().for_each(|map| _ = self.checked(&map.values));
        let score = score_of(outputs, map)?;
        let whole = self.to_pixels(WHOLE);
        self.checked(&[score]);
        let given = self.manifest.output.anomaly_threshold.map(|threshold| threshold as f32);
        let threshold = given.unwrap_or(MIDDLE);
        // The model's own verdict and mask follow the sensitivity that it was exported with.
        let own = |name: &str| named(outputs, name).filter(|_| given.is_none());
        let is_anomaly = match own("pred_label").map(|verdict| self.checked(&verdict.values)) {
            Some([verdict]) => *verdict > MIDDLE,
            _ => score > threshold,
        };
        let badness = (MIDDLE * score / threshold).clamp(0.0, 1.0);
        if !is_anomaly {
            return Some(Vec::from_iter(self.finding(GOOD, MIDDLE.max(1.0 - badness), whole)));
        }

        let Some(map) = map else {
            return Some(Vec::from_iter(self.finding(ANOMALY, MIDDLE.max(badness), whole)));
        };
        let mut hot = match own("pred_mask") {
            Some(mask) if mask.values.len() == map.values.len() => above(mask, MIDDLE),
            _ => above(map, threshold),
        };
        if !hot.contains(&true) {
            hot = hottest(map);
        }
        let mut places = self.boxes_around(hot, map);
        if places.is_empty() {
            places.push(whole);
        }
        let mut findings = Vec::new();
        for corners in places {
            findings.extend(self.finding(ANOMALY, MIDDLE.max(badness), corners));
        }
        Some(findings)
    }

    /// The largest first, in the input's pixels.
    fn boxes_around(&self, hot: Vec<bool>, map: &Tensor) -> Vec<Corners> {
        let [.., height, width] = map.shape[..] else { return Vec::new() };
        let [across, down] = self.manifest.output.map_share.unwrap_or([1.0; 2]);
        let covered = boxes::corners([0.5, 0.5, across as f32, down as f32]);
        let mut found = patches(hot, width);
        found.sort_by_key(|[x0, y0, x1, y1]| std::cmp::Reverse((x1 - x0) * (y1 - y0)));
        found.truncate(MOST_BOXES);
        let (width, height) = (width as f32, height as f32);
        let mut places = Vec::new();
        for patch in found {
            let [x0, y0, x1, y1] = patch.map(|cells| cells as f32);
            let fractions = [x0 / width, y0 / height, x1 / width, y1 / height];
            places.push(self.to_pixels(boxes::within(covered, fractions)));
        }
        places
    }
}

/// A model with no output for the picture's score has it as the peak of its map.
fn score_of(outputs: &[Tensor], map: Option<&Tensor>) -> Option<f32> {
    let is_score = |output: &&Tensor| output.values.len() == 1 && output.name != "pred_label";
    match outputs.iter().find(is_score) {
        Some(score) => Some(score.values[0]),
        None => Some(best(&map?.values).map_or(f32::NAN, |(_, peak)| peak)),
    }
}

fn above(map: &Tensor, level: f32) -> Vec<bool> {
    map.values.iter().map(|value| *value > level).collect()
}

fn hottest(map: &Tensor) -> Vec<bool> {
    let peak = map.values.iter().copied().fold(f32::MIN, f32::max);
    let floor = map.values.iter().copied().fold(f32::MAX, f32::min);
    above(map, peak - HOTTEST_SHARE * (peak - floor))
}
