//! What a pass needs: a picture that shows something, and a look at the place that the rule asks about.

use super::*;

fn left(width: f64) -> Value {
    json!([[0, 0], [width, 0], [width, 1], [0, 1]])
}

fn nobody_in(polygon: Value) -> Value {
    let requirement = json!({"subject_uid": "person", "max_count": 0, "polygon": polygon});
    json!({"type": "inspection", "require": [requirement]})
}

#[track_caller]
fn assert_error(reply: &Value, cause: &str) {
    assert_eq!(reply["verdict"], "error", "{reply}");
    assert_has(reply["occurrences"][0]["reasons"][0].text(), cause);
}

#[test]
fn a_picture_that_is_black_or_white_nearly_all_over_never_passes() {
    let daemon = Daemon::start();
    add_rule(&daemon, "clear", nobody_in(Value::Null));
    // Noise, and a patch of the opposite shade that is this many of 100 rows high and half as wide.
    let picture = |shade: u8, rows: u32| {
        jpeg(&RgbImage::from_fn(320, 100, |x, y| match y < rows && x < 160 {
            true => [255 - shade; 3].into(),
            false => [shade + ((x * 7 + y * 13) % 9) as u8; 3].into(),
        }))
    };
    for (shade, name) in [(0, "black"), (14, "black"), (246, "white")] {
        assert_error(&daemon.process(&picture(shade, 0)), name);
        assert_error(&daemon.process(&picture(shade, 4)), name);
        assert_eq!(daemon.process(&picture(shade, 12))["verdict"], "pass", "a part on {name}");
    }
}

#[test]
fn zones_keep_their_place_at_another_resolution_and_another_shape_is_an_error() {
    let mut daemon = Daemon::start();
    let right_half = json!([{"x0": 208, "y0": 0, "x1": 416, "y1": 160}]);
    daemon.post("/1/applications/objects", json!({"zones": right_half})).ok();
    add_rule(&daemon, "clear", nobody_in(Value::Null));
    add_rule(&daemon, "alarm", zone());
    let sized = |x: f64, width, height| {
        jpeg(&imageops::resize(&pixels(&scene(&[x])), width, height, imageops::Triangle))
    };
    assert_eq!(daemon.process(&scene(&[0.3]))["verdict"], "pass");
    let drawn_on =
        |daemon: &Daemon| daemon.get("/1/applications/objects").ok()["zones_drawn_on"].take();
    wait_until("the size is stored", || drawn_on(&daemon) == json!({"width": 416, "height": 160}));
    daemon.crash_and_restart();
    assert_eq!(daemon.process(&sized(0.35, 832, 320))["verdict"], "pass");
    assert_eq!(daemon.process(&sized(0.75, 832, 320))["verdict"], "fail");
    assert_eq!(state(&daemon, "alarm")["open"], true);

    let nudged = json!([{"x0": 210, "y0": 0, "x1": 416, "y1": 160}]);
    daemon.post("/1/applications/objects", json!({"zones": nudged})).ok();
    assert_eq!(daemon.process(&sized(0.75, 832, 320))["verdict"], "fail");

    let square = daemon.process(&sized(0.75, 832, 832));
    assert_error(&square, "has zones for pictures of 416x160, and this one is 832x832");
    daemon.wait_problem("the rule `alarm` cannot work: the application `objects` has zones for");
    let redrawn = json!([{"x0": 416, "y0": 0, "x1": 832, "y1": 832}]);
    daemon.post("/1/applications/objects", json!({"zones": redrawn})).ok();
    assert_eq!(drawn_on(&daemon), json!({"width": 832, "height": 832}));
    assert_eq!(state(&daemon, "alarm")["problem"], Value::Null);
    let tiny = json!({"zones_drawn_on": {"width": 64, "height": 64}});
    daemon.post("/1/applications/objects", tiny).refused(400, "lies outside the picture of 64x64");
}

#[test]
fn a_rule_that_can_never_match_is_refused_and_is_a_problem_if_it_becomes_so() {
    let daemon = Daemon::start();
    add_rule(&daemon, "left", nobody_in(left(0.4)));
    let focused = |x1: u32| {
        let focus = json!({"box": {"x0": 0, "y0": 0, "x1": x1, "y1": 160}}).to_string();
        daemon.form("/1/process/camera", &[("focus", &focus)], &scene(&[])).ok()
    };
    assert_eq!(focused(200)["verdict"], "pass");
    assert_error(&focused(100), "looks at only a part of the rule's area");

    let zones = json!([{"x0": 250, "y0": 0, "x1": 416, "y1": 160}]);
    daemon.post("/1/applications/objects", json!({"zones": zones})).ok();
    daemon
        .wait_problem("the rule `left` cannot work: the application `objects` does not look where");
    assert_error(&daemon.process(&scene(&[0.2])), "does not look where the rule asks");
    daemon.post("/1/rules/left", json!({"active": false, "name": "Left"})).ok();

    let never = |rule: Value, cause: &str| {
        let named = json!({"rule_id": "never", "input_subject": "camera"});
        daemon.post("/1/rules", with(rule, named)).refused(400, cause);
    };
    never(nobody_in(left(0.8)), "only a part of the rule's area");
    never(with(zone(), json!({"polygon": left(0.4)})), "does not look where");
    never(line_at(0.3), "does not look where");
    never(
        json!({"type": "inspection", "require": [{"subject_uid": "dog", "text": "."}]}),
        "has no text",
    );
    add_rule(&daemon, "partly", with(zone(), json!({"polygon": left(0.8)})));

    judge_by_colour(&daemon);
    let red_on_the_left = json!([{"subject_uid": "red", "max_count": 0, "polygon": left(0.6)}]);
    let by_area = json!({"type": "inspection", "require": red_on_the_left});
    never(by_area.clone(), "gives no boxes");
    never(json!({"type": "zone", "subjects": ["red"], "polygon": left(0.6)}), "gives no boxes");
    never(json!({"type": "zone", "subjects": ["red"], "min_count": 2}), "fewer than min_count");
    never(with(line_at(0.5), json!({"subjects": []})), "nothing of it can cross a line");
    let halves = [0, 32].map(|x0| json!({"x0": x0, "y0": 0, "x1": x0 + 32, "y1": 48}));
    let size = json!({"width": 64, "height": 48});
    let speck = json!({"zones": [{"x0": 8, "y0": 8, "x1": 16, "y1": 16}], "zones_drawn_on": size});
    daemon.post("/1/applications/colours", speck).ok();
    never(by_area.clone(), "only a part of the rule's area");
    daemon.post("/1/applications/colours", json!({"zones": halves, "zones_drawn_on": size})).ok();
    add_rule(&daemon, "by_zone", by_area);
    assert_eq!(
        [green(1), red(1)].map(|it| daemon.process(&it)["verdict"].take()),
        ["pass", "fail"]
    );
}

#[test]
fn every_application_that_looks_for_a_subject_must_run_unless_a_classifier_chose_another() {
    let daemon = Daemon::start();
    judge_by_colour(&daemon);
    let after = |input: &str| {
        let fields = json!({"name": format!("after {input}"), "input_subjects": [input], "output_subjects": ["dog"]});
        daemon.post("/1/applications", fields).ok();
    };
    after("red");
    after("green");
    let no_dog = json!({"type": "inspection", "require": [{"subject_uid": "dog", "max_count": 0}]});
    add_rule(&daemon, "clean", no_dog);
    assert_eq!(daemon.process(&green(1))["verdict"], "pass");
    assert_error(&daemon.process(&blank()), "did not run");

    let people = json!({"input_subjects": ["camera"], "output_subjects": ["person"]});
    daemon.post("/1/applications/objects", people).ok();
    after("person");
    assert_error(&daemon.process(&green(1)), "`after_person` did not run");
}

#[test]
fn what_has_no_example_yet_is_not_known_to_be_absent() {
    let daemon = Daemon::with(
        "[[applications]]\napplication_id = 'kinds'\ntype = 'nearest_example'\ninput_subjects = ['bench']\noutput_subjects = ['bad']",
    );
    let no_bad = json!([{"subject_uid": "bad", "max_count": 0}]);
    add_rule(
        &daemon,
        "sound",
        json!({"type": "inspection", "input_subject": "bench", "require": no_bad}),
    );
    assert_error(&daemon.send("/1/process/bench", &blank()).ok(), "has no example of it");
    daemon.send("/1/subjects/bad/media?consensus=True", &PERSON).ok();
    assert_eq!(daemon.send("/1/process/bench", &blank()).ok()["verdict"], "pass");
}

#[test]
fn a_continuous_pass_ends_when_its_frames_do() {
    let port = free_port();
    let daemon = Daemon::with(&(plc::settings(port, "2m") + "[limits]\nstalled_request = '1h'"));
    judge_by_colour(&daemon);
    add_rule(&daemon, "red", with(no_red(), json!({"continuous": true, "modbus_unit": 1})));
    let camera = Snapshots::of(green(1));
    camera.add_to(&daemon, json!({"keep": "occurrences"}));
    let mut plc = plc::Plc::connect(port, 1);
    wait_until("it passes", || plc.is(plc::PASS));
    let silent = camera.picture.lock();
    wait_until("the pass ends", || {
        !plc.is(plc::PASS) && state(&daemon, "red")["verdict"] == "error"
    });
    assert_has(state(&daemon, "red")["problem"].text(), "no frame of the camera `cam`");
    drop(silent);
    wait_until("it passes again", || plc.is(plc::PASS));
}

#[test]
fn an_occurrence_keeps_the_rule_and_the_models_that_it_was_judged_by() {
    let daemon = Daemon::start();
    let first = add_rule(&daemon, "clear", nobody_in(left(0.5)));
    daemon.process(&scene(&[0.3]));
    daemon.post("/1/rules/clear", with(nobody_in(left(0.9)), json!({"name": "Wider"}))).ok();
    let judged_by = &occurrences(&daemon, "clear")[0]["judged_by"];
    assert_eq!((&judged_by["require"], judged_by["name"].text()), (&first["require"], "clear"));
    assert_has(judged_by["models"][0].text(), "yolox-nano");
}

#[test]
fn a_requirement_that_names_an_application_takes_no_others_word() {
    let daemon = Daemon::start();
    let strict = json!({
        "name": "strict", "model_id": "yolox-nano", "input_subjects": ["camera"],
        "output_subjects": ["person"], "threshold": 0.99,
    });
    daemon.post("/1/applications", strict).ok();
    for id in ["objects", "strict"] {
        let require = json!([{"subject_uid": "person", "application_id": id}]);
        let rule = json!({"rule_id": id, "type": "inspection", "input_subject": "camera", "require": require});
        daemon.post("/1/rules", rule).ok();
    }
    let verdicts = || daemon.process(&PERSON)["occurrences"].each("/verdict").join(" ");
    assert_eq!(verdicts(), "pass fail");
    daemon.post("/1/applications/strict", json!({"active": false})).ok();
    assert_eq!(verdicts(), "pass error");
    daemon.delete("/1/applications/strict").is(204);
    assert_eq!(verdicts(), "pass error");
}
