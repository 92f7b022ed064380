//! Subjects and applications.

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
