//! Whatever is restored, repaired or renamed, the two ends come to agree, or both say why not.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::support::*;

const ALL: &str = "media = 'all'";

fn add(gateway: &Daemon, count: u64) -> Vec<String> {
    let one = |_| gateway.send("/1/subjects/cat/media", &noise(30_000, rand::random())).ok();
    (0..count).map(one).map(|reply| reply["media_id"].text().into()).collect()
}

fn label(gateway: &Daemon, media_id: &str, consensus: &str) {
    gateway
        .post("/1/subjects/dog/media", json!({"media_id": media_id, "consensus": consensus}))
        .ok();
}

/// Superseded events, as months of running leave them, until the journal is compacted.
fn compact(gateway: &Daemon) {
    let compactions = || gateway.log().matches("compacted the journal").count();
    let before = compactions();
    wait_until("the journal is compacted", || {
        gateway
            .post("/1/subjects/cat", json!({"description": bulky_text(400_000, rand::random())}))
            .ok();
        std::thread::sleep(std::time::Duration::from_millis(100));
        compactions() > before
    });
}

fn restore(gateway: &mut Daemon) {
    gateway.kill();
    fs::remove_dir_all(&gateway.data).unwrap();
    gateway.cli(&["restore"]).arg(gateway.path("backup")).succeeds();
    gateway.run();
}

#[test]
fn a_restored_tenant_gets_its_files_again_and_learns_of_deletions_long_compacted() {
    TenantStore::each(|broker, tenant| {
        let mut gateway = gateway(broker.port, "media = 'all'\nmax_bytes_per_second = '20 kB'");
        let ids = add(&gateway, 8);
        label(&gateway, &ids[1], "True");
        wait_until("the records are there", || gateway.sync()["backlog_events"] == 0);
        tenant.back_up();
        assert!(gateway.sync()["backlog_files"] != 0, "the backup must lack files");

        gateway.configure(&sync_config(broker.port, "line-1", ALL));
        gateway.restart();
        gateway.delete(&format!("/1/media/{}", ids[0])).is(204);
        gateway.delete(&format!("/1/subjects/dog/media?media_id={}", ids[1])).is(204);
        gateway.wait_synced();
        compact(&gateway);
        tenant.restore();
        gateway.wait_compared();
        assert_same(&gateway.contents(), &tenant.contents());
        wait_until("the deleted file is gone", || tenant.files().len() == 7);
    });
}

#[test]
fn a_restored_gateway_overwrites_nothing_newer_and_is_brought_up_to_date() {
    TenantStore::each(|broker, tenant| {
        let mut gateway = Daemon::with_clock(&sync_config(broker.port, "line-1", ALL), "+0");
        let ids = add(&gateway, 5);
        [&ids[1], &ids[2], &ids[4]].iter().for_each(|id| label(&gateway, id, "False"));
        gateway.cli(&["backup"]).arg(gateway.path("backup")).succeeds();
        // After this step back, the lost labels sort later than any that the restored gateway makes.
        gateway.set_clock("-1h");
        gateway.delete(&format!("/1/media/{}", ids[0])).is(204);
        [&ids[1], &ids[4]].iter().for_each(|id| label(&gateway, id, "True"));
        gateway.delete(&format!("/1/subjects/dog/media?media_id={}", ids[2])).is(204);
        gateway.post(&format!("/1/media/{}", ids[3]), json!({"meta_tags": ["checked"]})).ok();
        gateway.wait_synced();

        gateway.set_clock("+0");
        broker.kill();
        restore(&mut gateway);
        label(&gateway, &ids[4], "Sidelined");
        broker.run();
        gateway.wait_compared();
        // The tenant also has the detections that recorded the lost labels.
        let without_history = |mut lines: std::collections::BTreeSet<String>| {
            lines.retain(|line| !line.starts_with("detection"));
            lines
        };
        assert_same(&without_history(gateway.contents()), &without_history(tenant.contents()));
        let labels = gateway.all("/1/subjects/dog/media?limit=10");
        let mut labels: Vec<_> = labels
            .each("/media/media_id")
            .into_iter()
            .zip(labels.each("/subject/consensus"))
            .collect();
        labels.sort_by_key(|(_, consensus)| *consensus);
        assert_eq!(labels, [(&*ids[4], "Sidelined"), (&*ids[1], "True")]);
        gateway.get(&format!("/1/media/{}", ids[0])).is(404);
        assert_eq!(
            gateway.get(&format!("/1/media/{}", ids[3])).ok()["meta_tags"],
            json!(["checked"])
        );
    });
}

#[test]
fn a_renamed_gateway_keeps_its_records_and_its_waiting_files() {
    TenantStore::each(|broker, tenant| {
        let mut gateway = gateway(broker.port, "media = 'all'\nmax_bytes_per_second = '20 kB'");
        let ids = add(&gateway, 8);
        wait_until("some files are there", || tenant.files().len() >= 2);
        gateway.configure(&sync_config(broker.port, "line-2", ALL));
        gateway.restart();
        label(&gateway, &ids[1], "True");
        gateway.delete(&format!("/1/media/{}", ids[0])).is(204);
        gateway.wait_synced();
        gateway.wait_problem("whether it is that gateway renamed");
        assert!(tenant.files().len() >= 7, "its files do not wait for the answer");
        tenant.confirm_rename("line-2", "line-1");
        gateway.wait_compared();
        assert_same(&gateway.contents(), &tenant.contents());
        assert_eq!(gateway.status()["problems"], json!([]));
        wait_until("each file is there once", || tenant.files().len() == 7);
    });
}

#[test]
fn a_tenant_asks_again_for_files_that_it_has_lost_and_both_ends_show_what_is_gone() {
    TenantStore::each(|broker, tenant| {
        let gateway = gateway(broker.port, "media = 'all'\n[retention]\nmax_size = '100 kB'");
        for _ in 0..5 {
            add(&gateway, 1);
            gateway.wait_synced();
        }
        tenant.daemon.stop();
        tenant.files().iter().for_each(|file| fs::remove_file(file).unwrap());
        tenant.daemon.run();
        wait_until("what the gateway still has is back", || tenant.files().len() == 3);
        for end in [&gateway, &tenant.daemon] {
            end.wait_problem("the tenant lacks 2 media that the gateway no longer has");
        }
        gateway.wait_compared();
        assert_eq!(gateway.sync()["lost_media"], 2);
    });
}

#[test]
fn media_that_expired_after_the_tenants_backup_is_counted_as_lost_by_its_restore() {
    TenantStore::each(|broker, tenant| {
        let gateway = gateway(broker.port, "media = 'none'\n[retention]\nmax_age = '1s'");
        add(&gateway, 2);
        gateway.wait_synced();
        tenant.back_up();
        add(&gateway, 3);
        wait_until("all has expired", || gateway.status()["media"] == 0);
        compact(&gateway);
        tenant.restore();
        gateway.wait_compared();
        assert_eq!(gateway.sync()["lost_media"], 3);
    });
}

#[test]
fn a_file_that_cannot_be_read_for_a_while_is_not_synced_and_goes_when_it_can() {
    let mut broker = Broker::stopped();
    let gateway = gateway(broker.port, "media = 'all'\n[retention]\nmax_age = '1s'");
    let ids = add(&gateway, 2);
    let file = gateway.file_of(&ids[0]);
    fs::rename(&file, gateway.path("away")).unwrap();
    broker.run();
    let tenant = tenant(broker.port, "");
    for end in [&gateway, &tenant] {
        end.wait_problem(&format!("the file of media {} cannot be read", ids[0]));
    }
    wait_until("only the synced one has expired", || gateway.status()["media"] == 1);
    assert_has(&gateway.cli(&["sync", "now"]).fails(), "1 files cannot be sent");

    fs::create_dir_all(file.parent().unwrap()).unwrap();
    fs::rename(gateway.path("away"), file).unwrap();
    wait_until("it has arrived", || tenant.media_files().len() == 2);
    wait_until("neither end has a problem", || {
        [&gateway, &tenant].iter().all(|end| end.status()["problems"] == json!([]))
    });
}

#[test]
fn a_damaged_backlog_is_mended_and_sent_with_or_without_a_repair() {
    for repairs in [false, true] {
        let mut broker = Broker::stopped();
        let mut gateway = gateway(broker.port, ALL);
        for id in add(&gateway, 20) {
            gateway.delete(&format!("/1/media/{id}")).is(204);
        }
        let ids = add(&gateway, 3);
        wait_until("the files are queued", || gateway.sync()["backlog_files"] == 3);
        gateway.stop();
        gateway.damage_journal_at(&ids[1]);
        if repairs {
            gateway.cli(&["check", "--repair"]).succeeds();
        }
        broker.run();
        let tenant = tenant(broker.port, "");
        gateway.run();
        add(&gateway, 2);
        gateway.wait_compared();
        assert_same(&gateway.contents(), &tenant.contents());
        assert_eq!(tenant.media_files().len(), 5);
        if !repairs {
            gateway.wait_problem("has been mended from the index");
        }
        gateway.stop();
        assert_has(&gateway.cli(&["check"]).succeeds(), "agree");
    }
}

#[test]
fn a_tenant_that_was_repaired_with_no_index_asks_for_everything() {
    let broker = Broker::start();
    let (mut tenant, gateway) = (tenant(broker.port, ""), gateway(broker.port, ALL));
    let ids = add(&gateway, 3);
    gateway.wait_synced();
    tenant.stop();
    tenant.damage_journal_at(&ids[1]);
    fs::remove_dir_all(tenant.data.join("index")).unwrap();
    tenant.cli(&["check", "--repair"]).succeeds();
    tenant.run();
    gateway.wait_compared();
    assert_same(&gateway.contents(), &tenant.contents());
}

#[test]
fn a_name_stays_on_the_tenant_until_the_last_gateway_deletes_it() {
    let broker = Broker::start();
    let tenant = tenant(broker.port, "");
    let gateways = ["a", "b"].map(|id| Daemon::with(&sync_config(broker.port, id, "")));
    for gateway in &gateways {
        gateway.post("/1/subjects", json!({"subject_uid": "dent"})).ok();
        gateway.wait_synced();
    }
    for (gateway, status) in gateways.iter().rev().zip([200, 404]) {
        for path in ["/1/applications/objects", "/1/subjects/dent"] {
            gateway.delete(path).is(204);
            gateway.wait_synced();
            tenant.get(path).is(status);
        }
    }
}

#[test]
fn two_gateways_with_one_id_are_named_on_all_three() {
    let broker = Broker::start();
    let (tenant, twins) = (tenant(broker.port, ""), [(); 2].map(|()| gateway(broker.port, ALL)));
    twins.iter().for_each(|twin| drop(add(twin, 2)));
    for end in twins.iter().chain([&tenant]) {
        end.wait_problem("two gateways have the id `line-1`");
    }
    assert_has(&tenant.get("/1/gateways/line-1").ok()["problems"].to_string(), "two gateways");
    wait_until("both are synced all the same", || tenant.media_files().len() == 4);
}

/// The messages of a gateway that has stored one picture, as they were published.
fn recorded() -> (Daemon, Value, Vec<u8>) {
    let broker = Broker::start();
    let (recorder, gateway) = (broker.listen("#"), gateway(broker.port, ALL));
    gateway.store(&blank());
    let chunk = eventually("the file is sent", || recorder.payloads("up/media").pop());
    let media = recorder.records("media").remove(0);
    (gateway, media, chunk)
}

/// Publishes events from `first` on as the gateway `id`, until they are answered.
fn play(player: &Listener, id: &str, store_id: &Value, first: usize, changes: &[Value]) -> Value {
    let numbered = |(at, change): (usize, &Value)| {
        let mut event = change.clone();
        event["seq"] = json!(first + at);
        event
    };
    let (pass, run) = (rand::random::<u32>(), "0".repeat(16));
    let events: Value = changes.iter().enumerate().map(numbered).collect();
    let last = first + changes.len() - 1;
    let message = json!({"protocol": 3, "store_id": store_id, "pass": pass, "run": run, "previous_run": run, "first_seq": first, "last_seq": last, "events": events});
    eventually("the tenant answers", || {
        // A receiver of a fleet listens only to gateways that it has had a status from.
        player.publish_as(id, "status", r#"{"online": false}"#, false);
        player.publish_as(id, "up/events", message.to_string(), false);
        std::thread::sleep(std::time::Duration::from_millis(200));
        player.messages("down/ack").into_iter().find(|ack| ack["pass"] == pass)
    })
}

#[test]
fn a_tenant_confirms_neither_an_event_that_it_cannot_read_nor_a_file_with_no_record() {
    let (gateway, media, chunk) = recorded();
    let store_id = gateway.status()["store_id"].take();
    TenantStore::each(|broker, tenant| {
        let player = broker.listen("#");
        let filler = json!({"expire": {"media": "0".repeat(32)}});
        assert_eq!(play(&player, "line-1", &store_id, 1, &vec![filler; 200])["through_seq"], 200);
        player.publish("up/media", chunk.clone(), false);
        let refusal = eventually("the file is refused", || {
            player
                .messages("down/ack")
                .into_iter()
                .find(|ack| ack["refused_files"][0] == media["media_id"])
        });
        assert_eq!(refusal["files"], json!([]));

        let changes = [json!({"put": {"hologram": {}}}), json!({"put": {"media": media}})];
        let ack = play(&player, "line-1", &store_id, 201, &changes);
        assert_eq!([&ack["through_seq"], &ack["received"]["seq"]], [200, 202]);
        assert_has(ack["problems"][0].text(), "hologram");
        tenant.daemon.wait_problem("upgrade the tenant");
        player.publish("up/media", chunk.clone(), false);
        wait_until("what it can take is kept", || tenant.files().len() == 1);

        // Its next start, which may be of a later version, asks for that again.
        tenant.daemon.restart();
        let ack = play(&player, "line-1", &store_id, 203, &changes[1..]);
        assert_eq!(ack["resend_from"], 201);
    });
}

#[test]
fn a_gateway_can_neither_change_nor_delete_anothers_media() {
    let (_gateway, media, _) = recorded();
    let broker = Broker::start();
    let (tenant, player) = (tenant(broker.port, ""), broker.listen("#"));
    play(&player, "a", &json!("store-a"), 1, &[json!({"put": {"media": media}})]);
    let tombstone = json!({"of": {"media": media["media_id"]}, "revision": "f".repeat(32)});
    let changes = [
        json!({"delete": {"media": media["media_id"]}}),
        json!({"put": {"tombstone": tombstone}}),
        json!({"put": {"media": media}}),
    ];
    let ack = play(&player, "b", &json!("store-b"), 1, &changes);
    assert_eq!(ack["through_seq"], 0);
    assert_has(ack["problems"][0].text(), "came from the gateway `a`");
    assert_eq!(
        tenant.get(&format!("/1/media/{}", media["media_id"].text())).ok()["gateway_id"],
        "a"
    );
}

#[test]
fn a_restored_gateway_gets_the_labels_that_were_first_given_after_its_backup() {
    TenantStore::each(|broker, _tenant| {
        let mut gateway = gateway(broker.port, ALL);
        let ids = add(&gateway, 2);
        gateway.cli(&["backup"]).arg(gateway.path("backup")).succeeds();
        label(&gateway, &ids[1], "True");
        gateway.wait_synced();
        restore(&mut gateway);
        let labelled = || gateway.all("/1/subjects/dog/media?consensus=True");
        wait_until("the label is back", || labelled().each("/media/media_id") == [&ids[1]]);
    });
}

#[test]
fn a_clone_changes_nothing_of_its_original_even_while_that_is_away() {
    TenantStore::each(|broker, tenant| {
        let mut original = gateway(broker.port, ALL);
        let mut ids = add(&original, 2);
        label(&original, &ids[1], "True");
        original.wait_synced();
        // The tenant has yet to hear of the last two.
        original.configure("");
        original.restart();
        ids.extend(add(&original, 2));
        original.stop();
        let mut clone = Daemon::stopped("serve", &sync_config(broker.port, "line-2", ALL));
        copy_tree(&original.data, &clone.data);

        clone.run();
        label(&clone, &ids[1], "False");
        clone.delete(&format!("/1/media/{}", ids[2])).is(204);
        clone.wait_synced();
        for id in [&ids[0], &ids[3], &add(&clone, 1)[0]] {
            clone.delete(&format!("/1/media/{id}")).is(204);
        }
        let own = add(&clone, 1);
        clone.wait_synced();
        for end in [&clone, &tenant.daemon] {
            end.wait_problem("it has the data of the gateway `line-1`");
        }

        original.configure(&sync_config(broker.port, "line-1", ALL));
        original.run();
        original.wait_compared();
        let (ours, theirs) = (original.contents(), tenant.contents());
        assert_eq!(original.status()["media"], 4);
        assert_same(&ours, &theirs.into_iter().filter(|line| !line.contains(&own[0])).collect());
        assert_eq!(tenant.files().len(), 5);

        let answer = |answer| tenant.daemon.post("/1/gateways/line-2/origin", answer);
        answer(json!({"renamed_from": "line-1"})).refused(409, "is online itself");
        assert_eq!(answer(json!({"is_copy": true})).ok()["may_be_renamed_from"], json!([]));
        wait_until("nobody is asked any more", || tenant.daemon.status()["problems"] == json!([]));
    });
}

#[test]
fn files_that_the_access_rules_drop_are_a_problem_whoever_confirms() {
    let mut broker = Broker::stopped();
    let rules = tempfile::NamedTempFile::new().unwrap();
    let allowed = ["status", "up/events", "down/#"];
    let lines = allowed.map(|leaf| format!("topic readwrite camgate/v1/acme/+/{leaf}\n"));
    fs::write(rules.path(), lines.concat()).unwrap();
    fs::set_permissions(rules.path(), fs::Permissions::from_mode(0o644)).unwrap();
    broker.configure(&format!("acl_file {}", rules.path().display()));
    broker.run();
    let _tenant = tenant(broker.port, "");
    let gateways = ["tenant", "broker"].map(|confirm| {
        Daemon::with(&sync_config(broker.port, confirm, &format!("{ALL}\nconfirm = '{confirm}'")))
    });
    for gateway in &gateways {
        add(gateway, 1);
    }
    for gateway in &gateways {
        gateway.wait_problem("access rules");
    }
}

#[test]
fn a_correction_that_comes_before_the_tenant_has_seen_the_record_stays_open() {
    let broker = Broker::start();
    let listener = broker.listen("#");
    let gateway = gateway(broker.port, ALL);
    let ids = add(&gateway, 1);
    label(&gateway, &ids[0], "True");
    gateway.wait_sent();
    let label = json!({"association": {"media_id": ids[0], "subject_uid": "dog", "focus": null}});
    let status = gateway.status();
    let all_events = status["sync"]["backlog_events"].number() as u64 + 10;
    for (asked, (through_seq, labels_left)) in [(0, 1), (all_events, 0)].into_iter().enumerate() {
        let corrections = json!([{"delete": label}]);
        let compare = json!({"store_id": status["store_id"], "through_seq": through_seq, "corrections": corrections});
        listener.publish("down/compare", compare.to_string(), false);
        let answer =
            eventually("it answers", || listener.messages("up/compared").get(asked).cloned());
        assert_eq!(answer["corrected"].list().len(), 1 - labels_left);
        assert_eq!(gateway.all("/1/subjects/dog/media").list().len(), labels_left);
    }
}

#[test]
fn a_copy_that_connects_first_costs_its_original_nothing() {
    TenantStore::each(|broker, tenant| {
        let mut original = Daemon::start();
        let ids = add(&original, 4);
        let mut copy = Daemon::stopped("serve", &sync_config(broker.port, "line-2", ALL));
        original.stop();
        std::process::Command::new("cp").arg("-a").args([&original.data, &copy.data]).succeeds();
        copy.run();
        let delete = |id: &str| {
            copy.delete(&format!("/1/media/{id}")).is(204);
            copy.wait_synced();
        };
        delete(&ids[0]);
        original.configure(&sync_config(broker.port, "line-1", ALL));
        original.run();
        original.wait_problem("it has the data of the gateway `line-2`");
        delete(&ids[1]);

        tenant.daemon.post("/1/gateways/line-2/origin", json!({"is_copy": true})).ok();
        wait_until("the original has sent all again", || original.contents() == tenant.contents());
        delete(&ids[2]);
        original.wait_compared();
        assert_same(&original.contents(), &tenant.contents());
        assert_eq!(original.status()["media"], 4);
        assert_eq!(original.status()["problems"], json!([]));
    });
}
