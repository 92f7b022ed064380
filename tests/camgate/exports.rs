//! Training sets and CSV, as other programs read them.

use std::fs;

use image::imageops::rotate270;

use crate::support::*;

const FEEDBACK: &str = "/1/applications/objects/feedback";

#[test]
fn independent_readers_find_the_corrected_boxes_on_upright_pixels() {
    let daemon = Daemon::start();
    assert_has(
        &daemon.cli(&["export"]).arg(daemon.path("early")).fails(),
        "review some media first",
    );
    let upright = pixels(&sample("coffee"));
    let on_its_side = with_orientation(&jpeg(&rotate270(&upright)), 6);
    let label = |set: &str, bytes: &[u8], focus: Value, subjects: Value| {
        let media_id =
            daemon.send(&format!("/1/media?force_set={set}"), bytes).ok()["media_id"].take();
        daemon
            .post(FEEDBACK, json!({"media_id": media_id, "focus": focus, "subjects": subjects}))
            .is(204);
        media_id.text().to_string()
    };
    let cups = json!([
        boxed("cup", &[[170, 18, 411, 305], [0, 0, 600, 400]]),
        boxed("spoon", &[[321, 66, 427, 330]])
    ]);
    let turned = label("validation", &on_its_side, json!({}), cups);
    let negative = label("training", &blank(), json!({}), json!([]));
    label("training", &PERSON, json!({}), json!([{"subject_uid": "cat", "result": "False"}]));
    let part = json!({"frame": 2, "box": {"x0": 10, "y0": 20, "x1": 210, "y1": 120}});
    let clip = label(
        "training",
        &person_clip(5, &[(0, 4)]),
        part,
        json!([boxed("person", &[[30, 30, 90, 70]])]),
    );
    let unchecked = daemon.process(&PERSON)["media_list"][0]["media_id"].take();
    daemon
        .post(FEEDBACK, json!({"media_id": unchecked, "subjects": [boxed("cat", &[[1, 1, 9, 9]])]}))
        .is(204);

    let expected = json!({
        format!("val/{turned}.jpg"): [["cup", 170, 18, 411, 305], ["cup", 0, 0, 600, 400], ["spoon", 321, 66, 427, 330]],
        format!("train/{negative}.jpg"): [],
        format!("train/{clip}_f2_10_20_210_120.jpg"): [["person", 20, 10, 80, 50]],
    });
    for format in ["yolo", "coco"] {
        let folder = daemon.path(format);
        let printed = daemon.cli(&["export", "--format", format]).arg(&folder).succeeds();
        assert_has(&printed, "Left out 2: partly reviewed");
        let read = python("read_dataset.py").arg(format).arg(&folder).succeeds();
        assert_eq!(serde_json::from_str::<Value>(&read).unwrap(), expected, "{format}");
        let exported = pixels(&fs::read(folder.join(format!("images/val/{turned}.jpg"))).unwrap());
        assert!(difference(&exported, &upright) < 5.0);
        assert_eq!(fs::read(folder.join(format!("images/train/{negative}.jpg"))).unwrap(), blank());
    }
}

#[test]
fn a_classifiers_labels_become_a_folder_for_each_class() {
    let mut daemon = Daemon::start();
    daemon
        .post(
            "/1/applications",
            json!({"name": "pets", "type": "classification", "output_subjects": "cat,dog"}),
        )
        .ok();
    let media_id = daemon.send("/1/media?force_set=training", &blank()).ok()["media_id"].take();
    for uid in ["cat", "dog"] {
        let answer =
            json!({"media_id": media_id, "subjects": [{"subject_uid": uid, "result": "True"}]});
        daemon.post("/1/applications/pets/feedback", answer).is(204);
    }
    daemon.stop();
    daemon.cli(&["export", "--application", "pets"]).arg(daemon.path("pets")).succeeds();
    assert_eq!(
        files_in(&daemon.path("pets/train")),
        [daemon.path(&format!("pets/train/dog/{}.jpg", media_id.text()))]
    );
}

#[test]
fn a_csv_cell_stays_text() {
    let daemon = Daemon::start();
    let texts = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "a,\"b\"\n=c", "Größe"];
    for (tag, text) in texts.iter().enumerate() {
        daemon
            .form("/1/subjects/cat/media", &[("external_media_id", text)], &unique(&blank(), tag))
            .ok();
    }
    daemon.send("/1/subjects/dog/media", &blank()).ok();
    let filter = r#"{"field": "subject_uid", "operator": "eq", "value": "cat"}"#;
    daemon.cli(&["export", "--filter", filter]).arg(daemon.path("out.csv")).succeeds();
    for (format, name, cause) in [
        (&[][..], "out.xlsx", "not a .xlsx file"),
        (&["--format", "yolo"], "set.CSV", "not a .csv file"),
        (&["--format", "csv"], "out.zip", "name a .csv file"),
    ] {
        assert_has(&daemon.cli(&["export"]).args(format).arg(daemon.path(name)).fails(), cause);
    }
    let rows = csv::Reader::from_path(daemon.path("out.csv")).unwrap().into_records();
    let cells: Vec<_> = rows.map(|row| row.unwrap()[6].to_string()).collect();
    assert_eq!(cells, ["Größe", "a,\"b\"\n=c", "' =1", "'@SUM(A1)", "'-1", "'+1", "'=1+1"]);
}

#[test]
fn a_jpeg_is_exported_without_what_other_readers_would_turn_it_by_or_stumble_over() {
    let daemon = Daemon::start();
    let xmp = b"http://ns.adobe.com/xap/1.0/\0<rdf:Description tiff:Orientation='6'/>";
    let cut_short = [&PERSON[..PERSON.len() / 2], b"\xff\xd9"].concat();
    let names = [with_segment(&PERSON, 0xe1, xmp), cut_short].map(|jpeg| {
        let media_id = daemon.send("/1/media?force_set=training", &jpeg).ok()["media_id"].take();
        let subjects = json!([]);
        daemon.post(FEEDBACK, json!({"media_id": media_id, "subjects": subjects})).is(204);
        format!("set/images/train/{}.jpg", media_id.text())
    });
    daemon.cli(&["export"]).arg(daemon.path("set")).succeeds();
    let [stripped, encoded_anew] = names.map(|name| fs::read(daemon.path(&name)).unwrap());
    assert!(stripped == *PERSON);
    // This reader fails on a mere warning.
    assert_eq!(pixels(&encoded_anew).dimensions(), (512, 512));
}
