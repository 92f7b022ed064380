//! Bad lines and bad brokers.

use std::fs;

use crate::support::*;

#[test]
fn a_backlog_made_offline_survives_a_kill_and_goes_out_when_the_broker_returns() {
    let mut broker = Broker::stopped();
    let proxy = Proxy::to(broker.port);
    let mut gateway = gateway(proxy.port, "");
    let reply = gateway.process(&PERSON);
    gateway.add_detections(reply["media_list"][0]["media_id"].text(), 2500);
    gateway.wait_error("cannot connect");
    gateway.kill();
    gateway.run();
    assert!(gateway.sync()["backlog_events"].number() > 5000.0);

    proxy.set(Line::Down);
    broker.run();
    let listener = broker.listen("#");
    proxy.set(Line::Good);
    gateway.wait_sent();
    wait_until("all arrive", || listener.records("detection").len() == 2501);
    assert!(
        gateway.sync()["backlog_events"].number() > 5000.0,
        "with no tenant, nothing counts as synced"
    );
}

#[test]
fn a_line_that_swallows_traffic_shows_as_down_and_leaves_no_gap_as_packet_ids_wrap() {
    let broker = Broker::start();
    let (proxy, listener) = (Proxy::to(broker.port), broker.listen("camgate/v1/+/+/up/events"));
    let gateway = gateway(proxy.port, "confirm = 'broker'\nmedia = 'all'\nmax_payload = 4096");
    gateway.wait_synced();
    proxy.set(Line::Swallowing);
    let media_id = gateway.store(&blank());
    gateway.add_detections(&media_id, 1000);
    wait_until("the link shows as down", || gateway.sync()["connected"] == false);
    proxy.set(Line::Good);
    gateway.wait_synced();

    // Events travel many to a message, so it takes small chunks of files to use up the ids.
    let before = proxy.published();
    (0..5).for_each(|seed| drop(gateway.store(&noise(52_000_000, seed))));
    gateway.wait_synced();
    assert!(proxy.published() - before > 65_536);
    gateway.add_detections(&media_id, 1);
    wait_until("all arrive", || listener.records("detection").len() == 1001);
}

#[test]
fn only_what_the_broker_acknowledged_counts_as_sent() {
    let broker = Broker::start();
    let (proxy, listener) = (Proxy::to(broker.port), broker.listen("#"));
    let gateway = gateway(proxy.port, "confirm = 'broker'");
    gateway.wait_synced();
    proxy.set(Line::WithholdingAcks);
    let media_id = gateway.store(&blank());
    let times_heard = || {
        listener
            .payloads("up/events")
            .iter()
            .filter(|it| String::from_utf8_lossy(it).contains(&media_id))
            .count()
    };
    wait_until("the broker has it", || times_heard() > 0);
    gateway.wait_error("stopped acknowledging");
    assert_eq!(gateway.sync()["unsent_events"], 1);
    proxy.set(Line::Good);
    proxy.cut();
    gateway.wait_synced();
    assert!(times_heard() > 1);
}

#[test]
fn messages_shrink_for_a_broker_that_hangs_up_on_them_or_drops_them() {
    for limit in ["max_packet_size 40000", "message_size_limit 40000"] {
        let mut broker = Broker::stopped();
        broker.configure(limit);
        broker.run();
        let (tenant, gateway) = (tenant(broker.port, ""), gateway(broker.port, ""));
        gateway.process(&ASTRONAUT);
        gateway.wait_synced();
        assert_has(gateway.sync()["last_error"].text(), "too large for the broker");
        assert_same(&gateway.contents(), &tenant.contents());
    }
}

#[test]
fn a_large_retained_message_does_not_stop_the_uplink() {
    let mut broker = Broker::stopped();
    broker.configure("");
    broker.run();
    let listener = broker.listen("#");
    listener.publish("down/state", vec![b'x'; 2_000_000], true);
    wait_until("it is retained", || listener.payloads("down/state").len() == 1);
    let gateway = gateway(broker.port, "confirm = 'broker'");
    wait_until("it is counted", || gateway.sync()["counters"]["malformed"] == 1);
    gateway.process(&PERSON);
    gateway.wait_synced();
}

#[test]
fn a_refused_subscription_shows_and_a_restarted_broker_is_subscribed_to_again() {
    let mut broker = Broker::start();
    let proxy = Proxy::to(broker.port);
    proxy.set(Line::RefusingSubscriptions);
    let (_tenant, gateway) = (tenant(broker.port, ""), gateway(proxy.port, ""));
    gateway.wait_error("refused the subscription");
    proxy.set(Line::Good);
    broker.kill();
    gateway.process(&PERSON);
    broker.run();
    gateway.wait_synced();
    assert!(gateway.sync()["last_ack_at"].is_f64());
}

#[test]
fn a_file_removed_or_altered_by_hand_does_not_stall_sync() {
    let mut broker = Broker::stopped();
    let gateway = gateway(broker.port, "");
    let ids = [1, 2, 3]
        .map(|tag| gateway.process(&unique(&PERSON, tag))["media_list"][0]["media_id"].take());
    fs::remove_file(gateway.file_of(ids[0].text())).unwrap();
    fs::write(gateway.file_of(ids[1].text()), unique(&PERSON, 9)).unwrap();
    broker.run();
    let tenant = tenant(broker.port, "");
    gateway.wait_synced();
    assert_eq!(gateway.sync()["counters"]["unreadable_files"], 2);
    assert_eq!(
        ids.map(|id| tenant.get(&format!("/1/media/{}/file", id.text())).status),
        [404, 404, 200]
    );
}

#[test]
fn malformed_repeated_and_reordered_messages_harm_no_tenant_and_are_counted() {
    let (first, second) = (Broker::start(), Broker::start());
    let (recorder, gateway) =
        (first.listen("#"), gateway(first.port, "confirm = 'broker'\nmax_payload = 20000"));
    gateway.process(&PERSON);
    gateway.wait_synced();
    wait_until("all is recorded", || {
        recorder.last_status()["sync"]["backlog_files"] == 0 && recorder.last_status()["media"] == 1
    });

    let (tenant, player) = (tenant(second.port, ""), second.listen("none"));
    let counter = |name: &str| tenant.status()["receiver"]["counters"][name].number();
    wait_until("the tenant listens", || {
        player.publish("up/events", "not json", false);
        counter("malformed") > 0.0
    });
    let range = |first: u64, events: Value| json!({"protocol": 3, "store_id": "other", "pass": 1, "run": "0".repeat(16), "previous_run": "0".repeat(16), "first_seq": first, "last_seq": 2, "events": events});
    let key = json!({"seq": 1, "put": {"key": {"name": "planted", "role": "admin", "subject_uid": null, "sha256": "", "created_at": 0}}});
    let before = counter("malformed");
    player.publish("up/events", range(0, json!([])).to_string(), false);
    player.publish(
        "up/events",
        range(1, json!([key, {"seq": 2, "put": {"media": 7}}])).to_string(),
        false,
    );
    ["up/media", "up/other", "status"]
        .iter()
        .for_each(|leaf| player.publish(leaf, *b"{}\n\xff", false));
    for leaf in ["up/events", "up/media"] {
        let payloads = recorder.payloads(leaf);
        payloads
            .iter()
            .rev()
            .chain(&payloads)
            .for_each(|payload| player.publish(leaf, payload.clone(), false));
    }
    wait_until("the tenant has it all", || tenant.contents() == gateway.contents());
    assert!(
        counter("malformed") >= before + 6.0
            && counter("reordered") > 0.0
            && counter("duplicate") > 0.0
    );
    assert_eq!(tenant.all("/1/keys"), json!([]));
}

#[test]
fn malformed_repeated_and_reordered_messages_harm_no_gateway_and_are_counted() {
    let broker = Broker::start();
    let (player, gateway) = (broker.listen("#"), gateway(broker.port, ""));
    gateway.process(&PERSON);
    let sent = eventually("it has sent something", || player.messages("up/events").pop());
    let ack = |through: &Value, store_id: &Value| json!({"protocol": 3, "store_id": store_id, "pass": 0, "through_seq": through, "run": sent["run"], "resend_from": 1});
    let state = |revision: u32| json!({"revision": revision, "subjects": [{"subject_uid": "cat", "name": format!("revision {revision}")}]});
    for (leaf, message) in [
        ("down/ack", ack(&sent["last_seq"], &sent["store_id"])),
        ("down/ack", ack(&json!(1), &sent["store_id"])),
        ("down/ack", ack(&json!(99_999), &sent["store_id"])),
        ("down/ack", ack(&json!(1), &json!("another"))),
        ("down/state", state(2)),
        ("down/state", state(2)),
        ("down/state", state(1)),
        ("down/ack", json!("text")),
        ("down/state", json!({"subjects": 7})),
        ("down/command", json!({})),
        ("down/unknown", json!({})),
    ] {
        player.publish(leaf, message.to_string(), false);
    }
    wait_until("all are counted", || gateway.sync()["counters"]["malformed"] == 4);
    let status = gateway.status();
    assert_eq!(
        [&status["sync"]["counters"]["duplicate"], &status["sync"]["counters"]["resends"]],
        [5, 0]
    );
    assert_eq!(
        (&status["store_id"], gateway.get("/1/subjects/cat").ok()["name"].text()),
        (&sent["store_id"], "revision 2")
    );
}

#[test]
fn the_manuals_access_rules_let_a_gateway_sync_only_as_itself() {
    let manual = std::fs::read_to_string(project().join("docs/brokers.md")).unwrap();
    let rules = manual.split("```").find(|block| block.contains("pattern write")).unwrap();
    let rules_file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&rules_file, rules).unwrap();
    let mut broker = Broker::stopped();
    broker.configure(&format!("acl_file {}", rules_file.path().display()));
    broker.run();
    let (tenant, honest) =
        (tenant(broker.port, "username = 'tenant'"), gateway(broker.port, "username = 'line-1'"));
    let impostor = Daemon::with(&sync_config(broker.port, "line-2", "username = 'line-1'"));
    impostor.process(&PERSON);
    impostor.wait_sent();
    honest.process(&PERSON);
    honest.wait_synced();
    assert_same(&honest.contents(), &tenant.contents());
    assert_eq!(tenant.all("/1/gateways").each("/gateway_id"), ["line-1"]);
}

#[test]
fn a_broker_that_acknowledges_and_drops_confirms_nothing() {
    let rules = tempfile::NamedTempFile::new().unwrap();
    let mut broker = Broker::stopped();
    broker.configure(&format!("acl_file {}", rules.path().display()));
    let gateway = gateway(broker.port, "confirm = 'broker'\nmedia = 'all'");
    gateway.store(&PERSON);
    for (allowed, backlog) in [("status", "backlog_events"), ("up/events", "backlog_files")] {
        fs::write(&rules, format!("topic readwrite camgate/v1/acme/line-1/{allowed}")).unwrap();
        broker.run();
        let resends = gateway.sync()["counters"]["resends"].take();
        wait_until("it notices", || gateway.sync()["counters"]["resends"] != resends);
        gateway.wait_problem("does not pass them on");
        assert!(gateway.sync()[backlog] != 0);
        broker.kill();
    }
    fs::write(&rules, "topic readwrite camgate/v1/acme/line-1/#").unwrap();
    broker.run();
    gateway.wait_synced();
    assert_eq!(gateway.status()["problems"], json!([]));
}

#[test]
fn with_the_brokers_word_messages_shrink_until_it_passes_them_on() {
    let mut broker = Broker::stopped();
    broker.configure("message_size_limit 40000");
    broker.run();
    let (listener, gateway) =
        (broker.listen("#"), gateway(broker.port, "confirm = 'broker'\nmax_payload = 70000"));
    gateway.process(&ASTRONAUT);
    gateway.wait_synced();
    assert_has(gateway.sync()["last_error"].text(), "too large for the broker");
    assert!(listener.payloads("up/media").concat().len() > ASTRONAUT.len());
}

#[test]
fn a_line_of_64_kbit_holds_its_connection() {
    let broker = Broker::start();
    let (tenant, proxy) = (tenant(broker.port, ""), Proxy::to(broker.port));
    proxy.set(Line::Slow);
    // Each message of the usual size would take three times `keep_alive`.
    let config = sync_config(proxy.port, "line-1", "media = 'all'").replace("'3s'", "'5s'");
    let gateway = Daemon::with(&config);
    gateway.store(&noise(130_000, 1));
    gateway.wait_synced();
    assert_eq!(tenant.media_files().len(), 1);
    assert_eq!(gateway.log().matches("sync: connected").count(), 1);
}

#[test]
fn a_gateway_whose_last_will_the_tenant_missed_does_not_stay_online() {
    let mut broker = Broker::start();
    let (mut tenant, mut gateway) = (tenant(broker.port, ""), gateway(broker.port, ""));
    gateway.wait_synced();
    tenant.stop();
    gateway.kill();
    broker.kill();
    broker.run();
    tenant.run();
    wait_until("it is offline", || tenant.get("/1/gateways/line-1").ok()["online"] == false);
}
