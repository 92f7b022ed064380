//! Keys and roles.

use std::{fs, io::Read};

use crate::support::*;

#[test]
fn every_route_needs_a_key_and_each_role_has_only_its_own() {
    let daemon =
        Daemon::with("[auth]\nopen_ingest = ['192.0.2.0/24']\n[limits]\nfailed_keys = 999");
    let [camera, review, view] = ["camera", "review", "view"]
        .map(|role| daemon.new_key(json!({"name": role, "role": role})));
    let document = daemon.with_key(None).get("/openapi.json").ok();
    let is_greeting =
        |path: &str| path.starts_with("/v1/status/") || path.starts_with("/v1/server/status/");
    for (path, operations) in
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| {
            !["/healthz", "/1/events"].contains(&&***path) && !is_greeting(path)
        })
    {
        let parts: Vec<_> = path
            .split('/')
            .map(
                |part| {
                    if part.starts_with('{') { "00000000000000000000000000000000" } else { part }
                },
            )
            .collect();
        for (method, operation) in operations.as_object().unwrap() {
            let call = |client: &Client| {
                client.request(method.to_uppercase().parse().unwrap(), &parts.join("/")).reply()
            };
            let refusal = call(&daemon.with_key(None)).is(401);
            assert_eq!(refusal.headers["www-authenticate"], "Basic realm=\"camgate\"");
            call(&daemon.with_key(Some("wrong"))).is(401);

            let tag = operation["tags"][0].text();
            let finds_the_gateway =
                path.ends_with("/{gateway_id}") || path.ends_with("/status/ifconfig");
            let for_all =
                ["account", "deepstack"].contains(&tag) || method == "get" && finds_the_gateway;
            let sends = tag == "captures" || ["/1/media", "/1/media/resumable"].contains(&&**path);
            let tests_connection = method == "get" && path == "/1/subjects/{subject_uid}/media";
            let is_admins = tag == "keys" || path.ends_with("/{version}/export");
            let reads =
                method == "get" && !sends && !is_admins || ["feedback", "search"].contains(&tag);
            assert_eq!(
                call(&camera).status != 403,
                for_all || sends || tests_connection,
                "camera: {method} {path}"
            );
            assert_eq!(call(&review).status != 403, for_all || reads, "review: {method} {path}");
            // Fetching a request hides it from the reviewers.
            let answers = path.ends_with("/feedback") || path.ends_with("/feedback/labels");
            assert_eq!(
                call(&view).status != 403,
                for_all || reads && !answers,
                "view: {method} {path}"
            );
        }
    }
    camera.get("/1/subjects/person/media?limit=5").refused(403, "role admin or review");
    camera
        .form("/1/subjects/cat/media", &[("consensus", "True")], &blank())
        .refused(403, "consensus");
}

#[test]
fn a_key_comes_in_any_scheme_but_only_a_cameras_in_the_address() {
    let daemon = Daemon::start();
    let (anonymous, camera) = (
        daemon.with_key(None),
        daemon.new_key(json!({"name": "dock", "role": "camera"})).key.unwrap(),
    );
    let get = || anonymous.request(Method::GET, "/1/status");
    get().header("authorization", format!("key {ADMIN_KEY}")).reply().ok();
    get().basic_auth("anyone", Some(ADMIN_KEY)).reply().ok();
    anonymous.get(&format!("/1/status?key={ADMIN_KEY}")).refused(401, "only a camera key");
    let media = anonymous.send(&format!("/1/media?key={camera}"), &blank()).ok();
    assert_eq!((camera.len(), media["uploaded_by_user"].text()), (16, "dock"));

    let everything: Vec<u8> = files_in(daemon.folder.path())
        .iter()
        .flat_map(|path| fs::read(path).unwrap_or_default())
        .collect();
    let shown =
        format!("{}{}{media}", String::from_utf8_lossy(&everything), daemon.get("/1/keys").text());
    assert!(!shown.contains(&camera) && !shown.contains(ADMIN_KEY));
}

#[test]
fn a_bound_key_captures_into_its_subject_and_no_other() {
    let daemon = Daemon::start();
    let camera = daemon.new_key(json!({"name": "dock", "role": "camera", "subject_uid": "camera"}));
    let media_id = camera.store(&PERSON);
    for route in ["/1/subjects/cat/media", "/1/process/cat", "/1/media?subject_uid=cat"] {
        camera.send(route, &PERSON).refused(403, "only send to the subject `camera`");
    }
    daemon.finish_work();
    assert_eq!(daemon.all("/1/subjects/person/media").each("/media/media_id"), [media_id]);
}

#[test]
fn open_ingest_lets_a_network_send_and_do_nothing_else() {
    let daemon = Daemon::with("[auth]\nopen_ingest = ['127.0.0.0/8']");
    let device = daemon.with_key(None);
    let media = device.process(&PERSON)["media_list"][0].take();
    for route in
        [media["media_url"].text(), "/1/subjects/person/media?limit=1", "/1/token", "/1/status"]
    {
        device.get(route).refused(401, "needs a key");
    }
}

#[test]
fn the_command_manages_keys_with_the_daemon_running_or_not() {
    let mut daemon = Daemon::start();
    let create = |daemon: &Daemon, name| {
        daemon.with_key(Some(
            daemon.cli(&["keys", "create", name, "--role", "review"]).succeeds().trim(),
        ))
    };
    let first = create(&daemon, "first");
    let token = first.with_key(Some(first.get("/1/token").ok()["access_token"].text()));
    assert_eq!(token.get("/1/users/current").ok()["role"], "review");
    assert_has(
        &daemon.cli(&["keys", "create", "first", "--role", "admin"]).fails(),
        "exists already",
    );
    daemon.cli(&["keys", "revoke", "first"]).succeeds();
    [&first, &token].iter().for_each(|client| client.get("/1/status").refused(401, "revoked"));

    daemon.stop();
    let second = create(&daemon, "second");
    let listed = daemon.cli(&["keys", "list"]).succeeds();
    assert!(listed.contains("second") && !listed.contains("first"), "{listed}");
    daemon.run();
    second.get("/1/status").ok();
}

#[test]
fn revoking_a_key_or_signing_out_ends_its_streams_and_tokens() {
    let daemon = Daemon::start();
    let key = daemon.new_key(json!({"name": "screen", "role": "view"}));
    let token_of =
        |client: &Client| client.with_key(Some(client.get("/1/token").ok()["access_token"].text()));
    let (first, other) = (token_of(&key), token_of(&key));
    let prolonged = token_of(&first);
    let [of_first, of_other, of_key] = [&first, &other, &key]
        .map(|client| client.request(Method::GET, "/1/events").send().unwrap());
    let count_media = |mut stream: reqwest::blocking::Response| {
        let mut events = String::new();
        stream.read_to_string(&mut events).unwrap();
        events.matches("event: media").count()
    };

    prolonged.delete("/1/token").is(204);
    daemon.store(&blank());
    assert_eq!(count_media(of_first), 0);
    assert_eq!([&first, &prolonged, &other].map(|it| it.get("/1/status").status), [401, 401, 200]);

    daemon.delete("/1/keys/screen").is(204);
    daemon.new_key(json!({"name": "screen", "role": "view"}));
    (0..2).for_each(|_| drop(daemon.store(&blank())));
    assert!(count_media(of_other) <= 1 && count_media(of_key) <= 1);
    other.get("/1/status").is(401);
}

#[test]
fn only_the_gateways_admin_sees_the_whole_address_of_a_webhook() {
    const HOOK: &str = "http://127.0.0.1:9/services/S3CRET";
    let broker = Broker::start();
    let listener = broker.listen("camgate/#");
    let allowed = "[outbound]\nallowed_hosts = ['127.0.0.1']";
    let (tenant, gateway) = (tenant(broker.port, ""), gateway(broker.port, allowed));
    let rule =
        json!({"rule_id": "a", "type": "zone", "input_subject": "camera", "post_urls": [HOOK]});
    gateway.post("/1/rules", rule.clone()).ok();
    gateway.post("/1/applications/objects", json!({"gateway_post_urls": [HOOK]})).ok();
    gateway.post("/1/clusters", json!({"name": "a", "webhook_url": HOOK})).ok();
    gateway.wait_synced();
    let sent = listener.payloads("up/events").concat();
    assert!(!sent.is_empty() && !String::from_utf8_lossy(&sent).contains("S3CRET"));

    tenant.post("/1/gateways/line-2/desired", json!({"rules": [rule]})).ok();
    let [on_gateway, on_tenant] =
        [&gateway, &tenant].map(|end| end.new_key(json!({"name": "shift", "role": "review"})));
    let of_both = ["/1/rules", "/1/rules/a", "/1/applications", "/1/applications/objects"];
    let mut shown = Vec::from_iter(of_both.map(|path| tenant.get(path)));
    shown.extend(
        of_both.iter().chain(&["/1/clusters", "/1/clusters/a"]).map(|path| on_gateway.get(path)),
    );
    shown.extend(["/1/gateways", "/1/gateways/line-2"].map(|path| on_tenant.get(path)));
    for text in shown.iter().map(Reply::text) {
        assert!(text.contains("\"http://127.0.0.1:9/***\"") && !text.contains("S3CRET"), "{text}");
    }
    assert_eq!(gateway.get("/1/rules/a").ok()["post_urls"], json!([HOOK]));
    let sent_back = json!({"post_urls": ["http://127.0.0.1:9/***"]});
    gateway.post("/1/rules/a", sent_back).refused(400, "write that out");
}
