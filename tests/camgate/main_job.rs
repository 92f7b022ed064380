//! Post, decode, detect, store.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use image::ImageFormat;

use crate::support::*;

#[test]
fn the_command_that_a_first_start_prints_finds_the_person() {
    let mut daemon = Daemon::stopped("serve", "");
    daemon.variables.clear();
    daemon.data = daemon.path("it's my data");
    daemon.run();
    let printed = eventually("it greets", || {
        daemon.log().lines().find(|line| line.contains("curl")).map(String::from)
    });
    let reply: Value = serde_json::from_str(
        &Command::new("sh").args(["-c", &printed]).env("NO_PROXY", "*").succeeds(),
    )
    .unwrap();

    let person = &reply["detections"][0];
    assert_eq!(reply["detections"].each("/subject_uid"), ["person"]);
    assert!(person["probability"].number() > 0.9);
    assert_box_near(&person["app_data"][0]["box"], PERSON_BOX, 12.0);
    assert_eq!(
        [&person["app_data_type"], &person["app_id"], &person["model_id"]],
        ["box_set", "objects", "yolox-nano@0.1.1rc0"]
    );

    let key_file = daemon.data.join("admin.key");
    assert_eq!(fs::metadata(&key_file).unwrap().permissions().mode() & 0o777, 0o600);
    daemon.stop();
    let log = daemon.log();
    assert!(!log.contains(fs::read_to_string(key_file).unwrap().trim()));
    assert!(!log.contains("WARN") && !log.contains("ERROR"), "a healthy run logged:\n{log}");
}

#[test]
fn a_capture_is_answered_when_stored_and_detected_afterwards() {
    let daemon = Daemon::start();
    let media_id = daemon.store(&sample("coffee"));
    assert_eq!(daemon.get(&format!("/1/media/{media_id}/subjects")).ok()["data"], json!([]));

    let captured = daemon.post("/1/subjects/camera/media", json!({"media_id": media_id})).ok();
    let waited = daemon
        .get(&format!(
            "/1/media/{media_id}/detections?wait_capture_id={}",
            captured["capture_id"].text()
        ))
        .ok();
    assert!(waited["detections"].each("/subject_uid").contains(&"cup"));
    let subjects = daemon.get(&format!("/1/media/{media_id}/subjects")).ok();
    assert_eq!(subjects["data"].each("/subject/subject_uid")[..2], ["camera", "cup"]);
    assert_eq!(daemon.all("/1/subjects/cup/media").each("/media/media_id"), [&media_id]);
    assert_eq!(
        daemon.all("/1/applications/objects/detections").each("/detection_id"),
        waited["detections"].each("/detection_id")
    );
}

#[test]
fn jpeg_png_and_bmp_give_the_same_box_and_come_back_unchanged() {
    let daemon = Daemon::start();
    for (format, bytes) in [
        ("JPEG", PERSON.clone()),
        ("PNG", ASTRONAUT.clone()),
        ("BMP", encode(pixels(&ASTRONAUT), ImageFormat::Bmp)),
    ] {
        let reply = daemon.form("/1/process/camera/", &[], &bytes).ok();
        let media = &reply["media_list"][0];
        assert_eq!((media["media_format"].text(), media["md5"].text()), (format, &*md5(&bytes)));
        assert_box_near(&reply["detections"][0]["app_data"][0]["box"], PERSON_BOX, 12.0);
        assert_eq!(daemon.get(media["media_url"].text()).bytes(), bytes);
    }
}

#[test]
fn a_capture_with_a_focus_is_analysed_there_and_answered_in_the_pictures_own_pixels() {
    let daemon = Daemon::start();
    let mut wide = image::RgbImage::new(3000, 1400);
    image::imageops::overlay(&mut wide, &pixels(&ASTRONAUT), 2000, 700);
    let focus = json!({"box": {"x0": 2000, "y0": 700, "x1": 2512, "y1": 1212}});
    let found = daemon
        .form("/1/process/camera", &[("focus", &focus.to_string())], &jpeg(&wide))
        .ok()["detections"][0]
        .take();
    let [x0, y0, x1, y1] = PERSON_BOX;
    assert_box_near(
        &found["app_data"][0]["box"],
        [x0 + 2000.0, y0 + 700.0, x1 + 2000.0, y1 + 700.0],
        12.0,
    );
    assert_eq!(found["focus"], focus);
}

#[test]
fn a_stop_lets_a_request_under_way_finish() {
    let mut daemon = Daemon::start();
    let mut wire = daemon.connect();
    let head = format!(
        "POST /1/process/camera HTTP/1.1\r\nAuthorization: Key {ADMIN_KEY}\r\nExpect: 100-continue\r\n"
    );
    wire.write(format!("{head}Content-Length: {}\r\n\r\n", PERSON.len())).read().is(100);
    daemon.signal("TERM");
    wait_until("it stops listening", || daemon.try_get("/healthz").is_none());
    assert_eq!(wire.write(&*PERSON).read().ok()["detections"].each("/subject_uid"), ["person"]);
    assert_eq!(daemon.exit_code(), Some(0));
}
