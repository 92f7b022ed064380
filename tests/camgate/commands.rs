//! `setup`, `detect` and `status`.

use std::fs;

use crate::support::*;

#[test]
fn a_missing_or_damaged_asset_says_what_to_run_and_setup_mends_it_offline() {
    let daemon = Daemon::stopped("serve", "");
    let (assets, carried) = (daemon.path("assets"), daemon.path("usb stick"));
    let run = |arguments: &[&str]| {
        let mut command = daemon.cli(arguments);
        command.env("CAMGATE_ASSETS", &assets).env("PATH", "").current_dir(&*ASSETS);
        command
    };
    let detect = || run(&["detect", "samples/astronaut.png"]);
    assert_has(&run(&["serve"]).fails(), "run `camgate setup`");
    assert_has(&run(&["setup", "--no-github"]).fails(), "install python3-pip");

    copy_tree(&ASSETS, &carried);
    let from_stick = || run(&["setup", "--from", carried.to_str().unwrap()]);
    from_stick().succeeds();
    assert_has(&run(&["setup", "--no-github"]).succeeds(), "already");
    for damaged in ["models/yolox_nano.onnx", "lib/libonnxruntime.so"] {
        fs::write(assets.join(damaged), "damaged").unwrap();
        assert_has(&detect().fails(), "`camgate setup`");
        from_stick().succeeds();
        assert_has(&detect().succeeds(), "person");
    }
    fs::remove_file(assets.join("samples/coffee.png")).unwrap();
    fs::write(carried.join("samples/coffee.png"), "another").unwrap();
    assert_has(&from_stick().fails(), "SHA-256");
}

#[test]
fn detect_prints_a_table_or_json_and_draws() {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in [
        ("a.png", &*ASTRONAUT),
        ("a.jpg", &blank()),
        ("b.mp4", &person_clip(6, &[(2, 3)])),
        ("c.txt", &b"words".into()),
    ] {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    let detect = |arguments: &str| {
        let mut command = camgate();
        command.current_dir(&folder).arg("detect").args(arguments.split(' '));
        command
    };
    let table = detect("a.png c.txt a.jpg").fails();
    ["a.png  person     0.9", "a.jpg  (nothing)", "c.txt: the file is text"]
        .iter()
        .for_each(|row| assert_has(&table, row));

    let reports: Value =
        serde_json::from_str(&detect("a.png a.jpg b.mp4 --json --draw out").succeeds()).unwrap();
    let rect = &reports[0]["detections"][0]["box"];
    assert_box_near(rect, PERSON_BOX, 12.0);
    assert_eq!(
        reports[2]["detections"].list().iter().map(|it| it["frame"].number()).collect::<Vec<_>>(),
        [2.0]
    );
    let drawn = files_in(&folder.path().join("out"));
    assert_eq!(
        drawn.iter().map(|it| it.file_name().unwrap()).collect::<Vec<_>>(),
        ["a.boxes.png", "a_2.boxes.png", "b-000002.boxes.png"]
    );
    let (before, after) = (pixels(&ASTRONAUT), pixels(&fs::read(&drawn[0]).unwrap()));
    assert_ne!(before[(corners(rect)[0] as u32, 250)], after[(corners(rect)[0] as u32, 250)]);
    assert_eq!(before[(200, 250)], after[(200, 250)]);
}

#[test]
fn status_asks_the_running_daemon() {
    let mut daemon = Daemon::start();
    daemon.process(&PERSON);
    let report = daemon.cli(&["status"]).succeeds();
    [
        "media      1 (",
        "cpu, on the device CPU",
        "2 associations, 1 detections",
        "yolox-nano",
        "no broker",
    ]
    .iter()
    .for_each(|part| assert_has(&report, part));
    let remote = camgate()
        .args(["status", "--json", "--url", &daemon.url])
        .env("CAMGATE_ADMIN_KEY", ADMIN_KEY)
        .succeeds();
    assert_eq!(serde_json::from_str::<Value>(&remote).unwrap()["media"], 1);
    daemon.kill();
    assert_has(&daemon.cli(&["status"]).fails(), "no daemon is running");
}
