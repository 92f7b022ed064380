//! Full disks and wrong clocks.

use std::fs;

use crate::support::*;

const CAPTURE: &str = "/1/subjects/dog/media";

fn add(daemon: &Daemon, query: &str, bytes: &[u8]) -> String {
    daemon.send(&format!("{CAPTURE}?{query}"), bytes).ok()["media_id"].text().into()
}

fn have_bytes(daemon: &Daemon, ids: &[String]) -> Vec<bool> {
    ids.iter().map(|id| daemon.get(&format!("/1/media/{id}/file")).status == 200).collect()
}

#[test]
fn synced_media_makes_way_first_labelled_media_never_and_the_tenant_is_told() {
    let broker = Broker::start();
    let (tenant, proxy) = (tenant(broker.port, ""), Proxy::to(broker.port));
    let gateway = gateway(proxy.port, "media = 'all'\n[retention]\nmax_size = '1 MB'");
    let picture = |seed| noise(220_000, seed);
    let mut ids = vec![
        add(&gateway, "consensus=True", &picture(0)),
        add(&gateway, "", &picture(1)),
        add(&gateway, "", &picture(2)),
    ];
    gateway.wait_compared();
    proxy.set(Line::Down);
    proxy.cut();
    // A change that has not been synced makes the older of the two the more precious.
    gateway.post(&format!("/1/media/{}", ids[1]), json!({"title": "changed offline"})).ok();
    ids.extend([3, 4].map(|seed| add(&gateway, "", &picture(seed))));
    assert_eq!(have_bytes(&gateway, &ids), [true, true, false, true, true]);
    ids.extend([5, 6].map(|seed| add(&gateway, "", &picture(seed))));
    assert_eq!(have_bytes(&gateway, &ids), [true, false, false, false, true, true, true]);

    proxy.set(Line::Good);
    gateway.wait_synced();
    assert_eq!(have_bytes(&tenant, &ids), [true, true, true, false, true, true, true]);
    assert_eq!(tenant.get(&format!("/1/media/{}", ids[3])).ok()["status"], "dropped");
    let losses = json!({"dropped_files": 3, "expired_media": 0, "unsynced": 2, "unanalysed": 0, "abandoned_uploads": 0, "dropped_webhooks": 0, "refused_uploads": 0});
    wait_until("the tenant knows", || {
        tenant.get("/1/gateways/line-1").ok()["last_status"]["retention"] == losses
    });
}

#[test]
fn records_and_the_journal_are_bounded_even_offline_and_the_tenant_keeps_its_own() {
    let broker = Broker::start();
    let (tenant, proxy) = (tenant(broker.port, ""), Proxy::to(broker.port));
    let gateway = gateway(proxy.port, "[retention]\nmax_records = 40");
    let first = add(&gateway, "", &blank());
    gateway.wait_synced();
    proxy.set(Line::Down);
    proxy.cut();
    let bulky = bulky_text(100_000, 0);
    // Only full segments are compacted, so the second batch closes the one with the first's expiries.
    for count in [200, 70] {
        (0..count)
            .for_each(|_| drop(gateway.form(CAPTURE, &[("custom_data", &bulky)], &blank()).ok()));
        wait_until("the oldest have gone", || gateway.status()["media"].number() <= 20.0);
    }
    wait_until("27 MB of events have shrunk", || gateway.journal_bytes() < 15 << 20);
    gateway.get(&format!("/1/media/{first}")).is(404);

    proxy.set(Line::Good);
    gateway.wait_synced();
    tenant.get(&format!("/1/media/{first}")).ok();
    assert!(tenant.contents().is_superset(
        &gateway.contents().into_iter().filter(|it| !it.starts_with("file")).collect()
    ));
}

/// Each of retention's rounds ends the problem of a refused upload, so between two such ends it has
/// checked every age. `max_size` must be under 2 MB.
fn wait_for_a_round(daemon: &Daemon) {
    for _ in 0..2 {
        daemon.send(CAPTURE, &noise(2_000_000, 0)).refused(507, "retention.max_size");
        wait_until("the problem ends", || {
            !daemon.status()["problems"].to_string().contains("uploads are refused")
        });
    }
}

#[test]
fn a_passing_jump_of_the_clock_removes_nothing_even_across_a_restart() {
    let config = "[retention]\nmax_age = '30 days'\nmax_size = '1 MB'";
    let mut daemon = Daemon::with_clock(config, "+0");
    let start = json!({"upload_phase": "start", "file_size": 1, "md5": md5(b"")});
    daemon.post("/1/media/resumable", start).ok();
    let urls = [format!("http://127.0.0.1:{}/", free_port())];
    daemon.post("/1/applications/objects", json!({"gateway_post_urls": urls})).ok();
    daemon.process(&PERSON);
    for offset in ["+10y", "-1y", "-50y", "+40d", "+0"] {
        daemon.set_clock(offset);
        add(&daemon, "", &blank());
        if offset == "+40d" {
            daemon.crash_and_restart();
        }
        wait_for_a_round(&daemon);
    }
    let status = daemon.status();
    assert_eq!(
        [
            &status["media"],
            &status["webhooks"]["waiting"],
            &status["retention"]["abandoned_uploads"]
        ],
        [6, 1, 0]
    );
}

#[test]
fn media_expires_whatever_the_clock_said_when_it_was_stored_and_says_now() {
    let daemon = Daemon::with_clock("[retention]\nmax_age = '3s'", "1970-01-02 00:00:00");
    let labelled = add(&daemon, "consensus=True", &blank());
    assert!(daemon.all(CAPTURE)[0]["updated_at"].number() < 200_000.0);
    for time in ["1970-01-02 00:00:00", "+10y", "+0", "-1y", "-50y"] {
        daemon.set_clock(time);
        add(&daemon, "", &blank());
    }
    wait_until("all but the labelled has expired", || {
        daemon.all(CAPTURE).each("/media/media_id") == [&labelled]
    });
    // A file goes a moment after its record.
    wait_until("their files are gone", || daemon.media_files().len() == 1);
    assert_eq!(daemon.status()["retention"]["expired_media"], 5);
}

#[test]
fn a_clock_that_steps_back_an_hour_changes_neither_ids_nor_order() {
    let mut daemon = Daemon::with_clock("", "2030-06-01 12:00:00");
    let mut ids = Vec::new();
    for time in ["12:00:00", "11:00:00", "12:00:00", "11:00:00"] {
        daemon.set_clock(&format!("2030-06-01 {time}"));
        ids.extend((0..3).map(|_| add(&daemon, "", &blank())));
        if ids.len() == 9 {
            daemon.crash_and_restart();
        }
    }
    let all = daemon.all(&format!("{CAPTURE}?limit=2"));
    assert_eq!(
        (all.each("/media/media_id"), daemon.media_files().len()),
        (ids.iter().map(String::as_str).collect(), 12)
    );
    let early = daemon.all(&format!(
        "{CAPTURE}?limit=2&reverse=true&end={}",
        all[3]["updated_at"].number() + 60.0
    ));
    assert_eq!(early.each("/media/media_id"), [11, 10, 9, 5, 4, 3].map(|row| &ids[row]));
}

#[test]
fn an_idle_gateway_writes_nothing() {
    let broker = Broker::start();
    let (_tenant, gateway) = (tenant(broker.port, ""), gateway(broker.port, ""));
    gateway.process(&PERSON);
    gateway.wait_synced();
    let written = || {
        files_in(&gateway.data)
            .iter()
            .map(|it| fs::metadata(it).and_then(|it| it.modified()).ok())
            .collect::<Vec<_>>()
    };
    let listener = broker.listen("camgate/v1/acme/line-1/status");
    let statuses = || listener.payloads("status").len();
    // At these settings the daemon has no longer timer than the one that repeats its status.
    wait_until("nothing is written for two whole periods", || {
        let (before, heard) = (written(), statuses());
        wait_until("three more statuses come", || statuses() >= heard + 3);
        before == written()
    });
}

mod privileged {
    use super::*;

    fn on_small_disk(config: &str) -> (Daemon, Mount) {
        let daemon = Daemon::stopped("serve", config);
        let disk = Mount::memory(&daemon.data, 20);
        (daemon.started(), disk)
    }

    #[test]
    #[ignore = "needs root"]
    fn offline_on_a_small_disk_the_oldest_bytes_go_and_every_record_stays() {
        let (gateway, _disk) = on_small_disk(&sync_config(free_port(), "line-1", "media = 'all'"));
        let ids: Vec<_> = (0..200).map(|seed| add(&gateway, "", &noise(200_000, seed))).collect();
        let kept = have_bytes(&gateway, &ids);
        let dropped = kept.iter().filter(|it| !**it).count();
        assert!(kept.is_sorted() && (140..190).contains(&dropped), "{dropped} were dropped");
        assert_eq!(
            gateway.get(&format!("/1/media/{}/file", ids[199])).bytes(),
            noise(200_000, 199)
        );
        let status = gateway.status();
        assert!(
            status["media"] == 200 && status["retention"]["unsynced"].number() >= dropped as f64
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn told_to_refuse_it_answers_507_and_resumes_once_sync_has_caught_up() {
        let mut broker = Broker::stopped();
        let (gateway, _disk) = on_small_disk(&sync_config(
            broker.port,
            "line-1",
            "media = 'all'\n[retention]\nwhen_full = 'refuse'",
        ));
        let replies: Vec<_> =
            (0..200).map(|seed| gateway.send(CAPTURE, &noise(200_000, seed))).collect();
        let (stored, refused): (Vec<_>, Vec<_>) =
            replies.into_iter().partition(|reply| reply.status == 200);
        let ids: Vec<String> =
            stored.into_iter().map(|reply| reply.ok()["media_id"].text().into()).collect();
        assert!(ids.len() > 20 && have_bytes(&gateway, &ids).iter().all(|kept| *kept));
        assert_eq!(gateway.status()["retention"]["refused_uploads"], refused.len());
        refused.into_iter().for_each(|reply| reply.refused(507, "retention.min_free"));

        broker.run();
        let tenant = tenant(broker.port, "");
        gateway.cli(&["sync", "now"]).succeeds();
        gateway.wait_synced();
        wait_until("it takes media again", || {
            gateway.send(CAPTURE, &noise(200_000, 0)).status == 200
        });
        assert!(have_bytes(&tenant, &ids).iter().all(|kept| *kept));
    }

    #[test]
    #[ignore = "needs root"]
    fn a_disk_that_something_else_fills_gives_no_200_for_unsaved_data() {
        let (mut gateway, _disk) = on_small_disk("[retention]\nwhen_full = 'refuse'");
        let id = add(&gateway, "", &PERSON);
        assert!(fs::write(gateway.data.join("filler"), vec![1; 20 << 20]).is_err());
        gateway.send(CAPTURE, &PERSON).is(507);
        gateway
            .post("/1/subjects/cat", json!({"description": "x".repeat(20_000)}))
            .refused(507, "disk is full");
        fs::remove_file(gateway.data.join("filler")).unwrap();
        let second = add(&gateway, "", &PERSON);
        gateway.crash_and_restart();
        assert_eq!(have_bytes(&gateway, &[id, second]), [true, true]);
        assert_eq!(gateway.get("/1/subjects/cat").ok()["description"], Value::Null);
    }
}

#[test]
fn uploads_that_arrive_while_room_is_made_are_not_refused() {
    for limit in ["max_records = 200", "max_size = '100 kB'"] {
        let daemon = Daemon::with(&format!("[retention]\n{limit}"));
        let (client, picture): (&Client, _) = (&daemon, blank());
        let removed = || {
            let losses = client.get("/1/status").ok()["retention"].take();
            losses["dropped_files"].number() + losses["expired_media"].number()
        };
        let upload = || {
            wait_until("much has been removed", || {
                (0..40).for_each(|_| drop(client.send("/1/subjects/cat/media", &picture).ok()));
                removed() > 1500.0
            })
        };
        std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(upload))));
    }
}
