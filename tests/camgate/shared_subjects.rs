//! Several applications with one output subject: no result hides another.

use std::fs;

use image::{RgbImage, imageops};

use crate::support::*;

/// `objects` sees three people, `left` one of them, and `heads` counts them.
fn three_applications() -> Daemon {
    let daemon = Daemon::start();
    daemon.post("/1/applications/objects", json!({"output_subjects": "person"})).ok();
    let left_third = json!([{"box": {"x0": 0, "y0": 0, "x1": 512, "y1": 512}}]);
    for mut fields in [
        json!({"name": "left", "zones": left_third}),
        json!({"name": "heads", "type": "static_count"}),
    ] {
        fields["input_subjects"] = json!("camera");
        fields["output_subjects"] = json!("person");
        daemon.post("/1/applications", fields).ok();
    }
    daemon
}

fn three_people() -> Vec<u8> {
    let mut row = RgbImage::new(3 * 512, 512);
    imageops::tile(&mut row, &pixels(&PERSON));
    jpeg(&row)
}

fn association(daemon: &Daemon) -> Value {
    daemon.all("/1/subjects/person/media?reverse=true")[0]["subject"].take()
}

/// Each application with its count, or its number of boxes or segments.
fn amounts(association: &Value) -> Value {
    let mut amounts = json!({});
    for result in association["application_results"].list() {
        amounts[result["app_id"].text()] = match &result["app_data"] {
            Value::Array(items) => json!(items.len()),
            count => count.clone(),
        };
    }
    amounts
}

#[test]
fn each_result_is_in_the_association_the_search_and_the_csv_and_outlasts_a_review() {
    let daemon = three_applications();
    let reply = daemon.process(&three_people());
    assert_eq!(reply["applications"], json!(["heads", "left", "objects"]));
    let found = association(&daemon);
    assert_eq!(amounts(&found), json!({"objects": 3, "left": 1, "heads": 3.0}));
    assert_eq!(found["app_data"].list().len(), 3);

    let matches = |app_id: &str, kind: &str| {
        let filter = json!({"AND": [
            {"field": "app_id", "operator": "eq", "value": app_id},
            {"field": "app_data_type", "operator": "eq", "value": kind},
        ]});
        daemon.post("/1/search", json!({"filter": filter})).ok()["data"].list().len()
    };
    assert_eq!([matches("left", "box_set"), matches("heads", "count")], [1, 1]);
    assert_eq!(matches("left", "count"), 0);

    let answer = json!({"media_id": found["media_id"], "subjects": [boxed("person", &[[1, 2, 30, 40], [5, 6, 70, 80]])]});
    daemon.post("/1/applications/objects/feedback", answer).is(204);
    let reviewed = association(&daemon);
    assert_eq!(amounts(&reviewed), json!({"objects": 2, "left": 1, "heads": 3.0}));
    assert_eq!((reviewed["consensus"].text(), reviewed["app_data"].list().len()), ("True", 2));

    let file = daemon.path("heads.csv");
    daemon.cli(&["export", "--application", "heads"]).arg(&file).succeeds();
    let rows: Vec<_> = csv::Reader::from_path(&file).unwrap().into_records().flatten().collect();
    assert_eq!(rows.len(), 1, "{}", fs::read_to_string(&file).unwrap());
    let [consensus, app_id, app_data] = [3, 9, 13].map(|column| &rows[0][column]);
    assert_eq!([consensus, app_id, app_data], ["", "heads", "3.0"]);
    let everything = daemon.post("/1/search/csv", json!({})).text();
    assert_eq!(everything.matches(",person,").count(), 3);
}

#[test]
fn a_rerun_withdraws_only_the_result_that_is_gone_and_a_clip_has_one_for_each() {
    let daemon = three_applications();
    daemon.process(&three_people());
    daemon.post("/1/applications/objects", json!({"threshold": 0.99})).ok();
    daemon.run_batch(json!({"subject_uid": "camera"}));
    let found = association(&daemon);
    assert_eq!(amounts(&found), json!({"left": 1, "heads": 3.0}));
    assert_eq!(found["app_data"].list().len(), 1);

    let reply = daemon.process(&person_clip(2, &[(0, 1)]));
    assert_eq!(reply["applications"], json!(["heads", "left", "objects"]));
    assert_eq!(amounts(&association(&daemon)), json!({"left": 1, "heads": 1}));
}
