//! Points and offsets, and inspections that bound an offset or a count.

use image::{ImageFormat, Rgb, RgbImage};

use crate::support::*;

const DARK: Rgb<u8> = Rgb([40; 3]);

/// The model `spot` finds a `nut` in a box whose centre is one pixel on from the brightest.
pub fn nut_at(x: u32, y: u32) -> Vec<u8> {
    let mut picture = RgbImage::from_pixel(64, 64, DARK);
    picture.put_pixel(x - 1, y - 1, [255; 3].into());
    encode(picture, ImageFormat::Png)
}

pub fn nothing(width: u32, height: u32) -> Vec<u8> {
    encode(RgbImage::from_pixel(width, height, DARK), ImageFormat::Png)
}

pub fn with_spot() -> Daemon {
    let daemon = Daemon::start();
    daemon.delete("/1/applications/objects").is(204);
    daemon.add_model("spot.onnx".as_ref(), "--resize stretch").succeeds();
    daemon
}

#[track_caller]
pub fn add_application(daemon: &Daemon, id: &str, model: &str, mut fields: Value) -> Value {
    fields["name"] = json!(id);
    fields["model_id"] = json!(model);
    fields["input_subjects"] = json!(["camera"]);
    daemon.post("/1/applications", fields).ok()
}

fn data_of(reply: &Value, application: &str) -> Value {
    let own = reply["detections"].list().iter().filter(|it| it["app_id"] == application);
    own.map(|detection| detection["app_data"].clone()).collect()
}

#[test]
fn a_detectors_best_box_gives_a_point_and_an_offset_from_each_edge() {
    let mut daemon = with_spot();
    let cases = [
        ("point", Value::Null, json!({"x": 20, "y": 50})),
        ("offset_x", Value::Null, json!(20.0)),
        ("offset_x", json!("Right"), json!(44.0)),
        ("offset_x", json!(32), json!(-12.0)),
        ("offset_y", Value::Null, json!(50.0)),
        ("offset_y", json!("bottom"), json!(14.0)),
        ("offset_y", json!("32"), json!(18.0)),
    ];
    for (number, (kind, edge, _)) in cases.iter().enumerate() {
        let fields = json!({"type": kind, "reference_edge": edge});
        add_application(&daemon, &format!("a{number}"), "spot", fields);
    }
    daemon.crash_and_restart();
    let reply = daemon.process(&nut_at(20, 50));
    for (number, (kind, edge, expected)) in cases.iter().enumerate() {
        assert_eq!(data_of(&reply, &format!("a{number}")), json!([expected]), "{kind} {edge}");
    }
    assert_eq!(daemon.process(&nothing(64, 64))["detections"], json!([]));

    daemon.cli(&["export", "--application", "a3"]).arg(daemon.path("out.csv")).succeeds();
    assert_has(&std::fs::read_to_string(daemon.path("out.csv")).unwrap(), ",-12.0");
}

#[test]
fn an_edge_that_does_not_suit_the_type_is_refused_and_goes_when_the_type_changes() {
    let daemon = with_spot();
    let in_config = json!({"type": "offset_x", "app_type_config": {"reference_edge": "right"}});
    assert_eq!(add_application(&daemon, "a", "spot", in_config)["reference_edge"], "right");
    let edit = |fields: Value| daemon.post("/1/applications/a", fields);
    edit(json!({"reference_edge": "top"})).refused(400, "offset_x takes left, right or a column");
    edit(json!({"app_type_config": {"reference_edge": "top"}})).refused(400, "offset_x takes left");
    for edge in [json!("middle"), json!(-4), json!(2.5)] {
        let named = json!({"reference_edge": edge});
        edit(json!({"app_type_config": named})).refused(400, "a whole number of pixels");
        edit(named).refused(400, "a whole number of pixels");
    }
    assert_eq!(edit(json!({"threshold": 0.5})).ok()["reference_edge"], "right");
    let read_and_posted_back =
        json!({"reference_edge": "right", "app_type_config": {"reference_edge": 32}});
    assert_eq!(edit(read_and_posted_back).ok()["reference_edge"], 32);
    let moved = edit(json!({"reference_edge": "left"})).ok();
    assert_eq!(moved["app_type_config"], json!({"reference_edge": "left"}));
    assert_eq!(edit(json!({"type": "offset_y"})).ok()["reference_edge"], Value::Null);
}

#[test]
fn a_models_own_numbers_are_a_point_or_an_offset() {
    let daemon = Daemon::start();
    let add = |graph: &str, head: &str| {
        let options = format!("--head {head} --color rgb --scale 1 --resize letterbox");
        daemon.add_model(format!("{graph}.onnx").as_ref(), &options)
    };
    assert_has(&add("tip_in_fractions", "point").fails(), "give --head point_normalized");
    assert_has(&add("tip", "point_normalized").fails(), "give --head point");
    assert_has(&add("tip", "number").fails(), "[1, 2]");
    for (graph, head, kind) in [
        ("tip", "point", "point"),
        ("tip_in_fractions", "point_normalized", "point"),
        ("gap", "number", "offset_x"),
    ] {
        add(graph, head).succeeds();
        assert_eq!(add_application(&daemon, graph, graph, json!({}))["type"], kind);
    }
    daemon.post("/1/applications/gap", json!({"type": "point"})).refused(400, "number");

    // The point is at 16, 24 of the input of 128x64. This picture lies 16 rows down in that.
    let wide = daemon.process(&nothing(512, 128));
    for model in ["tip", "tip_in_fractions"] {
        assert_eq!(data_of(&wide, model), json!([{"x": 64, "y": 32}]));
    }
    assert_eq!(data_of(&wide, "gap"), json!([-12.3]));
    // Here the point lies in the padding, beside the picture.
    assert_eq!(data_of(&daemon.process(&nothing(64, 64)), "tip"), json!([]));
}

#[test]
fn an_inspection_bounds_an_offset_or_a_count_and_never_passes_what_was_not_measured() {
    let daemon = with_spot();
    let require = |requirement: Value| daemon.post("/1/rules/r", json!({"require": [requirement]}));
    let judge = |picture: &[u8]| {
        let reply = daemon.process(picture);
        let reasons = reply["occurrences"][0]["reasons"].each("").join("; ");
        format!("{}: {reasons}", reply["verdict"].text())
    };
    add_application(&daemon, "boxes", "spot", json!({}));
    let centred = json!({"subject_uid": "nut", "min_value": -2.5, "max_value": 4});
    let rule = json!({"rule_id": "r", "type": "inspection", "input_subject": "camera", "require": [centred]});
    daemon.post("/1/rules", rule.clone()).refused(400, "no application gives an offset or a count");

    add_application(&daemon, "across", "spot", json!({"type": "offset_x", "reference_edge": 32}));
    daemon.post("/1/rules", rule).ok();
    assert_eq!(judge(&nut_at(36, 9)), "pass: ");
    assert_eq!(judge(&nut_at(29, 9)), "fail: nut: measured -3, expected -2.5 to 4");
    assert_eq!(judge(&nothing(64, 64)), "fail: nut: found none, expected at least 1");

    add_application(&daemon, "count", "spot", json!({"type": "static_count"}));
    assert_has(&judge(&nut_at(32, 9)), "error: nut: several applications measure");
    require(json!({"subject_uid": "nut", "application_id": "count", "max_value": 0})).ok();
    assert_eq!(judge(&nothing(64, 64)), "pass: ");
    assert_eq!(judge(&nut_at(32, 9)), "fail: nut: measured 1, expected at most 0");
    daemon.post("/1/applications/count", json!({"active": false})).ok();
    assert_has(&judge(&nothing(64, 64)), "error: nut: the application `count` is paused");

    let triangle = json!([[0, 0], [1, 0], [1, 1]]);
    for (requirement, cause) in [
        (json!({"subject_uid": "nut", "min_value": 2, "max_value": 1}), "more than max_value"),
        (json!({"subject_uid": "nut", "min_value": 2, "polygon": triangle}), "application zones"),
        (json!({"subject_uid": "nut", "min_value": 2, "max_count": 0}), "nothing is left"),
        (json!({"subject_uid": "nut", "min_value": 2, "max_value": ""}), "max_value: it is empty"),
        (json!({"subject_uid": "nut", "max_count": ""}), "max_count: it is empty"),
    ] {
        require(requirement).refused(400, cause);
    }
}

#[test]
fn a_small_part_on_a_dark_field_passes_where_it_is_found() {
    let daemon = with_spot();
    add_application(&daemon, "boxes", "spot", json!({}));
    let rule = json!({"rule_id": "r", "type": "inspection", "input_subject": "camera", "require": [{"subject_uid": "nut"}]});
    daemon.post("/1/rules", rule).ok();
    for (side, verdict) in [(4, "pass"), (1, "error")] {
        let is_lit = |at: u32| (20..20 + side).contains(&at);
        let picture =
            RgbImage::from_fn(64, 64, |x, y| Rgb([255 * u8::from(is_lit(x) && is_lit(y)); 3]));
        assert_eq!(daemon.process(&encode(picture, ImageFormat::Png))["verdict"], verdict);
    }
}

#[test]
fn an_inspection_measures_every_box_and_every_zone() {
    let daemon = Daemon::start();
    let reasons = |requirement: Value, picture: &[u8]| {
        let rule = json!({"rule_id": "r", "type": "inspection", "input_subject": "camera", "require": [requirement]});
        daemon.post("/1/rules", rule).ok();
        let reply = daemon.process(picture);
        daemon.delete("/1/rules/r").is(204);
        reply["occurrences"][0]["reasons"].each("").join("; ")
    };
    daemon.add_model("crates.onnx".as_ref(), "").succeeds();
    add_application(&daemon, "caps", "crates", json!({"type": "offset_x"}));
    let caps = json!({"subject_uid": "cap", "max_value": 80});
    assert_eq!(reasons(caps, &nothing(128, 64)), "cap: measured 84, expected at most 80");

    daemon.add_model("tip.onnx".as_ref(), "--head point --color rgb --scale 1").succeeds();
    let zones = [0, 64].map(|x0| json!({"x0": x0, "y0": 0, "x1": x0 + 64, "y1": 64}));
    add_application(&daemon, "tips", "tip", json!({"type": "offset_x", "zones": zones}));
    let tips = json!({"subject_uid": "point", "min_value": 7, "max_value": 9});
    assert_eq!(reasons(tips.clone(), &nothing(128, 64)), "");
    for (width, height) in [(64, 64), (100, 64), (256, 128)] {
        let reasons = reasons(tips.clone(), &nothing(width, height));
        assert_has(&reasons, "`tips` has zones for pictures of 128x64");
    }
}

#[test]
fn a_blind_spot_anywhere_in_a_chain_is_an_error_even_if_the_part_may_be_absent() {
    let daemon = with_spot();
    for graph in ["gap", "no_number"] {
        let options = "--head number --color rgb --scale 1";
        daemon.add_model(format!("{graph}.onnx").as_ref(), options).succeeds();
    }
    add_application(&daemon, "nuts", "spot", json!({}));
    let gaps = json!({"name": "gaps", "model_id": "gap", "input_subjects": ["nut"]});
    daemon.post("/1/applications", gaps).ok();
    let optional = json!({"subject_uid": "offset", "min_count": 0, "max_value": 0});
    let rule = json!({"rule_id": "r", "type": "inspection", "input_subject": "camera", "require": [optional]});
    daemon.post("/1/rules", rule).ok();
    let judge_with = |application: &str, edit: Value| {
        daemon.post(&format!("/1/applications/{application}"), edit).ok();
        let reply = daemon.process(&nut_at(20, 20));
        let reasons = reply["occurrences"][0]["reasons"].each("").join("; ");
        format!("{}: {reasons}", reply["verdict"].text())
    };
    let zones = [0, 200].map(|x0| json!({"x0": x0, "y0": 0, "x1": x0 + 99, "y1": 99}));
    for application in ["nuts", "gaps"] {
        let blind =
            format!("error: offset: the application `{application}` has a zone, from 200,0");
        assert_has(&judge_with(application, json!({"zones": zones})), &blind);
        assert_eq!(judge_with(application, json!({"zones": [zones[0]]})), "pass: ");
    }
    daemon.post("/1/applications/gaps", json!({"model_id": "no_number"})).ok();
    let broken = daemon.process(&nut_at(20, 20));
    assert_eq!(broken["verdict"], "error");
    assert_has(broken["occurrences"][0]["reasons"][0].text(), "`no_number@1` gave NaN");
}
