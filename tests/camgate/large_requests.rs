//! Requests and replies that are long, and JSON that is deep.

use std::{fs, io::Read, path::Path};

use crate::support::*;

const TOO_DEEP: &str = "the JSON is nested more than 32 deep (limits.json_depth)";

fn detections_of(media_id: &str) -> String {
    format!("/1/media/{media_id}/detections")
}

fn comments(rows: &Value) -> Vec<usize> {
    rows.each("/comment").into_iter().map(|comment| comment.parse().unwrap()).collect()
}

#[test]
fn thousands_of_detections_are_stored_in_order_or_not_at_all() {
    let daemon = Daemon::start();
    let media_id = daemon.store(&blank());
    let path = detections_of(&media_id);
    let none = json!({"detections": [], "data": [], "paging": {}});
    let mut items = Vec::new();
    for number in 0..3000 {
        items.push(json!({"comment": number.to_string()}));
    }
    items[1]["subject_uid"] = json!("dog");
    let post = |items: &[Value]| {
        let fields =
            json!({"subject_uid": "cat", "probability": 0.5, "model_id": "m", "detections": items});
        daemon.post(&path, fields)
    };
    for (wrong, status, cause) in [
        (json!({"probability": 7}), 400, "detections[3000]: probability"),
        (json!({"subject_uid": "typo"}), 404, "detections[3000]: there is no subject"),
        (json!({"app_id": "typo"}), 404, "detections[3000]: there is no application"),
    ] {
        post(&[&items[..], &[wrong]].concat()).refused(status, cause);
    }
    let short = daemon.get(&path);
    assert_eq!(short.headers["content-length"], short.body.len().to_string());
    assert_eq!(short.ok(), none);

    let stored = post(&items).ok();
    assert_eq!(comments(&stored["detections"]), Vec::from_iter(0..3000));
    assert_eq!(stored["data"].each("/subject_uid")[..3], ["cat", "dog", "cat"]);
    let long = daemon.get(&path);
    assert_eq!(long.headers["content-type"], "application/json");
    let rows = &stored["detections"];
    assert_eq!(long.ok(), json!({"detections": rows, "data": rows, "paging": {}}));

    let history = |uid: &str, more: &str| {
        daemon.get(&format!("/1/subjects/{uid}/detections?media_id={media_id}{more}")).ok()
    };
    assert_eq!(history("cat", "")["data"].list().len(), 2999);
    assert_eq!(history("dog", ""), daemon.get("/1/subjects/dog/detections").ok());
    assert_eq!(history("cat", "&only_user=true"), json!({"data": [], "paging": {}}));
}

#[test]
fn fields_beside_a_list_cannot_multiply_a_request_without_limit() {
    let daemon = Daemon::start();
    let path = detections_of(&daemon.store(&blank()));
    let with = |field: &str| {
        let mut fields =
            json!({"subject_uid": "cat", "probability": 1, "detections": vec![json!({}); 100]});
        fields[field] = "x".repeat(100_000).into();
        daemon.post(&path, fields)
    };
    with("comment").refused(413, "limits.json_body");
    assert_eq!(with("unknown_field").ok()["data"].list().len(), 100);
}

/// Media whose list of detections is far more than sockets buffer, and how many it has.
fn media_with_a_long_reply(daemon: &Daemon) -> (String, usize) {
    let media_id = daemon.store(&blank());
    let fields = json!({
        "subject_uid": "cat", "probability": 1, "comment": "x".repeat(50_000),
        "detections": vec![json!({}); 40],
    });
    for _ in 0..10 {
        daemon.post(&detections_of(&media_id), fields.clone()).is(200);
    }
    (media_id, 400)
}

#[test]
fn waiting_readers_hold_up_nobody_and_get_two_equal_lists() {
    let daemon = Daemon::with("[limits]\nstalled_request = '10m'");
    let (media_id, count) = media_with_a_long_reply(&daemon);
    let path = detections_of(&media_id);
    // More than there are threads that may block.
    let mut readers = Vec::new();
    for _ in 0..50 {
        readers.push(daemon.request(Method::GET, &path).send().unwrap());
    }
    daemon.add_detections(&media_id, 5);

    let reply: Value = readers.remove(0).json().unwrap();
    assert_eq!(reply["detections"].list().len(), count);
    assert!(reply["detections"] == reply["data"]);
}

#[test]
fn a_deletion_in_mid_reply_breaks_the_connection() {
    let daemon = Daemon::with("[limits]\nstalled_request = '10m'");
    let (media_id, _) = media_with_a_long_reply(&daemon);
    let paths =
        [detections_of(&media_id), format!("/1/subjects/cat/detections?media_id={media_id}")];
    let readers = paths.map(|path| daemon.request(Method::GET, &path).send().unwrap());
    daemon.delete(&format!("/1/media/{media_id}")).is(204);
    for mut reader in readers {
        let mut body = Vec::new();
        assert_eq!(reader.status(), 200);
        assert!(reader.read_to_end(&mut body).is_err());
        assert!(serde_json::from_slice::<Value>(&body).is_err());
    }
}

#[test]
fn a_long_clip_is_answered_whole_posted_in_parts_and_counted_by_a_batch() {
    const FRAMES: usize = 2500;
    let hook = Mock::accepting();
    let daemon = Daemon::with(&format!("[outbound]\nallowed_hosts = ['{}']", hook.address));
    daemon
        .add_model(Path::new("colours.onnx"), "--labels colours.txt --color rgb --scale 1")
        .succeeds();
    daemon.post("/1/subjects", json!({"name": "belt"})).ok();
    let application = json!({
        "name": "paint", "model_id": "colours", "input_subjects": "belt", "frames_per_second": 0,
    });
    daemon.post("/1/applications", application).ok();
    let process = |frames: usize| {
        let source = format!("-f lavfi -i color=red:s=32x32 -frames:v {frames} -pix_fmt yuv420p");
        let clip = ffmpeg(&[], &source, "red.mp4");
        daemon.form("/1/process/belt", &[("post_url", &hook.url("/"))], &clip).ok()
    };

    let reply = process(FRAMES);
    let rows = reply["detections"].list();
    assert_eq!(rows.len(), FRAMES + 1, "one for each frame, and one with the segments");
    assert_eq!(reply["other_media"], json!([]));
    wait_until("the last part is posted", || {
        hook.received().last().is_some_and(|message| message.json()["last_part"] == true)
    });
    let messages = hook.received();
    let mut posted = Vec::new();
    for (index, message) in messages.iter().enumerate() {
        let message = message.json();
        assert_eq!(message["part"], index + 1);
        assert_eq!(message["media_list"], reply["media_list"]);
        posted.extend_from_slice(message["detections"].list());
    }
    assert!(messages.len() > 1 && posted == rows);

    let short = process(3);
    assert_eq!(
        eventually("it is posted", || hook.received().get(messages.len()).map(Received::json)),
        short
    );

    let media_id = reply["media_list"][0]["media_id"].text();
    let batch = daemon.post("/1/batches", json!({"media_ids": [media_id]})).ok();
    let batch = format!("/1/batches/{}", batch["batch_id"].text());
    daemon.post(&format!("{batch}/submit"), json!({})).ok();
    wait_until("the batch ends", || daemon.get(&batch).ok()["status"] == "COMPLETED");
    assert_eq!(daemon.get(&batch).ok()["detections_by_tier"], json!([FRAMES + 1]));
    let first_run =
        format!("{}?wait_capture_id={}", detections_of(media_id), rows[0]["capture_id"].text());
    let applications = [&rows[0]["app_id"]];
    let whole =
        json!({"detections": rows, "data": rows, "applications": applications, "paging": {}});
    assert!(daemon.get(&first_run).ok() == whole);
}

#[test]
fn many_answers_on_one_clip_are_each_judged_against_their_own_frame() {
    const FRAMES: usize = 300;
    let daemon = Daemon::start();
    let source = format!("-f lavfi -i color=s=32x32 -frames:v {FRAMES} -pix_fmt yuv420p");
    let media_id = daemon.store(&ffmpeg(&[], &source, "black.mp4"));
    let application =
        json!({"name": "pets", "type": "classification", "output_subjects": "cat,dog,bird"});
    daemon.post("/1/applications", application).ok();
    let answer = |frame: usize, uid: &str| {
        let subjects = json!([{"subject_uid": uid, "result": "True"}]);
        json!({"media_id": media_id, "focus": {"frame": frame}, "subjects": subjects})
    };
    let mut found = Vec::new();
    // The model found no bird, so only this request's own answer makes that a rival.
    let mut answers = vec![answer(0, "bird")];
    for frame in 0..FRAMES {
        let uid = if frame % 3 == 0 { "dog" } else { "cat" };
        found.push(json!({"subject_uid": uid, "focus": {"frame": frame}}));
        answers.push(answer(frame, "cat"));
    }
    let fields =
        json!({"app_id": "pets", "model_id": "m", "probability": 0.8, "detections": found});
    daemon.post(&detections_of(&media_id), fields).ok();
    daemon.post("/1/applications/pets/feedback", json!({"feedback": answers})).is(204);

    let associations = daemon.all(&format!("/1/media/{media_id}/subjects?abridged_media=1"));
    let count = |uid: &str, consensus: &str| {
        let subjects = associations.list().iter().map(|row| &row["subject"]);
        subjects.filter(|it| it["subject_uid"] == uid && it["consensus"] == consensus).count()
    };
    assert_eq!(
        [count("cat", "True"), count("dog", "False"), count("bird", "False")],
        [300, 100, 1]
    );
    assert_eq!(daemon.all("/1/media/all/recent")[0]["subjects"], associations);
    let statistics = daemon.all("/1/applications/pets/feedback/statistics");
    let row = &statistics[0]["by_label"];
    assert_eq!(
        json!([row["cat"]["confirmed"], row["cat"]["missed"], row["dog"]["false"]]),
        json!([200, 100, 100]),
        "{statistics}"
    );
}

#[test]
fn a_batch_takes_a_long_list_of_media_whole_or_not_at_all() {
    let daemon = Daemon::start();
    let [first, last] = [0, 1].map(|tag| daemon.store(&unique(&PERSON, tag)));
    let batch = daemon.post("/1/batches", json!({})).ok();
    let batch = format!("/1/batches/{}", batch["batch_id"].text());
    let add = |last: String| {
        let media_ids = [vec![first.clone(); 1200], vec![last]].concat();
        daemon.post(&format!("{batch}/media"), json!({"media_ids": media_ids}))
    };
    add("0".repeat(32)).refused(404, "no media");
    assert_eq!(daemon.get(&batch).ok()["total"], 0);
    assert_eq!(add(last).ok()["total"], 2);
}

/// The text of an object with so many levels, its own included.
fn nested(levels: usize) -> String {
    format!(r#"{{"a":{}{}}}"#, "[".repeat(levels - 1), "]".repeat(levels - 1))
}

#[test]
fn json_that_comes_as_text_is_measured_as_if_it_were_written_out() {
    let daemon = Daemon::start();
    let path = "/1/applications/objects";
    for (levels, is_allowed) in [(31, true), (32, false), (126, false), (500, false)] {
        let field = [("app_type_config", nested(levels))];
        for reply in [
            daemon.request(Method::POST, path).form(&field).reply(),
            daemon.request(Method::POST, path).query(&field).reply(),
            daemon.post(path, json!({"app_type_config": nested(levels)})),
        ] {
            if is_allowed {
                assert_eq!(reply.ok()["app_type_config"].to_string(), nested(levels));
            } else {
                reply.refused(400, &format!("app_type_config: {TOO_DEEP}"));
            }
        }
    }
    daemon.send(path, nested(500).as_bytes()).refused(400, TOO_DEEP);
    daemon
        .post("/1/clusters", json!({"name": "deep", "filter": nested(32)}))
        .refused(400, &format!("filter: {TOO_DEEP}"));

    // Text within text: the request, its list and the answer are three levels.
    let media_id = daemon.store(&blank());
    let give = |levels: usize| {
        let data = nested(levels);
        let answer = format!(r#"{{"media_id":"{media_id}","subjects":[],"client_data":{data}}}"#);
        daemon.post(&format!("{path}/feedback"), json!({"feedback": json!([answer]).to_string()}))
    };
    give(29).is(204);
    give(30).refused(400, &format!("feedback: [0]: {TOO_DEEP}"));
    let boxes = json!({"subject_uid": "cat", "probability": 1, "app_data_type": "box_set", "app_data": nested(30)});
    daemon
        .post(&detections_of(&media_id), json!({"detections": [boxes.to_string()]}))
        .refused(400, &format!("detections[0]: app_data: {TOO_DEEP}"));
}

#[test]
fn text_that_only_looks_like_deep_json_is_kept_as_text() {
    let daemon = Daemon::start();
    let (deep, unclosed) = (nested(500), "[".repeat(500));
    let fields = [("custom_data", &*deep), ("filename", &deep), ("meta_tags", &unclosed)];
    let media = daemon.form("/1/media", &fields, &blank()).ok();
    assert_eq!(
        json!([media["custom_data"], media["filename"], media["meta_tags"]]),
        json!([deep, deep, [unclosed]])
    );
}

#[test]
fn the_deepest_json_that_any_setting_allows_is_read_back_from_the_journal() {
    let mut daemon = Daemon::with("[limits]\njson_depth = 255");
    let path = "/1/applications/objects";
    daemon.post(path, json!({"app_type_config": nested(100)})).refused(400, "more than 100 deep");
    let body = format!(r#"{{"custom_data":{}}}"#, nested(125));
    daemon.send("/1/subjects/cat", body.as_bytes()).refused(400, "more than 100 deep");
    daemon.post(path, json!({"app_type_config": nested(99)})).ok();
    daemon.stop();
    fs::remove_dir_all(daemon.data.join("index")).unwrap();
    daemon.run();
    assert_eq!(daemon.get(path).ok()["app_type_config"].to_string(), nested(99));
}

#[test]
fn the_settings_file_obeys_the_depth_limit() {
    let as_text = format!("'{}'", nested(30));
    let as_toml = nested(30).replace(':', "=");
    for value in [as_text, as_toml] {
        let config = format!("[[applications]]\napplication_id = 'a'\napp_type_config = {value}");
        let message = Daemon::stopped("serve", &config).cli(&["serve"]).fails();
        assert_has(&message, &format!("applications[0]: app_type_config: {TOO_DEEP}"));
    }
}

#[test]
fn a_desired_state_obeys_the_depth_limit() {
    let broker = Broker::start();
    let tenant = tenant(broker.port, "");
    let application = json!({"application_id": "a", "app_type_config": nested(40)});
    tenant
        .post("/1/gateways/line-1/desired", json!({"applications": [application]}))
        .refused(400, "applications[0]: app_type_config: the JSON is nested more than");
}
