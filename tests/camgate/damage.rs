//! Damage that could hide a flaw never gives `pass`, and harmless quirks never give `error`.

mod clips;
mod pictures;
mod streams;

use std::ops::Range;

use image::{ImageFormat, RgbImage};
use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};

use crate::{rules::add_rule, support::*};

const SIDE: u32 = 128;

/// Its rule `camera` allows no dent, which is anything red.
fn inspector() -> Daemon {
    let daemon = Daemon::start();
    let options = "--head classification --activation none --color rgb --scale 1/255";
    daemon.add_model("dents.onnx".as_ref(), options).succeeds();
    daemon.delete("/1/applications/objects").is(204);
    let dents = json!({"name": "dents", "model_id": "dents", "input_subjects": ["camera"]});
    daemon.post("/1/applications", dents).ok();
    allow_no_dent(&daemon, "camera");
    daemon
}

fn allow_no_dent(daemon: &Daemon, subject: &str) {
    let require = json!([{"subject_uid": "dent", "max_count": 0}]);
    add_rule(
        daemon,
        subject,
        json!({"type": "inspection", "input_subject": subject, "require": require}),
    );
}

fn sound_part() -> RgbImage {
    let mut random = seeded(1);
    RgbImage::from_fn(SIDE, SIDE, |_, _| [random.random_range(80..120); 3].into())
}

fn dented_part() -> RgbImage {
    let mut part = sound_part();
    image::imageops::replace(&mut part, &RgbImage::from_pixel(32, 16, [255, 0, 0].into()), 48, 64);
    part
}

/// Ten frames a second of the sound part, which has a dent in some.
fn video(frames: u32, dented: Range<u32>, options: &str, name: &str) -> Vec<u8> {
    let Range { start, end } = dented;
    let dent = format!("drawbox=48:64:32:16:red:t=fill:enable='between(n,{start},{end}-1)'");
    let arguments = format!(
        "-f image2 -loop 1 -framerate 10 -i in -frames:v {frames} -vf format=yuv420p,{dent} -threads 1 {options}"
    );
    ffmpeg(&encode(sound_part(), ImageFormat::Png), &arguments, name)
}

/// Such as `fail: dent: found 1, expected none`, or `refused` for a file that is not even stored.
fn outcome(reply: Reply) -> String {
    let reply = reply.json();
    match reply["verdict"].as_str() {
        Some(verdict) => {
            format!("{verdict}: {}", reply["occurrences"][0]["reasons"].each("").join("; "))
        }
        None if reply["media_list"].is_null() => format!("refused: {reply}"),
        None => panic!("there is no verdict in {reply}"),
    }
}

fn judge(daemon: &Daemon, file: &[u8]) -> String {
    outcome(daemon.send("/1/process/camera", file))
}

#[track_caller]
fn assert_is(outcome: &str, verdict: &str, case: impl std::fmt::Display) {
    assert!(outcome.starts_with(verdict), "{case} gives {outcome}");
}

/// Cuts out, zeroes or overwrites these bytes.
fn with_hole(file: &[u8], hole: Range<usize>, random: &mut StdRng) -> Vec<u8> {
    let filling: Vec<u8> = match random.random_range(0..3) {
        0 => Vec::new(),
        1 => vec![0; hole.len()],
        _ => hole.clone().map(|_| random.random()).collect(),
    };
    [&file[..hole.start], &filling, &file[hole.end..]].concat()
}

#[test]
fn a_model_that_gives_nan_or_infinity_is_named_in_an_error() {
    let daemon = inspector();
    for seed in 0..scaled(30) {
        let mut part = if seed % 2 == 0 { dented_part() } else { sound_part() };
        // Each of these makes the model give another value that is not finite.
        let blue = [176, 208, 240][seed as usize % 3] + seeded(seed).random_range(0..8);
        part.pixels_mut().for_each(|pixel| pixel[2] = blue);
        let outcome = judge(&daemon, &jpeg(&part));
        assert_is(&outcome, "error", blue);
        assert_has(&outcome, "the model `dents@1` gave NaN or infinity");
    }
    assert_is(&judge(&daemon, &jpeg(&sound_part())), "pass", "the next part");

    let options = "--name vectors --head embedding --color rgb --scale 1/255";
    daemon.add_model("dents.onnx".as_ref(), options).succeeds();
    let blue = jpeg(&RgbImage::from_pixel(SIDE, SIDE, [90, 90, 176].into()));
    daemon.send("/1/models/vectors/try", &blue).refused(409, "`vectors@1` gave NaN");
}
