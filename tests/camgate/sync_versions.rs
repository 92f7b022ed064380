//! An end that is too old is told to upgrade, and the backlog waits for that. A plain MQTT client
//! plays camgate 0.1.0, whose messages name no protocol.

use crate::support::*;

const ALL: &str = "media = 'all'";

/// Stores a picture, and a TIFF that a tenant of 0.1.0 would confirm and discard.
fn add_media(gateway: &Daemon) -> [Value; 2] {
    let tiff = encode(pixels(&blank()), image::ImageFormat::Tiff);
    [blank(), tiff].map(|it| gateway.send("/1/subjects/cat/media", &it).ok()["media_id"].take())
}

fn wait_for_files(listener: &Listener, ids: &[Value]) {
    wait_until("the files are sent", || {
        let sent = listener.payloads("up/media").concat();
        ids.iter().all(|id| memchr::memmem::find(&sent, id.text().as_bytes()).is_some())
    });
}

fn only(message: &Value, fields: &str) -> Value {
    Value::Object(fields.split(' ').map(|name| (name.into(), message[name].clone())).collect())
}

#[test]
fn a_gateway_keeps_its_backlog_until_an_old_tenant_is_upgraded() {
    let broker = Broker::start();
    let (old_tenant, gateway) = (broker.listen("#"), gateway(broker.port, ALL));
    let ids = add_media(&gateway);
    wait_for_files(&old_tenant, &ids);
    gateway.wait_sent();
    let before = gateway.sync();

    let sent = old_tenant.messages("up/events").pop().unwrap();
    let mut ack = only(&sent, "store_id pass run");
    (ack["through_seq"], ack["files"]) = (sent["last_seq"].clone(), json!(ids));
    old_tenant.publish("down/ack", ack.to_string(), false);
    gateway.wait_problem("upgrade the tenant");
    wait_until("the status that the old tenant shows says so too", || {
        old_tenant.last_status()["problems"].to_string().contains("upgrade the tenant")
    });
    let after = gateway.sync();
    assert_eq!(after["backlog_events"], before["backlog_events"]);
    assert_eq!([&after["backlog_files"], &after["stuck_files"]], [2, 0]);

    let tenant = tenant(broker.port, "");
    gateway.wait_synced();
    assert_same(&gateway.contents(), &tenant.contents());
    assert_eq!(gateway.status()["problems"], json!([]));
}

#[test]
fn a_tenant_takes_nothing_from_an_old_gateway_until_that_is_upgraded() {
    TenantStore::each(|broker, tenant| {
        // The old gateway's messages are made of those that its successor sends to another broker.
        let elsewhere = Broker::start();
        let (recorder, mut gateway) = (elsewhere.listen("#"), gateway(elsewhere.port, ALL));
        wait_for_files(&recorder, &add_media(&gateway));
        let mut status = recorder.last_status();
        status["progress"] =
            only(&status["progress"], "pass sent_seq files_mark state_seen command_done");

        let old_gateway = broker.listen("camgate/v1/acme/line-1/down/#");
        let notice = eventually("the tenant answers", || {
            old_gateway.publish("status", status.to_string(), false);
            old_gateway.messages("down/state").pop()
        });
        tenant.daemon.wait_problem("upgrade the gateway");
        let shown = || tenant.daemon.get("/1/gateways/line-1").ok();
        assert_has(shown()["problems"][0].text(), "upgrade the gateway");

        // Every version refuses the notice, and shows its words.
        recorder.publish("down/state", notice.to_string(), false);
        gateway.wait_error("this gateway is too old for its tenant; upgrade it");
        assert_eq!(gateway.sync()["state_revision"], 0);
        gateway.stop();

        for message in recorder.messages("up/events") {
            let old = only(&message, "store_id pass run previous_run first_seq last_seq events");
            old_gateway.publish("up/events", old.to_string(), false);
        }
        for chunk in recorder.payloads("up/media") {
            old_gateway.publish("up/media", chunk, false);
        }
        status["media"] = json!(99);
        old_gateway.publish("status", status.to_string(), false);
        wait_until("the tenant has read them all", || shown()["last_status"]["media"] == 99);
        assert!(tenant.contents().is_empty() && tenant.files().is_empty());
        assert_eq!(old_gateway.messages("down/ack"), [] as [Value; 0]);

        let mut upgraded = Daemon::stopped("serve", &sync_config(broker.port, "line-1", ALL));
        copy_tree(&gateway.data, &upgraded.data);
        upgraded.run();
        upgraded.wait_synced();
        assert_same(&upgraded.contents(), &tenant.contents());
        assert_eq!([&shown()["problems"], &tenant.daemon.status()["problems"]], [&json!([]); 2]);
    });
}

#[test]
fn a_tenant_asks_for_everything_again_when_the_protocol_rises() {
    let broker = Broker::start();
    let (_tenant, player) = (tenant(broker.port, ""), broker.listen("#"));
    let answer = |protocol: u32, seq: u64| {
        let run = "0".repeat(16);
        let message = json!({
            "protocol": protocol, "store_id": "store", "pass": protocol, "run": run,
            "previous_run": run, "first_seq": seq, "last_seq": seq, "events": [],
        });
        eventually("the tenant answers", || {
            player.publish("up/events", message.to_string(), false);
            player.messages("down/ack").into_iter().find(|ack| ack["pass"] == protocol)
        })
    };
    assert_eq!(answer(2, 1)["through_seq"], 1);
    assert_eq!(answer(3, 2)["resend_from"], 1);
}

#[test]
fn what_an_old_tenant_confirmed_and_dropped_after_a_rename_stays_in_the_backlog() {
    let broker = Broker::start();
    let (mut tenant, mut gateway) = (tenant(broker.port, ""), gateway(broker.port, ALL));
    gateway.wait_synced();
    tenant.stop();
    gateway.stop();

    // As camgate 0.2.0 noted it.
    let path = gateway.data.join("sync.json");
    let mut cursor: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    cursor["rename"] = json!("ignored");
    std::fs::write(&path, cursor.to_string()).unwrap();
    gateway.run();
    assert!(gateway.sync()["backlog_events"].number() >= cursor["synced"].number());
}
