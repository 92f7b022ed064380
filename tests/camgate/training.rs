//! Training on the gateway, and scoring any model. `benches/training.py` measures how well it learns.

use std::{fs, path::Path};

use crate::support::*;

const WASHERS: &str = "/1/applications/washers";

fn train(daemon: &Daemon, folder: &Path, name: &str) -> std::process::Command {
    let mut command = daemon.cli(&["train", "--name", name]);
    command.arg(folder);
    command
}

fn score(daemon: &Daemon, words: &str, folder: Option<&Path>) -> Value {
    let mut command = daemon.cli(&["models", "score", "--json"]);
    serde_json::from_str(&command.args(words.split(' ')).args(folder).succeeds()).unwrap()
}

fn findings(daemon: &Daemon, model: &str, picture: &[u8]) -> Value {
    daemon.send(&format!("/1/models/{model}/try"), picture).ok()["findings"].take()
}

fn ended(daemon: &Daemon, training: &Value) -> Value {
    let (application, id) = (training["application_id"].text(), training["training_id"].text());
    let path = format!("/1/applications/{application}/trainings/{id}");
    eventually("the training ends", || {
        Some(daemon.get(&path).ok()).filter(|it| !it["ended_at"].is_null())
    })
}

fn counts(rate: &Value) -> [f64; 2] {
    [rate["count"].number(), rate["of"].number()]
}

#[test]
fn good_and_bad_are_learnt_from_a_folder_corrected_and_sent_to_another_gateway() {
    let broker = Broker::start();
    let (daemon, folder) = (Daemon::start(), tempfile::tempdir().unwrap());
    save_washers(&folder.path().join("train"));
    fs::copy(
        folder.path().join("train/good/washer 0.jpg"),
        folder.path().join("train/good/copy.jpg"),
    )
    .unwrap();
    fs::write(folder.path().join("train/good/notes.pdf"), "%PDF-1.4").unwrap();
    save_parts(&folder.path().join("train/good"), "nothing", 0..1);
    save_parts(&folder.path().join("test/good"), "washer", 20..24);
    save_parts(&folder.path().join("test/bad"), "dented", 30..33);
    let printed = train(&daemon, folder.path(), "washers").succeeds();
    for words in [
        "0 of 2 bad parts passed",
        "1 of 9 good parts failed",
        "far from the other good pictures",
        "Version 1 is live",
    ] {
        assert_has(&printed, words);
    }
    let scored = score(&daemon, "washers --on", Some(folder.path()));
    assert_eq!([&scored["escapes"], &scored["false_rejects"]].map(counts), [[0., 3.], [0., 4.]]);

    // At work, with its rule.
    daemon.post("/1/subjects", json!({"name": "press"})).ok();
    daemon.post(WASHERS, json!({"input_subjects": ["press"]})).ok();
    let require = json!([{"subject_uid": "good"}, {"subject_uid": "anomaly", "max_count": 0}]);
    let rule =
        json!({"name": "ok", "type": "inspection", "input_subject": "press", "require": require});
    daemon.post("/1/rules", rule).ok();
    let judge = |picture: &[u8]| daemon.send("/1/process/press", picture).ok();
    let usual = pixels(&part("washer", 40));
    let changed = |change: &dyn Fn(u32, u32) -> [u8; 3]| {
        jpeg(&image::RgbImage::from_fn(96, 96, |x, y| change(x, y).into()))
    };
    let shifted = changed(&|x, y| usual.get_pixel(x.saturating_sub(3), y).0);
    let brighter = changed(&|x, y| usual.get_pixel(x, y).0.map(|it| (f32::from(it) * 1.15) as u8));
    for picture in [part("washer", 41), shifted, brighter] {
        assert_eq!(judge(&picture)["verdict"], "pass");
    }
    for picture in [part("nothing", 42), part("plate", 43), PERSON.clone()] {
        assert_eq!(judge(&picture)["verdict"], "fail");
    }
    let dented = judge(&part("dented", 44));
    let [x0, y0, x1, y1] = corners(&dented["detections"][0]["app_data"][0]["box"]);
    assert!((x0..x1).contains(&DENT[0]) && (y0..y1).contains(&DENT[1]) && x0 > 20.0, "{dented}");

    // A person overrules it, and that is worth a version which waits.
    let other_product = daemon.process(&part("cross", 1))["media_list"][0]["media_id"].take();
    daemon
        .post("/1/subjects/good/media", json!({"media_id": other_product, "consensus": "True"}))
        .ok();
    let advice = || daemon.get(&format!("{WASHERS}/examples")).ok()["advice"].take();
    assert_eq!(advice(), Value::Null);
    let subjects =
        [boxed("good", &[[0, 0, 96, 96]]), json!({"subject_uid": "anomaly", "result": "False"})];
    let plate = judge(&part("plate", 45))["media_list"][0]["media_id"].take();
    daemon
        .post(&format!("{WASHERS}/feedback"), json!({"media_id": plate, "subjects": subjects}))
        .is(204);
    assert_has(advice().text(), "1 of the results that were corrected");
    let second = ended(&daemon, &daemon.post(&format!("{WASHERS}/trainings"), json!({})).ok());
    assert_eq!((second["version"].text(), second["report"]["pictures"].list().len()), ("2", 12));
    assert_eq!(
        (advice(), daemon.get("/1/models/washers").ok()["live"].take()),
        (Value::Null, json!("1"))
    );
    let mut compare = daemon.cli(&["models", "score", "washers", "2", "--against", "1"]);
    assert_has(&compare.args(["--application", "washers"]).succeeds(), "washers@2 does better on");

    // So strict that nothing passes.
    daemon.cli(&["models", "threshold", "washers", "1", "0.02"]).succeeds();
    daemon.cli(&["models", "deploy", "washers", "3"]).succeeds();
    assert_eq!(judge(&part("washer", 46))["verdict"], "fail");
    assert_eq!(counts(&score(&daemon, "washers", None)["false_rejects"]), [9., 9.]);

    save_parts(&folder.path().join("more/OK"), "washer", 50..52);
    assert_has(
        &train(&daemon, &folder.path().join("more"), "washers").fails(),
        "unclear which `OK` is",
    );

    let (tenant, other) = (tenant(broker.port, ""), gateway(broker.port, ""));
    let file = daemon.path("washers.zip");
    daemon.cli(&["models", "export", "washers", "--version", "1"]).arg(&file).succeeds();
    assert!(file.metadata().unwrap().len() < 15_000_000);
    tenant.add_model(&file, "").succeeds();
    tenant
        .post(
            "/1/gateways/line-1/desired",
            json!({"models": [{"name": "washers", "version": "1"}]}),
        )
        .ok();
    wait_until("the model arrives", || other.get("/1/models/washers").status == 200);
    let picture = part("dented", 47);
    assert_eq!(
        findings(&other, "washers", &picture),
        daemon.send("/1/models/washers/try?version=1", &picture).ok()["findings"]
    );
    assert_eq!(
        score(&other, "washers", None)["pictures"],
        score(&daemon, "washers 1", None)["pictures"]
    );
}

#[test]
fn kinds_are_learnt_alike_after_a_cancel_and_a_kill_and_come_back_from_a_backup() {
    let mut daemon = Daemon::start();
    let folder = daemon.path("kinds");
    for (name, kind) in [("Washer", "washer"), ("Flat plate", "plate"), ("Kreuz ä", "cross")] {
        save_parts(&folder.join(name), kind, 0..3);
    }
    for copy in 0..2 {
        fs::write(folder.join(format!("Washer/a_jpg.rf.{copy}.jpg")), part("washer", 5 + copy))
            .unwrap();
    }
    fs::write(folder.join("Washer/saved anew.jpg"), jpeg(&pixels(&part("washer", 0)))).unwrap();
    let printed = train(&daemon, &folder, "kinds").succeeds();
    ["Named right: 11 of 11", "show only 10 different parts"]
        .iter()
        .for_each(|it| assert_has(&printed, it));

    let start = |daemon: &Daemon| daemon.post("/1/applications/kinds/trainings", json!({}));
    let cancelled = start(&daemon).ok();
    start(&daemon).refused(409, "being trained already");
    let id = cancelled["training_id"].text();
    daemon.post(&format!("/1/applications/kinds/trainings/{id}/cancel"), json!({})).ok();
    let killed = start(&daemon).ok();
    daemon.crash_and_restart();
    assert_eq!(ended(&daemon, &killed)["version"], "2");
    assert_eq!(ended(&daemon, &cancelled)["status"], "CANCELED");
    let versions = daemon.get("/1/models/kinds").ok()["versions"].take();
    assert_eq!(versions[0]["file"], versions[1]["file"]);

    daemon.cli(&["backup"]).arg(daemon.path("backup")).succeeds();
    let mut new = Daemon::stopped("serve", "");
    new.cli(&["restore"]).arg(daemon.path("backup")).succeeds();
    new.run();
    for (kind, label) in [("washer", "Washer"), ("plate", "Flat plate"), ("cross", "Kreuz ä")] {
        assert_eq!(findings(&new, "kinds", &part(kind, 9)).each("/label"), [label]);
    }
    for stranger in [part("nothing", 9), PERSON.clone()] {
        assert_eq!(findings(&new, "kinds", &stranger), json!([]));
    }

    save_parts(&new.path("more/dented"), "dented", 0..3);
    train(&new, &new.path("more"), "kinds").succeeds();
    new.cli(&["models", "deploy", "kinds", "3"]).succeeds();
    new.cli(&["models", "rollback", "kinds"]).succeeds();
}

#[test]
fn things_are_found_after_a_yolo_set_and_scored_on_its_coco_export() {
    let daemon = Daemon::start();
    let folder = daemon.path("set");
    save_trays(&folder.join("train"), 0..6);
    fs::write(
        folder.join("data.yaml"),
        "train: ../train/images\nnc: 2\nnames: ['disc', 'Blue tile']\n",
    )
    .unwrap();
    assert_has(&train(&daemon, &folder, "trays").succeeds(), "Version 1 is live");

    let (picture, things) = tray(50);
    let mut found = findings(&daemon, "trays", &picture).list().to_vec();
    found.sort_by_key(|it| it["box"]["x0"].as_u64());
    assert_eq!(found.len(), things.len(), "{found:?}");
    for (finding, (class, corners)) in found.iter().zip(things) {
        assert_eq!(finding["label"], ["disc", "Blue tile"][class]);
        assert_box_near(&finding["box"], corners.map(f64::from), 5.0);
    }

    // What it has learnt from counts with its held-out result, in whatever form it comes.
    let own = score(&daemon, "trays", None);
    for format in ["coco", "yolo"] {
        let archive = daemon.get(&format!("/1/applications/trays/export?format={format}")).bytes();
        zip::ZipArchive::new(std::io::Cursor::new(archive))
            .unwrap()
            .extract(daemon.path(format))
            .unwrap();
        let scored = score(&daemon, "trays --on", Some(&daemon.path(format)));
        assert_eq!(scored["confusion"], own["confusion"]);
        assert_has(&scored["cautions"].to_string(), "learnt from 6 of these");
    }
}

#[test]
fn an_uploaded_model_is_scored_on_a_folder() {
    let daemon = Daemon::start();
    let folder = daemon.path("set");
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("classes.txt"), "person\r\ncat\r\n").unwrap();
    for (name, picture, line) in [
        ("found", PERSON.clone(), "0 0.373 0.51 0.668 0.965"),
        ("missed", blank(), "1 0.5 0.5 0.2 0.2"),
    ] {
        fs::write(folder.join(format!("{name}.jpg")), picture).unwrap();
        fs::write(folder.join(format!("{name}.txt")), line).unwrap();
    }
    let scored = score(&daemon, "yolox-nano --on", Some(&folder));
    assert_eq!(scored["pictures"].each("/name"), ["missed.jpg", "found.jpg"]);
    assert_eq!(
        (scored["ap50"].number(), scored["summary"][0].text()),
        (0.5, "Found: 1 of 2 things. Wrong boxes: 0.")
    );
    daemon.assert_stores_nothing();
}

#[test]
fn a_bad_folder_is_named_and_changes_nothing() {
    let daemon = Daemon::start();
    let before = daemon.contents();
    let refused = |spoil: &dyn Fn(&Path), cause: &str| {
        let folder = tempfile::tempdir().unwrap();
        spoil(folder.path());
        assert_has(&train(&daemon, folder.path(), "parts").fails(), cause);
    };
    let with_washers = |name: &str, bytes: &[u8], cause: &str| {
        let spoil = |folder: &Path| {
            save_washers(folder);
            fs::write(folder.join(name), bytes).unwrap();
        };
        refused(&spoil, cause);
    };
    with_washers("good/cut.jpg", &PERSON[..2000], "good/cut.jpg");
    with_washers("good/words.jpg", b"no picture", "good/words.jpg: the file is text");
    with_washers("loose.jpg", &PERSON, "loose.jpg has no label");
    let saved_anew = encode(pixels(&part("washer", 3)), image::ImageFormat::Png);
    with_washers(
        "dented/again.png",
        &saved_anew,
        "dented/again.png as `anomaly`, and good/washer 3.jpg as `good`",
    );
    refused(
        &|folder| save_parts(&folder.join("good"), "washer", 0..4),
        "5 different good ones, and has 4",
    );
    let bare_kind = |folder: &Path| {
        save_parts(&folder.join("washer"), "washer", 0..3);
        save_parts(&folder.join("plate"), "plate", 0..3);
        save_parts(&folder.join("cross"), "cross", 0..0);
    };
    refused(&bare_kind, "no example of the label `cross`");
    let unnamed_class = |folder: &Path| {
        save_trays(folder, 0..6);
        fs::write(folder.join("classes.txt"), "disc").unwrap();
    };
    refused(&unnamed_class, "labels/0.txt, line 2: class 1 has no name");
    daemon
        .post("/1/applications/objects/trainings", json!({}))
        .refused(400, "no example of the label");
    assert_eq!(before, daemon.contents());
}

#[test]
fn without_dinov2_set_up_warns_and_all_else_works() {
    let (mut daemon, hub) =
        (Daemon::stopped("serve", ""), Mock::start(|_| ("200 OK".into(), b"other".into())));
    let assets = daemon.path("assets");
    copy_assets_without(&assets, "dinov2-small.safetensors");
    daemon
        .variables
        .extend([("CAMGATE_ASSETS", assets.display().to_string()), ("HF_ENDPOINT", hub.url(""))]);
    let output = daemon.cli(&["setup", "--no-github"]).output().unwrap();
    assert!(output.status.success());
    assert_has(&String::from_utf8_lossy(&output.stderr), "Without DINOv2");
    assert_has(hub.received()[0].path(), "/facebook/dinov2-small/resolve/ed25f3a3");

    daemon.run();
    save_washers(&daemon.path("washers"));
    assert_has(&train(&daemon, &daemon.path("washers"), "washers").fails(), "run `camgate setup`");
    daemon.assert_stores_nothing();
    assert_eq!(daemon.process(&PERSON)["detections"].each("/subject_uid"), ["person"]);
}

fn copy_assets_without(to: &Path, name: &str) {
    for file in files_in(&ASSETS).into_iter().filter(|file| !file.ends_with(name)) {
        let link = to.join(file.strip_prefix(&*ASSETS).unwrap());
        fs::create_dir_all(link.parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(file, link).unwrap();
    }
}
