//! What a gateway publishes, as any subscriber sees it.

use std::{fs, process::Command};

use base64::{Engine, engine::general_purpose::STANDARD};
use sha2::{Digest, Sha256};

use crate::support::*;

/// The media whose bytes were published, by md5, each checked against its header.
fn published_files(listener: &Listener) -> Vec<String> {
    let (mut files, mut bytes) = (Vec::new(), Vec::new());
    for payload in listener.payloads("up/media") {
        let (header, chunk) =
            payload.split_at(payload.iter().position(|byte| *byte == b'\n').unwrap() + 1);
        let header: Value = serde_json::from_slice(header).unwrap();
        assert!(payload.len() <= 120 << 10 && header["offset"] == bytes.len());
        bytes.extend(chunk);
        if header["size"] == bytes.len() {
            assert_eq!(header["sha256"], hex::encode(Sha256::digest(&bytes)));
            files.push(md5(&std::mem::take(&mut bytes)));
        }
    }
    files
}

#[test]
fn a_subscriber_gets_events_bytes_and_status_but_no_key() {
    let broker = Broker::start();
    let listener = broker.listen("camgate/v1/acme/line-1/#");
    let mut gateway = gateway(broker.port, "confirm = 'broker'");
    gateway.new_key(json!({"name": "hidden", "role": "camera"}));
    let reply = gateway.process(&ASTRONAUT);
    gateway.wait_synced();

    wait_until("the file arrives", || published_files(&listener) == [md5(&ASTRONAUT)]);
    assert_eq!(listener.records("detection")[0]["app_data"], reply["detections"][0]["app_data"]);
    assert_eq!(json!(listener.records("association")).each("/subject_uid"), ["camera", "person"]);
    assert!(!json!(listener.messages("")).to_string().contains("hidden"));
    wait_until(
        "the status is fresh",
        || matches!(listener.last_status(), it if it["media"] == 1 && it["sync"]["backlog_events"] == 0),
    );
    assert_eq!(listener.last_status()["online"], true);
    assert!(!gateway.log().contains("WARN"), "a healthy run logged a warning");

    gateway.kill();
    wait_until("the last will is retained", || listener.last_status() == json!({"online": false}));
    let late = broker.listen("camgate/v1/+/+/status");
    wait_until("a late subscriber learns it", || late.last_status()["online"] == false);
}

#[test]
fn the_policy_says_whose_bytes_go_up_and_labelled_media_always_does() {
    let broker = Broker::start();
    let (sure, unsure, empty, labelled) =
        (PERSON.clone(), sample("chelsea"), blank(), unique(&blank(), 1));
    for (policy, expected) in [
        ("all", vec![&sure, &unsure, &empty, &labelled]),
        ("detections", vec![&sure, &unsure, &labelled]),
        ("uncertain", vec![&unsure, &labelled]),
        ("none", vec![&labelled]),
    ] {
        let listener = broker.listen(&format!("camgate/v1/acme/{policy}/#"));
        let gateway = Daemon::with(&sync_config(
            broker.port,
            policy,
            &format!("confirm = 'broker'\nmedia = '{policy}'\nuncertain_below = 0.85"),
        ));
        [&sure, &unsure, &empty].iter().for_each(|bytes| drop(gateway.process(bytes)));
        gateway.form("/1/subjects/dog/media", &[("consensus", "False")], &labelled).ok();
        wait_until("the last file arrives", || {
            published_files(&listener).contains(&md5(&labelled))
        });
        assert_eq!(
            published_files(&listener),
            expected.iter().map(|bytes| md5(bytes)).collect::<Vec<_>>(),
            "{policy}"
        );
    }
}

#[test]
fn an_event_too_large_for_a_message_goes_in_pieces() {
    let broker = Broker::start();
    let (listener, gateway) = (broker.listen("#"), gateway(broker.port, ""));
    let description = "é\"".repeat(100_000);
    gateway.post("/1/subjects/cat", json!({"description": description})).ok();
    let pieces = eventually("the last piece arrives", || {
        let pieces: Vec<_> = listener
            .messages("up/events")
            .into_iter()
            .filter_map(|it| it.get("piece").cloned())
            .collect();
        Some(pieces).filter(|it| it.first().is_some_and(|first| first["count"] == it.len()))
    });
    let event: Vec<u8> =
        pieces.iter().flat_map(|piece| STANDARD.decode(piece["data"].text()).unwrap()).collect();
    assert_eq!(
        serde_json::from_slice::<Value>(&event).unwrap()["put"]["subject"]["description"],
        description
    );
    assert!(listener.payloads("").iter().all(|payload| payload.len() <= 120 << 10));
}

#[test]
fn records_overtake_a_large_file_under_a_rate_cap() {
    let broker = Broker::start();
    let (listener, gateway) = (
        broker.listen("#"),
        gateway(
            broker.port,
            "media = 'all'\nmax_bytes_per_second = '30 kB'\nmax_messages_per_second = 5",
        ),
    );
    gateway.store(&noise(20_000_000, 1));
    wait_until("the file is under way", || !listener.payloads("up/media").is_empty());
    gateway.process(&PERSON);
    wait_until("the detection arrives", || listener.records("detection").len() == 1);
    let chunks = listener.payloads("up/media");
    assert!(chunks.len() < 200 && chunks.iter().all(|chunk| chunk.len() <= 30_000));
}

#[test]
fn outside_its_schedule_a_gateway_waits_until_it_is_told_to_sync() {
    let mut broker = Broker::start();
    let hour = jiff::ZonedDateTime::now().hour();
    let window = |from: i8, to: i8| {
        format!("windows = ['{:02}:00-{:02}:00']", (hour + from) % 24, (hour + to) % 24)
    };
    for (name, schedule, sends_at_start) in
        [("a", "interval = '1h'".into(), true), ("b", window(5, 7), false)]
    {
        let listener = broker.listen(&format!("camgate/v1/acme/{name}/#"));
        let gateway = Daemon::with(&sync_config(
            broker.port,
            name,
            &format!("confirm = 'broker'\n{schedule}"),
        ));
        wait_until("a first round is over", || {
            !sends_at_start || listener.last_status()["online"] == false
        });
        gateway.process(&PERSON);
        assert_has(&gateway.cli(&["status"]).succeeds(), "not connected to mqtt://127.0.0.1");
        assert!(
            gateway.sync()["oldest_unsynced_seconds"].is_u64()
                && listener.records("media").is_empty()
        );
        assert_has(&gateway.cli(&["sync", "now"]).succeeds(), "synced");
        wait_until("the round is over", || {
            published_files(&listener).len() == 1 && listener.last_status()["online"] == false
        });
    }
    for schedule in ["interval = '1s'".into(), window(23, 2)] {
        let gateway = gateway(broker.port, &format!("confirm = 'broker'\n{schedule}"));
        for _ in 0..2 {
            gateway.process(&PERSON);
            gateway.wait_synced();
        }
    }
    broker.kill();
    assert_has(
        &gateway(broker.port, &window(5, 7)).cli(&["sync", "now"]).fails(),
        "cannot connect",
    );
}

#[test]
fn tls_takes_a_private_authority_a_client_certificate_and_a_password() {
    let folder = tempfile::tempdir().unwrap();
    let pki = Pki::new(folder.path());
    let passwords = folder.path().join("passwords");
    Command::new("mosquitto_passwd")
        .args(["-b", "-c"])
        .arg(&passwords)
        .args(["line-1", "p@ss#1/"])
        .succeeds();
    let mut broker = Broker::stopped();
    let [ca, server, key] = ["ca.pem", "server.pem", "server.key"].map(|name| pki.path(name));
    broker.configure(&format!(
        "cafile {ca}\ncertfile {server}\nkeyfile {key}\nrequire_certificate true\npassword_file {}",
        passwords.display()
    ));
    broker.run();

    // Certificates come from Windows machines too.
    fs::write(
        pki.path("windows.pem"),
        format!("\u{feff}{}", fs::read_to_string(&ca).unwrap().replace('\n', "\r\n")),
    )
    .unwrap();
    let trust = format!("ca_file = '{}'\n", pki.path("windows.pem"));
    let identity = format!(
        "cert_file = '{}'\nkey_file = '{}'\n",
        pki.path("client.pem"),
        pki.path("client.key")
    );
    let start = |login: &str, more: String| {
        Daemon::with(
            &sync_config(broker.port, "line-1", &format!("confirm = 'broker'\n{more}"))
                .replace("mqtt://", &format!("mqtts://{login}")),
        )
    };
    start("", format!("{trust}{identity}username = 'line-1'\npassword = 'p@ss#1/'")).wait_synced();
    start("line-1:p%40ss%231%2F@", format!("{trust}{identity}")).wait_synced();
    start("line-1:p%40ss%231%2F@", identity.clone()).wait_error("UnknownIssuer");
    start("line-1:p%40ss%231%2F@", trust.clone()).wait_error("cannot connect");
    let refused = start("line-1:hunter2@", format!("{trust}{identity}"));
    refused.wait_error("refused the user, password");
    assert!(!format!("{}{}", refused.log(), refused.status()).contains("hunter2"));
}
