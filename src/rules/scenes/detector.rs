//! A detector with the faults of a real one.

use rand::{RngExt, rngs::StdRng};

use super::camera::PICTURE;
use crate::{
    domain::{Name, Point},
    rules::{Thing, area::Area},
};

const SMALLEST_PIXELS: u32 = 12;
/// A thing is not found if a nearer one covers this much of its box.
const HIDDEN: f64 = 0.8;
const DOUBTFUL_SHARE: f64 = 0.05;

#[derive(Debug)]
pub struct Detector {
    /// The standard deviation of each edge, in sizes of the box.
    jitter: f64,
    dropped_share: f64,
}

impl Detector {
    pub fn new(random: &mut StdRng) -> Self {
        let jitter = random.random_range(0.01..0.05);
        Self { jitter, dropped_share: random.random_range(0.02..0.1) }
    }

    /// `nearer` are the boxes of the things in front.
    pub fn find(&self, area: Area, nearer: &[Area], random: &mut StdRng) -> Option<Thing> {
        let Area { centre: Point(x, y), width, height } = area;
        let is_hidden = nearer.iter().any(|other| other.shared(area) > HIDDEN * width * height);
        if is_hidden || random.random_bool(self.dropped_share) {
            return None;
        }
        let edges = [(x, -width), (y, -height), (x, width), (y, height)].map(|(centre, size)| {
            let edge = centre + size / 2.0;
            // Nearly normal, with a standard deviation of 1.
            let noise: f64 = (0..3).map(|_| random.random_range(-1.0..1.0)).sum();
            // A box that is cut off ends close to the picture's edge, whatever its size.
            let is_cut_off = !(0.001..0.999).contains(&edge);
            (edge + noise * if is_cut_off { 0.003 } else { self.jitter * size }) as f32
        });
        let rect = PICTURE.rect().part(edges)?;
        let is_sure = !random.random_bool(DOUBTFUL_SHARE);
        (rect.size().width.min(rect.size().height) >= SMALLEST_PIXELS).then(|| Thing {
            subject: Name::slug("thing"),
            rect,
            is_sure,
            text: None,
        })
    }
}
