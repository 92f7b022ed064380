//! Drawn parts to train on. They are small, so that a training takes seconds.

use std::{fs, path::Path};

use image::{Rgb, RgbImage};
use rand::RngExt;

use super::{jpeg, seeded};

const SIDE: u32 = 96;
/// Where a bad washer is dented.
pub const DENT: [f64; 2] = [72.0, 48.0];

/// On a grey ground with a camera's noise, and a little differently placed and lit for each `seed`.
/// `colour_at` is given a place from the middle.
fn photo(seed: u64, colour_at: impl Fn(f32, f32) -> Option<[u8; 3]>) -> Vec<u8> {
    let mut random = seeded(seed);
    let [across, down] = [(); 2].map(|()| SIDE as f32 / 2.0 + random.random_range(-2.5..2.5));
    let light = random.random_range(0.92..1.08);
    jpeg(&RgbImage::from_fn(SIDE, SIDE, |x, y| {
        let colour = colour_at(x as f32 - across, y as f32 - down).unwrap_or([70, 74, 80]);
        let noise = random.random_range(-4.0..4.0);
        Rgb(colour.map(|level| (f32::from(level) * light + noise) as u8))
    }))
}

/// A `washer`, a `dented` one, a `plate`, a `cross`, or for any other word nothing.
pub fn part(kind: &str, seed: u64) -> Vec<u8> {
    photo(seed, |x, y| {
        let is_ring = (14.0..36.0).contains(&x.hypot(y));
        match kind {
            "dented" if (x - 24.0).hypot(y) < 8.0 => Some([110, 40, 20]),
            "washer" | "dented" => is_ring.then_some([200, 200, 190]),
            "plate" => (x.abs().max(y.abs()) < 30.0).then_some([200, 200, 190]),
            "cross" => (x.abs().min(y.abs()) < 8.0 && x.hypot(y) < 38.0).then_some([200, 200, 190]),
            _ => None,
        }
    })
}

pub fn save_parts(folder: &Path, kind: &str, seeds: std::ops::Range<u64>) {
    fs::create_dir_all(folder).unwrap();
    for seed in seeds {
        fs::write(folder.join(format!("{kind} {seed}.jpg")), part(kind, seed)).unwrap();
    }
}

/// Eight good washers and two dented ones.
pub fn save_washers(folder: &Path) {
    save_parts(&folder.join("good"), "washer", 0..8);
    save_parts(&folder.join("dented"), "dented", 10..12);
}

/// A tray of red discs, class 0, and blue squares, class 1, with the box of each.
pub fn tray(seed: u64) -> (Vec<u8>, Vec<(usize, [u32; 4])>) {
    let mut random = seeded(seed);
    let mut picture = RgbImage::from_pixel(208, 64, Rgb([190, 190, 180]));
    let mut things = Vec::new();
    for place in 0..5 {
        let (x0, y0) = (place * 40 + random.random_range(2..14), random.random_range(2..36));
        let class = (place as usize + seed as usize) % 3;
        if class == 2 {
            continue;
        }
        for (x, y) in (0..24).flat_map(|x| (0..24).map(move |y| (x, y))) {
            if class == 1 || (x as f32 - 11.5).hypot(y as f32 - 11.5) < 12.0 {
                picture.put_pixel(x0 + x, y0 + y, Rgb([[200, 30, 30], [30, 50, 190]][class]));
            }
        }
        things.push((class, [x0, y0, x0 + 24, y0 + 24]));
    }
    (jpeg(&picture), things)
}

/// As a YOLO set's `images` and `labels`.
pub fn save_trays(folder: &Path, seeds: std::ops::Range<u64>) {
    ["images", "labels"].iter().for_each(|it| fs::create_dir_all(folder.join(it)).unwrap());
    for seed in seeds {
        let (picture, things) = tray(seed);
        let line = |(class, [x0, y0, ..]): (usize, [u32; 4])| {
            let [x, y] = [(x0 + 12) as f32 / 208.0, (y0 + 12) as f32 / 64.0];
            format!("{class} {x} {y} {} {}\n", 24.0 / 208.0, 24.0 / 64.0)
        };
        fs::write(folder.join(format!("images/{seed}.jpg")), picture).unwrap();
        let lines = String::from_iter(things.into_iter().map(line));
        fs::write(folder.join(format!("labels/{seed}.txt")), lines).unwrap();
    }
}
