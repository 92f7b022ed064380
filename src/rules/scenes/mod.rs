//! Seeded scenes in true perspective, and how well a line counts in them.

mod camera;
mod detector;
mod tests;
mod worlds;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use self::{
    camera::{PICTURE, Pose},
    detector::Detector,
    worlds::World,
};
use super::{Follower, Happening, Sampling, Sight, area::Area};
use crate::domain::{Anchor, Condition, Crossing, Line, Point};

/// A body that gets less far past the line than the second of these, in sizes of its box, need not be
/// counted. One that gets less far than the first must not be.
const BANDS: [f64; 2] = [0.05, 0.35];

type Kind = fn(&mut StdRng) -> World;

#[derive(Debug, Default)]
struct Score {
    crossings: usize,
    missed: usize,
    /// Counted twice, for the wrong body, or in the wrong direction.
    false_counts: usize,
    /// Each caution that came on.
    cautions: Vec<String>,
}

/// One body's crossings, forward and backward.
#[derive(Clone, Default)]
struct Tally {
    /// For each of [`BANDS`], the side on which it last was, and its true crossings.
    truths: [(Option<bool>, [usize; 2]); 2],
    counted: [usize; 2],
    largest_area: f64,
}

impl Tally {
    fn note_truth(&mut self, crossing: &Crossing, area: Area) {
        let offset = crossing.line.offset_of(area.anchor(crossing.anchor));
        let (size, is_backward) = (area.size_along(crossing.line.forward()), offset < 0.0);
        self.largest_area = self.largest_area.max(area.width * area.height);
        // The middle of the last corner of a body that leaves the picture may lie anywhere.
        let is_remnant = !area.is_whole() && area.width * area.height < self.largest_area / 3.0;
        let bands = [BANDS[0], if is_remnant { f64::INFINITY } else { BANDS[1] }];
        for (band, (side, crossings)) in bands.into_iter().zip(&mut self.truths) {
            if offset.abs() > band * size && side.replace(is_backward) == Some(!is_backward) {
                crossings[usize::from(is_backward)] += 1;
            }
        }
    }
}

/// A level or an upright line near the picture's middle, whichever lies more across the traffic.
fn line_across(world: &World, random: &mut StdRng) -> Crossing {
    let anchor = if random.random() { Anchor::Centre } else { Anchor::Bottom };
    let x = random.random_range(-0.5..0.5) * world.usual_size[0];
    let [here, further] = [x, x + 0.01]
        .map(|x| world.camera.view(Pose { x, y: 0.0, heading: 0.0 }, world.usual_size).unwrap().0);
    let (Point(x, y), Point(next_x, next_y)) = (here.anchor(anchor), further.anchor(anchor));
    let is_upright = (next_x - x).abs() / here.width > (next_y - y).abs() / here.height;
    let ends = if is_upright { [[x, 0.0], [x, 1.0]] } else { [[0.0, y], [1.0, y]] };
    Crossing { anchor, ..Crossing::over(Line::try_from(ends.map(Vec::from).to_vec()).unwrap()) }
}

impl Score {
    /// Adds one scene. A seed gives the same world at every rate.
    fn play(&mut self, kind: Kind, seed: u64, fps: f64) {
        let random = &mut StdRng::seed_from_u64(seed);
        let (world, detector) = (kind(random), Detector::new(random));
        let crossing = line_across(&world, random);
        let condition = Condition::Line(crossing.clone());
        let mut tallies = vec![Tally::default(); world.bodies.len()];
        let mut follower = Follower::default();
        for frame in 0..(world.seconds * fps) as u32 {
            let taken_at = f64::from(frame) / fps;
            let mut views = Vec::new();
            for (index, body) in world.bodies.iter().enumerate() {
                let view = (body.pose_at)(taken_at).and_then(|at| world.camera.view(at, body.size));
                views.extend(view.map(|(area, distance)| (index, area, distance)));
            }
            views.sort_by(|a, b| a.2.total_cmp(&b.2));
            let (mut things, mut owners, mut nearer) = (Vec::new(), Vec::new(), Vec::new());
            for (index, area, _) in views {
                tallies[index].note_truth(&crossing, area);
                if let Some(thing) = detector.find(area, &nearer, random) {
                    owners.push((thing.rect, index));
                    things.push(thing);
                }
                nearer.push(area);
            }
            // A stream's frame has the time at which it arrives.
            let seconds = taken_at + random.random_range(0.0..0.02);
            let (sampling, things) = (Sampling::Steady, &things);
            let sight = Sight { seconds, sampling, is_scheduled: true, size: PICTURE, things };
            let caution_before = follower.caution();
            for happening in follower.step(&condition, sight) {
                let Happening::Crossed { direction, witness } = happening else { unreachable!() };
                let (_, owner) = owners.iter().find(|it| it.0 == witness.thing.rect).unwrap();
                tallies[*owner].counted[direction as usize] += 1;
            }
            self.cautions
                .extend(follower.caution().filter(|it| Some(it) != caution_before.as_ref()));
        }
        for Tally { truths: [(_, allowed), (_, required)], counted, .. } in tallies {
            for direction in 0..2 {
                self.crossings += required[direction];
                self.missed += required[direction].saturating_sub(counted[direction]);
                self.false_counts += counted[direction].saturating_sub(allowed[direction]);
            }
        }
    }
}
