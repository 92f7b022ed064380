//! Whatever stops the work is a problem, with advice that fits it.

use crate::{
    rules::{add_rule, zone},
    support::*,
};

const PROBLEMS: &str = "/1/status/problems";
const CAPTURE: &str = "/1/subjects/camera/media";

fn problem(daemon: &Daemon, topic: &str) -> Option<Value> {
    daemon.all(PROBLEMS).list().iter().find(|it| it["topic"] == topic).cloned()
}

#[test]
fn a_broker_that_stays_away_is_a_problem_at_both_ends_and_the_tenant_does_not_guess() {
    let mut broker = Broker::start();
    let (tenant, gateway) = (tenant(broker.port, ""), gateway(broker.port, ""));
    let pausing = Daemon::with(&sync_config(broker.port, "line-2", "interval = '1h'"));
    let states = || tenant.all("/1/gateways").each("/state").join(" ");
    wait_until("one has paused", || states() == "online between_rounds");

    broker.kill();
    wait_until("the tenant is deaf", || states() == "unknown unknown");
    assert_eq!(problem(&gateway, "sync/broker"), None);
    for end in [&tenant, &gateway] {
        let found = eventually("it is a problem", || problem(end, "sync/broker"));
        assert_has(found["advice"].text(), "Check the broker");
    }
    assert_eq!(pausing.all(PROBLEMS), json!([]));
    broker.run();
    gateway.post("/1/sync", json!({})).ok();
    wait_until("it has gone", || problem(&gateway, "sync/broker").is_none());
}

#[test]
fn a_gateway_that_falls_silent_is_a_problem_until_that_is_dismissed() {
    let broker = Broker::start();
    let tenant = Daemon::stopped("tenant", &sync_config(broker.port, "unused", ""));
    let (tenant, mut gateway) = (tenant.with_own_clock("+0").started(), gateway(broker.port, ""));
    gateway.wait_synced();
    gateway.stop();
    wait_until("it is offline", || tenant.all("/1/gateways")[0]["state"] == "offline");
    assert_eq!(tenant.all(PROBLEMS), json!([]));
    tenant.set_clock("+2m");
    assert_eq!(tenant.all(PROBLEMS).each("/topic"), ["gateway/line-1/silent"]);
    assert_has(&tenant.get("/metrics").text(), "camgate_problems 1");
    tenant.delete(&format!("{PROBLEMS}?topic=gateway/line-1/silent")).is(204);
    assert_eq!(tenant.all(PROBLEMS), json!([]));
}

#[test]
fn a_silent_camera_is_a_problem_of_its_own_line_only() {
    let daemon = Daemon::with_clock("", "+0");
    daemon.post("/1/subjects", json!({"name": "dock"})).ok();
    daemon.post("/1/applications/objects", json!({"add_input_subjects": "dock"})).ok();
    let camera = daemon.new_key(json!({"name": "dock", "role": "camera", "subject_uid": "dock"}));
    add_rule(&daemon, "hall", zone());
    add_rule(&daemon, "door", json!({"type": "zone", "input_subject": "dock"}));
    camera.send("/1/process/dock", &blank()).ok();
    daemon.set_clock("+10m");
    daemon.wait_problem("the camera dock has posted nothing for 10 minutes");
    let of_line = |id: &str| daemon.all(&format!("{PROBLEMS}?rule_id={id}")).list().len();
    assert_eq!([of_line("door"), of_line("hall")], [1, 0]);
    camera.send("/1/process/dock", &unique(&blank(), 1)).ok();
    wait_until("it has gone", || daemon.all(PROBLEMS) == json!([]));
}

#[test]
fn refusals_ask_for_sync_where_that_is_the_cure_and_a_loss_stays_until_it_is_dismissed() {
    let config = |when_full: &str| {
        let retention = format!("[retention]\nmax_size = '40MB'\nwhen_full = '{when_full}'");
        sync_config(free_port(), "line-1", &format!("media = 'all'\n{retention}"))
    };
    let mut daemon = Daemon::with(&config("refuse"));
    daemon.delete("/1/applications/objects").is(204);
    let refused = (0..40).find(|seed| daemon.send(CAPTURE, &noise(3_000_000, *seed)).status == 507);
    let problems = daemon.all(PROBLEMS);
    assert!(refused.is_some());
    assert_has(&problems.each("/advice").join(" "), "Bring sync back");

    daemon.configure(&config("drop"));
    daemon.restart();
    (50..53).for_each(|seed| drop(daemon.send(CAPTURE, &noise(3_000_000, seed)).ok()));
    daemon.configure("");
    daemon.restart();
    let loss = problem(&daemon, "retention/unsynced").unwrap();
    let count = daemon.status()["retention"]["unsynced"].take();
    assert_has(loss["message"].text(), &format!(": {count} in all"));
    daemon.delete(&format!("{PROBLEMS}?topic=retention/unsynced")).is(204);
    daemon.restart();
    assert_eq!(problem(&daemon, "retention/unsynced"), None);
    daemon.delete(&format!("{PROBLEMS}?topic=sync/broker")).refused(404, "no such loss");
}

#[test]
fn a_restart_keeps_the_last_hour_and_an_open_alarm_and_a_removed_rule_leaves_no_problem() {
    let failing = Mock::start(|_| ("503 Busy".into(), Vec::new()));
    let mut daemon = Daemon::start();
    let rule = json!({"type": "zone", "subjects": ["person"], "post_urls": [failing.url("/")]});
    add_rule(&daemon, "bay", rule);
    let opened = daemon.process(&PERSON)["occurrences"][0]["started_at"].number();
    daemon.restart();
    assert_eq!(daemon.get("/1/rules/bay").ok()["last_occurrence"]["started_at"].number(), opened);
    let minutes = daemon.get("/1/status/activity").ok()["minutes"].take();
    assert_eq!(minutes.list().iter().map(|it| it["uploads"].number()).sum::<f64>(), 1.0);

    daemon.wait_problem("it answered 503");
    daemon.delete("/1/rules/bay").is(204);
    assert_eq!(daemon.all(PROBLEMS), json!([]));
}
