//! A tenant keeps each gateway's own set-up, and sending one thing changes only that thing.

use crate::{rules::add_rule, support::*};

const LINE: &str = "/1/gateways/line-1";

fn door(input: &str) -> Value {
    json!({"rule_id": "door", "name": "Door", "type": "inspection", "input_subject": input,
           "require": [{"subject_uid": "person"}]})
}

/// Waits until the gateway has applied it, and the tenant knows what came of it.
fn send(tenant: &Daemon, gateway: &Daemon, state: Value) -> Value {
    let address =
        format!("/1/gateways/{}", gateway.get("/1/gateways/current").ok()["gateway_id"].text());
    let sent = tenant.post(&format!("{address}/desired"), state).ok();
    wait_until("it is applied", || {
        let status = tenant.get(&address).ok()["last_status"].take();
        status["sync"]["state_revision"] == sent["desired"]["revision"]
    });
    gateway.wait_synced();
    sent
}

#[test]
fn each_gateway_has_its_own_cameras_and_rules_and_one_rule_has_a_total_for_the_fleet() {
    TenantStore::each(|broker, store| {
        let tenant = &store.daemon;
        let lines = [("line-1", "north", 1), ("line-2", "south", 2)].map(|(id, input, parts)| {
            let gateway = Daemon::with(&sync_config(broker.port, id, ""));
            gateway.post("/1/subjects", json!({"subject_uid": input, "name": id})).ok();
            gateway.post("/1/applications/objects", json!({"input_subjects": input})).ok();
            send(tenant, &gateway, json!({"rules": [door(input)]}));
            for part in 0..parts {
                gateway.send(&format!("/1/process/{input}"), &unique(&PERSON, part)).ok();
            }
            gateway.wait_synced();
            gateway
        });
        for (id, input) in [("line-1", "north"), ("line-2", "south")] {
            let own = |list: &str| tenant.all(&format!("/1/{list}?gateway_id={id}"));
            assert_eq!(own("applications").each("/input_subjects/0"), [input]);
            assert_eq!(own("rules").each("/input_subject"), [input]);
            let sources = own("subjects").list().to_vec().into_iter();
            let sources = json!(Vec::from_iter(sources.filter(|it| it["kind"] == "source")));
            assert_eq!(sources.each("/subject_uid"), ["camera", input]);
        }
        let total = |query: &str| {
            tenant.get(&format!("/1/rules/door/counts?{query}")).ok()["totals"]["total"].take()
        };
        assert_eq!(["", "input_subject=north", "gateway_id=line-2"].map(total), [3, 1, 2]);

        lines[0].delete("/1/rules/door").is(204);
        lines[0].wait_synced();
        let differences = json!([{"entry": "rules/door", "fields": []}]);
        assert_eq!(tenant.get(LINE).ok()["differences"], differences);
        assert_eq!(tenant.all("/1/rules").each("/gateway_id"), ["line-2"]);
        assert_eq!(total("input_subject=north"), 1);
    });
}

#[test]
fn sending_one_thing_undoes_no_rollback_and_no_deletion_and_a_stale_page_is_refused() {
    let broker = Broker::start();
    let (tenant, gateway) = (tenant(broker.port, ""), gateway(broker.port, ""));
    let mut state = json!({"rules": [door("camera")]});
    for (graph, version) in [("yolov8.onnx", "1"), ("moved.onnx", "2")] {
        tenant.add_model(graph.as_ref(), "--name parts").succeeds();
        state["models"] = json!([{"name": "parts", "version": version}]);
        send(&tenant, &gateway, state.clone());
    }
    gateway.post("/1/models/parts/rollback", json!({})).ok();
    gateway.delete("/1/rules/door").is(204);
    let standing = || {
        let rules = gateway.all("/1/rules").each("/rule_id").join(" ");
        format!("{} {rules}", gateway.get("/1/models/parts").ok()["live"].text())
    };

    state["based_on"] = tenant.get(LINE).ok()["desired"]["revision"].take();
    let bay = json!({"rule_id": "bay", "type": "zone", "input_subject": "camera"});
    state["rules"] = json!([door("camera"), bay]);
    let revision = send(&tenant, &gateway, state.clone())["desired"]["revision"].take();
    assert_eq!(standing(), "1 bay");
    wait_until("the tenant shows both", || {
        tenant.get(LINE).ok()["differences"].each("/entry") == ["rules/door", "models/parts"]
    });
    tenant.post(&format!("{LINE}/desired"), state.clone()).refused(409, "meanwhile");

    (state["based_on"], state["resend"]) = (revision, json!(["rules/door"]));
    let warnings = send(&tenant, &gateway, state)["warnings"].take();
    assert_eq!(warnings, json!(["`rules/door` undoes a change on the gateway"]));
    assert_eq!(standing(), "1 bay door");
}

#[test]
fn a_gateways_own_rule_is_replaced_only_by_somebody_who_was_told_of_it() {
    let broker = Broker::start();
    let (tenant, mut gateway) = (tenant(broker.port, ""), Daemon::start());
    let state = json!({"rules": [door("camera")]});
    tenant.post(&format!("{LINE}/desired"), state.clone()).ok();
    add_rule(&gateway, "door", json!({"type": "zone"}));
    gateway.configure(&sync_config(broker.port, "line-1", ""));
    gateway.restart();
    wait_until("the refusal is a problem", || {
        tenant.get(LINE).ok()["problems"].to_string().contains("has its own rule `door`")
    });
    assert_eq!(gateway.get("/1/rules/door").ok()["type"], "zone");

    gateway.wait_synced();
    let bay = json!({"rule_id": "bay", "type": "zone", "input_subject": "camera"});
    let unrelated = json!({"rules": [door("camera"), bay]});
    let revision =
        tenant.post(&format!("{LINE}/desired"), unrelated).ok()["desired"]["revision"].take();
    wait_until("that is refused too", || {
        tenant.get(LINE).ok()["last_status"]["sync"]["refused_revision"] == revision
    });

    let zone =
        json!({"rule_id": "door", "name": "Sent", "type": "zone", "input_subject": "camera"});
    let sent = send(&tenant, &gateway, json!({"rules": [zone]}));
    assert_eq!(sent["warnings"], json!(["`rules/door` replaces the gateway's own"]));
    assert_eq!(gateway.get("/1/rules/door").ok()["name"], "Sent");
    send(&tenant, &gateway, json!({}));
    gateway.get("/1/rules/door").is(404);
}

#[test]
fn what_a_restored_tenant_or_a_new_id_does_not_know_of_is_not_deleted() {
    let broker = Broker::start();
    let (mut store, mut gateway) = (TenantStore::start(&broker, false), gateway(broker.port, ""));
    let only =
        |id: &str| json!({"rules": [{"rule_id": id, "type": "zone", "input_subject": "camera"}]});
    gateway.wait_synced();
    store.back_up();
    send(&store.daemon, &gateway, only("a"));
    store.restore();
    send(&store.daemon, &gateway, only("b"));
    gateway.configure(&sync_config(broker.port, "line-2", ""));
    gateway.restart();
    send(&store.daemon, &gateway, only("c"));
    send(&store.daemon, &gateway, only("d"));
    assert_eq!(gateway.all("/1/rules").each("/rule_id"), ["a", "b", "d"]);
}

#[test]
#[cfg(feature = "fleet")]
fn a_second_receiver_sends_a_rule_beside_a_model_that_only_the_first_has() {
    let (postgres, broker) = (Postgres::start(), Broker::start());
    let [first, second] = [(); 2].map(|()| tenant(broker.port, &postgres.tenant_config()));
    let gateway = gateway(broker.port, "");
    first.add_model("yolov8.onnx".as_ref(), "--name parts").succeeds();
    let models = json!([{"name": "parts", "version": "1"}]);
    send(&first, &gateway, json!({"models": models}));
    send(&second, &gateway, json!({"models": models, "rules": [door("camera")]}));
    gateway.get("/1/rules/door").ok();
}
