//! An answer is one application's, and can be taken back.

mod mixed;

use std::{collections::BTreeMap, io::Cursor};

use crate::{
    positions::{add_application, nothing, nut_at, with_spot},
    support::*,
};

fn answer(daemon: &Daemon, application: &str, media_id: &str, mut fields: Value) {
    fields["media_id"] = json!(media_id);
    daemon.post(&format!("/1/applications/{application}/feedback"), fields).is(204);
}

fn take_back(daemon: &Daemon, application: &str, media_id: &str) -> Reply {
    daemon.delete(&format!("/1/applications/{application}/feedback?media_id={media_id}"))
}

fn media_of(reply: &Value) -> String {
    reply["media_list"][0]["media_id"].text().into()
}

/// Each picture of a training set with its labels: one for each box, or else its class.
pub fn exported(daemon: &Daemon, application: &str, query: &str) -> BTreeMap<String, Vec<String>> {
    let address = format!("/1/applications/{application}");
    let has_boxes = daemon.get(&address).ok()["type"] == "box_detection";
    let format = if has_boxes { "coco" } else { "yolo" };
    let reply = daemon.get(&format!("{address}/export?format={format}&{query}"));
    let mut pictures = BTreeMap::new();
    if reply.status == 409 {
        return pictures;
    }
    let mut archive = zip::ZipArchive::new(Cursor::new(reply.bytes())).unwrap();
    for index in 0..archive.len() {
        let file = archive.by_index(index).unwrap();
        let name = file.name().unwrap().into_owned();
        if let (false, [_, class, picture]) = (has_boxes, &Vec::from_iter(name.split('/'))[..]) {
            pictures.insert(picture.replace(".jpg", ""), vec![class.to_string()]);
        } else if name.starts_with("annotations") {
            pictures.extend(boxes_in(&serde_json::from_reader(file).unwrap()));
        }
    }
    pictures
}

fn boxes_in(coco: &Value) -> BTreeMap<String, Vec<String>> {
    let described = |it: &Value| {
        let class = &coco["categories"][it["category_id"].number() as usize - 1];
        format!("{} {}", class["name"].text(), it["bbox"])
    };
    let with_boxes = |image: &Value| {
        let own = coco["annotations"].list().iter().filter(|it| it["image_id"] == image["id"]);
        let mut boxes = Vec::from_iter(own.map(described));
        boxes.sort();
        (image["file_name"].text().replace(".jpg", ""), boxes)
    };
    coco["images"].list().iter().map(with_boxes).collect()
}

/// What a picture's associations say, without when they came to say it.
fn findings(daemon: &Daemon, media_id: &str) -> Value {
    let rows = daemon.all(&format!("/1/media/{media_id}/subjects"));
    let fields = ["subject_uid", "probability", "consensus", "app_data", "application_results"];
    rows.list().iter().map(|row| json!(fields.map(|it| &row["subject"][it]))).collect()
}

#[test]
fn taking_an_answer_back_leaves_all_as_it_was_and_doubt_removes_no_box() {
    let daemon = with_spot();
    add_application(&daemon, "nuts", "spot", json!({}));
    let id = media_of(&daemon.send("/1/process/camera?force_feedback=true", &nut_at(20, 50)).ok());
    let state = || {
        let read = |what: &str| daemon.get(&format!("/1/applications/nuts/feedback/{what}")).ok();
        let history = daemon.get(&format!("/1/media/{id}/detections")).ok();
        json!([findings(&daemon, &id), read("pending"), read("statistics"), history])
    };
    let boxes = || daemon.all("/1/subjects/nut/media")[0]["subject"]["app_data"].take();
    let (at_first, found) = (state(), boxes());
    assert_eq!(at_first[1]["pending"], 1);

    answer(&daemon, "nuts", &id, json!({"answer": "unsure"}));
    assert_eq!((boxes(), exported(&daemon, "nuts", "").len()), (found, 0));
    let in_doubt = state();
    let drawn = boxed("nut", &[[1, 2, 30, 40]]);
    answer(&daemon, "nuts", &id, json!({"subjects": [drawn, boxed("hex_bolt", &[[0, 0, 9, 9]])]}));
    answer(&daemon, "nuts", &id, json!({"answer": "unsure"}));
    assert_eq!(boxes(), drawn["app_data"]);

    (0..2).for_each(|_| drop(take_back(&daemon, "nuts", &id).is(204)));
    assert_eq!(state(), in_doubt);
    take_back(&daemon, "nuts", &id).is(204);
    assert_eq!(state(), at_first);
    take_back(&daemon, "nuts", &id).refused(404, "no answer");
}

#[test]
fn only_nothing_there_makes_a_negative_and_only_for_its_own_application() {
    let daemon = with_spot();
    for (id, kind) in [("nuts", "box_detection"), ("twin", "box_detection"), ("across", "offset_x")]
    {
        add_application(&daemon, id, "spot", json!({"type": kind, "output_subjects": "nut"}));
    }
    let empty = media_of(&daemon.process(&nothing(64, 64)));
    answer(&daemon, "nuts", &empty, json!({"answer": "unsure"}));
    assert!(exported(&daemon, "nuts", "").is_empty());
    answer(&daemon, "nuts", &empty, json!({"answer": "nothing_there"}));
    assert_eq!(exported(&daemon, "nuts", ""), BTreeMap::from([(empty, vec![])]));

    let id = media_of(&daemon.process(&nut_at(20, 50)));
    let results =
        || daemon.all("/1/subjects/nut/media")[0]["subject"]["application_results"].take();
    let of_detectors = |all: Value| {
        Vec::from_iter(all.list().iter().filter(|it| it["app_id"] != "across").cloned())
    };
    let before = of_detectors(results());
    answer(
        &daemon,
        "across",
        &id,
        json!({"subjects": [{"subject_uid": "nut", "result": "False"}]}),
    );
    assert_eq!((before.len(), of_detectors(results())), (2, before.clone()));
    assert_eq!(["nuts", "twin"].map(|it| exported(&daemon, it, "").len()), [1, 0]);
}

#[test]
fn statistics_count_each_picture_once_and_say_what_was_taken_for_what() {
    let daemon = with_spot();
    let options = "--labels colours.txt --color rgb --scale 1";
    daemon.add_model("colours.onnx".as_ref(), options).succeeds();
    add_application(&daemon, "paint", "colours", json!({}));
    let green = jpeg(&image::RgbImage::from_pixel(64, 48, [60, 200, 60].into()));
    for shot in 0..8 {
        let truth = if shot == 0 { "red" } else { "green" };
        let subjects = json!([{"subject_uid": truth, "result": "True"}]);
        let id = media_of(&daemon.process(&unique(&green, shot)));
        answer(&daemon, "paint", &id, json!({"subjects": subjects}));
    }
    let row = daemon.all("/1/applications/paint/feedback/statistics")[0].take();
    assert_eq!((row["right"].number(), row["rates"]["confirmed"].number()), (7.0, 0.875));
    assert_eq!(row["taken_for"], json!({"red": {"green": 1}}));
    assert_eq!([&row["by_label"]["red"]["missed"], &row["by_label"]["green"]["false"]], [1, 1]);
}

#[test]
fn a_label_for_all_applications_outlasts_the_answer_of_one() {
    let daemon = with_spot();
    for id in ["nuts", "twin"] {
        add_application(&daemon, id, "spot", json!({}));
    }
    let id = daemon.store(&nut_at(20, 50));
    let mut label = boxed("nut", &[[1, 2, 30, 40]]);
    (label["media_id"], label["consensus"]) = (json!(id), json!("True"));
    daemon.post("/1/subjects/nut/media", label).ok();
    let (at_first, labelled) = (findings(&daemon, &id), exported(&daemon, "twin", ""));
    assert_eq!(labelled[&id], ["nut [1,2,29,38]"]);

    answer(&daemon, "nuts", &id, json!({"answer": "nothing_there"}));
    assert_eq!(exported(&daemon, "twin", ""), labelled);
    answer(&daemon, "twin", &id, json!({"answer": "unsure"}));
    take_back(&daemon, "nuts", &id).is(204);
    assert_eq!(exported(&daemon, "nuts", ""), labelled);
    take_back(&daemon, "twin", &id).is(204);
    assert_eq!(findings(&daemon, &id), at_first);

    answer(&daemon, "nuts", &id, json!({"subjects": [boxed("nut", &[[0, 0, 9, 9]])]}));
    let other = daemon.new_key(json!({"name": "night", "role": "review"}));
    let undo = format!("/1/applications/nuts/feedback?media_id={id}&only_own=true");
    other.delete(&undo).refused(409, "somebody else has answered");
    daemon.post("/1/subjects/nut/media", json!({"media_id": id, "consensus": "False"})).ok();
    assert!(exported(&daemon, "nuts", "").is_empty());
    assert_eq!(daemon.all("/1/applications/nuts/feedback/statistics")[0]["undecided"], 1);
}
