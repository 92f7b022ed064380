//! Associations and detections: asserting, filtering, paging and removing.

use crate::support::*;

const CATS: &str = "/1/subjects/cat/media";

fn focus(number: usize) -> Value {
    json!({"box": {"x0": number, "y0": 0, "x1": 64, "y1": 48}})
}

fn numbers(rows: &Value) -> Vec<usize> {
    rows.list().iter().map(|row| row["focus"]["box"]["x0"].number() as usize).collect()
}

#[test]
fn every_filter_and_order_selects_the_right_rows() {
    let daemon = Daemon::start();
    let media_id = daemon.store(&blank());
    let claims = [
        ("probability", "0.6"),
        ("consensus", "True"),
        ("probability", "0.2"),
        ("consensus", "false"),
        ("uncal_prob", "0.6"),
    ];
    for (number, (field, value)) in claims.into_iter().enumerate() {
        daemon.post(CATS, json!({"media_id": media_id, "focus": focus(number), field: value})).ok();
    }
    let all = daemon.all(CATS);
    let time = |row: usize| all[row]["subject"]["updated_at"].to_string();
    for (query, expected) in [
        ("", vec![0, 1, 2, 3, 4]),
        ("reverse=True", vec![4, 3, 2, 1, 0]),
        ("sort=probability", vec![3, 2, 0, 4, 1]),
        ("sort=probability&reverse=1", vec![1, 4, 0, 2, 3]),
        ("probability_lower=0.2&probability_upper=0.6", vec![0, 2, 4]),
        ("consensus=True", vec![1]),
        ("consensus=False", vec![3]),
        ("consensus=None", vec![0, 2, 4]),
        (&format!("start={}&end={}", time(1), time(3)), vec![1, 2, 3]),
        (&format!("start={}&sort=probability", time(3)), vec![3, 4]),
        ("end=2020-01-01T00:00:00+01:00", vec![]),
        ("duration=3600", vec![0, 1, 2, 3, 4]),
        ("duration=0", vec![]),
        (&format!("duration=0&start=0&end={}", time(0)), vec![0]),
    ] {
        assert_eq!(numbers(&daemon.all(&format!("{CATS}?limit=2&{query}"))), expected, "{query}");
    }
    assert_eq!(
        daemon.all(&format!("{CATS}?abridged_media=True"))[0]["media"],
        json!({"media_id": media_id})
    );
    assert_eq!(all[0]["media"]["image_width"], 64);
}

#[test]
fn paging_neither_skips_nor_repeats_while_rows_are_added() {
    let daemon = Daemon::start();
    let media_id = daemon.store(&blank());
    let add = |number| {
        daemon
            .post(CATS, json!({"media_id": media_id, "focus": focus(number), "probability": 0.5}))
            .ok()
    };
    (0..30).for_each(|number| drop(add(number)));
    for (sort, added) in [("time", 30), ("probability", 31)] {
        let first = daemon.get(&format!("{CATS}?sort={sort}&reverse=true")).ok();
        add(added);
        let seen = [numbers(&first["data"]), numbers(&daemon.all(first["paging"]["next"].text()))];
        assert_eq!((seen[0].len(), seen.concat()), (25, (0..added).rev().collect()));
    }
    assert_eq!(daemon.get(&format!("{CATS}?limit=32")).ok()["paging"], json!({}));
}

#[test]
fn a_removal_takes_only_the_focus_that_it_names() {
    let daemon = Daemon::start();
    let media_id = daemon.store(&blank());
    for focus in [json!({}), focus(1), focus(2)] {
        daemon.post(CATS, json!({"media_id": media_id, "focus": focus})).ok();
    }
    let by_json = |focus| {
        daemon
            .request(Method::DELETE, CATS)
            .json(&json!({"media_id": media_id, "focus": focus}))
            .reply()
    };
    by_json(json!({"bx": 1})).refused(400, "focus");
    by_json(focus(1)).is(204);
    by_json(focus(1)).refused(404, "no association");
    daemon.delete(&format!("{CATS}?media_id={media_id}")).is(204);
    assert_eq!(numbers(&daemon.all(CATS)), [2]);
}

#[test]
fn a_model_never_overwrites_a_persons_word() {
    let daemon = Daemon::start();
    let media_id = daemon.store(&PERSON);
    daemon.post("/1/subjects/person/media", json!({"media_id": media_id, "consensus": false})).ok();
    daemon.post("/1/subjects/camera/media", json!({"media_id": media_id})).ok();
    daemon.finish_work();

    let association = daemon.all("/1/subjects/person/media")[0]["subject"].take();
    assert_eq!(
        (&association["consensus"], &association["probability"]),
        (&json!("False"), &json!(0.0))
    );
    let history = daemon.all("/1/subjects/person/detections");
    assert_eq!(
        (&history[0]["user_id"], &history[1]["probability"], &history[1]["prev_prob"]),
        (&json!("admin"), &json!(0.0), &json!(0.0))
    );
    assert!(history[1]["uncal_prob"].number() > 0.9);
    for (filter, rows) in [("only_user", 1), ("only_model", 1), ("consensus_none", 0)] {
        assert_eq!(
            daemon.all(&format!("/1/subjects/person/detections?{filter}=True")).list().len(),
            rows
        );
    }
}

#[test]
fn app_data_is_checked_by_its_type() {
    let daemon = Daemon::start();
    let (picture, clip) = (daemon.store(&blank()), daemon.store(&person_clip(5, &[(0, 0)])));
    let claim = |media_id: &str, kind: &str, data: &Value| {
        daemon.post(CATS, json!({"media_id": media_id, "app_data_type": kind, "app_data": data}))
    };
    let boxed = |x0: i32, x1: i32| json!([{"box": {"x0": x0, "y0": 0, "x1": x1, "y1": 9}}]);
    let segment = |f0: u32, f1: u32, probabilities: &[f64]| json!([{"segment": {"f0": f0, "f1": f1}, "probabilities": probabilities}]);

    for (media_id, kind, sent, stored) in [
        (&picture, "box_set", boxed(0, 64), boxed(0, 64)),
        (&picture, "box_set", boxed(1, 2).to_string().into(), boxed(1, 2)),
        (&picture, "box_set", boxed(3, 4)[0].clone(), boxed(3, 4)),
        (&picture, "ocr", json!("007"), json!("007")),
        (&picture, "count", json!("12"), json!(12.0)),
        (&clip, "segment_list", segment(3, 4, &[0.5, 1.0]), segment(3, 4, &[0.5, 1.0])),
    ] {
        claim(media_id, kind, &sent).ok();
        assert_eq!(
            daemon.get(&format!("/1/media/{media_id}/subjects")).ok()["data"][0]["subject"]["app_data"],
            stored
        );
    }
    for (media_id, kind, sent, cause) in [
        (&picture, "box_set", boxed(5, 5), "x1 greater than x0"),
        (&picture, "box_set", boxed(0, 65), "outside the 64x48"),
        (&picture, "box_set", boxed(-1, 5), "[0].box.x0"),
        (
            &picture,
            "box_set",
            json!([{"box": focus(1)["box"], "probability": 2}]),
            "between 0 and 1",
        ),
        (&picture, "count", json!(-1), "negative"),
        (&picture, "ocr", json!({"a": 1}), "expected text"),
        (&picture, "polygon", json!(1), "app_data_type"),
        (&picture, "segment_list", segment(0, 0, &[1.0]), "is a picture"),
        (&clip, "segment_list", segment(2, 1, &[]), "f1 is less than f0"),
        (&clip, "segment_list", segment(4, 5, &[1.0, 1.0]), "last frame, 4"),
        (&clip, "segment_list", segment(0, 2, &[1.0]), "3 frames"),
    ] {
        claim(media_id, kind, &sent).refused(400, cause);
    }
}

#[test]
fn detections_from_elsewhere_are_stored_all_or_none() {
    let daemon = Daemon::start();
    let route = format!("/1/media/{}/detections", daemon.store(&blank()));
    let app = daemon.post("/1/applications", json!({"name": "PLC", "type": "classification"})).ok()
        ["application_id"]
        .take();
    let good = json!({"subject_uid": "cat", "probability": 0.8});
    daemon
        .post(&route, json!({"detections": [good, {"subject_uid": "dog"}]}))
        .refused(400, "detections[1]: probability");
    assert_eq!(daemon.status()["detections"], 0);

    daemon.post(&route, json!({"app_id": app, "model_id": "v7", "detections": [good]})).ok();
    assert_eq!(
        daemon.post(&route, json!({"subject_uid": "cat", "uncal_prob": 0.3})).ok()["detections"][0]
            ["prev_prob"],
        0.8
    );
    assert_eq!(daemon.all("/1/applications/plc/detections").each("/model_id"), ["v7"]);
    assert_eq!(daemon.all(CATS)[0]["subject"]["probability"], 0.3);
}
