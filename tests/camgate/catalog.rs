//! Subjects and applications.

use std::path::Path;

use crate::support::*;

const OBJECTS: &str = "/1/applications/objects";

#[test]
fn a_new_data_directory_has_the_camera_and_an_application_for_coco() {
    let daemon = Daemon::start();
    let objects = daemon.get(OBJECTS).ok();
    assert_eq!(
        [&objects["type"], &objects["model_id"], &objects["input_subjects"][0]],
        ["box_detection", "yolox-nano", "camera"]
    );
    assert_eq!(
        (objects["output_subjects"].list().len(), &objects["detection_thresholds"]["dining_table"]),
        (80, &json!(0.4))
    );
    assert_eq!(daemon.all("/1/tenants/any/subjects").list().len(), 81);
}

#[test]
fn changes_to_an_application_hold_at_once_and_after_a_restart() {
    let mut daemon = Daemon::start();
    let finds_her = |daemon: &Daemon| {
        daemon.process(&PERSON)["detections"].each("/subject_uid").contains(&"person")
    };
    let changed = daemon.post(OBJECTS, json!({"detection_thresholds": {"person": 0.99}})).ok();
    assert_eq!(changed["detection_thresholds"]["cat"], 0.4);
    assert!(!finds_her(&daemon));
    daemon.restart();
    assert!(!finds_her(&daemon));
    // What was read can be sent back as it is.
    assert_eq!(
        daemon.post(OBJECTS, changed.clone()).ok()["detection_thresholds"],
        changed["detection_thresholds"]
    );
    daemon.send(OBJECTS, b"threshold=0.5").ok();
    assert!(finds_her(&daemon));
    daemon.post(OBJECTS, json!({"active": "False"})).ok();
    assert!(!finds_her(&daemon));
}

#[test]
fn a_reply_tells_a_clean_picture_from_one_that_nothing_looked_at() {
    let daemon = Daemon::start();
    let who_looked = || {
        let captured = daemon.send("/1/subjects/camera/media", &blank()).ok();
        let [media_id, capture_id] = ["media_id", "capture_id"].map(|id| captured[id].text());
        let path = format!("/1/media/{media_id}/detections?wait_capture_id={capture_id}");
        [daemon.get(&path).ok(), daemon.process(&blank())].map(|mut reply| {
            assert_eq!(reply["detections"], json!([]));
            reply["applications"].take()
        })
    };
    let second_tier = json!({"name": "hats", "input_subjects": "person", "output_subjects": "tie"});
    daemon.post(OBJECTS, json!({"output_subjects": "person"})).ok();
    daemon.post("/1/applications", second_tier).ok();
    assert_eq!(who_looked(), [json!(["objects"]), json!(["objects"])]);
    daemon.post(OBJECTS, json!({"active": false})).ok();
    assert_eq!(who_looked(), [json!([]), json!([])]);
}

#[test]
fn what_is_accepted_and_will_not_work_is_warned_of() {
    let daemon = Daemon::start();
    let url = "http://127.0.0.1:9/";
    for (path, fields, likely) in [
        ("/1/applications", json!({"name": "a", "treshold": 0.5}), "`threshold`"),
        (OBJECTS, json!({"zone": []}), "`zones`"),
        ("/1/subjects", json!({"name": "s", "descripton": ""}), "`description`"),
        (
            "/1/networkCameras",
            json!({"camera_name": "c", "url": url, "active": false, "pasword": "x"}),
            "`password`",
        ),
        ("/1/keys", json!({"name": "k", "role": "camera", "subject": "s"}), "`subject_uid`"),
        ("/1/clusters", json!({"name": "all", "algoritm": "kmeans"}), "`algorithm`"),
        (
            "/1/triggers",
            json!({"cluster_id": "all", "cron": "0 2 1 1 *", "time_zone": "UTC"}),
            "`timezone`",
        ),
        ("/1/batches", json!({"subject": "camera"}), "`subject_uid`"),
        ("/1/search", json!({"filters": {}}), "`filter`"),
    ] {
        let warnings = daemon.post(path, fields).ok()["warnings"].take();
        assert_eq!(warnings.list().len(), 1, "{warnings}");
        assert_has(warnings[0].text(), &format!("did you mean {likely}?"));
    }
    for path in [OBJECTS, "/1/subjects/s", "/1/networkCameras/c"] {
        assert_eq!(daemon.post(path, daemon.get(path).ok()).ok()["warnings"], Value::Null);
    }

    daemon.post("/1/subjects", json!({"name": "bottle_count"})).ok();
    let counter = json!({"type": "static_count", "input_subjects": "camera", "output_subjects": "bottle_count"});
    let warnings = daemon.post("/1/applications/a", counter).ok()["warnings"].take();
    assert_has(warnings[0].text(), "never gives a result for `bottle_count`");
    assert_has(warnings[0].text(), "the nearest is `bottle`");
    assert_eq!(daemon.status()["problems"], warnings);
    daemon.post("/1/applications/a", json!({"output_subjects": []})).ok();
    assert_has(daemon.status()["problems"][0].text(), "has no output_subjects");
    daemon.post("/1/applications/a", json!({"output_subjects": "bottle"})).ok();
    assert_eq!(daemon.status()["problems"], json!([]));

    let zone = json!({"x0": 1, "y0": 2, "x1": 30, "y1": 40});
    for written in [json!([zone]), json!([{"box": zone}]), json!({"box": zone})] {
        assert_eq!(daemon.post(OBJECTS, json!({"zones": written})).ok()["zones"], json!([zone]));
    }
    daemon.post(OBJECTS, json!({"zones": [{"box": {"x0": 1}}]})).refused(400, "zones[0]: box");
}

#[test]
fn a_camera_that_feeds_nothing_is_a_problem() {
    let daemon = Daemon::start();
    let problems = || daemon.status()["problems"].to_string();
    let stream = Mock::start(|_| ("200 OK".into(), blank()));
    let camera = json!({"camera_name": "gate", "url": stream.url("/"), "frames_per_second": 0.01});
    daemon.post("/1/networkCameras", camera).ok();
    daemon.post("/1/subjects", json!({"name": "dock"})).ok();
    daemon.new_key(json!({"name": "dock-1", "role": "camera", "subject_uid": "dock"}));
    assert_has(&problems(), "the camera key `dock-1` feeds nothing");

    let added = daemon.send(OBJECTS, b"add_input_subjects=dock").ok();
    assert_eq!(added["input_subjects"], json!(["camera", "gate", "dock"]));
    assert_eq!(problems(), "[]");
    daemon.post(OBJECTS, json!({"active": false})).ok();
    assert_has(&problems(), "the camera `gate` feeds nothing: the application `objects` is paused");
    daemon.send(OBJECTS, b"active=true&input_subjects=camera,dock").ok();
    assert_has(&problems(), "the camera `gate` feeds nothing: no application has `gate`");
}

#[test]
fn a_form_that_happens_to_hold_a_files_signature_is_read_as_a_form() {
    let subject = Daemon::start().send("/1/subjects", b"name=RF_WAVE").ok();
    assert_eq!(subject["name"], "RF_WAVE");
}

#[test]
fn a_cameras_applications_follow_it_to_a_new_subject() {
    let daemon = Daemon::start();
    daemon.post("/1/applications", json!({"name": "counter"})).ok();
    let camera = json!({"camera_name": "gate", "url": "http://127.0.0.1:9/", "active": false, "applications": "counter"});
    daemon.post("/1/networkCameras", camera).ok();
    let moved = daemon.post("/1/networkCameras/gate", json!({"subject_uid": "line_3"})).ok();
    assert_eq!(moved["applications"], json!(["counter"]));
}

#[test]
fn a_copied_block_and_a_camera_that_a_start_would_unwire_are_warned_of() {
    let mut daemon = Daemon::start();
    let camera = json!({"camera_name": "gate", "url": "http://127.0.0.1:9/"});
    daemon.post("/1/networkCameras", camera).ok();
    let block = "[[applications]]\napplication_id = 'objects'\ninput_subjects = ['camera']\n";
    daemon.configure(&block.repeat(2));
    let printed = daemon.cli(&["config", "check"]).succeeds();
    assert_has(&printed, "the camera `gate` feeds nothing");
    assert_has(&printed, "the application `objects` twice");
    daemon.restart();
    assert_has(&daemon.status()["problems"].to_string(), "the application `objects` twice");
}

#[test]
fn a_deleted_camera_or_application_leaves_nothing_unused() {
    let declared =
        "[[cameras]]\nnetwork_camera_id = 'yard'\nurl = 'http://127.0.0.1:9/'\nactive = false";
    let mut daemon = Daemon::with(declared);
    let added_subjects = |daemon: &Daemon| {
        let all = daemon.all("/1/subjects?ids=yard,gate,lane,camera,red,green,blue");
        all.each("/subject_uid").join(" ")
    };
    for (name, subject_uid) in
        [("gate", "gate"), ("lane", "lane"), ("lane2", "lane"), ("x", "camera")]
    {
        let fields = json!({"camera_name": name, "subject_uid": subject_uid, "url": "http://127.0.0.1:9/", "active": false});
        daemon.post("/1/networkCameras", fields).ok();
    }
    daemon.send("/1/process/lane", &blank()).ok();
    for name in ["gate", "lane", "x"] {
        daemon.delete(&format!("/1/networkCameras/{name}")).is(204);
    }
    assert_eq!(daemon.get(OBJECTS).ok()["input_subjects"], json!(["camera", "yard", "lane"]));
    daemon.delete("/1/networkCameras/lane2").is(204);
    daemon.configure("");
    daemon.restart();
    assert_eq!(daemon.get(OBJECTS).ok()["input_subjects"], json!(["camera"]));
    assert_eq!(added_subjects(&daemon), "camera lane", "a subject with media stays");

    let options = "--labels colours.txt --color rgb --scale 1";
    daemon.add_model(Path::new("colours.onnx"), options).succeeds();
    let create = |fields: Value| daemon.post("/1/applications", fields).ok();
    create(json!({"name": "paint", "model_id": "colours"}));
    daemon.post("/1/subjects/blue", json!({"description": "RAL 5010"})).ok();
    assert_eq!(added_subjects(&daemon), "blue camera green lane red");
    daemon.delete("/1/applications/paint").is(204);
    assert_eq!(added_subjects(&daemon), "blue camera lane", "an edited subject stays");
    create(json!({"name": "paint", "model_id": "colours", "output_subjects": "red,green"}));
    daemon.post("/1/applications/paint_2", json!({"output_subjects": "red"})).ok();
    assert_eq!(added_subjects(&daemon), "blue camera lane red");
    daemon.delete(OBJECTS).is(204);
    daemon.get("/1/subjects/person").ok();
}

#[test]
fn a_wrong_application_is_refused_and_changes_nothing() {
    let daemon = Daemon::start();
    let before = daemon.get(OBJECTS).ok();
    for (change, cause) in [
        (json!({"input_subjects": ["nowhere"]}), "no subject `nowhere`"),
        (json!({"input_subjects": ["person"]}), "cycle"),
        (json!({"detection_thresholds": {"persn": 0.5}}), "`persn` is not an output"),
        (json!({"detection_thresholds": {"person": 40}}), "detection_thresholds.person"),
        (json!({"model_id": "other"}), "no model `other`"),
        (json!({"type": "magic"}), "one of box_detection"),
        (json!({"frames_per_second": -1}), "negative"),
    ] {
        daemon.post(OBJECTS, change).refused(400, cause);
    }
    daemon
        .post(
            "/1/applications",
            json!({"name": "loop", "input_subjects": "cat", "output_subjects": "camera"}),
        )
        .refused(400, "cycle");
    assert_eq!(daemon.all("/1/applications"), json!([before]));
}

#[test]
fn subjects_are_named_found_and_changed() {
    let daemon = Daemon::start();
    let create = |fields| daemon.post("/1/subjects", fields);
    assert_eq!(
        create(json!({"name": "Line 3 / Süd", "description": "east"})).ok()["subject_uid"],
        "line_3_sud"
    );
    assert_eq!(create(json!({"name": "line 3 sud"})).ok()["subject_uid"], "line_3_sud_2");
    create(json!({"subject_uid": "cat"})).refused(409, "exists already");
    create(json!({"subject_uid": "a/b"})).refused(400, "subject_uid");
    create(json!({})).refused(400, "name");

    let renamed = daemon.post("/1/subjects/line_3_sud", json!({"name": "Press"})).ok();
    assert_eq!([&renamed["name"], &renamed["description"]], ["Press", "east"]);
    assert_eq!(
        daemon.post("/1/subjects/line_3_sud", json!({"description": null})).ok()["description"],
        Value::Null
    );
    for (query, expected) in [
        ("prefix=CA&limit=2", &["cake", "camera", "car", "carrot", "cat"][..]),
        ("name=press", &["line_3_sud"]),
        ("ids=dog,cat,none", &["cat", "dog"]),
        ("similar=girafe", &["giraffe"]),
    ] {
        assert_eq!(
            daemon.all(&format!("/1/tenants/local/subjects?{query}")).each("/subject_uid"),
            expected
        );
    }
}

#[test]
fn deleting_a_subject_takes_its_records_and_leaves_its_media() {
    let mut daemon = Daemon::start();
    let media_id = daemon.store(&blank());
    daemon.add_detections(&media_id, 1200);
    daemon.delete("/1/subjects/cat").refused(409, "application `objects`");
    daemon.delete(OBJECTS).is(204);
    daemon.delete("/1/subjects/cat").is(204);
    daemon.restart();
    daemon.get("/1/subjects/cat").refused(404, "no subject `cat`");
    daemon.get(OBJECTS).refused(404, "no application");
    let status = daemon.status();
    assert_eq!([&status["media"], &status["associations"], &status["detections"]], [1, 0, 0]);
}
