//! The console, in Chromium.

use std::fs;

use crate::{suggested_names, support::*};

/// Runs a script of `tests/python/console`, with any names of its tests after it.
fn browse(daemon: &Daemon, script: &str, more: &[(&str, &str)]) {
    let files = daemon.path("files");
    fs::create_dir_all(&files).unwrap();
    fs::write(files.join("person.jpg"), &*PERSON).unwrap();
    fs::write(files.join("blank.jpg"), jpeg(&image::RgbImage::new(160, 120))).unwrap();
    fs::write(files.join("notes.txt"), "These are some notes, and no picture.").unwrap();
    for model in ["yolov8.onnx", "colours.onnx"] {
        fs::copy(GRAPHS.join(model), files.join(model)).unwrap();
    }
    let mut words = script.split(' ');
    let mut python = python(&format!("console/{}.py", words.next().unwrap()));
    python.args(words).env("URL", &daemon.url).env("KEY", ADMIN_KEY).env("FILES", files);
    python.envs(more.iter().copied()).succeeds();
}

/// Four seconds, in which the person is there from frame 10 to 29.
fn add_clips(daemon: &Daemon) {
    let clip = person_clip(40, &[(10, 29)]);
    fs::create_dir_all(daemon.path("files")).unwrap();
    fs::write(daemon.path("files/clip.avi"), ffmpeg(&clip, "-i in -c:v mjpeg -q:v 3", "clip.avi"))
        .unwrap();
    // Its clock starts at five seconds, and its first ten frames are slow.
    let uneven = "-i in -vf setpts='(5+min(N,10)*0.3+max(N-10,0)*0.05)/TB' -fps_mode passthrough -enc_time_base 1:1000 -preset veryfast";
    fs::write(daemon.path("files/uneven.mkv"), ffmpeg(&clip, uneven, "clip.mkv")).unwrap();
    fs::write(daemon.path("files/clip.mp4"), clip).unwrap();
}

#[test]
fn an_empty_gateway_gets_a_camera_a_count_a_model_and_a_second_step() {
    let (daemon, port) = (Daemon::start(), free_port());
    add_clips(&daemon);
    fs::write(daemon.path("pacing.mp4"), pacing_clip(24)).unwrap();
    let _camera = rtsp_camera(port, &daemon.path("pacing.mp4"), &["h264"]);
    browse(&daemon, "first_run", &[("STREAM", &format!("rtsp://127.0.0.1:{port}/live"))]);
}

#[test]
fn rules_are_drawn_tried_and_shown() {
    browse(&Daemon::start(), "rules", &[]);
}

#[test]
fn results_are_corrected_by_mouse_keyboard_and_touch() {
    browse(&Daemon::start(), "reviewing Correcting", &[]);
}

#[test]
fn pictures_are_found_and_applications_are_set_up() {
    browse(&Daemon::start(), "reviewing Managing", &[]);
}

#[test]
fn history_keeps_its_names_and_follows_answers() {
    browse(&Daemon::start(), "history", &[]);
}

#[test]
fn every_page_passes_axe_and_fits_its_screen() {
    let (daemon, camera) = (Daemon::start(), Mock::start(|_| ("200 OK".into(), PERSON.clone())));
    add_clips(&daemon);
    browse(&daemon, "appearance", &[("SNAPSHOT", &camera.url("/"))]);
}

#[test]
fn positions_are_set_up_corrected_and_bounded() {
    browse(&Daemon::start(), "positions", &[]);
}

#[test]
fn things_are_taught() {
    let answer = r#"{"label": "<img src=x> part", "summary": "<img src=x>", "keywords": ["<b>"]}"#;
    let server = Mock::start(|_| suggested_names::completion(answer));
    let daemon = Daemon::with(&suggested_names::settings(&server.url("/v1")));
    daemon
        .post("/1/applications/objects", json!({"output_subjects": ["person", "cat", "cup"]}))
        .ok();
    for name in ["astronaut", "chelsea", "coffee"] {
        (0..6).for_each(|view| drop(daemon.process(&view_of(name, view))));
    }
    browse(&daemon, "teaching", &[]);
}

#[test]
fn parts_are_sorted_learnt_put_to_work_and_corrected() {
    let daemon = Daemon::start();
    save_parts(&daemon.path("files"), "washer", 0..9);
    save_parts(&daemon.path("files"), "dented", 10..13);
    browse(&daemon, "learning", &[]);
}

#[test]
fn a_tenant_shows_its_gateways_and_sends_them_models_and_rules() {
    for on_postgres in [true, false].into_iter().take(scaled(2) as usize) {
        let broker = Broker::start();
        let tenant = TenantStore::start(&broker, on_postgres);
        let gateway = gateway(broker.port, "media = 'all'");
        gateway
            .post("/1/keys", json!({"name": "idle", "role": "camera", "subject_uid": "cat"}))
            .ok();
        let own = json!({"rule_id": "bolt_in_the_middle", "type": "zone", "input_subject": "camera", "active": false});
        gateway.post("/1/rules", own).ok();
        gateway.process(&PERSON);
        gateway.wait_synced();
        browse(&tenant.daemon, "tenant", &[("GATEWAY", &gateway.url)]);
    }
}

#[test]
fn a_sign_in_serves_no_other_site_and_keeps_no_admin_key() {
    // Another port of the same host is the hardest case, since browsers count it as the same site.
    let other_site =
        Mock::start(|_| ("200 OK\nContent-Type: text/html".into(), b"<p>Elsewhere".into()));
    let daemon = Daemon::with("[auth]\nopen_ingest = ['127.0.0.1']");
    browse(&daemon, "signing_in", &[("OTHER_SITE", &other_site.url("/"))]);
    assert_eq!(daemon.all("/1/keys").each("/name"), ["screen"]);
    assert_eq!(other_site.received()[0].header("cookie"), None);

    let upload = daemon.with_key(None).request(Method::POST, "/1/media").body(blank());
    upload.header("origin", "http://elsewhere.example").reply().refused(403, "another site");
}
