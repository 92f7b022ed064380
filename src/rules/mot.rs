//! The tracker and the line, scored on MOTChallenge's pedestrian sequences.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use serde::Deserialize;

use super::{
    area::Area,
    caution::Cautions,
    counter::Counter,
    tracker::{Candidate, Time, Tracker, best_pairs},
};
use crate::domain::{Application, Crossing, Line, Point};

/// The lowest score that an application with the default threshold shows a rule.
const NEAR_MISS: f64 = 0.25;
/// MOT17's classes that are neither a hit nor a miss.
const DISTRACTORS: [f64; 4] = [2.0, 7.0, 8.0, 12.0];

#[derive(Deserialize)]
struct Sequence {
    fps: f64,
    width: f64,
    height: f64,
    frames: usize,
    format: u8,
    /// To the right and to the left, by the place of a vertical line.
    crossings: BTreeMap<String, [i64; 2]>,
}

/// Frame, id, x, y, width, height, score or whether it counts, and class.
type Row = Vec<f64>;

#[derive(Default)]
struct Score {
    true_boxes: usize,
    tracked_boxes: usize,
    matched_boxes: usize,
    counting_errors: i64,
    /// The lines at which a caution came on.
    cautions: usize,
}

fn rows_by_frame(file: &Path) -> BTreeMap<usize, Vec<Row>> {
    let mut frames: BTreeMap<usize, Vec<Row>> = BTreeMap::new();
    for line in fs::read_to_string(file).unwrap().lines() {
        let row: Row = line.split(',').map(|number| number.trim().parse().unwrap()).collect();
        frames.entry(row[0] as usize).or_default().push(row);
    }
    frames
}

impl Sequence {
    fn area(&self, row: &Row) -> Area {
        let (width, height) = (row[4] / self.width, row[5] / self.height);
        let centre = Point(row[2] / self.width + width / 2.0, row[3] / self.height + height / 2.0);
        Area { centre, width, height }
    }

    fn score(&self, folder: &Path, rate: Option<f64>, score: &mut Score) {
        let mut detections = rows_by_frame(&folder.join("det.txt"));
        let mut truth = rows_by_frame(&folder.join("gt.txt"));
        let mut tracker = Tracker::default();
        let mut lines: BTreeMap<String, (Counter, Cautions)> = BTreeMap::new();
        let mut cautioned = BTreeSet::new();
        let mut uncounted = self.crossings.clone();
        let mut meetings = BTreeMap::new();
        let step = rate.map_or(1, |rate| (self.fps / rate).round() as usize);
        for frame in (1..=self.frames).step_by(step) {
            let mut candidates = Vec::new();
            for row in detections.remove(&frame).unwrap_or_default() {
                let is_sure = row[6] >= Application::DEFAULT_THRESHOLD.get();
                candidates.extend(
                    (row[6] >= NEAR_MISS).then(|| Candidate { area: self.area(&row), is_sure }),
                );
            }
            let now = Time { seconds: frame as f64 / self.fps, shortest_step: 0.0 };
            let tracked = tracker.step(now, &candidates);
            for (place, counts) in &mut uncounted {
                let x: f64 = place.parse().unwrap();
                let line =
                    Crossing::over(Line::try_from(vec![vec![x, 0.0], vec![x, 1.0]]).unwrap());
                let (counter, cautions) = lines.entry(place.clone()).or_default();
                for (direction, _) in counter.step(&line, &tracker, &tracked, cautions) {
                    counts[direction as usize] -= 1;
                }
                cautioned.extend(cautions.first_raised().map(|cause| (place.clone(), cause)));
            }
            let found = tracked.iter().map(|it| (it.id as usize, candidates[it.candidate].area));
            let found = Vec::from_iter(found);
            self.compare(&truth.remove(&frame).unwrap_or_default(), &found, &mut meetings, score);
        }
        score.cautions += cautioned.len();
        score.counting_errors += uncounted.values().flatten().map(|count| count.abs()).sum::<i64>();

        // Each person is given the one track that covers them best.
        let people = Vec::from_iter(BTreeSet::from_iter(meetings.keys().map(|pair| pair.0)));
        let tracks = Vec::from_iter(BTreeSet::from_iter(meetings.keys().map(|pair| pair.1)));
        let frames_together =
            |person, track| meetings.get(&(person, track)).map(|count| *count as f64);
        for pair in best_pairs(&people, &tracks, frames_together) {
            score.matched_boxes += meetings[&pair];
        }
    }

    /// Counts in `meetings` which tracks lie on which people in one frame.
    fn compare(
        &self,
        truth: &[Row],
        found: &[(usize, Area)],
        meetings: &mut BTreeMap<(usize, usize), usize>,
        score: &mut Score,
    ) {
        let overlap = |row: usize, index: usize| {
            Some(self.area(&truth[row]).overlap(found[index].1)).filter(|overlap| *overlap >= 0.5)
        };
        let rows = Vec::from_iter(0..truth.len());
        let mut kept = Vec::from_iter(0..found.len());
        for (row, index) in best_pairs(&rows, &kept, overlap) {
            if self.format == 17 && DISTRACTORS.contains(&truth[row][7]) {
                kept.retain(|other| *other != index);
            }
        }
        score.tracked_boxes += kept.len();
        for (row, person) in truth.iter().enumerate() {
            if person[6] != 1.0 || self.format == 17 && person[7] != 1.0 {
                continue;
            }
            score.true_boxes += 1;
            for index in kept.iter().filter(|index| overlap(row, **index).is_some()) {
                *meetings.entry((person[1] as usize, found[*index].0)).or_default() += 1;
            }
        }
    }
}

mod public_data {
    use super::*;

    /// The bounds on errors are the fewest of five public trackers. `--nocapture` shows ours.
    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn identities_and_counts_are_as_good_as_the_public_trackers() {
        let folder = PathBuf::from(std::env::var_os("CAMGATE_TEST_DATA").unwrap()).join("mot");
        let listing = fs::read(folder.join("sequences.json")).unwrap();
        let sequences: BTreeMap<String, Sequence> = serde_json::from_slice(&listing).unwrap();
        for (rate, most_errors) in [(None, 55), (Some(5.0), 73)] {
            let mut score = Score::default();
            for (name, sequence) in &sequences {
                sequence.score(&folder.join(name), rate, &mut score);
            }
            let Score { true_boxes, tracked_boxes, matched_boxes, counting_errors, cautions } =
                score;
            let idf1 = 200.0 * matched_boxes as f64 / (true_boxes + tracked_boxes) as f64;
            println!(
                "at {rate:?} frames a second: IDF1 {idf1:.1}, {counting_errors} counting errors, {cautions} cautions"
            );
            assert!(idf1 >= 74.0 && counting_errors <= most_errors && cautions == 0);
        }
    }
}
