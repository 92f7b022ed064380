//! Models that have learnt good parts only. In these graphs, the redder a place, the odder it is.

use super::*;

/// A dark part of 640 by 320, with a mark of 80 by 40 at each of `places`.
fn part(red: u8, places: &[(i64, i64)]) -> Vec<u8> {
    let mut part = RgbImage::from_pixel(640, 320, [51, 90, 90].into());
    for (x, y) in places {
        image::imageops::overlay(&mut part, &RgbImage::from_pixel(80, 40, [red; 3].into()), *x, *y);
    }
    encode(part, ImageFormat::Png)
}

fn verdict(daemon: &Daemon, model: &str, red: u8) -> (String, f64) {
    let found = findings(daemon, model, &part(red, &[(120, 60)]));
    assert_eq!(found.list().len(), 1, "{found}");
    (found[0]["label"].text().into(), (found[0]["probability"].number() * 100.0).round() / 100.0)
}

#[test]
fn an_application_calls_each_part_good_or_boxes_its_faults() {
    let daemon = Daemon::start();
    assert_has(&add(&daemon, "anomalib", "").succeeds(), "anomaly  32x32 rgb stretch");
    daemon.post("/1/subjects", json!({"name": "line"})).ok();
    let inspect = json!({"name": "inspect", "model_id": "anomalib", "input_subjects": "line"});
    daemon.post("/1/applications", inspect).ok();
    let results = |part: &[u8]| daemon.send("/1/process/line", part).ok()["detections"].take();

    assert_eq!(results(&part(0, &[])).each("/subject_uid"), ["good"]);
    // Its score of 0.45 is above an application's usual threshold, and below the model's.
    assert_eq!(results(&part(115, &[(120, 60)])).each("/subject_uid"), ["good"]);
    let bad = results(&part(204, &[(120, 60), (480, 240)]));
    assert_eq!(bad.each("/subject_uid"), ["anomaly"]);
    let boxes = &bad[0]["app_data"];
    assert_eq!((boxes.list().len(), &boxes[0]["probability"]), (2, &json!(0.8)), "{bad}");
    assert_box_near(&boxes[0]["box"], [120.0, 60.0, 200.0, 100.0], 1.0);
    assert_box_near(&boxes[1]["box"], [480.0, 240.0, 560.0, 280.0], 1.0);

    let zones = json!([
        {"x0": 0, "y0": 0, "x1": 320, "y1": 320},
        {"x0": 320, "y0": 0, "x1": 640, "y1": 320},
    ]);
    daemon.post("/1/applications/inspect", json!({"zones": zones})).ok();
    let halves = results(&part(204, &[(480, 240)]));
    assert_eq!(halves.each("/subject_uid"), ["good", "anomaly"]);
    assert_box_near(&halves[1]["app_data"][0]["box"], [480.0, 240.0, 560.0, 280.0], 1.0);
}

#[test]
fn boxes_stay_in_place_when_the_graph_cuts_out_the_centre() {
    let daemon = Daemon::start();
    add(&daemon, "anomalib_cropped", "").succeeds();
    let found = findings(&daemon, "anomalib_cropped", &part(204, &[(120, 60)]));
    assert_box_near(&found[0]["box"], [120.0, 60.0, 200.0, 100.0], 1.0);
}

#[test]
fn the_threshold_is_the_models_own_unless_one_is_given() {
    let daemon = Daemon::start();
    add(&daemon, "anomalib_sensitive", "").succeeds();
    assert_eq!(verdict(&daemon, "anomalib_sensitive", 102), ("anomaly".into(), 0.5));

    add(&daemon, "anomalib", "--anomaly-threshold 0.9 --labels parts.txt").succeeds();
    assert_eq!(verdict(&daemon, "anomalib", 204), ("nut".into(), 0.56));
    assert_eq!(verdict(&daemon, "anomalib", 255), ("hex bolt".into(), 0.56));

    add(&daemon, "anomalib_no_map", "").succeeds();
    let verdicts = [51, 204].map(|red| verdict(&daemon, "anomalib_no_map", red).0);
    assert_eq!(verdicts, ["good", "anomaly"]);

    for graph in ["anomalib_unscaled", "anomalib_unscaled_small"] {
        assert_has(&add(&daemon, graph, "").fails(), "give --anomaly-threshold N");
    }
    add(&daemon, "anomalib_unscaled", "--anomaly-threshold 25").succeeds();
    assert_eq!(verdict(&daemon, "anomalib_unscaled", 102), ("good".into(), 0.6));
    assert_eq!(verdict(&daemon, "anomalib_unscaled", 204), ("anomaly".into(), 0.8));
}

#[test]
fn a_fault_smaller_than_a_pixel_still_gets_its_verdict() {
    let daemon = Daemon::start();
    add(&daemon, "anomalib_speck", "").succeeds();
    let found = findings(&daemon, "anomalib_speck", &plain(8, 8, [9; 3]));
    assert_eq!(found.each("/label"), ["anomaly"]);
    assert_box_near(&found[0]["box"], [3.0, 3.0, 5.0, 5.0], 0.0);
}

#[test]
fn an_export_of_anomalib_1_shows_its_size_and_its_crop_too() {
    let daemon = Daemon::start();
    let options = "--head anomaly --color rgb --scale 1/255 --anomaly-threshold 0.5";
    assert_has(&add(&daemon, "anomalib_1", options).succeeds(), "anomaly  32x32 rgb stretch");
    assert_eq!(verdict(&daemon, "anomalib_1", 0), ("good".into(), 0.8));
    let found = findings(&daemon, "anomalib_1", &part(204, &[(120, 60)]));
    assert_box_near(&found[0]["box"], [120.0, 60.0, 200.0, 100.0], 1.0);
}
