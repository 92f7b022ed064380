//! Batches, and `camgate import`.

use std::{fs, path::Path};

use crate::support::*;

fn route(batch: &Value, action: &str) -> String {
    format!("/1/batches/{}{action}", batch["batch_id"].text())
}

fn wait_ended(daemon: &Daemon, batch: &Value) -> Value {
    eventually("the batch ends", || {
        Some(daemon.get(&route(batch, "")).ok()).filter(|it| !it["ended_at"].is_null())
    })
}

#[test]
fn a_batch_runs_each_item_once_across_a_kill_and_alarms_nobody() {
    let (hook, line, mut daemon) = (Mock::accepting(), Mock::accepting(), Daemon::start());
    daemon.post("/1/applications/objects", json!({"active": false})).ok();
    let captured: Vec<_> = (0..30)
        .map(|tag| {
            daemon.send("/1/subjects/camera/media", &unique(&PERSON, tag)).ok()["media_id"].take()
        })
        .collect();
    daemon
        .add_model(Path::new("colours.onnx"), "--labels colours.txt --color rgb --scale 1")
        .succeeds();
    daemon
        .post(
            "/1/applications",
            json!({"name": "suit", "model_id": "colours", "input_subjects": "person"}),
        )
        .ok();
    daemon
        .post(
            "/1/applications/objects",
            json!({"active": true, "gateway_post_urls": line.url("/")}),
        )
        .ok();

    let start = daemon.all("/1/subjects/camera/media")[5]["media"]["taken_at"].take();
    let batch = daemon
        .post(
            "/1/batches",
            json!({"subject_uid": "camera", "start": start, "webhook_url": hook.url("/")}),
        )
        .ok();
    assert_eq!((batch["status"].text(), &batch["total"]), ("DRAFT", &json!(25)));
    assert_eq!(
        daemon
            .post(&route(&batch, "/media"), json!({"media_ids": [captured[0], captured[29]]}))
            .ok()["total"],
        26
    );
    daemon.post(&route(&batch, "/submit"), json!({})).ok();
    daemon
        .post(&route(&batch, "/media"), json!({"media_ids": [captured[1]]}))
        .refused(409, "only a draft");
    let under_way = eventually("it is under way", || {
        Some(daemon.get(&route(&batch, "")).ok()).filter(|it| it["processed"] != 0)
    });
    assert!(under_way["eta_seconds"].is_u64() || under_way["progress"] == 1.0);
    daemon.crash_and_restart();

    let ended = wait_ended(&daemon, &batch);
    assert_eq!(
        json!([
            ended["status"],
            ended["processed"],
            ended["progress"],
            ended["detections_by_tier"]
        ]),
        json!(["COMPLETED", 26, 1.0, [26, 26]])
    );
    assert_eq!(daemon.all("/1/subjects/person/detections").list().len(), 26);
    assert_eq!(
        eventually("the hook is called", || hook.received().pop()).json()["batch"]["status"],
        "COMPLETED"
    );
    assert!(line.received().is_empty());
}

#[test]
fn a_rerun_withdraws_what_the_model_no_longer_finds_and_counts_its_errors_by_kind() {
    let daemon = Daemon::start();
    let ids = [0, 1, 2, 3].map(|tag| {
        daemon.process(&unique(&PERSON, tag))["media_list"][0]["media_id"].text().to_owned()
    });
    daemon.post("/1/subjects/person/media", json!({"media_id": ids[1], "consensus": "True"})).ok();
    let batch = daemon.post("/1/batches", json!({"subject_uid": "person"})).ok();
    daemon.post(&route(&batch, "/media"), json!({"media_ids": [daemon.store(&blank())]})).ok();
    daemon.delete(&format!("/1/media/{}", ids[2])).is(204);
    fs::write(daemon.file_of(&ids[3]), &PERSON[..999]).unwrap();
    daemon.post("/1/applications/objects", json!({"threshold": 0.99})).ok();
    daemon.post(&route(&batch, "/submit"), json!({})).ok();

    let ended = wait_ended(&daemon, &batch);
    assert_eq!(
        json!([ended["status"], ended["processed"], ended["failed"], ended["retries"]]),
        json!(["COMPLETED_WITH_ERRORS", 2, 3, 2])
    );
    assert_eq!(
        ended["errors_by_kind"],
        json!({"analysis_failed": 1, "missing_media": 1, "no_application": 1})
    );
    assert_eq!(daemon.all("/1/subjects/person/media").each("/media/media_id"), [&ids[3], &ids[1]]);
    assert_eq!(daemon.status()["problems"], json!([]));
}

#[test]
fn a_batch_can_be_cancelled_and_a_wrong_one_leaves_nothing() {
    let daemon = Daemon::start();
    daemon.post("/1/batches", json!({"media_ids": ["0".repeat(32)]})).refused(404, "no media");
    daemon.post("/1/batches", json!({"start": 0})).refused(400, "subject_uid");
    assert_eq!(daemon.all("/1/batches"), json!([]));

    let clip = person_clip(100, &[(0, 99)]);
    let ids: Vec<_> = (0..20).map(|_| daemon.store(&clip)).collect();
    let batch = daemon.post("/1/batches", json!({"media_ids": ids, "subject_uid": "camera"})).ok();
    daemon.post(&route(&batch, "/submit"), json!({})).ok();
    daemon.delete(&route(&batch, "")).refused(409, "cancel it first");
    assert_eq!(daemon.post(&route(&batch, "/cancel"), json!({})).ok()["status"], "CANCELED");
    daemon.finish_work();
    assert!(daemon.all("/1/subjects/person/media").list().len() < 20);
    daemon.delete(&route(&batch, "")).is(204);
}

#[test]
fn import_loads_a_folder_names_what_fails_and_can_be_run_again() {
    let daemon = Daemon::start();
    let folder = daemon.path("Schicht 1");
    fs::create_dir_all(folder.join("früh")).unwrap();
    let large = noise(11_000_000, 1);
    for (name, bytes) in [
        ("früh/A.JPG", &PERSON[..]),
        ("large.bmp", &large),
        ("notes.txt", b"notes"),
        ("cut.jpg", &PERSON[..999]),
    ] {
        fs::write(folder.join(name), bytes).unwrap();
    }
    let import =
        |subject| daemon.cli(&["import", folder.to_str().unwrap(), "--subject", subject]).fails();
    assert_has(&import("typo"), "no subject `typo`");
    let report = import("camera");
    [
        "2 imported, 0 there already, 1 not pictures or clips, 1 failed",
        "cut.jpg: the JPEG is damaged",
    ]
    .iter()
    .for_each(|part| assert_has(&report, part));
    assert_has(&import("camera"), "0 imported, 2 there already");
    daemon.finish_work();
    assert_eq!(daemon.all("/1/subjects/person/media").each("/media/filename"), ["früh/A.JPG"]);
    assert_eq!(daemon.all("/1/media/all/search?filename=large.bmp").each("/md5"), [md5(&large)]);
}
