//! Watching, securing, backing up and restoring a gateway.

use std::{
    fs,
    os::unix::net::UnixDatagram,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use crate::support::*;

#[test]
fn metrics_count_requests_by_route_and_show_the_status() {
    let daemon = Daemon::with(&sync_config(free_port(), "line-1", ""));
    daemon.process(&PERSON);
    daemon.get("/1/subjects/secret-name").is(404);
    let page = daemon.get("/metrics").is(200).text();
    for line in [
        "camgate_http_requests_total{route=\"/1/process/{subject_uid}\",status=\"200\"} 1\n",
        "camgate_http_request_duration_seconds_count{route=\"/1/subjects/{subject_uid}\"} 1\n",
        "camgate_media 1.0\n",
        "camgate_sync_connected 0.0\n",
        "camgate_retention_dropped_files_total 0.0\n",
    ] {
        assert_has(&page, line);
    }
    assert!(!page.contains("secret-name"));
}

#[test]
fn json_logs_are_one_object_to_a_line() {
    let mut daemon = Daemon::with("log_format = 'json'");
    daemon.stop();
    let lines: Value =
        daemon.log().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect();
    assert_eq!((lines.each("/level"), lines[1]["message"].text()), (vec!["INFO"; 2], "stopping"));
}

#[test]
fn https_serves_from_certificate_files_and_config_check_tries_them() {
    let daemon = Daemon::stopped("serve", "");
    let pki = Pki::new(daemon.folder.path());
    let configure = |key: &str| {
        daemon.configure(&format!(
            "[tls]\ncert_file = '{}'\nkey_file = '{}'",
            pki.path("server.pem"),
            pki.path(key)
        ))
    };
    for (key, cause) in [
        ("absent.key", "absent.key"),
        ("ca.pem", "no unencrypted private key"),
        ("client.key", "does not fit"),
    ] {
        configure(key);
        assert_has(&daemon.cli(&["config", "check"]).fails(), cause);
    }
    configure("server.key");
    assert_has(&daemon.cli(&["config", "check"]).succeeds(), "are good");
    assert!(!daemon.data.exists());

    let _process = Process(
        daemon
            .cli(&["serve"])
            .stdout(std::process::Stdio::null())
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap(),
    );
    wait_until("it serves", || daemon.cli(&["status"]).output().unwrap().status.success());
    let url = format!("https://{}/1/media", daemon.address());
    let mut curl = Command::new("curl");
    curl.args([
        "-sS",
        "--noproxy",
        "*",
        "--cacert",
        &pki.path("ca.pem"),
        "--user",
        &format!(":{ADMIN_KEY}"),
        &url,
        "-T",
    ]);
    let media: Value =
        serde_json::from_str(&curl.arg(ASSETS.join("samples/coffee.png")).succeeds()).unwrap();
    assert!(media["media_url"].text().starts_with(&url));
    assert!(daemon.try_get("/healthz").is_none());
}

#[test]
fn wrong_keys_are_slowed_down_and_right_ones_are_not() {
    let daemon = Daemon::with("[limits]\nfailed_keys = 3");
    let guesses = [(); 5].map(|()| daemon.with_key(Some("guess")).get("/1/status").status);
    assert_eq!(guesses, [401, 401, 401, 429, 429]);
    daemon.with_key(None).get("/1/status").is(401);
    assert_eq!(daemon.status()["failed_keys"], 5);
}

#[test]
fn the_watchdog_is_fed_only_while_the_workers_answer() {
    let mut daemon =
        Daemon::stopped("serve", "[inference]\nworkers = 1\n[limits]\nstalled_request = '3s'");
    let systemd = UnixDatagram::bind(daemon.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    daemon.variables.extend([
        ("NOTIFY_SOCKET", daemon.path("notify").display().to_string()),
        ("WATCHDOG_USEC", "400000".into()),
    ]);
    daemon.run();
    let next = || {
        let mut message = [0; 64];
        systemd
            .recv(&mut message)
            .ok()
            .map(|length| String::from_utf8_lossy(&message[..length]).trim().to_owned())
    };
    assert_eq!([next().unwrap(), next().unwrap()], ["READY=1", "WATCHDOG=1"]);

    // A pipe in place of a picture hangs the worker that opens it, as a dead disk would.
    let media_id = daemon.process(&blank())["media_list"][0]["media_id"].take();
    let path = daemon.file_of(media_id.text());
    fs::remove_file(&path).unwrap();
    Command::new("mkfifo").arg(&path).succeeds();
    daemon.post("/1/subjects/camera/media", json!({"media_id": media_id})).ok();
    systemd.set_nonblocking(true).unwrap();
    wait_until("it is starved", || {
        while next().is_some() {}
        daemon.log().contains("not feeding the watchdog")
    });
    daemon.get("/healthz").refused(503, "the workers have not answered");
    while next().is_some() {}
    // The complaint counts the seconds, and in each the watchdog is due several times.
    for _ in 0..2 {
        let complaint = daemon.get("/healthz").text();
        wait_until("it counts on", || daemon.get("/healthz").text() != complaint);
    }
    assert_eq!(next(), None);

    fs::write(&path, "").unwrap();
    wait_until("it is fed again", || next().as_deref() == Some("WATCHDOG=1"));
    daemon.get("/healthz").ok();
}

#[test]
fn a_backup_taken_under_load_restores_all_that_was_acknowledged_before_it() {
    let (original, done) = (Daemon::start(), AtomicBool::new(false));
    let camera = original.new_key(json!({"name": "dock", "role": "camera"})).key;
    (0..5).for_each(|tag| drop(original.process(&unique(&PERSON, tag))));
    let (before, backup) = (original.contents(), original.path("backup").display().to_string());
    thread::scope(|scope| {
        scope.spawn(|| {
            for tag in (0..10_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                let media_id = original.store(&unique(&blank(), tag));
                original.delete(&format!("/1/media/{media_id}")).is(204);
            }
        });
        original.cli(&["backup", &backup]).succeeds();
        done.store(true, Ordering::Relaxed);
    });
    assert_has(&original.cli(&["backup", &backup]).fails(), "not empty");
    assert_has(&original.cli(&["restore", &backup]).fails(), "not empty");

    let mut restored = Daemon::stopped("serve", "");
    assert_has(
        &restored.cli(&["restore", original.data.to_str().unwrap()]).fails(),
        "not a complete camgate backup",
    );
    for leftover in [".cache/Microsoft", "media/lost+found"] {
        fs::create_dir_all(restored.data.join(leftover)).unwrap();
    }
    restored.cli(&["restore", &backup]).succeeds();
    restored.cli(&["check"]).succeeds();
    restored.run();
    assert_same(&before, &restored.contents());
    assert_ne!(restored.status()["store_id"], original.status()["store_id"]);
    restored.with_key(camera.as_deref()).store(&blank());
}

#[test]
fn an_unchanged_scene_reuses_its_sources_last_result_and_says_so() {
    let daemon = Daemon::start();
    let is_reused = |camera: &str, picture: &[u8]| {
        let reply =
            daemon.send(&format!("/1/process/camera?network_camera_id={camera}"), picture).ok();
        assert_eq!(reply["detections"][0]["subject_uid"], "person");
        reply["detections"][0]["reused"] == true
    };
    let brighter = |by: i32| jpeg(&image::imageops::brighten(&pixels(&ASTRONAUT), by));
    let mut touched = pixels(&ASTRONAUT);
    image::imageops::overlay(&mut touched, &image::RgbImage::new(24, 24), 440, 40);
    assert_eq!([is_reused("a", &PERSON), is_reused("a", &PERSON)], [false, false]);

    daemon.post("/1/applications/objects", json!({"change_threshold": 12})).ok();
    let frames = [
        ("a", brighter(0)),
        ("a", brighter(7)),
        ("b", brighter(7)),
        ("a", brighter(14)),
        ("b", jpeg(&touched)),
    ];
    assert_eq!(
        frames.map(|(camera, picture)| is_reused(camera, &picture)),
        [false, true, false, false, false]
    );
    let of_clip = daemon.process(&person_clip(10, &[(0, 3), (8, 9)]));
    let seen: Vec<_> = of_clip["detections"]
        .list()
        .iter()
        .map(|it| json!([it["focus"]["frame"], it["reused"]]))
        .collect();
    assert_eq!(json!(seen), json!([[0, false], [2, true], [8, false], [null, false]]));
}
