//! Clusters that run by themselves.

use crate::{clusters::among, support::*};

/// Triggers are looked at in the order of their ids. So once a new one with the last id has fired,
/// every other has had its chance.
fn wait_for_a_look(daemon: &Daemon) {
    let subject = daemon.post("/1/subjects", json!({"name": "witness"})).ok()["subject_uid"].take();
    let cluster = json!({"name": "witness", "filter": among(&[subject.text()])});
    let id = daemon.post("/1/clusters", cluster).ok()["cluster_id"].take();
    daemon.post("/1/triggers", json!({"cluster_id": id, "after_detections": 1})).ok();
    // It names no application, so the other clusters do not count it.
    let found = json!({"subject_uid": subject, "probability": 0.5});
    daemon.post(&format!("/1/media/{}/detections", daemon.store(&blank())), found).ok();
    wait_until("the witness has fired", || runs(daemon, id.text()) == 1);
}

fn with_cluster(daemon: &Daemon, id: &str, mut trigger: Value) -> Value {
    daemon.post("/1/clusters", json!({"name": id})).ok();
    trigger["cluster_id"] = json!(id);
    daemon.post("/1/triggers", trigger).ok()
}

fn runs(daemon: &Daemon, id: &str) -> usize {
    daemon.all(&format!("/1/clusters/{id}/runs")).list().len()
}

#[test]
fn new_detections_are_counted_across_a_restart_and_then_it_cools_down() {
    let mut daemon = Daemon::start();
    daemon.process(&PERSON);
    with_cluster(&daemon, "a", json!({"after_detections": 3, "cooldown_seconds": 3600}));
    with_cluster(&daemon, "b", json!({"after_detections": 3, "cooldown_seconds": 0}));
    [&*PERSON, &blank(), &*PERSON].iter().for_each(|it| drop(daemon.process(it)));
    daemon.crash_and_restart();
    wait_for_a_look(&daemon);
    assert_eq!(runs(&daemon, "a") + runs(&daemon, "b"), 0);
    daemon.process(&PERSON);
    wait_until("both have run", || runs(&daemon, "a") + runs(&daemon, "b") == 2);
    (0..3).for_each(|_| drop(daemon.process(&PERSON)));
    wait_until("one runs again", || runs(&daemon, "b") == 2);
    assert_eq!(daemon.all("/1/clusters/a/runs").each("/trigger_id"), ["a"]);
}

#[test]
fn five_failures_in_a_row_stop_a_trigger_until_it_is_resumed() {
    let (mut daemon, listener) = (Daemon::start(), Mock::accepting());
    daemon
        .add_model("colours.onnx".as_ref(), "--name gone --head embedding --color rgb --scale 1")
        .succeeds();
    daemon.post("/1/clusters", json!({"name": "a", "model_id": "gone"})).ok();
    daemon.delete("/1/models/gone").is(204);
    daemon
        .post(
            "/1/triggers",
            json!({"cluster_id": "a", "interval_seconds": 1, "webhook_url": listener.url("/")}),
        )
        .ok();
    wait_until("it has told of five runs", || listener.received().len() == 5);
    assert_eq!(listener.received()[4].json()["trigger_status"], "failed");
    daemon.restart();
    wait_for_a_look(&daemon);
    let trigger = daemon.get("/1/triggers/a").ok();
    assert_eq!((trigger["status"].text(), runs(&daemon, "a")), ("failed", 5));
    assert_has(trigger["last_error"].text(), "there is no model `gone`");

    daemon.post("/1/clusters/a", json!({"model_id": "yolox-features"})).ok();
    daemon.post("/1/triggers/a/resume", json!({})).ok();
    wait_until("a run completes", || daemon.get("/1/triggers/a").ok()["last_error"].is_null());
    assert_eq!(daemon.post("/1/triggers/a/pause", json!({})).ok()["next_run_at"], Value::Null);
    let before = runs(&daemon, "a");
    wait_for_a_look(&daemon);
    assert_eq!(runs(&daemon, "a"), before);
}

#[test]
fn a_jump_of_the_clock_costs_no_run_and_makes_no_burst() {
    let daemon = Daemon::with_clock("", "2026-06-01 12:00:00");
    let nightly = with_cluster(
        &daemon,
        "nightly",
        json!({"cron": "0 2 * * *", "timezone": "America/New_York"}),
    );
    assert_eq!(nightly["next_run_at"], 1_780_380_000.0);
    with_cluster(&daemon, "hourly", json!({"interval_seconds": 3600}));
    for (time, expected) in [
        ("2026-07-01 06:30:00", [1, 1]),
        ("2026-07-01 05:59:59", [1, 1]),
        ("1970-01-02 00:00:00", [1, 1]),
        ("1970-01-02 07:00:00", [1, 2]),
        ("2026-07-02 06:00:00", [2, 3]),
    ] {
        daemon.set_clock(time);
        wait_for_a_look(&daemon);
        wait_until(time, || ["nightly", "hourly"].map(|id| runs(&daemon, id)) == expected);
        wait_until("the runs end", || {
            daemon.all("/1/clusters/hourly/runs")[0]["status"] == "COMPLETED"
        });
    }

    for (fields, cause) in [
        (json!({"cron": "61 * * * *"}), "cron: "),
        (json!({"cron": "0 2 * * * *"}), "cron: "),
        (json!({"timezone": "Mars/Olympus"}), "timezone: "),
        (json!({"interval_seconds": 5}), "give one of"),
        (json!({"cluster_id": "none"}), "there is no cluster `none`"),
    ] {
        daemon.post("/1/triggers/nightly", fields).refused(400, cause);
    }
}
