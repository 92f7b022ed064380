//! Roads, belts and yards. In each, the traffic passes the origin along the x axis.

use std::{
    f64::consts::{FRAC_PI_2, PI},
    rc::Rc,
};

use rand::{RngExt, rngs::StdRng};

use super::camera::{Camera, Pose};

pub struct World {
    pub camera: Camera,
    pub bodies: Vec<Body>,
    /// The length, width and height of a usual body.
    pub usual_size: [f64; 3],
    pub seconds: f64,
}

pub struct Body {
    pub size: [f64; 3],
    /// By the second. `None` while it is nowhere near.
    pub pose_at: Box<dyn Fn(f64) -> Option<Pose>>,
}

/// Two lanes of cars and vans at 10 to 60 km/h, between two rows of parked cars.
pub fn road(random: &mut StdRng) -> World {
    const CAR: [f64; 3] = [4.4, 1.8, 1.5];
    const VAN: [f64; 3] = [5.8, 2.0, 2.4];
    const REACH: f64 = 60.0;
    let (height, away) = (random.random_range(5.0..12.0), random.random_range(12.0..28.0));
    let camera = Camera {
        distance: f64::hypot(height, away),
        bearing: random.random_range(0.0..360.0),
        tilt: f64::atan2(height, away).to_degrees(),
        field_of_view: random.random_range(50.0..95.0),
    };
    let (mut bodies, seconds) = (Vec::new(), 40.0);
    for (side, heading) in [(-1.0, 0.0), (1.0, PI)] {
        let speed = random.random_range(10.0..60.0) / 3.6;
        let mut passes_at = random.random_range(3.0..6.0);
        while passes_at < seconds - 3.0 {
            let scale = random.random_range(0.9..1.1);
            let size = if random.random_bool(0.15) { VAN } else { CAR }.map(|side| side * scale);
            let y = side * random.random_range(1.4..2.1);
            // Each driver brakes and speeds up by a tenth.
            let phase = random.random_range(0.0..2.0 * PI);
            let pose_at = move |now: f64| {
                let x = -side * speed * (now - passes_at + 0.1 * (now + phase).sin());
                (x.abs() < REACH).then_some(Pose { x, y, heading })
            };
            bodies.push(Body { size, pose_at: Box::new(pose_at) });
            passes_at += VAN[0] / speed + random.random_range(0.8..4.0);
        }
        for bay in -3..=3 {
            let pose = Pose { x: f64::from(bay) * 6.0, y: side * 4.7, heading };
            if random.random_bool(0.4) {
                bodies.push(Body { size: CAR, pose_at: Box::new(move |_| Some(pose)) });
            }
        }
    }
    World { camera, bodies, usual_size: CAR, seconds }
}

/// Of a part on a belt.
const LENGTH: f64 = 0.1;

pub fn belt(random: &mut StdRng) -> World {
    let size = [LENGTH, random.random_range(0.06..0.15), random.random_range(0.02..0.08)];
    let field_of_view = random.random_range(35.0..70.0_f64);
    let half_view = random.random_range(5.0..8.0) * LENGTH;
    let camera = Camera {
        distance: half_view / (field_of_view.to_radians() / 2.0).tan(),
        bearing: f64::from(random.random_range(0..4)) * 90.0 + random.random_range(-20.0..20.0),
        tilt: random.random_range(45.0..90.0),
        field_of_view,
    };
    let mut world = World { camera, bodies: Vec::new(), usual_size: size, seconds: 20.0 };
    world.bodies = parts_on_belt(&world, random);
    world
}

/// Side by side, each with its own drive. The second runs the other way.
pub fn two_belts(random: &mut StdRng) -> World {
    let mut world = belt(random);
    let aside = world.usual_size[1] * random.random_range(1.6..2.2);
    for Body { size, pose_at } in parts_on_belt(&world, random) {
        let pose_at = move |now| pose_at(now).map(|it| Pose { x: -it.x, y: it.y + aside, ..it });
        world.bodies.push(Body { size, pose_at: Box::new(pose_at) });
    }
    world
}

/// Like parts, from a tenth of their length apart, at up to three and a half lengths a second. The
/// belt runs steadily, stops now and then, or indexes. It may be full when the camera starts.
fn parts_on_belt(world: &World, random: &mut StdRng) -> Vec<Body> {
    const TICK: f64 = 0.01;
    let World { ref camera, usual_size: size, seconds, .. } = *world;
    let half_view = camera.distance * (camera.field_of_view.to_radians() / 2.0).tan();
    let top_speed = random.random_range(1.0..3.5) * LENGTH;
    let (runs, stands) = match random.random_range(0..3) {
        0 => (seconds..seconds + 1.0, 0.001..0.002),
        1 => (2.0..6.0, 0.5..4.0),
        _ => (0.6..0.8, 0.6..0.9),
    };
    let (widest_gap, is_full) =
        ([0.11, 0.4, 1.5][random.random_range(0..3)], random.random_bool(0.4));
    // Half the way from one part to the next in a frame looks the same forwards and backwards, so
    // such a belt begins at rest and starts gently.
    let may_alias = is_full && widest_gap < 1.0 && top_speed / 5.0 > 0.45 * LENGTH;
    let acceleration = top_speed / random.random_range(if may_alias { 0.2 } else { 0.02 }..0.8);
    let mut is_driven = !may_alias;
    let (mut travel, mut speed, mut switches_at) =
        (vec![0.0], f64::from(is_driven) * top_speed, 1.0);
    for tick in 0..(seconds / TICK) as usize {
        if tick as f64 * TICK >= switches_at {
            is_driven = !is_driven;
            switches_at += random.random_range(if is_driven { &runs } else { &stands }.clone());
        }
        let change = if is_driven { acceleration } else { -acceleration } * TICK;
        speed = f64::clamp(speed + change, 0.0, top_speed);
        travel.push(travel[tick] + speed * TICK);
    }
    let (reach, whole_travel) = (2.0 * half_view, travel[travel.len() - 1]);
    let travel = Rc::new(travel);
    let mut start = if is_full { reach } else { -1.2 * half_view };
    let mut bodies = Vec::new();
    while start + whole_travel > -reach {
        let (travel, y) = (travel.clone(), random.random_range(-0.1..0.1) * LENGTH);
        let pose_at = move |now: f64| {
            let x = start + travel[(now / TICK) as usize];
            (x.abs() < reach).then_some(Pose { x, y, heading: 0.0 })
        };
        bodies.push(Body { size, pose_at: Box::new(pose_at) });
        start -= LENGTH * (1.0 + random.random_range(0.1..widest_gap));
    }
    bodies
}

/// Forklifts at 4 to 15 km/h that come from both ends of an aisle, and turn off it or turn back.
pub fn yard(random: &mut StdRng) -> World {
    const FORKLIFT: [f64; 3] = [3.0, 1.2, 2.2];
    const APPROACH: f64 = 20.0;
    let (height, away) = (random.random_range(4.0..9.0), random.random_range(8.0..16.0));
    let camera = Camera {
        distance: f64::hypot(height, away),
        bearing: random.random_range(0.0..360.0),
        tilt: f64::atan2(height, away).to_degrees(),
        field_of_view: random.random_range(60.0..100.0),
    };
    let (mut bodies, mut sets_off_at) = (Vec::new(), 0.0);
    for _ in 0..8 {
        let speed = random.random_range(4.0..15.0) / 3.6;
        let (radius, straight) = (random.random_range(1.5..3.0), random.random_range(16.0..26.0));
        let whole_turn = [FRAC_PI_2, PI][random.random_range(0..2)];
        let [end, hand] = [(); 2].map(|()| if random.random() { 1.0 } else { -1.0 });
        let pose_at = move |now: f64| {
            let driven = (now - sets_off_at) * speed;
            let turn = f64::clamp((driven - straight) / radius, 0.0, whole_turn);
            let beyond = f64::max(driven - straight - whole_turn * radius, 0.0);
            let x = driven.min(straight) - APPROACH + radius * turn.sin() + beyond * turn.cos();
            let y = radius * (1.0 - turn.cos()) + beyond * turn.sin() - 1.0;
            let pose = Pose { x: end * x, y: hand * y, heading: end * hand * turn };
            (driven > 0.0 && beyond < APPROACH).then_some(pose)
        };
        bodies.push(Body { size: FORKLIFT, pose_at: Box::new(pose_at) });
        // The next comes into the aisle once this one has turned, so that they seldom collide.
        sets_off_at += (straight + whole_turn * radius) / speed;
    }
    World { camera, bodies, usual_size: FORKLIFT, seconds: sets_off_at + 5.0 }
}
