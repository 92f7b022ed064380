//! Plays the cases of `cases.toml`.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Follower, Happening, Sampling, Sight, Thing};
use crate::domain::{Condition, Direction, Name, RuleEdit, Size, Timestamp, lenient};

const PICTURE: Size = Size { width: 1280, height: 720 };
const BOX: [f64; 2] = [0.1, 0.2];
/// By how much of its size each edge of a box is off, at most.
const JITTER: f64 = 0.08;
/// The empty scene that follows the last thing, in which all must close.
const AFTERWARDS_SECONDS: f64 = 40.0;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Cases {
    scene: Vec<Scene>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Scene {
    name: String,
    rule: Value,
    things: Vec<Actor>,
    skipped: Vec<[f64; 2]>,
    seconds_apart: Option<f64>,
    overloaded: bool,
    crossings: Vec<Direction>,
    stays: Vec<[f64; 2]>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Actor {
    subject: String,
    path: Vec<[f64; 3]>,
    hidden: Vec<[f64; 2]>,
    doubtful: Vec<[f64; 2]>,
}

fn cases() -> Cases {
    toml::from_str(include_str!("cases.toml")).unwrap()
}

fn condition(mut fields: Value) -> Condition {
    fields["input_subject"] = json!("camera");
    let edit: RuleEdit = lenient::parse(fields).unwrap();
    edit.create(Name::slug("rule"), Timestamp::default()).unwrap().condition
}

fn is_during(spans: &[[f64; 2]], seconds: f64) -> bool {
    spans.iter().any(|[from, to]| (*from..=*to).contains(&seconds))
}

fn thing_at(subject: Name, x: f64, y: f64, mut jitter: impl FnMut() -> f64) -> Option<Thing> {
    let [width, height] = BOX;
    let corners = [(x, -width), (y, -height), (x, width), (y, height)];
    let rect =
        PICTURE.rect().part(corners.map(|(at, size)| (at + size * (0.5 + jitter())) as f32))?;
    Some(Thing { subject, rect, is_sure: true, text: None })
}

impl Actor {
    fn seen_at(&self, seconds: f64, random: &mut StdRng) -> Option<Thing> {
        let leg = self.path.windows(2).find(|leg| (leg[0][0]..=leg[1][0]).contains(&seconds));
        let leg = leg.filter(|_| !is_during(&self.hidden, seconds))?;
        let done = (seconds - leg[0][0]) / (leg[1][0] - leg[0][0]);
        let [x, y] = [1, 2].map(|axis| leg[0][axis] + done * (leg[1][axis] - leg[0][axis]));
        let thing =
            thing_at(Name::slug(&self.subject), x, y, || random.random_range(-JITTER..JITTER))?;
        Some(Thing { is_sure: !is_during(&self.doubtful, seconds), ..thing })
    }
}

impl Scene {
    /// With `restarts`, the follower is stored and read back after each frame.
    fn play(&self, fps: f64, seed: u64, restarts: bool) -> (Vec<Direction>, Vec<[f64; 2]>) {
        let condition = condition(self.rule.clone());
        let mut random = StdRng::seed_from_u64(seed);
        let last_times = self.things.iter().map(|actor| actor.path.last().unwrap()[0]);
        let end = last_times.fold(0.0, f64::max) + AFTERWARDS_SECONDS;
        let mut follower = Follower::default();
        let mut happenings = Vec::new();
        let (mut seconds, mut sampling) = (0.0, Sampling::Steady);
        while seconds < end {
            let seen = self.things.iter().filter_map(|actor| actor.seen_at(seconds, &mut random));
            let things = &seen.collect::<Vec<_>>();
            let sight = Sight { seconds, sampling, is_scheduled: true, size: PICTURE, things };
            if !is_during(&self.skipped, seconds) {
                happenings.extend(follower.step(&condition, sight));
            }
            if restarts {
                follower =
                    serde_json::from_str(&serde_json::to_string(&follower).unwrap()).unwrap();
            }
            let is_thinned = !(self.overloaded && follower.wants_every_frame());
            let rare_step = self.seconds_apart.filter(|_| is_thinned);
            sampling = if self.overloaded && is_thinned {
                Sampling::KeyFramesOnly
            } else {
                Sampling::Steady
            };
            seconds += rare_step.unwrap_or_else(|| random.random_range(0.6..1.4) / fps);
        }
        happenings.extend(follower.finish());

        let (mut crossings, mut stays) = (Vec::new(), Vec::new());
        for happening in happenings {
            match happening {
                Happening::Crossed { direction, .. } => crossings.push(direction),
                Happening::Opened { since, .. } => stays.push([since, f64::INFINITY]),
                Happening::Closed { at } => stays.last_mut().unwrap()[1] = at,
            }
        }
        (crossings, stays)
    }
}

#[test]
fn every_scene_gives_its_occurrences() {
    let mut wrong = Vec::new();
    for scene in cases().scene {
        for (fps, seed) in
            [5.0, 12.0, 30.0].into_iter().flat_map(|fps| (1..=3).map(move |seed| (fps, seed)))
        {
            let (crossings, stays) = scene.play(fps, seed, false);
            let mut times = stays.as_flattened().iter().zip(scene.stays.as_flattened());
            let are_on_time = times.all(|(found, expected)| (found - expected).abs() < 0.6);
            if crossings != scene.crossings || stays.len() != scene.stays.len() || !are_on_time {
                wrong.push(format!(
                    "{} ({fps} fps, seed {seed}): {crossings:?} {stays:.1?}",
                    scene.name
                ));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_follower_that_is_stored_and_read_back_goes_on_alike() {
    for scene in cases().scene {
        assert_eq!(scene.play(5.0, 1, true), scene.play(5.0, 1, false), "{}", scene.name);
    }
}
