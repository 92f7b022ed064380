//! Steering a gateway from its tenant.

use crate::support::*;

const GATEWAY: &str = "/1/gateways/line-1";

#[test]
fn a_desired_state_reaches_an_offline_gateway_and_the_latest_change_wins() {
    let broker = Broker::start();
    let tenant = tenant(broker.port, "");
    let desire = |state: Value| {
        tenant.post(&format!("{GATEWAY}/desired"), state).ok()["desired"]["revision"].take()
    };
    let dock = json!({"application_id": "dock", "input_subjects": ["dock_door"], "output_subjects": ["person"]});
    let revision = desire(json!({
        "subjects": [{"subject_uid": "dock_door", "name": "Dock door"}],
        "applications": [dock, {"application_id": "objects", "threshold": 0.6}],
    }));
    let mut gateway = gateway(broker.port, "");
    let wait_applied = |revision: Value| {
        wait_until("it is applied", || {
            tenant.get(GATEWAY).ok()["last_status"]["sync"]["state_revision"] == revision
        })
    };
    wait_applied(revision);
    assert_eq!(
        gateway.send("/1/process/dock_door", &PERSON).ok()["detections"].each("/app_id"),
        ["dock"]
    );

    let threshold =
        |gateway: &Daemon| gateway.get("/1/applications/objects").ok()["threshold"].number();
    assert_eq!(threshold(&gateway), 0.6);
    gateway.post("/1/applications/objects", json!({"threshold": 0.3, "frames_per_second": 2})).ok();
    gateway.restart();
    gateway.process(&PERSON);
    gateway.wait_synced();
    assert_eq!(threshold(&gateway), 0.3, "a local edit outlasts a reconnect");

    wait_applied(desire(
        json!({"applications": [{"application_id": "objects", "threshold": 0.7}]}),
    ));
    assert_eq!(
        (
            threshold(&gateway),
            gateway.get("/1/applications/objects").ok()["frames_per_second"].number()
        ),
        (0.7, 2.0)
    );
    assert_eq!(gateway.all("/1/applications").each("/application_id"), ["objects"]);
}

#[test]
fn a_state_that_cannot_work_leaves_the_old_one_and_says_why() {
    let broker = Broker::start();
    let (tenant, gateway) = (tenant(broker.port, ""), gateway(broker.port, ""));
    let desire = |state: Value| tenant.post(&format!("{GATEWAY}/desired"), state);
    desire(json!({"applications": [{"application_id": "a", "threshold": 7}]}))
        .refused(400, "applications[0]: threshold");
    desire(json!({"subjects": [{"name": "no id"}]})).refused(400, "subject_uid");
    desire(json!({"subjects": [{"subject_uid": "a", "name": "x".repeat(200_000)}]}))
        .refused(413, "sync.max_payload");

    desire(json!({"subjects": [{"subject_uid": "new"}], "applications": [{"application_id": "objects", "model_id": "absent"}]})).ok();
    let refusal = eventually("it is refused", || {
        tenant.get(GATEWAY).ok()["last_status"]["sync"]["refusal"].as_str().map(String::from)
    });
    assert_has(&refusal, "no model `absent`");
    gateway.get("/1/subjects/new").is(404);
    assert_eq!(gateway.process(&PERSON)["detections"].each("/subject_uid"), ["person"]);
}

#[test]
fn the_tenant_asks_for_bytes_by_id_or_by_time_even_while_the_gateway_is_away() {
    let broker = Broker::start();
    let (tenant, mut gateway) = (tenant(broker.port, ""), gateway(broker.port, "media = 'none'"));
    let media = [0, 1, 2, 3].map(|tag| gateway.send("/1/media", &unique(&PERSON, tag)).ok());
    gateway.wait_synced();
    let file =
        |number: usize| tenant.get(&format!("/1/media/{}/file", media[number]["media_id"].text()));
    file(0).refused(404, "has not uploaded");
    gateway.stop();

    let ask = |request: Value| tenant.post(&format!("{GATEWAY}/uploads"), request);
    ask(json!({})).refused(400, "media_ids");
    ask(json!({"media_ids": [media[0]["media_id"]]})).ok();
    assert_eq!(ask(json!({"start": media[2]["created_at"], "end": media[3]["created_at"]})).ok()["pending_requests"].list().len(), 2);
    gateway.run();
    wait_until("both are taken", || tenant.get(GATEWAY).ok()["pending_requests"] == json!([]));
    gateway.wait_synced();
    assert_eq!([0, 1, 2, 3].map(|number| file(number).status), [200, 404, 200, 200]);
    assert_eq!(file(3).body, unique(&PERSON, 3));
}
