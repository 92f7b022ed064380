//! The console, in Chromium.

use std::fs;

use crate::support::*;

fn browse(daemon: &Daemon, test: &str, more: &[(&str, &str)]) {
    let mut script = python("console.py");
    script.arg(test).env("URL", &daemon.url).env("KEY", ADMIN_KEY).envs(more.iter().copied());
    script.env("PHOTO", ASSETS.join("samples/astronaut.png")).succeeds();
}

#[test]
fn a_dropped_picture_is_corrected_by_mouse_keyboard_and_touch_and_exported() {
    browse(&Daemon::start(), "Correcting", &[]);
}

#[test]
fn every_page_works_and_markup_stays_text() {
    let daemon = Daemon::start();
    (0..2).for_each(|_| drop(daemon.add_model("yolov8.onnx".as_ref(), "--name parts").succeeds()));
    let clip = daemon.path("clip.mp4");
    fs::write(&clip, person_clip(40, &[(10, 29)])).unwrap();
    browse(&daemon, "Pages", &[("CLIP", clip.to_str().unwrap())]);
}

#[test]
fn cameras_are_managed() {
    let camera = Mock::start(|_| ("200 OK".into(), PERSON.clone()));
    browse(&Daemon::start(), "Cameras", &[("SNAPSHOT", &camera.url("/"))]);
}

#[test]
fn things_are_taught() {
    let daemon = Daemon::start();
    daemon
        .post("/1/applications/objects", json!({"output_subjects": ["person", "cat", "cup"]}))
        .ok();
    for name in ["astronaut", "chelsea", "coffee"] {
        (0..6).for_each(|view| drop(daemon.process(&view_of(name, view))));
    }
    browse(&daemon, "Teaching", &[]);
}

#[test]
fn a_tenants_console_lists_gateways() {
    let broker = Broker::start();
    let (tenant, gateway) = (tenant(broker.port, ""), gateway(broker.port, ""));
    gateway.process(&PERSON);
    gateway.wait_synced();
    browse(&tenant, "Tenant", &[]);
}

#[test]
fn another_site_cannot_act_with_the_sign_in() {
    // Another port of the same host is the hardest case, since browsers count it as the same site.
    let other_site =
        Mock::start(|_| ("200 OK\nContent-Type: text/html".into(), b"<p>Elsewhere".into()));
    let daemon = Daemon::with("[auth]\nopen_ingest = ['127.0.0.1']");
    browse(&daemon, "OtherSite", &[("OTHER_SITE", &other_site.url("/"))]);
    assert_eq!(daemon.all("/1/keys"), json!([]));
    assert_eq!(other_site.received()[0].header("cookie"), None);

    let upload = daemon.with_key(None).request(Method::POST, "/1/media").body(blank());
    upload.header("origin", "http://elsewhere.example").reply().refused(403, "another site");
}
