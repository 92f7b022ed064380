use super::*;
use crate::{
    domain::{Direction, Name, Rect, Size, Zone},
    rules::{Thing, caution::Cause, why_line_is_unsure},
};

/// The tracker was tuned on seeds below this.
const FIRST_SEED: u64 = 200_000;

/// `CAMGATE_SCENES=1000` plays that many at each rate, and `--nocapture` shows the figures.
fn assert_counts_right(name: &str, kind: Kind, percent_missed: usize) {
    let asked_for = std::env::var("CAMGATE_SCENES").ok().map(|count| count.parse().unwrap());
    for (fps, scenes) in [(5.0, 16), (10.0, 4), (25.0, 2)] {
        let mut score = Score::default();
        for seed in (FIRST_SEED..).take(asked_for.unwrap_or(scenes)) {
            score.play(kind, seed, fps);
        }
        let Score { crossings, missed, false_counts, .. } = score;
        let cautions = score.cautions.len();
        println!(
            "{name} at {fps} a second: {missed} of {crossings} missed, {false_counts} false, {cautions} cautions"
        );
        assert!(100 * missed.max(2 * false_counts) <= percent_missed * crossings);
        assert!(cautions <= asked_for.unwrap_or(0) / 100);
    }
}

#[test]
fn vehicles_are_counted_past_parked_ones() {
    assert_counts_right("road", worlds::road, 1);
}

#[test]
fn close_parts_are_counted_on_belts_that_start_stop_and_index() {
    assert_counts_right("belt", worlds::belt, 1);
}

#[test]
fn parts_are_counted_on_two_belts_that_run_opposite_ways() {
    assert_counts_right("two belts", worlds::two_belts, 2);
}

#[test]
fn forklifts_that_turn_are_counted() {
    assert_counts_right("yard", worlds::yard, 1);
}

fn line(ends: [[f64; 2]; 2]) -> Crossing {
    Crossing::over(Line::try_from(ends.map(Vec::from).to_vec()).unwrap())
}

fn upright_line(x: f64) -> Condition {
    Condition::Line(line([[x, 0.0], [x, 1.0]]))
}

/// A follower that is stored and read back after each frame, as it is between posted pictures.
struct Trial {
    follower: Follower,
    condition: Condition,
    sampling: Sampling,
    seconds: f64,
    crossings: Vec<Direction>,
    /// Each change of the caution.
    cautions: Vec<Option<String>>,
}

impl Trial {
    const SIZE: Size = Size { width: 640, height: 352 };

    fn of(condition: Condition) -> Self {
        let (follower, sampling) = (Follower::default(), Sampling::Steady);
        Self { follower, condition, sampling, seconds: 0.0, crossings: vec![], cautions: vec![] }
    }

    fn show(&mut self, gap: f64, rects: impl IntoIterator<Item = Rect>) {
        self.seconds += gap;
        let thing = |rect| Thing { subject: Name::slug("thing"), rect, is_sure: true, text: None };
        let things = &Vec::from_iter(rects.into_iter().map(thing));
        let Self { seconds, sampling, .. } = *self;
        let sight = Sight { seconds, sampling, is_scheduled: true, size: Self::SIZE, things };
        let caution_before = self.follower.caution();
        for happening in self.follower.step(&self.condition, sight) {
            if let Happening::Crossed { direction, .. } = happening {
                self.crossings.push(direction);
            }
        }
        let stored = rmp_serde::to_vec_named(&self.follower).unwrap();
        self.follower = rmp_serde::from_slice(&stored).unwrap();
        if self.follower.caution() != caution_before {
            self.cautions.push(self.follower.caution());
        }
    }

    /// Twenty parts come onto an empty belt from the left. `pitch` and `step` are in their widths.
    fn run_belt(&mut self, gap: f64, pitch: f64, step: f64) {
        const WIDTH: f64 = 0.09;
        for frame in 0..((20.0 * pitch + 13.0) / step) as u32 {
            let left = |part| (f64::from(frame) * step - 1.0 - f64::from(part) * pitch) * WIDTH;
            // A detector finds a part once half of it is in view.
            let lefts = (0..20).map(left).filter(|left| (0.0..1.0).contains(&(left + WIDTH / 2.0)));
            let rect = |left: f64| [left as f32, 0.4, (left + WIDTH) as f32, 0.6];
            self.show(gap, lefts.filter_map(|left| Self::SIZE.rect().part(rect(left))));
        }
    }

    /// Endless rows of parts, 1.2 of their widths apart, each moved by its `travel` in those widths.
    fn show_rows(&mut self, travels: &[f64]) {
        let mut rects = Vec::new();
        for (row, travel) in travels.iter().enumerate() {
            let top = 0.2 + 0.4 * row as f32;
            let lefts = (-60..60).map(|part| ((travel + f64::from(part) * 1.2) * 0.09) as f32);
            let lefts = lefts.filter(|left| (0.0..1.0).contains(&(left + 0.045)));
            let rect = |left| Self::SIZE.rect().part([left, top, left + 0.09, top + 0.16]);
            rects.extend(lefts.filter_map(rect));
        }
        self.show(0.2, rects);
    }

    fn counts(&self) -> [usize; 2] {
        let count = |direction| self.crossings.iter().filter(|it| **it == direction).count();
        [Direction::Forward, Direction::Backward].map(count)
    }

    fn assert_cautioned(&self, cause: Cause) {
        assert_eq!(self.cautions, [Some(cause.advice().to_owned())]);
    }

    fn assert_cleared_by_an_ordinary_belt(&mut self) {
        (self.sampling, self.crossings, self.cautions) = (Sampling::Steady, vec![], vec![]);
        self.run_belt(0.2, 2.0, 0.3);
        self.run_belt(0.2, 2.0, 0.3);
        assert_eq!((self.crossings.len(), &self.cautions), (40, &vec![None]));
    }
}

#[test]
fn a_real_car_that_drives_at_the_camera_is_counted() {
    let boxes = [
        [227, 128, 280, 171],
        [233, 131, 297, 182],
        [243, 138, 324, 201],
        [258, 152, 361, 224],
        [276, 159, 402, 251],
        [304, 172, 476, 294],
        [345, 198, 586, 352],
        [430, 233, 639, 352],
        [543, 282, 639, 352],
    ];
    for y in [0.5, 0.6] {
        let mut trial = Trial::of(Condition::Line(line([[0.0, y], [1.0, y]])));
        for [x0, y0, x1, y1] in boxes {
            trial.show(0.2, [Rect { x0, y0, x1, y1 }]);
        }
        assert_eq!(trial.crossings, [Direction::Backward], "at {y}");
    }
}

#[test]
fn parts_that_almost_touch_are_counted_at_over_half_their_pitch_a_frame() {
    let mut trial = Trial::of(upright_line(0.5));
    trial.run_belt(0.2, 1.1, 0.6);
    assert_eq!((trial.crossings, trial.cautions), (vec![Direction::Forward; 20], vec![]));
}

#[test]
fn evenly_spaced_parts_on_opposite_belts_are_not_taken_for_one_load() {
    for (step, frames) in [(0.3, 120), (0.4, 90), (0.45, 80)] {
        let mut trial = Trial::of(upright_line(0.5));
        for frame in 0..=frames {
            let travel = f64::from(frame) * step;
            trial.show_rows(&[travel, -travel]);
        }
        assert_eq!(trial.counts(), [30, 30], "at {step}");
    }
}

#[test]
fn a_full_belt_that_reverses_is_counted_both_ways() {
    for pause in [1, 3, 10] {
        let (mut trial, mut travel) = (Trial::of(upright_line(0.5)), 0.0);
        for step in [vec![0.0; 5], vec![0.4; 45], vec![0.0; pause], vec![-0.4; 45]].concat() {
            travel += step;
            trial.show_rows(&[travel]);
        }
        assert_eq!(trial.counts(), [15, 15], "after {pause} frames at rest");
    }
}

#[test]
fn things_that_are_too_fast_bring_a_caution_until_they_slow_down() {
    let mut trial = Trial::of(upright_line(0.5));
    trial.run_belt(0.2, 15.0, 3.0);
    trial.assert_cautioned(Cause::TooFast);
    trial.assert_cleared_by_an_ordinary_belt();
}

#[test]
fn parts_that_are_taken_for_each_other_bring_a_caution() {
    let mut trial = Trial::of(upright_line(0.5));
    trial.run_belt(0.2, 1.1, 1.5);
    trial.assert_cautioned(Cause::TooFast);
    trial.assert_cleared_by_an_ordinary_belt();
}

#[test]
fn rare_frames_bring_a_caution_that_names_their_cause() {
    let causes =
        [(Sampling::Posted, Cause::FramesTooRare), (Sampling::KeyFramesOnly, Cause::Overload)];
    for (sampling, cause) in causes {
        let mut trial = Trial { sampling, ..Trial::of(upright_line(0.5)) };
        trial.run_belt(3.0, 7.0, 5.0);
        trial.assert_cautioned(cause);
        trial.assert_cleared_by_an_ordinary_belt();
    }
}

#[test]
fn a_line_at_the_edge_where_things_come_in_brings_a_caution_until_it_is_moved() {
    let mut trial = Trial::of(upright_line(0.014));
    trial.run_belt(0.2, 3.0, 0.4);
    trial.assert_cautioned(Cause::UnseenOnOneSide);
    trial.condition = upright_line(0.5);
    trial.show(0.2, []);
    assert_eq!(trial.follower.caution(), None);
}

#[test]
fn a_line_along_an_edge_is_unsure_and_one_that_only_ends_there_is_not() {
    let why = |ends| why_line_is_unsure(&line(ends));
    assert!(why([[0.014, 0.0], [0.014, 1.0]]).unwrap().contains("left edge"));
    assert!(why([[0.2, 0.97], [0.8, 1.0]]).unwrap().contains("lower edge"));
    assert_eq!([why([[0.0, 0.0], [1.0, 1.0]]), why([[0.1, 0.0], [0.1, 1.0]])], [None, None]);
}

#[test]
fn a_zone_says_when_posted_pictures_are_too_rare_to_show_a_stay() {
    let zone = Condition::Zone(Zone { min_seconds: 3.0, ..Zone::default() });
    let mut trial = Trial { sampling: Sampling::Posted, ..Trial::of(zone) };
    for x0 in [50, 400].repeat(4) {
        trial.show(30.0, [Rect { x0, y0: 100, x1: x0 + 50, y1: 250 }]);
    }
    assert!(!trial.follower.is_open());
    trial.assert_cautioned(Cause::PicturesTooRareForStay);
}

fn walker(place: u32) -> Rect {
    Rect { x0: 20 * place, y0: 100, x1: 20 * place + 50, y1: 250 }
}

#[test]
fn passers_by_in_a_clip_that_was_recorded_on_motion_make_no_stay() {
    let mut trial = Trial::of(Condition::Zone(Zone { min_seconds: 5.0, ..Zone::default() }));
    for place in (0..20).cycle().take(100) {
        trial.show(if place == 0 { 20.0 } else { 0.1 }, [walker(place)]);
        assert!(!trial.follower.is_open());
    }
}

#[test]
fn a_zone_says_when_a_slow_camera_keeps_losing_somebody() {
    let mut trial = Trial::of(Condition::Zone(Zone { min_seconds: 3.0, ..Zone::default() }));
    for place in [Some(1), Some(20), None].repeat(7) {
        trial.show(4.0, place.map(walker));
    }
    trial.assert_cautioned(Cause::PicturesTooRareForStay);
}

#[test]
fn boxes_and_times_at_random_leave_the_stored_state_small() {
    let random = &mut StdRng::seed_from_u64(1);
    let mut trial = Trial::of(upright_line(0.5));
    for _ in 0..600 {
        let gap = [0.0, 1e-6, 0.04, 0.2, 1.9][random.random_range(0..5)];
        let corners = [(); 8].map(|()| [(); 4].map(|()| random.random_range(-0.2..1.2)));
        trial.show(gap, corners.into_iter().filter_map(|it| Trial::SIZE.rect().part(it)));
        // JSON has `null` for what is no finite number, and would not read that back.
        let stored = serde_json::to_string(&trial.follower).unwrap();
        assert!(stored.len() < 100_000 && serde_json::from_str::<Follower>(&stored).is_ok());
    }
}
