//! Types of application, chains of them, and zones.

use std::{fs, path::Path};

use image::{RgbImage, imageops};

use crate::support::*;

const COLOURS: &str = "--labels colours.txt --color rgb --scale 1";

/// The astronaut twice, side by side.
fn two_people() -> Vec<u8> {
    let mut wide = RgbImage::new(1024, 512);
    [0, 512].into_iter().for_each(|x| imageops::overlay(&mut wide, &pixels(&ASTRONAUT), x, 0));
    jpeg(&wide)
}

fn zone(x0: u32, y0: u32, x1: u32, y1: u32) -> Value {
    json!({"x0": x0, "y0": y0, "x1": x1, "y1": y1})
}

#[test]
fn a_second_tier_sees_each_box_of_the_first_and_names_where_it_came_from() {
    let daemon = Daemon::start();
    daemon.add_model(Path::new("colours.onnx"), COLOURS).succeeds();
    daemon.add_model(Path::new("detr.onnx"), "--labels parts.txt --color rgb --scale 1").succeeds();
    daemon
        .post(
            "/1/applications",
            json!({"name": "suit", "model_id": "colours", "input_subjects": "person"}),
        )
        .ok();
    daemon
        .post(
            "/1/applications",
            json!({"name": "parts", "model_id": "detr", "input_subjects": "red"}),
        )
        .ok();

    let detections = daemon.process(&two_people())["detections"].take();
    assert_eq!(
        detections.each("/subject_uid")[..5],
        ["person", "red", "hex_bolt", "red", "hex_bolt"]
    );
    for (number, person) in detections[0]["app_data"].list().iter().enumerate() {
        let (suit, bolt) = (&detections[1 + number * 2], &detections[2 + number * 2]);
        assert_eq!([&suit["focus"]["box"], &bolt["focus"]["box"]], [&person["box"]; 2]);
        assert_eq!(
            [&suit["parent_detection_id"], &bolt["parent_detection_id"]],
            [&detections[0]["detection_id"], &suit["detection_id"]]
        );
        let [x0, y0, x1, y1] = corners(&person["box"]);
        let (across, down) =
            (|at: f64| x0 + at / 128.0 * (x1 - x0), |at: f64| y0 + at / 64.0 * (y1 - y0));
        assert_box_near(
            &bolt["app_data"][0]["box"],
            [across(40.0), down(24.0), across(72.0), down(40.0)],
            1.0,
        );
    }
    assert_eq!(daemon.all("/1/subjects/red/media").list().len(), 2);

    daemon.post("/1/applications/suit", json!({"zones": [zone(0, 0, 512, 512)]})).ok();
    assert_eq!(
        daemon.process(&two_people())["detections"]
            .each("/subject_uid")
            .iter()
            .filter(|it| **it == "red")
            .count(),
        1
    );
    daemon
        .post("/1/applications/objects", json!({"input_subjects": ["camera", "hex_bolt"]}))
        .refused(400, "cycle");
    daemon
        .post("/1/applications/suit", json!({"type": "static_count"}))
        .refused(400, "cannot serve");
}

#[test]
fn counts_and_whole_frames_follow_their_zones() {
    let daemon = Daemon::start();
    let found = |change: Value| {
        daemon.post("/1/applications/objects", change).ok();
        let detections = daemon.process(&two_people())["detections"].take();
        detections
            .list()
            .iter()
            .map(|it| json!([it["subject_uid"], it["app_data_type"], it["app_data"]]))
            .collect::<Value>()
    };
    assert_eq!(
        found(json!({"type": "static_count", "output_subjects": "person,cat"})),
        json!([["person", "count", 2.0], ["cat", "count", 0.0]])
    );
    assert_eq!(
        found(json!({"zones": [zone(512, 0, 2000, 512)]}))[0],
        json!(["person", "count", 1.0])
    );
    assert_eq!(found(json!({"type": "detection_fullframe"})), json!([["person", null, null]]));
    assert_eq!(found(json!({"zones": [zone(0, 0, 9, 9)]})), json!([]));
    daemon
        .post("/1/applications/objects", json!({"zones": [zone(9, 0, 9, 9)]}))
        .refused(400, "zones");
}

#[test]
fn a_classifier_looks_at_each_of_its_zones() {
    let daemon = Daemon::start();
    daemon.add_model(Path::new("colours.onnx"), COLOURS).succeeds();
    let zones = [zone(0, 0, 100, 100), zone(100, 0, 300, 300)];
    daemon.post("/1/applications", json!({"name": "lamps", "model_id": "colours", "input_subjects": "camera", "zones": zones})).ok();
    let lamps =
        RgbImage::from_fn(200, 100, |x, _| if x < 100 { [0, 200, 0] } else { [0, 0, 200] }.into());
    let detections = daemon.process(&jpeg(&lamps))["detections"].take();
    assert_eq!(
        (detections.each("/subject_uid"), &detections[1]["focus"]["box"]),
        (vec!["green", "blue"], &zone(100, 0, 200, 100))
    );
}

#[test]
fn rendered_serial_numbers_are_read_exactly() {
    let daemon = Daemon::with(
        "[[applications]]\napplication_id = 'reader'\ntype = 'ocr'\ninput_subjects = ['plate']\noutput_subjects = ['serial']",
    );
    let read = |picture: &[u8]| daemon.send("/1/process/plate", picture).ok()["detections"].take();
    // As in most serial numbers there is no O or I, which some fonts draw like 0 and 1.
    daemon
        .post("/1/applications/reader", json!({"characters": "ABCDEFGHJKLMNPRSTUVWXYZ0123456789"}))
        .ok();
    let plates = files_in(&GRAPHS.join("serials"));
    let expected: Vec<_> =
        plates.iter().map(|path| path.file_stem().unwrap().to_str().unwrap()).collect();
    assert!(expected.len() == 21 && expected.contains(&"7ZYA906"));
    let found: Value = plates.iter().map(|path| read(&fs::read(path).unwrap())[0].take()).collect();
    assert_eq!(
        (found.each("/app_data"), found[0]["app_data_type"].text()),
        (expected.clone(), "ocr")
    );

    daemon.post("/1/applications/reader", json!({"characters": null})).ok();
    let mut label = RgbImage::from_pixel(900, 700, [128; 3].into());
    [(0, 20), (1, 360)].into_iter().for_each(|(plate, y)| {
        imageops::overlay(&mut label, &pixels(&fs::read(&plates[plate]).unwrap()), 30, y)
    });
    assert_eq!(read(&jpeg(&label))[0]["app_data"], expected[..2].join("\n"));
    assert_eq!(read(&blank()), json!([]));
}

#[test]
fn the_config_file_declares_applications_and_takes_them_away_again() {
    let declared = "[[subjects]]\nsubject_uid = 'dock'\nname = 'Dock door'\n\n[[applications]]\napplication_id = 'guard'\ninput_subjects = ['dock']\noutput_subjects = ['person']\n";
    let mut daemon = Daemon::with(declared);
    assert_eq!(
        daemon.send("/1/process/dock", &PERSON).ok()["detections"].each("/app_id"),
        ["guard"]
    );
    daemon.stop();
    for (line, cause) in [
        ("treshold = 0.5", "did you mean `threshold`?"),
        ("threshold = 50", "line 5"),
        ("detection_thresholds = { person = nan }", "nan and inf cannot be used"),
        ("model_id = 'absent'", "application `guard`: model_id"),
    ] {
        daemon.configure(&format!("{declared}{line}"));
        assert_has(&daemon.cli(&["serve"]).fails(), cause);
    }
    daemon.configure("");
    daemon.run();
    assert_eq!(daemon.all("/1/applications").each("/application_id"), ["objects"]);
}
