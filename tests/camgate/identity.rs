//! A picture keeps its camera, and an id keeps its meaning.

use crate::{
    answers::exported,
    positions::{add_application, nut_at, with_spot},
    rules::{MONDAY, add_rule},
    search::is,
    support::*,
};

fn one_nut() -> Value {
    json!({"type": "inspection", "name": "Gate", "require": [{"subject_uid": "nut"}]})
}

#[test]
fn a_picture_keeps_its_camera_through_a_rename_a_naming_and_the_cameras_removal() {
    let (daemon, device) = (Daemon::start(), Mock::start(|_| ("200 OK".into(), PERSON.clone())));
    let yard = json!({"camera_name": "Yard", "url": device.url("/")});
    let add = || daemon.post("/1/networkCameras", yard.clone()).ok();
    assert_eq!(add()["network_camera_id"], "yard");
    let media = eventually("it has a picture", || {
        daemon.all("/1/subjects/person/media").get(0).map(|row| row["media"].clone())
    });
    daemon.post("/1/networkCameras/yard", json!({"camera_name": "Back yard"})).ok();
    daemon.post("/1/subjects", json!({"name": "pilot"})).ok();
    let naming = json!({"media_id": media["media_id"], "consensus": "True"});
    daemon.post("/1/subjects/pilot/media", naming).ok();
    daemon.delete("/1/networkCameras/yard").is(204);

    let [yard, pilot] = ["yard", "pilot"].map(|uid| daemon.get(&format!("/1/subjects/{uid}")).ok());
    assert_eq!([&yard["name"], &yard["kind"], &pilot["kind"]], ["Back yard", "source", "thing"]);
    let filter =
        json!({"AND": [is("from_bucket", "eq", "yard"), is("subject_uid", "eq", "pilot")]});
    let found = daemon.post("/1/search", json!({"filter": filter})).ok();
    assert_eq!(found["data"].each("/media/input_subject"), ["yard"]);
    assert_eq!(found["warnings"], json!([]));
    assert_eq!(daemon.all("/1/sources"), json!([]));
    let again = add();
    assert_eq!([&again["network_camera_id"], &again["subject_uid"]], ["yard_2"; 2]);
}

#[test]
fn a_stream_does_not_share_the_subject_of_a_posting_camera_with_its_name() {
    let daemon = Daemon::start();
    daemon.post("/1/subjects", json!({"name": "Press"})).ok();
    daemon.new_key(json!({"name": "Presse Süd 1", "role": "camera", "subject_uid": "press"}));
    assert_eq!(daemon.all("/1/sources").each("/name"), ["Presse Süd 1"]);
    let stream = json!({"camera_name": "Press", "url": "rtsp://127.0.0.1:9/", "active": false});
    assert_eq!(daemon.post("/1/networkCameras", stream).ok()["subject_uid"], "press_2");
}

#[test]
fn a_deleted_rule_or_version_keeps_its_id_unless_that_is_asked_for() {
    let daemon = with_spot();
    add_application(&daemon, "nuts", "spot", json!({}));
    add_rule(&daemon, "gate", one_nut());
    daemon.process(&nut_at(9, 9));
    daemon.delete("/1/rules/gate").is(204);
    let mut namesake = one_nut();
    namesake["input_subject"] = json!("camera");
    assert_eq!(daemon.post("/1/rules", namesake).ok()["rule_id"], "gate_2");
    let total =
        |id: &str| daemon.get(&format!("/1/rules/{id}/counts")).ok()["totals"]["total"].take();
    assert_eq!([total("gate"), total("gate_2")], [1, 0]);
    let known = daemon.get("/1/definitions").ok()["rules"].take();
    let deleted = known.list().iter().find(|rule| !rule["deleted_at"].is_null()).unwrap();
    assert_eq!([&deleted["rule_id"], &deleted["name"]], ["gate", "Gate"]);
    add_rule(&daemon, "gate", one_nut());
    assert_eq!(total("gate"), 1);

    let new_source =
        || daemon.post("/1/subjects", json!({"name": "Yard"})).ok()["subject_uid"].take();
    assert_eq!(new_source(), "yard");
    daemon.send("/1/subjects/yard/media", &blank()).ok();
    daemon.finish_work();
    daemon.delete("/1/subjects/yard").is(204);
    assert_eq!(new_source(), "yard_2");

    let add = |graph: &str| daemon.add_model(graph.as_ref(), "--name parts").succeeds();
    add("yolov8.onnx");
    daemon.delete("/1/models/parts").is(204);
    add("moved.onnx");
    assert_eq!(daemon.get("/1/models/parts").ok()["live"], "2");
}

#[test]
fn searches_batches_occurrences_and_exports_take_one_filter_and_go_by_the_time_taken() {
    let daemon = with_spot();
    add_application(&daemon, "nuts", "spot", json!({}));
    add_rule(&daemon, "gate", one_nut());
    let ids = [30, 10, 40, 20].map(|minute| {
        let address =
            format!("/1/process/camera?media_timestamp={}", MONDAY + f64::from(minute * 60));
        daemon.send(&address, &nut_at(minute, 9)).ok()["media_list"][0]["media_id"].take()
    });
    for id in &ids {
        let answer = json!({"media_id": id, "subjects": [boxed("nut", &[[1, 1, 9, 9]])]});
        daemon.post("/1/applications/nuts/feedback", answer).is(204);
    }
    let (start, end) = (MONDAY + 1200.0, MONDAY + 2400.0);
    let filter = json!({"AND": [is("input_subject_uid", "eq", "camera"), is("subject_uid", "eq", "nut"),
                                is("media.taken_at", "gte", start), is("media.taken_at", "lte", end)]});
    let newest_first = [2, 0, 3].map(|place| ids[place].text());
    let found = daemon.post("/1/search", json!({"filter": filter})).ok();
    assert_eq!(found["data"].each("/media/media_id"), newest_first);

    let query = form_urlencoded::Serializer::new(String::new())
        .append_pair("filter", &filter.to_string())
        .finish();
    let occurrences = daemon.all(&format!("/1/occurrences?reverse=true&{query}"));
    assert_eq!(occurrences.each("/media_id"), newest_first);
    let examples = exported(&daemon, "nuts", &query);
    assert!(examples.len() == 3 && newest_first.iter().all(|id| examples.contains_key(*id)));
    assert_eq!(daemon.run_batch(json!({"filter": filter}))["total"], 3);
    let by_camera = json!({"subject_uid": "camera", "start": start, "end": end});
    assert_eq!(daemon.run_batch(by_camera)["total"], 3);
}
