//! Following things from frame to frame.
//!
//! As in ByteTrack, sure boxes are matched first, and doubtful ones only carry a track on. As in
//! C-BIoU, boxes are enlarged before they are compared, so that fast things still overlap.

use serde::{Deserialize, Serialize};

use super::{area::Area, motion::Motion};

/// A moving thing that has not been seen for this long has gone.
pub const LOST_SECONDS: f64 = 2.0;
/// A standing thing is waited for as long as it had stood, up to this.
const LONGEST_HIDDEN_SECONDS: f64 = 30.0;
/// Two boxes that overlap by this much are in the same place.
pub const SAME_PLACE: f64 = 0.6;
/// In sizes of the box. Searching any wider finds neighbours.
const MOST_DOUBT: f64 = 0.4;
/// Bounds the work for a frame, and the size of the stored state.
const MOST_TRACKS: usize = 500;

/// One round of matching the tracks and boxes that are still free.
struct Round {
    takes_sure_boxes: bool,
    /// Boxes are enlarged by this many times the doubt about the track's place.
    reach: f64,
    least_fit: f64,
}

const ROUNDS: [Round; 3] = [
    Round { takes_sure_boxes: true, reach: 0.0, least_fit: 0.3 },
    Round { takes_sure_boxes: false, reach: 0.5, least_fit: 0.6 },
    Round { takes_sure_boxes: true, reach: 2.0, least_fit: 0.25 },
];

#[derive(Clone, Copy)]
pub struct Candidate {
    pub area: Area,
    pub is_sure: bool,
}

/// A track that is in this frame.
#[derive(Clone, Copy)]
pub struct Tracked {
    pub id: u64,
    /// The place of its box among the candidates.
    pub candidate: usize,
    /// Without the detector's jitter.
    pub area: Area,
    /// When it will count as gone, if it is not seen again.
    pub ends_at: f64,
}

/// When a frame was taken.
#[derive(Clone, Copy)]
pub struct Time {
    /// It never goes back.
    pub seconds: f64,
    /// Frames that seem closer together are taken to be this far apart.
    pub shortest_step: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tracker {
    /// In the order of their ids.
    tracks: Vec<Track>,
    last_id: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Track {
    id: u64,
    motion: Motion,
    seen_at: f64,
    /// Where it has been since `stopped_at`.
    stand: Area,
    stopped_at: f64,
}

impl Track {
    fn ends_at(&self) -> f64 {
        let stood = self.seen_at - self.stopped_at;
        self.seen_at + stood.clamp(LOST_SECONDS, LONGEST_HIDDEN_SECONDS)
    }

    fn unseen_for(&self, now: Time) -> f64 {
        f64::max(now.seconds - self.seen_at, now.shortest_step)
    }

    /// How well `area` fits, if it does. Of two tracks that fit alike, the one seen last wins.
    fn fit(&self, now: Time, area: Area, round: &Round) -> Option<f64> {
        let unseen = self.unseen_for(now);
        if unseen > LOST_SECONDS {
            // Its course means nothing by now, so only the same place makes it the same thing.
            return Some(self.stand.overlap(area)).filter(|overlap| *overlap >= SAME_PLACE);
        }
        let expected = self.motion.after(unseen);
        let margin = round.reach * f64::min(self.motion.doubt_after(unseen), MOST_DOUBT);
        let overlap = expected.enlarged(margin).overlap(area.enlarged(margin));
        // In a crowd, height tells a near thing from a far one behind it.
        let likeness = expected.height.min(area.height) / expected.height.max(area.height);
        let fit = overlap * likeness.powi(2);
        (fit >= round.least_fit).then_some(fit / (1.0 + unseen))
    }

    fn see(&mut self, now: Time, area: Area) {
        self.motion.correct(self.unseen_for(now), area);
        self.seen_at = now.seconds;
        if self.stand.overlap(area) < SAME_PLACE {
            (self.stand, self.stopped_at) = (area, now.seconds);
        }
    }

    fn tracked(&self, candidate: usize) -> Tracked {
        Tracked { id: self.id, candidate, area: self.motion.area, ends_at: self.ends_at() }
    }
}

impl Tracker {
    /// Returns the tracks that are among `candidates`, which come best first.
    pub fn step(&mut self, now: Time, candidates: &[Candidate]) -> Vec<Tracked> {
        let mut tracked = Vec::new();
        let mut free_tracks: Vec<usize> = (0..self.tracks.len()).collect();
        let mut free_boxes: Vec<usize> = (0..candidates.len()).collect();
        for round in &ROUNDS {
            let mut boxes = free_boxes.clone();
            boxes.retain(|index| candidates[*index].is_sure == round.takes_sure_boxes);
            let fit = |track: usize, index: usize| {
                self.tracks[track].fit(now, candidates[index].area, round)
            };
            for (track, index) in best_pairs(&free_tracks, &boxes, fit) {
                self.tracks[track].see(now, candidates[index].area);
                tracked.push(self.tracks[track].tracked(index));
                free_tracks.retain(|free| *free != track);
                free_boxes.retain(|free| *free != index);
            }
        }
        self.tracks.retain(|track| track.ends_at() >= now.seconds);
        for index in free_boxes {
            let Candidate { area, is_sure } = candidates[index];
            // Such as `truck` on a thing that is tracked as `car`.
            let is_second_box = tracked
                .iter()
                .any(|other| candidates[other.candidate].area.overlap(area) >= SAME_PLACE);
            if is_sure && !is_second_box && self.tracks.len() < MOST_TRACKS {
                tracked.push(self.begin(now.seconds, area).tracked(index));
            }
        }
        tracked
    }

    fn begin(&mut self, now: f64, area: Area) -> &Track {
        self.last_id += 1;
        self.tracks.push(Track {
            id: self.last_id,
            motion: Motion::new(area),
            seen_at: now,
            stand: area,
            stopped_at: now,
        });
        &self.tracks[self.tracks.len() - 1]
    }

    pub fn has(&self, id: u64) -> bool {
        self.tracks.binary_search_by_key(&id, |track| track.id).is_ok()
    }

    pub fn forget_tracks(&mut self) {
        self.tracks.clear();
    }
}

/// Pairs rows with columns so that the sum of their fits is the greatest.
pub fn best_pairs(
    rows: &[usize],
    columns: &[usize],
    fit: impl Fn(usize, usize) -> Option<f64>,
) -> Vec<(usize, usize)> {
    let mut fits = Vec::with_capacity(rows.len() * columns.len());
    for &row in rows {
        fits.extend(columns.iter().map(|&column| fit(row, column).unwrap_or(0.0)));
    }
    // It fails only for a fit that is not a number.
    let (paired_rows, paired_columns) =
        lsap::solve(rows.len(), columns.len(), &fits, true).unwrap_or_default();
    let mut pairs = Vec::new();
    for (row, column) in paired_rows.into_iter().zip(paired_columns) {
        if fits[row * columns.len() + column] > 0.0 {
            pairs.push((rows[row], columns[column]));
        }
    }
    pairs
}
