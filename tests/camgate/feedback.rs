//! What people are asked, and what becomes of their answers.

use std::path::Path;

use image::{RgbImage, imageops};

use crate::support::*;

const FEEDBACK: &str = "/1/applications/objects/feedback";

fn pending(client: &Client) -> Value {
    client.get(&format!("{FEEDBACK}/pending")).ok()["pending"].take()
}

fn forced(daemon: &Daemon, subject: &str, picture: &[u8]) -> Value {
    let path = format!("/1/process/{subject}?force_feedback=true");
    daemon.send(&path, picture).ok()["media_list"][0]["media_id"].take()
}

fn people(client: &Client) -> Value {
    client.all("/1/subjects/person/media")
}

/// Sets the threshold for people this far above what the photo scores, and no other can be near.
fn aim(daemon: &Daemon, margin: f64, more: Value) {
    let score =
        daemon.form("/v1/vision/detection", &[], &PERSON).ok()["predictions"][0]["confidence"]
            .number();
    daemon
        .post(
            "/1/applications/objects",
            json!({"output_subjects": ["person"], "threshold": score + margin}),
        )
        .ok();
    daemon.post("/1/applications/objects", more).ok();
}

#[test]
fn a_near_miss_is_queued_with_no_alert_and_both_it_and_an_empty_picture_can_be_labelled() {
    let (hook, daemon) =
        (Mock::accepting(), Daemon::with("[outbound]\nallowed_hosts = ['127.0.0.1']"));
    aim(&daemon, 0.05, json!({"gateway_post_urls": [hook.url("/alert")]}));
    let (missed, nothing) = (daemon.process(&PERSON), daemon.process(&blank()));
    assert_eq!([&missed["detections"], &nothing["detections"], &people(&daemon)], [&json!([]); 3]);
    assert_eq!(daemon.status()["webhooks"]["waiting"], 0);
    assert!(hook.received().is_empty());

    let requests = daemon.get(FEEDBACK).ok();
    assert_eq!(requests.each("/reason"), ["near_miss"]);
    assert_box_near(&requests[0]["subjects"][0]["app_data"][0]["box"], PERSON_BOX, 12.0);
    let label = |it: &Value| json!({"media_id": it["media_list"][0]["media_id"], "subjects": [boxed("person", &[[1, 2, 30, 40]])]});
    daemon.post(FEEDBACK, json!({"feedback": [label(&missed), label(&nothing)]})).is(204);
    assert_eq!(people(&daemon).each("/subject/consensus"), ["True"; 2]);
}

#[test]
fn doubts_are_spread_over_time_and_over_scenes_and_forced_ones_are_always_queued() {
    let daemon = Daemon::start();
    aim(&daemon, -0.5, json!({}));
    daemon.process(&PERSON);
    assert_eq!(pending(&daemon), 0, "a sure result was queued");
    aim(&daemon, -0.05, json!({}));
    for tag in 0..3 {
        daemon.process(&unique(&PERSON, tag));
    }
    assert_eq!(pending(&daemon), 1, "one scene was queued again");

    // A patch on her suit makes a new scene, and hardly moves the score.
    let patched = |place: i64| {
        let mut photo = pixels(&PERSON);
        imageops::replace(&mut photo, &RgbImage::new(32, 32), 64 + 32 * place, 320);
        daemon.process(&jpeg(&photo));
    };
    for place in 0..3 {
        patched(place);
    }
    assert_eq!(pending(&daemon), 2, "of 20 an hour, two may come at once");
    daemon.post("/1/applications/objects", json!({"requested_feedback_per_hour": 40})).ok();
    patched(2);
    forced(&daemon, "camera", &blank());
    let reasons = ["uncertain", "uncertain", "uncertain", "forced"];
    assert_eq!(daemon.get(FEEDBACK).ok().each("/reason"), reasons);
}

#[test]
fn a_fetched_request_is_hidden_and_returns_unless_it_is_answered() {
    let mut daemon = Daemon::start();
    let ids = [0, 1].map(|tag| forced(&daemon, "camera", &unique(&blank(), tag)));
    let fetch =
        |client: &Client| client.get(&format!("{FEEDBACK}?limit=1")).ok()[0]["media_id"].clone();
    assert_eq!(
        [fetch(&daemon), fetch(&daemon), fetch(&daemon)],
        [ids[0].clone(), ids[1].clone(), Value::Null]
    );
    daemon.post(FEEDBACK, json!({"media_id": ids[0], "subjects": []})).is(204);

    daemon.configure("[feedback]\nlease = '1s'");
    daemon.crash_and_restart();
    assert_eq!(fetch(&daemon), ids[1]);
    wait_until("the request returns", || pending(&daemon) == 1);
    daemon.delete(&format!("/1/media/{}", ids[1].text())).is(204);
    assert_eq!(pending(&daemon), 0);
}

#[test]
fn feedback_names_who_gave_it_outlasts_the_model_and_syncs() {
    let broker = Broker::start();
    let (tenant, mut daemon) = (tenant(broker.port, ""), gateway(broker.port, ""));
    let media_id = forced(&daemon, "camera", &PERSON);
    let answer = json!({"media_id": media_id, "subjects": [boxed("person", &[[5, 6, 70, 80]])]});
    daemon.new_key(json!({"name": "night-shift", "role": "review"})).post(FEEDBACK, answer).is(204);
    daemon.post("/1/subjects/camera/media", json!({"media_id": media_id})).ok();
    daemon.finish_work();
    daemon.crash_and_restart();
    daemon.wait_synced();

    for client in [&daemon, &tenant] {
        let person = &people(client)[0]["subject"];
        assert_eq!(
            (person["consensus"].text(), corners(&person["app_data"][0]["box"])),
            ("True", [5.0, 6.0, 70.0, 80.0])
        );
        assert_eq!(client.all("/1/subjects/person/detections?only_user=true").list().len(), 1);
        let by_her =
            json!({"filter": {"field": "user_id", "operator": "eq", "value": "night-shift"}});
        assert_eq!(
            client.post("/1/search", by_her).ok()["data"].each("/subject/subject_uid"),
            ["person"]
        );
        assert_eq!(client.all(&format!("{FEEDBACK}/statistics"))[0]["counts"]["corrected"], 1);
    }
}

#[test]
fn statistics_count_each_verdict_once_against_the_version_that_was_judged() {
    let daemon = Daemon::start();
    let reply = daemon.process(&PERSON);
    let found = corners(&reply["detections"][0]["app_data"][0]["box"]).map(|it| it as u32);
    let denial = json!({"subject_uid": "person", "result": "False"});
    let answers = [
        json!([boxed("person", &[found])]),
        json!([boxed("person", &[found]), boxed("cat", &[found])]),
        json!([boxed("person", &[[0, 0, 50, 50]])]),
        json!([denial]),
    ];
    for (tag, subjects) in answers.iter().enumerate() {
        let answer = json!({"media_id": forced(&daemon, "camera", &unique(&PERSON, tag)), "subjects": subjects});
        (0..2).for_each(|_| drop(daemon.post(FEEDBACK, answer.clone()).is(204)));
    }
    let row = daemon.all(&format!("{FEEDBACK}/statistics"))[0].take();
    assert_eq!(
        (&row["model_id"], &row["reviews"]),
        (&reply["detections"][0]["model_id"], &json!(4))
    );
    assert_eq!(
        row["rates"],
        json!({"confirmed": 0.4, "corrected": 0.2, "false": 0.2, "missed": 0.2})
    );
}

#[test]
fn each_application_type_takes_only_its_own_answers() {
    let daemon = Daemon::start();
    let said = |uid: &str, result: &str| json!({"subject_uid": uid, "result": result});
    let data = |kind: &str, data: Value| json!([{"subject_uid": "cat", "result": "True", "app_data_type": kind, "app_data": data}]);
    let [cat, dog, no_cat, no_dog] =
        [("cat", "True"), ("dog", "True"), ("cat", "False"), ("dog", "False")]
            .map(|(uid, result)| said(uid, result));
    let cases = [
        ("classification", json!([cat]), json!([cat, dog]), "exactly one"),
        ("classification", json!([said("cat", "Sidelined")]), json!([no_cat]), "takes no False"),
        ("detection_fullframe", json!([cat, no_dog]), json!([cat]), "`dog` has none"),
        ("box_detection", json!([boxed("cat", &[[0, 0, 64, 48]])]), json!([cat]), "box_set"),
        ("box_detection", json!([no_cat]), json!([boxed("cat", &[[0, 0, 65, 48]])]), "64"),
        ("box_detection", json!([no_cat]), json!([boxed("cat", &[])]), "needs a box"),
        ("box_detection", json!([no_cat]), json!([said("cup", "False")]), "not an output subject"),
        ("static_count", data("count", json!(3.0)), data("ocr", json!("3")), "count"),
        ("ocr", data("ocr", json!("007")), json!([no_cat, no_cat]), "twice"),
        (
            "point",
            data("point", json!({"x": 3, "y": 4})),
            data("point", json!({"x": 300, "y": 4})),
            "outside",
        ),
        ("offset_x", data("offset_x", json!(12.5)), data("offset_y", json!(12)), "offset_x"),
        ("offset_y", data("offset_y", json!(7.5)), json!([cat]), "offset_y"),
    ];
    for (index, (kind, right, wrong, cause)) in cases.into_iter().enumerate() {
        daemon
            .post(
                "/1/applications",
                json!({"name": format!("a{index}"), "type": kind, "output_subjects": "cat,dog"}),
            )
            .ok();
        let (path, media_id) =
            (format!("/1/applications/a{index}/feedback"), daemon.store(&unique(&blank(), index)));
        let (answer, stored) = (
            |subjects: &Value| json!({"media_id": media_id, "subjects": subjects}),
            format!("/1/media/{media_id}/subjects"),
        );
        daemon
            .post(&path, json!({"feedback": [answer(&right), answer(&wrong)]}))
            .refused(400, cause);
        assert_eq!(daemon.all(&stored), json!([]), "half of a refused batch was stored");
        daemon.post(&path, answer(&right)).is(204);
        let subject = &daemon.all(&stored)[0]["subject"];
        assert_eq!(
            (&subject["consensus"], &subject["app_data"]),
            (&right[0]["result"], &right[0]["app_data"]),
            "{kind}"
        );
    }
}

#[test]
fn refresh_feedback_has_a_new_version_propose_for_what_waits() {
    let daemon = Daemon::start();
    (0..2)
        .for_each(|_| drop(daemon.add_model(Path::new("yolov8.onnx"), "--name parts").succeeds()));
    daemon.post("/1/subjects", json!({"name": "bin"})).ok();
    daemon.post("/1/applications", json!({"name": "sorter", "model_id": "parts", "input_subjects": "bin", "refresh_feedback": true})).ok();
    forced(&daemon, "bin", &PERSON);
    daemon.cli(&["models", "deploy", "parts", "2"]).succeeds();
    daemon.finish_work();
    assert_eq!(daemon.get("/1/applications/sorter/feedback").ok().each("/model_id"), ["parts@2"]);
}

#[test]
fn a_reviewer_can_resume_their_own_requests_and_nobody_elses() {
    let daemon = Daemon::start();
    let [day, night] =
        ["day", "night"].map(|name| daemon.new_key(json!({"name": name, "role": "review"})));
    daemon.send("/1/process/camera?force_feedback=true", &PERSON).ok();
    let fetched = |reviewer: &Client, fields: &str| {
        reviewer.get(&format!("/1/applications/objects/feedback?{fields}")).ok().list().len()
    };
    assert_eq!(
        [fetched(&day, ""), fetched(&day, ""), fetched(&day, "include_own=true")],
        [1, 0, 1]
    );
    assert_eq!(fetched(&night, "include_own=true"), 0);
    let pending = "/1/applications/objects/feedback/pending?include_own=true";
    assert_eq!([day, night].map(|reviewer| reviewer.get(pending).ok()["pending"].take()), [1, 0]);
}

#[test]
fn a_label_that_a_reviewer_adds_is_no_problem_until_a_rule_needs_it() {
    let daemon = Daemon::start();
    let reviewer = daemon.new_key(json!({"name": "night", "role": "review"}));
    let add = |name: &str| {
        reviewer.post("/1/applications/objects/feedback/labels", json!({"name": name}))
    };
    for name in [" Hard hat ", "hard HAT"] {
        assert_eq!(add(name).ok()["subject_uid"], "hard_hat");
    }
    add("Person").ok();
    add("camera").refused(400, "where a camera's pictures go");
    add(" ").refused(400, "empty");
    assert_eq!(daemon.get("/1/applications/objects").ok()["review_subjects"], json!(["hard_hat"]));
    assert_eq!(daemon.status()["problems"], json!([]));

    let require = json!([{"subject_uid": "hard_hat", "max_count": 0}]);
    let rule = json!({"name": "bare", "type": "inspection", "input_subject": "camera", "require": require});
    daemon.post("/1/rules", rule).ok();
    assert_eq!(daemon.process(&PERSON)["verdict"], "error");
    assert_eq!(daemon.all("/1/status/problems").each("/topic"), ["rule/bare"]);
}
