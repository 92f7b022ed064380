//! The tutorial and the pages' examples, run as they are written.

mod page;
mod reader;

use std::{fs, path::Path};

use regex::Regex;

use self::reader::Reader;
use crate::support::*;

#[test]
fn the_tutorial_shows_what_its_commands_print() {
    let mut reader = Reader::new();
    reader.stand_in("8001", free_port());
    reader.stand_in("1884", free_port());
    reader.follow_page("tutorial.md");
}

#[test]
fn an_alarm_and_a_count_are_set_up_as_shown() {
    let mut reader = Reader::at_a_gateway();
    reader.give("gate.mp4", &pacing_clip(4));
    let _camera = reader.stand_in_for_the_stream();
    let alarms = Mock::accepting();
    reader.stand_in("alarms.example", &alarms.address);
    reader.follow("rules.md", "An alarm when somebody stays at night");
    reader.follow("rules.md", "A count across a line by the hour");
    assert_eq!(
        reader.run("api /1/rules | jq -c '[.data[].rule_id]'"),
        r#"["dock_at_night","gate"]"#
    );
}

#[test]
fn a_plc_gets_its_verdict_as_shown() {
    let mut reader = Reader::at_a_gateway();
    reader.give_model("crates.onnx", "crates");
    let camera = Mock::start(|_| ("200 OK".into(), PERSON.clone()));
    let port = free_port();
    reader.stand_in("10.0.0.6", &camera.address);
    reader.stand_in("10.0.0.20", "127.0.0.1");
    reader.stand_in("0.0.0.0:502", format!("127.0.0.1:{port}"));
    reader.stand_in("camgate.local", format!("-p {port} 127.0.0.1"));
    reader.follow("rules.md", "Pass or fail for a PLC");
}

#[test]
fn the_examples_of_keys_cameras_and_review_work() {
    let mut reader = Reader::at_a_gateway();
    reader.follow("api.md", "Keys");
    reader.follow("api.md", "Adding detections from elsewhere");
    for heading in ["Feedback", "Search"] {
        reader.follow("review.md", heading);
    }
    let _camera = reader.stand_in_for_the_stream();
    let snapshots = Mock::start(|_| ("200 OK".into(), PERSON.clone()));
    reader.stand_in("10.0.0.6", &snapshots.address);
    for heading in ["Posting over HTTP", "Streams and snapshots", "Resting and overload"] {
        reader.follow("cameras.md", heading);
    }
    assert_eq!(pixels(&reader.file("now.jpg")).dimensions(), (256, 256));
}

#[test]
fn the_examples_of_pipelines_work() {
    let mut reader = Reader::at_a_gateway();
    reader.give_model("plates.onnx", "plates");
    reader.give("plate.jpg", &fs::read(GRAPHS.join("serials/7ZYA906.jpg")).unwrap());
    let line = Mock::accepting();
    reader.stand_in("mes.example", &line.address);
    for heading in ["Pipelines", "A chain of two models", "Points and offsets", "Batches"] {
        reader.follow("pipelines.md", heading);
    }
    let message_to = |path| line.received().into_iter().find(|message| message.path() == path);
    let serial = eventually("the serial number is posted", || message_to("/serials"));
    assert_eq!(serial.json()["detection"]["app_data"], "7ZYA906");
    eventually("the batch is done", || message_to("/done"));
}

#[test]
fn a_model_is_added_and_replaced_as_shown() {
    let mut reader = Reader::at_a_gateway();
    reader.give_model("best.onnx", "yolov8");
    reader.give_model("retrained.onnx", "moved");
    reader.give_model("squeezenet.onnx", "colours");
    reader.give("labels.txt", b"red\ngreen\nblue\n");
    reader.give("part.jpg", &PERSON);
    reader.follow("models.md", "Adding your model");
    assert_eq!(pixels(&reader.file("part.boxes.png")).dimensions(), (512, 512));
}

#[test]
fn parts_are_learnt_as_shown() {
    let mut reader = Reader::at_a_gateway();
    save_washers(&reader.path("washers"));
    reader.give("dented.jpg", &part("dented", 20));
    reader.follow_page("training.md");
}

#[test]
fn the_examples_of_teaching_work() {
    let mut reader = Reader::at_a_gateway();
    reader.give("forklift.jpg", &PERSON);
    reader.follow("teaching.md", "Recognising by example");
    let doubts = r#"
        for _ in 1 2 3 4 5; do
            echo >> photo.jpg
            ID=$(api /1/media -F file=@photo.jpg | jq -r .media_id)
            api /1/media/$ID/detections -d app_id=objects \
                -d 'detections=[{"subject_uid": "cup", "probability": 0.5}]'
        done"#;
    reader.run(doubts);
    for heading in ["Clusters", "Triggers", "Finding similar pictures"] {
        reader.follow("teaching.md", heading);
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let link = Regex::new(r"\]\(([^):#]*)(?:#([^)]*))?\)").unwrap();
    let mut pages = files_in(&project().join("docs"));
    pages.retain(|path| path.extension().is_some_and(|extension| extension == "md"));
    pages.push(project().join("README.md"));
    for path in pages {
        for found in link.captures_iter(&fs::read_to_string(&path).unwrap()) {
            let target = match &found[1] {
                "" => path.clone(),
                relative => path.with_file_name(relative),
            };
            let anchor = found.get(2).map(|anchor| anchor.as_str());
            let is_there = target.exists() && anchor.is_none_or(|it| has_anchor(&target, it));
            assert!(is_there, "{} has the dead link {}", path.display(), &found[0]);
        }
    }
}

fn has_anchor(path: &Path, anchor: &str) -> bool {
    page::sections(path).iter().any(|section| {
        let mut heading = section.heading.to_lowercase().replace(' ', "-");
        heading.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
        heading == anchor
    })
}
