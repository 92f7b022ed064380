//! Following things from frame to frame.
//!
//! Tracks and boxes are paired so that the whole frame is likeliest. As in ByteTrack, a doubtful box
//! can only carry a track on.

use serde::{Deserialize, Serialize};

use super::{
    area::Area,
    belt::{Advance, Belt},
    motion::{BeltVelocities, Forecast, Motion},
    rows::Axis,
    span::Extent,
    step::{Part, distance},
};

/// A moving thing that has not been seen for this long has gone.
pub const LOST_SECONDS: f64 = 2.0;
/// A standing thing is waited for as long as it had stood, up to this.
const LONGEST_HIDDEN_SECONDS: f64 = 30.0;
/// Two boxes that overlap by this much are in the same place.
pub const SAME_PLACE: f64 = 0.6;
/// Bounds the work for a frame, and the size of the stored state.
const MOST_TRACKS: usize = 500;

/// A box that is less likely than this for every track is a new thing.
const NEW_THING_LIKELIHOOD: f64 = 0.3;
/// These multiply the odds that a box belongs to a track.
const DOUBTFUL_BOX_ODDS: f64 = 0.0035;
const ENTERING_TRACK_ODDS: f64 = 10.0;
/// Things begin at the picture's edge, so a box further in has the first claim to a track.
const INNER_BOX_ODDS: f64 = 6.0;
/// The odds fall with each frame that a track has missed. They fall by this power for a thing that was
/// seen once, in the middle of the picture, since it was probably never there.
const GLIMPSED_POWER: f64 = 4.4;
/// A thing that is faster than this, in its sizes a second, is harder to foresee and no less real.
const FAST_SPEED: f64 = 2.0;
/// The logarithm of the odds for a box that lies exactly where a hidden thing stood.
const SAME_PLACE_FIT: f64 = 2.6;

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
    axis: Axis,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Track {
    id: u64,
    motion: Motion,
    seen_at: f64,
    /// The frames since then.
    misses: u32,
    /// Where it has been since `stopped_at`.
    stand: Area,
    stopped_at: f64,
    /// What is known of the belt that its row may lie on.
    belt: Belt,
}

/// Tracks that lie one behind the other, and what their belt has done since the last frame.
struct Row {
    /// By their places.
    tracks: Vec<usize>,
    belt: Belt,
    advance: Option<Advance>,
}

impl Track {
    fn ends_at(&self) -> f64 {
        let stood = self.seen_at - self.stopped_at;
        self.seen_at + stood.clamp(LOST_SECONDS, LONGEST_HIDDEN_SECONDS)
    }

    fn unseen_for(&self, now: Time) -> f64 {
        f64::max(now.seconds - self.seen_at, now.shortest_step)
    }

    /// After [`LOST_SECONDS`] its course means nothing.
    fn forecast(&self, now: Time, belt: BeltVelocities) -> Option<Forecast> {
        let unseen = self.unseen_for(now);
        (unseen <= LOST_SECONDS).then(|| self.motion.forecast(unseen, belt))
    }

    /// The logarithm of the odds that the box is this thing and no new one, if they are favourable.
    fn fit(
        &self,
        forecast: Option<&Forecast>,
        found: Candidate,
        seen: &[Extent; 2],
    ) -> Option<f64> {
        let Some(forecast) = forecast else {
            let overlap = self.stand.overlap(found.area);
            return (overlap >= SAME_PLACE).then_some(SAME_PLACE_FIT * overlap);
        };
        if forecast.reach.shared(found.area) == 0.0 {
            return None;
        }
        let box_odds = if found.is_sure { 1.0 } else { DOUBTFUL_BOX_ODDS };
        let odds = forecast.likelihood(seen) / NEW_THING_LIKELIHOOD * box_odds * self.odds();
        let claim = if found.area.is_whole() { INNER_BOX_ODDS } else { 1.0 };
        (odds > 1.0).then(|| (odds * claim).ln())
    }

    /// How readily it is given any box.
    fn odds(&self) -> f64 {
        let frames = 1.0 + f64::from(self.misses);
        let for_speed = 1.0 + (self.motion.speed() / FAST_SPEED).powi(2);
        match (self.motion.is_new(), self.stand.is_whole()) {
            (true, true) => for_speed / frames.powf(GLIMPSED_POWER),
            (true, false) => for_speed / frames * ENTERING_TRACK_ODDS,
            (false, _) => for_speed / frames,
        }
    }

    fn see(&mut self, now: Time, forecast: Option<&Forecast>, area: Area) {
        match forecast {
            Some(forecast) => self.motion.correct(forecast, &Extent::both_of(area)),
            None => self.motion = Motion::new(area, None),
        }
        (self.seen_at, self.misses) = (now.seconds, 0);
        if self.stand.overlap(area) < SAME_PLACE {
            (self.stand, self.stopped_at) = (area, now.seconds);
        }
    }

    fn tracked(&self, candidate: usize) -> Tracked {
        let (area, ends_at) = (self.motion.area(), self.ends_at());
        Tracked { id: self.id, candidate, area, ends_at }
    }
}

impl Tracker {
    /// Returns the tracks that are among `candidates`, which come best first.
    pub fn step(&mut self, now: Time, candidates: &[Candidate]) -> Vec<Tracked> {
        let rows = self.advance_rows(now, candidates);
        let mut tracked = self.carry_on(now, candidates, &rows);
        let mut newcomers = Vec::new();
        for (index, &Candidate { area, is_sure }) in candidates.iter().enumerate() {
            // It has a track, or is a second box: such as `truck` on a thing that is tracked as `car`.
            let is_taken = |other: &Tracked| {
                other.candidate == index
                    || candidates[other.candidate].area.overlap(area) >= SAME_PLACE
            };
            if is_sure && !tracked.iter().any(is_taken) && self.tracks.len() < MOST_TRACKS {
                tracked.push(self.begin(now.seconds, area).tracked(index));
                newcomers.push(area);
            }
        }
        rows.into_iter().for_each(|row| self.review(row, &newcomers));
        self.tracks.retain(|track| track.ends_at() >= now.seconds);
        tracked
    }

    /// Takes each row of the last frame for parts on a belt. If they are none, no step fits them.
    fn advance_rows(&mut self, now: Time, candidates: &[Candidate]) -> Vec<Row> {
        let boxes = Vec::from_iter(candidates.iter().map(|it| it.area).filter(|it| it.is_whole()));
        let in_last_frame = self.tracks.iter().find(|track| track.misses == 0);
        let seconds = in_last_frame.map(|track| track.unseen_for(now));
        let seconds = seconds.filter(|seconds| *seconds > 0.0 && *seconds <= LOST_SECONDS);
        let part = |track: &Track| {
            let last = Some(track.motion.area()).filter(|it| track.misses == 0 && it.is_whole())?;
            Some(Part::new(last, track.motion.centre_after(seconds?), &boxes))
        };
        let mut parts = Vec::from_iter(self.tracks.iter().map(part));
        self.axis.learn(parts.iter().flatten().filter_map(Part::shortest_step));
        let areas = Vec::from_iter(self.tracks.iter().map(|track| track.motion.area()));
        let row = |tracks: Vec<usize>| {
            // The oldest track has known the belt longest.
            let mut belt = self.tracks[tracks[0]].belt;
            let parts = tracks.iter().filter_map(|track| parts[*track].take()).collect();
            let advance = seconds.map(|seconds| belt.advance(parts, seconds));
            Row { tracks, belt, advance }
        };
        self.axis.rows(&areas).into_iter().map(row).collect()
    }

    fn review(&mut self, Row { tracks, mut belt, advance }: Row, newcomers: &[Area]) {
        let true_velocity = belt.review(advance.as_ref(), newcomers);
        for index in tracks {
            self.tracks[index].belt = belt;
            if let Some(velocity) = true_velocity {
                self.tracks[index].motion.set_velocity(velocity);
            }
        }
    }

    /// Gives each track its box, if it has one.
    fn carry_on(&mut self, now: Time, candidates: &[Candidate], rows: &[Row]) -> Vec<Tracked> {
        let mut forecasts = Vec::from_iter(self.tracks.iter().map(|_| None));
        for row in rows {
            let new = row.advance.as_ref().and_then(|advance| advance.new_velocity);
            let belt = BeltVelocities { full: row.belt.full_velocity(), new };
            for &track in &row.tracks {
                forecasts[track] = self.tracks[track].forecast(now, belt);
            }
        }
        let extents = Vec::from_iter(candidates.iter().map(|found| Extent::both_of(found.area)));
        let fit = |track: usize, index: usize| {
            self.tracks[track].fit(forecasts[track].as_ref(), candidates[index], &extents[index])
        };
        let [tracks, boxes] =
            [self.tracks.len(), candidates.len()].map(|count| Vec::from_iter(0..count));
        let pairs = best_pairs(&tracks, &boxes, fit);
        for track in &mut self.tracks {
            track.misses = track.misses.saturating_add(1);
        }
        let see = |(track, index): (usize, usize)| {
            self.tracks[track].see(now, forecasts[track].as_ref(), candidates[index].area);
            self.tracks[track].tracked(index)
        };
        pairs.into_iter().map(see).collect()
    }

    fn begin(&mut self, now: f64, area: Area) -> &Track {
        let away = |track: &Track| distance(area.centre, track.motion.area().centre);
        let followed =
            self.tracks.iter().filter(|track| track.misses == 0 && !track.motion.is_new());
        let nearer = |a: &&Track, b: &&Track| away(a).total_cmp(&away(b));
        let are_neighbours = self.axis.neighbourhood();
        let in_row = followed.clone().filter(|track| are_neighbours(area, track.motion.area()));
        let neighbour = in_row.min_by(nearer).or_else(|| followed.min_by(nearer));
        let motion = Motion::new(area, neighbour.map(|track| &track.motion));
        self.last_id += 1;
        self.tracks.push(Track {
            id: self.last_id,
            motion,
            seen_at: now,
            misses: 0,
            stand: area,
            stopped_at: now,
            belt: Belt::default(),
        });
        &self.tracks[self.tracks.len() - 1]
    }

    pub fn may_have_mixed_up_parts(&self) -> bool {
        self.tracks.iter().any(|track| track.belt.is_unsure())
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
