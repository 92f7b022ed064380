//! Verdicts, of which `error` is never `pass`.

use std::fs;

use super::*;

fn verdict_and_reasons(reply: &Value) -> (&str, Vec<&str>) {
    (reply["verdict"].text(), reply["occurrences"][0]["reasons"].each(""))
}

#[test]
fn a_picture_gets_the_worst_verdict_with_reasons_whichever_way_it_comes() {
    let daemon = Daemon::start();
    assert_eq!(daemon.process(&PERSON)["verdict"], Value::Null);
    // A second application that finds the same things must not double the count.
    let counter = json!({"name": "count", "type": "static_count", "input_subjects": ["camera"], "output_subjects": ["person"]});
    daemon.post("/1/applications", counter).ok();
    add_rule(&daemon, "one", one_person());
    assert_eq!(verdict_and_reasons(&daemon.process(&scene(&[0.5]))), ("pass", vec![]));
    let two = daemon.send("/1/process/camera?external_media_id=SN2", &scene(&[0.2, 0.7])).ok();
    assert_eq!(verdict_and_reasons(&two), ("fail", vec!["person: found 2, expected 1"]));
    let occurrence = &two["occurrences"][0];
    assert_eq!(occurrence["media_id"], two["media_list"][0]["media_id"]);
    assert_eq!(
        (&occurrence["external_media_id"], &occurrence["subject_uid"]),
        (&json!("SN2"), &json!("person"))
    );

    daemon.send("/1/subjects/camera/media", &scene(&[])).ok();
    daemon.finish_work();
    daemon.post("/1/subjects/camera/media", json!({"media_id": daemon.store(&scene(&[0.4]))})).ok();
    daemon.send("/1/subjects/camera/media?consensus=False", &scene(&[])).ok();
    daemon.finish_work();
    assert_eq!(occurrences(&daemon, "one").each("/verdict"), ["pass", "fail", "fail", "pass"]);

    let clip = daemon.process(&person_clip(20, &[(0, 9), (14, 19)]));
    assert_eq!(
        (clip["occurrences"].list().len(), &clip["occurrences"][0]["frame"]),
        (1, &json!(10))
    );
    assert_eq!(verdict_and_reasons(&clip), ("fail", vec!["person: found none, expected 1"]));

    let on_the_left =
        json!([{"subject_uid": "person", "polygon": [[0, 0], [0.4, 0], [0.4, 1], [0, 1]]}]);
    add_rule(&daemon, "left", with(one_person(), json!({"require": on_the_left})));
    let reply = daemon.process(&scene(&[0.7]));
    assert_eq!(
        (reply["occurrences"].each("/verdict"), reply["verdict"].text()),
        (vec!["fail", "pass"], "fail")
    );
}

#[test]
fn what_nothing_looked_for_is_an_error_and_never_a_pass() {
    let mut daemon = Daemon::start();
    let no_dog = json!({"type": "inspection", "require": [{"subject_uid": "dog", "max_count": 0}]});
    add_rule(&daemon, "clean", no_dog);
    let clip = person_clip(3, &[(0, 2)]);
    let assert_error = |daemon: &Daemon, cause: &str| {
        for file in [&blank(), &clip] {
            let reply = daemon.process(file);
            assert_eq!(reply["verdict"], "error", "{cause}");
            assert_eq!(reply["occurrences"].each("/verdict"), ["error"], "{cause}");
            assert_has(reply["occurrences"][0]["reasons"][0].text(), cause);
        }
        let media_id = daemon.send("/1/subjects/camera/media", &blank()).ok()["media_id"].take();
        daemon.finish_work();
        let queued = daemon.all(&format!("/1/occurrences?media_id={}", media_id.text()));
        assert_eq!(queued.each("/verdict"), ["error"], "{cause}");
    };
    let change_objects =
        |daemon: &Daemon, edit: Value| daemon.post("/1/applications/objects", edit).ok();
    assert_eq!(daemon.process(&blank())["verdict"], "pass");

    change_objects(&daemon, json!({"zones": [{"x0": 5000, "y0": 0, "x1": 6000, "y1": 99}]}));
    assert_error(&daemon, "`objects` has a zone, from 5000,0 to 6000,99, that does not fit");
    change_objects(&daemon, json!({"zones": []}));

    pause_objects(&daemon, true);
    assert_error(&daemon, "dog: the application `objects` is paused");
    change_objects(&daemon, json!({"active": true, "model_id": null}));
    assert_error(&daemon, "has no model");
    change_objects(&daemon, json!({"model_id": "yolox-nano", "output_subjects": ["person"]}));
    assert_error(&daemon, "no application looks for `dog` in `camera`");
    daemon.wait_problem("the rule `clean` cannot work");

    let second =
        json!({"name": "second", "input_subjects": ["person"], "output_subjects": ["dog"]});
    daemon.post("/1/applications", second).ok();
    assert_eq!(daemon.process(&PERSON)["verdict"], "pass");
    let no_person = daemon.process(&blank());
    let did_not_run =
        "dog: the application `second` did not run, since the one before it found nothing for it";
    assert_eq!(verdict_and_reasons(&no_person), ("error", vec![did_not_run]));

    daemon
        .add_model(
            &GRAPHS.join("colours.onnx"),
            "--name lost --labels colours.txt --color rgb --scale 1",
        )
        .succeeds();
    let lost = json!({"name": "lost", "model_id": "lost", "input_subjects": ["camera"]});
    daemon.post("/1/applications", lost).ok();
    daemon.stop();
    for file in files_in(&daemon.data.join("models")) {
        fs::remove_file(file).unwrap();
    }
    daemon.run();
    assert_error(&daemon, "it could not be analysed");
    assert_eq!(totals(&daemon, "clean")["pass"], 2);
}

#[test]
fn a_slower_application_hides_no_frame_of_a_clip_from_an_inspection() {
    let daemon = Daemon::start();
    let slow = json!({"name": "slow", "frames_per_second": 1, "input_subjects": ["camera"], "output_subjects": ["cup"]});
    daemon.post("/1/applications", slow).ok();
    let require = ["person", "cup"].map(|it| json!({"subject_uid": it, "max_count": 0}));
    add_rule(&daemon, "clear", json!({"type": "inspection", "require": require}));
    for (rate, first_seen) in [(5, 4), (0, 3)] {
        daemon.post("/1/applications/objects", json!({"frames_per_second": rate})).ok();
        let reply = daemon.process(&person_clip(12, &[(3, 7)]));
        assert_eq!(reply["verdict"], "fail");
        assert_eq!(reply["occurrences"][0]["frame"], first_seen);
    }
}

#[test]
fn a_jpeg_that_lacks_its_lower_part_is_stored_and_does_not_pass() {
    let daemon = Daemon::start();
    let no_dog = json!({"type": "inspection", "require": [{"subject_uid": "dog", "max_count": 0}]});
    add_rule(&daemon, "clean", no_dog);
    let closed_at = |length: usize| [&PERSON[..length], b"\xff\xd9"].concat();
    let half = daemon.process(&closed_at(PERSON.len() / 2));
    let (verdict, reasons) = verdict_and_reasons(&half);
    assert_eq!(verdict, "error");
    assert_has(reasons[0], "part of the JPEG's data is missing or garbled");
    // Some cameras always leave out the last few bytes.
    assert_eq!(daemon.process(&closed_at(PERSON.len() - 10))["verdict"], "pass");
    assert_eq!(daemon.status()["media"], 2);
}

#[test]
fn a_kill_just_after_a_verdict_does_not_give_a_second_one() {
    let mut daemon = Daemon::start();
    add_rule(&daemon, "one", one_person());
    daemon.send("/1/subjects/camera/media", &scene(&[0.5])).ok();
    daemon.finish_work();
    let judged = &occurrences(&daemon, "one")[0];
    daemon.kill();
    let marker = format!("running/{}-{}", judged["media_id"].text(), judged["capture_id"].text());
    fs::write(daemon.data.join(marker), "").unwrap();
    daemon.run();
    assert_eq!(occurrences(&daemon, "one").each("/verdict"), ["pass"]);
}

#[test]
fn a_change_that_is_too_small_for_the_gate_is_still_inspected() {
    let daemon = Daemon::start();
    daemon.post("/1/applications/objects", json!({"change_threshold": 255})).ok();
    add_rule(&daemon, "one", one_person());
    assert_eq!(daemon.process(&scene(&[0.5]))["verdict"], "pass");
    assert_eq!(daemon.process(&scene(&[]))["verdict"], "fail");
}

#[test]
fn a_network_camera_is_inspected_on_request_or_continuously() {
    let daemon = Daemon::start();
    let camera = Snapshots::of(scene(&[0.5]));
    camera.add_to(&daemon, json!({"keep": "occurrences", "frames_per_second": 0.001}));
    assert_has(add_rule(&daemon, "one", one_person())["warnings"][0].text(), "only on a trigger");
    let capture = "/1/networkCameras/cam/capture";
    let mes = daemon.new_key(json!({"name": "mes", "role": "camera"}));
    for (is_active, people, serial, verdict) in [
        (true, &[0.5][..], "SN1", "pass"),
        (true, &[], "SN2", "fail"),
        (false, &[0.3], "SN3", "pass"),
    ] {
        daemon.post("/1/networkCameras/cam", json!({"active": is_active})).ok();
        camera.show(Some(scene(people)));
        let reply = mes.post(capture, json!({"external_media_id": serial})).ok();
        assert_eq!(
            (reply["verdict"].text(), &reply["applications"]),
            (verdict, &json!(["objects"]))
        );
        assert_eq!(reply["occurrences"][0]["external_media_id"], serial);
        assert_eq!(daemon.get(reply["media_list"][0]["media_url"].text()).bytes(), scene(people));
    }
    daemon.with_key(None).post(capture, json!({})).is(401);
    camera.show(None);
    mes.post(capture, json!({})).refused(409, "camera `cam`");
    assert_eq!(totals(&daemon, "one")["total"], 4);

    camera.show(Some(scene(&[0.5])));
    add_rule(&daemon, "guard", with(one_person(), json!({"continuous": true})));
    daemon.post("/1/networkCameras/cam", json!({"active": true, "frames_per_second": 5})).ok();
    for (people, verdict) in [(&[0.5][..], "pass"), (&[], "fail"), (&[0.5], "pass")] {
        camera.show(Some(scene(people)));
        wait_until(verdict, || state(&daemon, "guard")["verdict"] == verdict);
        watch_more_frames(&daemon, 3);
    }
    assert_eq!(occurrences(&daemon, "guard").each("/verdict"), ["pass", "fail", "pass"]);
    camera.show(None);
    wait_until("a dead camera is an error", || state(&daemon, "guard")["verdict"] == "error");
}

#[test]
fn a_serial_number_is_checked_against_its_pattern() {
    let daemon = Daemon::with(
        "[[applications]]\napplication_id = 'read'\ntype = 'ocr'\ninput_subjects = ['plates']\noutput_subjects = ['serial']\n\
         [[rules]]\nrule_id = 'serial'\ntype = 'inspection'\ninput_subject = 'plates'\n\
         require = [{ subject_uid = 'serial', text = '^[0-9A-Z-]{6,}$' }]",
    );
    let plate = fs::read(&files_in(&GRAPHS.join("serials"))[0]).unwrap();
    let reply = daemon.send("/1/process/plates", &plate).ok();
    assert_eq!(reply["verdict"], "pass", "{reply}");
    let edit = json!({"require": [{"subject_uid": "serial", "text": "^nothing$"}]});
    daemon.post("/1/rules/serial", edit).ok();
    let failed = daemon.send("/1/process/plates", &plate).ok();
    let read = format!("read \"{}\"", reply["detections"][0]["app_data"].text());
    assert_has(verdict_and_reasons(&failed).1[0], &read);
}
