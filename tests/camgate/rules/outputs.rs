//! Webhooks, the event stream and local MQTT.

use std::{
    io::{BufRead, BufReader},
    net::TcpListener,
};

use super::*;

fn with_broker(port: u16) -> String {
    format!("[mdns]\nhostname = 'line-3'\n[mqtt]\nbroker = 'mqtt://127.0.0.1:{port}'\n")
}

#[test]
fn a_stay_is_announced_once_when_it_opens_and_once_when_it_ends() {
    let (broker, hook) = (Broker::start(), Mock::accepting());
    let plant = broker.listen("camgate/line-3/#");
    let daemon = Daemon::with(&with_broker(broker.port));
    wait_until("it is online", || plant.messages("line-3/online") == [json!(true)]);
    let events = daemon.request(Method::GET, "/1/events").send().unwrap();
    add_rule(&daemon, "dock", with(zone(), json!({"post_urls": [hook.url("/alarm")]})));
    let person = scene(&[0.5]);
    let opened = process_at(&daemon, MONDAY, &person)["occurrences"][0].take();
    process_at(&daemon, MONDAY + 1.0, &person);
    wait_until("it shows as open", || {
        plant.messages("dock/state").iter().any(|it| it["open"] == true)
    });
    assert_has(&daemon.get("/metrics").text(), "camgate_rule_open{rule=\"dock\"} 1");
    assert_has(&daemon.cli(&["status"]).succeeds(), "dock is open; 1 total");
    process_at(&daemon, MONDAY + 9.0, &scene(&[]));
    let ended = occurrences(&daemon, "dock")[0].take();
    assert_eq!(ended["ended_at"], MONDAY + 9.0);

    wait_until("both are posted", || hook.received().len() == 2);
    let posted: Value = hook.received().iter().map(Received::json).collect();
    assert_eq!(posted.each("/event"), ["occurrence", "occurrence_ended"]);
    assert_eq!([&posted[0]["occurrence"], &posted[1]["occurrence"]], [&opened, &ended]);
    assert_eq!(daemon.get(posted[0]["media"]["media_url"].text()).bytes(), person);
    assert!(hook.received()[0].header("Camgate-Signature").is_some());

    wait_until("it shows as closed", || {
        plant.messages("dock/state").pop().unwrap()["open"] == false
    });
    assert_eq!(plant.messages("camgate/line-3/rules/dock/occurrence"), [opened]);
    assert_eq!(plant.messages("camgate/line-3/rules/dock/occurrence_ended"), [ended]);

    let lines = BufReader::new(events).lines().map(Result::unwrap);
    let names: Vec<_> = lines.filter(|line| line.starts_with("event: occ")).take(2).collect();
    assert_eq!(names, ["event: occurrence", "event: occurrence_ended"]);

    // An alarm must not stay on because its rule has gone.
    process_at(&daemon, MONDAY + 20.0, &person);
    daemon.delete("/1/rules/dock").is(204);
    wait_until("its end is posted", || hook.received().len() == 4);
    assert_eq!(totals(&daemon, "dock")["total"], 2);
}

#[test]
fn local_messages_are_live_and_the_retained_ones_stay_true() {
    let mut broker = Broker::stopped();
    let declared =
        "[[rules]]\nrule_id = 'old'\ntype = 'zone'\ninput_subject = 'camera'\nmin_count = 9";
    let mut daemon = Daemon::with(&(with_broker(broker.port) + declared));
    add_rule(&daemon, "one", one_person());
    daemon.wait_problem("rules cannot publish their MQTT messages");
    assert_eq!(daemon.process(&blank())["verdict"], "fail");

    broker.run();
    let plant = broker.listen("camgate/line-3/#");
    wait_until("the problem is over", || daemon.status()["problems"] == json!([]));
    daemon.process(&scene(&[0.5]));
    wait_until("the state follows", || {
        plant.messages("one/state").pop().is_some_and(|it| it["verdict"] == "pass")
    });
    assert_eq!(Value::from(plant.messages("one/occurrence")).each("/verdict"), ["pass"]);

    daemon.kill();
    wait_until("the will comes", || plant.messages("online").pop() == Some(json!(false)));
    daemon.configure(&with_broker(broker.port));
    daemon.run();
    wait_until("the old state is cleared", || {
        plant.payloads("old/state").pop() == Some(Vec::new())
    });
    daemon.stop();
    let latecomer = broker.listen("camgate/line-3/#");
    wait_until("the retained messages come", || {
        latecomer.messages("online") == [json!(false)]
            && !latecomer.messages("one/state").is_empty()
    });
    let retained = &latecomer.messages("one/state")[0];
    assert_eq!((&retained["totals"]["total"], &retained["verdict"]), (&json!(2), &Value::Null));
    assert!(
        latecomer.payloads("occurrence").is_empty() && latecomer.payloads("old/state").is_empty()
    );
}

#[test]
fn a_broker_that_never_answers_holds_up_neither_a_verdict_nor_the_stop() {
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut daemon = Daemon::with(&with_broker(mute.local_addr().unwrap().port()));
    add_rule(&daemon, "one", one_person());
    assert_eq!(daemon.process(&blank())["verdict"], "fail");
    daemon.stop();
}
