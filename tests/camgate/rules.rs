//! Rules: from detections to alarms, counts and verdicts.

mod alarms;
mod following;
mod inspections;
mod origins;
mod outputs;
mod parts;
mod plc;
mod proof;
mod records;
mod settings;

use std::sync::Arc;

use image::{RgbImage, imageops};
use parking_lot::Mutex;

use crate::support::*;

/// Midnight in UTC before Monday, 5 January 2026.
pub const MONDAY: f64 = 1_767_571_200.0;

/// A wide picture with a person centred at each of these fractions of its width.
fn scene(people: &[f64]) -> Vec<u8> {
    let person = imageops::thumbnail(&pixels(&PERSON), 128, 128);
    let mut picture = RgbImage::from_pixel(416, 160, [110, 110, 110].into());
    for x in people {
        // She stands to the left in her photo.
        imageops::overlay(&mut picture, &person, (x * 416.0) as i64 - 48, 16);
    }
    jpeg(&picture)
}

#[track_caller]
pub fn add_rule(daemon: &Daemon, id: &str, mut fields: Value) -> Value {
    fields["rule_id"] = json!(id);
    if fields["input_subject"].is_null() {
        fields["input_subject"] = json!("camera");
    }
    daemon.post("/1/rules", fields).ok()
}

pub fn zone() -> Value {
    json!({"type": "zone", "subjects": ["person"]})
}

pub fn line_at(x: f64) -> Value {
    json!({"type": "line", "subjects": ["person"], "line": [[x, 0], [x, 1]]})
}

fn one_person() -> Value {
    json!({"type": "inspection", "require": [{"subject_uid": "person", "max_count": 1}]})
}

/// Has a classifier of colours take `camera`, in place of `objects`.
fn judge_by_colour(daemon: &Daemon) {
    let options = "--name colours --labels colours.txt --color rgb --scale 1";
    daemon.add_model(&GRAPHS.join("colours.onnx"), options).succeeds();
    let colours = json!({"name": "colours", "model_id": "colours", "input_subjects": ["camera"]});
    daemon.post("/1/applications", colours).ok();
    daemon.post("/1/applications/objects", json!({"input_subjects": []})).ok();
}

fn no_red() -> Value {
    json!({"type": "inspection", "require": [{"subject_uid": "red", "max_count": 0}]})
}

fn red(shot: u8) -> Vec<u8> {
    unique(&jpeg(&RgbImage::from_pixel(64, 48, [200, 60, 60].into())), shot)
}

fn green(shot: u8) -> Vec<u8> {
    unique(&jpeg(&RgbImage::from_pixel(64, 48, [60, 200, 60].into())), shot)
}

pub fn with(mut fields: Value, more: Value) -> Value {
    fields.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    fields
}

#[track_caller]
pub fn process_at(daemon: &Daemon, seconds: f64, file: &[u8]) -> Value {
    daemon.send(&format!("/1/process/camera?media_timestamp={seconds}"), file).ok()
}

pub fn occurrences(daemon: &Daemon, id: &str) -> Value {
    daemon.all(&format!("/1/occurrences?rule_id={id}"))
}

fn state(daemon: &Daemon, id: &str) -> Value {
    daemon.get(&format!("/1/rules/{id}")).ok()["state"].take()
}

pub fn totals(daemon: &Daemon, id: &str) -> Value {
    daemon.get(&format!("/1/rules/{id}/counts")).ok()["totals"].take()
}

fn pause_objects(daemon: &Daemon, is_paused: bool) {
    daemon.post("/1/applications/objects", json!({"active": !is_paused})).ok();
}

/// A snapshot camera. With no picture to show, it answers 500.
struct Snapshots {
    picture: Arc<Mutex<Option<Vec<u8>>>>,
    server: Mock,
}

impl Snapshots {
    fn of(picture: Vec<u8>) -> Self {
        let picture = Arc::new(Mutex::new(Some(picture)));
        let shown = picture.clone();
        let server = Mock::start(move |_| match shown.lock().clone() {
            Some(picture) => ("200 OK".into(), picture),
            None => ("500 Broken".into(), Vec::new()),
        });
        Self { picture, server }
    }

    fn show(&self, picture: Option<Vec<u8>>) {
        *self.picture.lock() = picture;
    }

    /// As the camera `cam`, with the subject `camera`.
    fn add_to(&self, daemon: &Daemon, more: Value) {
        let fields =
            json!({"camera_name": "cam", "subject_uid": "camera", "url": self.server.url("/")});
        daemon.post("/1/networkCameras", with(fields, more)).ok();
    }
}

#[track_caller]
fn watch_more_frames(daemon: &Daemon, count: u8) {
    let analysed = || daemon.status()["cameras"]["cam"]["frames_analysed"].as_f64().unwrap_or(0.0);
    let wanted = analysed() + f64::from(count);
    wait_until("more frames are analysed", || analysed() >= wanted);
}
