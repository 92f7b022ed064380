//! Telling the line.

use std::{
    fs,
    io::{BufRead, BufReader},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use hmac::{Hmac, KeyInit, Mac};

use crate::support::*;

/// It answers 503 until the flag is set.
fn flaky_receiver() -> (Mock, Arc<AtomicBool>) {
    let is_up = Arc::new(AtomicBool::new(false));
    let seen_up = is_up.clone();
    let receiver = Mock::start(move |_| {
        let status = if seen_up.load(Ordering::Relaxed) { "204 No Content" } else { "503 Busy" };
        (status.into(), Vec::new())
    });
    (receiver, is_up)
}

#[test]
fn detections_are_posted_signed_and_in_order_and_wait_on_disk_for_a_receiver_that_is_down() {
    let (flaky, is_up) = flaky_receiver();
    let (steady, mut daemon) = (Mock::accepting(), Daemon::start());
    daemon
        .post(
            "/1/applications/objects",
            json!({"gateway_post_urls": ["http://plc:secret@127.0.0.1/"]}),
        )
        .refused(400, "password");
    daemon
        .post(
            "/1/applications/objects",
            json!({"gateway_post_urls": [flaky.url("/a"), steady.url("/b")]}),
        )
        .ok();
    let made: Vec<_> = [&*PERSON, &blank(), &PERSON]
        .iter()
        .flat_map(|it| daemon.process(it)["detections"].list().to_vec())
        .collect();
    let posted = |mock: &Mock| {
        mock.received()
            .iter()
            .map(|it| it.json()["detection"]["detection_id"].take())
            .collect::<Vec<_>>()
    };
    let expected = [&made[0]["detection_id"], &made[1]["detection_id"]].map(Value::clone);
    wait_until("the steady one has both", || {
        posted(&steady) == expected && daemon.status()["webhooks"]["waiting"] == 2
    });
    wait_until("the failure shows", || {
        daemon.status()["webhooks"]["last_error"].as_str().is_some_and(|it| it.contains("503"))
    });

    daemon.kill();
    is_up.store(true, Ordering::Relaxed);
    daemon.run();
    wait_until("the flaky one has both", || posted(&flaky).ends_with(&expected));
    let request = &steady.received()[0];
    let (seconds, signature) =
        request.header("camgate-signature").unwrap()[2..].split_once(",v1=").unwrap();
    let signer =
        Hmac::<sha2::Sha256>::new_from_slice(&fs::read(daemon.data.join("webhook.key")).unwrap())
            .unwrap();
    signer
        .chain_update(format!("{seconds}."))
        .chain_update(&request.body)
        .verify_slice(&hex::decode(signature).unwrap())
        .unwrap();
}

#[test]
fn an_address_that_keeps_failing_is_a_problem_until_it_takes_its_messages() {
    let (receiver, is_up) = flaky_receiver();
    let daemon = Daemon::start();
    let urls = json!({"gateway_post_urls": [receiver.url("/secret")]});
    daemon.post("/1/applications/objects", urls).ok();
    daemon.process(&PERSON);
    let address = &receiver.address;
    daemon.wait_problem(&format!("are waiting: cannot post to {address}: it answered 503"));
    is_up.store(true, Ordering::Relaxed);
    wait_until("the problem has gone", || daemon.status()["problems"] == json!([]));
    assert_eq!(daemon.status()["webhooks"]["delivered"], 1);
}

#[test]
fn a_post_url_gets_the_reply_if_its_host_is_allowed() {
    let (allowed, other) = (Mock::accepting(), Mock::accepting());
    let daemon = Daemon::with(&format!("[outbound]\nallowed_hosts = ['{}']", allowed.address));
    daemon
        .form("/1/process/camera", &[("post_url", &other.url("/"))], &PERSON)
        .refused(403, "outbound.allowed_hosts");
    daemon.assert_stores_nothing();
    let reply = daemon.form("/1/process/camera", &[("post_url", &allowed.url("/"))], &PERSON).ok();
    assert_eq!(eventually("it is posted", || allowed.received().pop()).json(), reply);
    assert!(other.received().is_empty());
}

#[test]
fn the_event_stream_follows_new_results_and_resumes_from_an_id() {
    let mut daemon = Daemon::start();
    daemon.with_key(None).get("/1/events").is(401);
    let follow = |query: &str, last_id: &str| {
        let response = daemon
            .request(Method::GET, &format!("/1/events{query}"))
            .header("last-event-id", last_id)
            .send()
            .unwrap();
        BufReader::new(response)
            .lines()
            .map(Result::unwrap)
            .filter(|line| !line.is_empty() && !line.starts_with(':'))
    };
    daemon.process(&sample("coffee"));
    let mut stream = follow("", "");
    let first = daemon.process(&PERSON);
    let lines: Vec<_> = stream.by_ref().take(6).collect();
    assert_eq!([&lines[1], &lines[4]], ["event: media", "event: detection"]);
    assert_eq!(
        serde_json::from_str::<Value>(&lines[5]["data: ".len()..]).unwrap(),
        first["detections"][0]
    );

    daemon.process(&sample("coffee"));
    let missed = daemon.process(&PERSON);
    assert_has(
        &follow("?subject_uid=person", &lines[3]["id: ".len()..]).nth(2).unwrap(),
        missed["detections"][0]["detection_id"].text(),
    );
    daemon.stop();
    assert!(stream.count() > 6);
}

#[test]
fn addresses_that_hang_or_are_down_cost_another_neither_its_turn_nor_its_messages() {
    // It accepts connections, and answers none.
    let hanging = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (healthy, daemon) = (Mock::accepting(), Daemon::with("[limits]\nstalled_request = '10m'"));
    let dead: Vec<_> =
        (0..100).map(|n| format!("http://{}/{n}", hanging.local_addr().unwrap())).collect();
    let media_id = daemon.store(&blank());
    let announce = |app: &str, urls: &[String], rounds: usize, count: usize| {
        let fields = json!({"application_id": app, "name": app, "model_id": null, "output_subjects": ["cat"], "gateway_post_urls": urls});
        daemon.post("/1/applications", fields).ok();
        let detections = vec![json!({"subject_uid": "cat", "probability": 0.9}); count];
        for _ in 0..rounds {
            daemon
                .post(
                    &format!("/1/media/{media_id}/detections"),
                    json!({"app_id": app, "model_id": "m", "detections": detections}),
                )
                .ok();
        }
    };
    announce("mes", &dead, 102, 10);
    announce("plc", &[healthy.url("/")], 1, 20);
    wait_until("the healthy one has all", || healthy.received().len() == 20);
    daemon.wait_problem("too many messages wait");
    wait_until("the queues are bounded", || {
        daemon.status()["webhooks"]["waiting"].number() <= 100_000.0
    });
}

#[test]
fn a_message_names_the_part_the_camera_the_input_and_the_picture() {
    let (hook, mut daemon) = (Mock::accepting(), Daemon::start());
    daemon.post("/1/applications/objects", json!({"gateway_post_urls": hook.url("/")})).ok();
    let camera = daemon.new_key(json!({"name": "press-1", "role": "camera"}));
    camera.send("/1/subjects/camera/media?external_media_id=SN001", &PERSON).ok();
    let message = eventually("the hook is called", || hook.received().pop()).json();
    assert_eq!(
        [&message["media"]["external_media_id"], &message["camera"], &message["input_subject_uid"]],
        ["SN001", "press-1", "camera"]
    );
    let media_url = message["media"]["media_url"].text();
    assert!(media_url.starts_with(&daemon.url) && daemon.get(media_url).bytes() == *PERSON);

    daemon.configure("public_url = 'https://plant.example/line-3/'");
    daemon.restart();
    camera.send("/1/process/camera?network_camera_id=overhead", &PERSON).ok();
    let message = eventually("it is called again", || {
        Some(hook.received().pop()?.json()).filter(|message| message["camera"] == "overhead")
    });
    assert_has(message["media"]["media_url"].text(), "https://plant.example/line-3/1/media/");
}
