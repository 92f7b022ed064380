//! The tenant ends up with what its gateways have: none missing, none twice.

use std::{
    collections::BTreeSet,
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use rand::RngExt;

use crate::support::*;

#[test]
fn a_tenant_serves_the_records_of_all_its_gateways_and_changes_none() {
    let broker = Broker::start();
    let (tenant, first) = (tenant(broker.port, ""), gateway(broker.port, ""));
    let mut second = Daemon::with(&sync_config(broker.port, "line-2", ""));
    first.process(&PERSON);
    let media = second
        .form("/1/process/camera", &[("custom_data", &"large ".repeat(50_000))], &ASTRONAUT)
        .ok()["media_list"][0]
        .take();
    [&first, &second].iter().for_each(|gateway| gateway.wait_synced());

    assert_same(&(&first.contents() | &second.contents()), &tenant.contents());
    let people = tenant.all("/1/subjects/person/media");
    assert_eq!(
        [people.each("/media/gateway_id"), people.each("/subject/gateway_id")],
        [["line-1", "line-2"]; 2]
    );
    assert_eq!(people[1]["media"]["custom_data"], media["custom_data"]);
    assert_eq!(
        pixels(&tenant.get(people[1]["media"]["resize_urls"]["454"].text()).bytes()).width(),
        454
    );
    tenant.send("/1/media", &PERSON).refused(409, "this is a tenant");
    assert!(!(tenant.log() + &first.log()).contains("WARN"), "a healthy run logged a warning");

    second.kill();
    wait_until("the last will arrives", || {
        tenant.get("/1/gateways/line-2").ok()["online"] == false
    });
    let gateways = tenant.all("/1/gateways");
    assert_eq!(
        (&gateways[0]["online"], &gateways[1]["last_status"]["models"][3]),
        (&json!(true), &json!("yolox-nano@0.1.1rc0"))
    );
}

#[test]
fn a_subject_stays_on_the_tenant_while_another_gateway_uses_it() {
    let broker = Broker::start();
    let (tenant, first) = (tenant(broker.port, ""), gateway(broker.port, ""));
    let second = Daemon::with(&sync_config(broker.port, "line-2", ""));
    for gateway in [&first, &second] {
        gateway.post("/1/subjects", json!({"name": "dent", "subject_uid": "dent"})).ok();
        gateway.send("/1/subjects/dent/media", &blank()).ok();
        gateway.wait_synced();
    }
    first.post("/1/subjects/dent", json!({"description": "written last"})).ok();
    first.delete("/1/subjects/dent").is(204);
    first.wait_synced();
    assert_eq!(tenant.all("/1/subjects/dent/media").each("/media/gateway_id"), ["line-2"]);
}

#[test]
fn records_restored_from_the_index_reach_the_tenant() {
    let broker = Broker::start();
    let (tenant, mut gateway) = (tenant(broker.port, ""), gateway(broker.port, ""));
    gateway.wait_synced();
    let segment = files_in(&gateway.data.join("journal")).pop().unwrap();
    let earlier = fs::read(&segment).unwrap();
    gateway.process(&PERSON);
    gateway.stop();
    fs::write(&segment, earlier).unwrap();

    gateway.run();
    gateway.process(&ASTRONAUT);
    assert_eq!(gateway.status()["media"], 2);
    gateway.wait_synced();
    assert_same(&gateway.contents(), &tenant.contents());
    wait_until("both files arrive", || tenant.media_files().len() == 2);
}

#[test]
fn a_tenant_that_starts_after_the_backlog_went_to_nobody_gets_all_of_it() {
    for confirm in ["tenant", "broker"] {
        let broker = Broker::start();
        let (listener, gateway) =
            (broker.listen("#"), gateway(broker.port, &format!("confirm = '{confirm}'")));
        let doomed = gateway.process(&sample("coffee"))["media_list"][0]["media_id"].take();
        gateway.process(&PERSON);
        gateway.delete(&format!("/1/media/{}", doomed.text())).is(204);
        for round in 0..12 {
            gateway
                .post("/1/subjects/dog", json!({"description": bulky_text(500_000, round)}))
                .ok();
        }
        gateway.wait_sent();
        wait_until("the journal is compacted", || gateway.log().contains("compacted the journal"));
        wait_until("the bytes have gone to nobody", || !listener.payloads("up/media").is_empty());

        let tenant = tenant(broker.port, "");
        let (contents, dog) =
            (gateway.contents(), gateway.get("/1/subjects/dog").ok()["description"].take());
        wait_until("the tenant has it all", || {
            tenant.contents() == contents
                && tenant.get("/1/subjects/dog").json()["description"] == dog
        });
        gateway.wait_synced();
    }
}

#[test]
fn a_wiped_or_restored_gateway_is_never_mistaken_for_a_repeat() {
    let broker = Broker::start();
    let (tenant, proxy) = (tenant(broker.port, ""), Proxy::to(broker.port));
    let mut gateway = gateway(proxy.port, "");
    let mut everything = BTreeSet::new();
    let mut add = |gateway: &Daemon, pictures: u32| {
        proxy.set(Line::Down);
        proxy.cut();
        (0..pictures).for_each(|_| drop(gateway.process(&PERSON)));
        proxy.set(Line::Good);
        gateway.wait_synced();
        everything.extend(gateway.contents());
        assert_same(&everything, &tenant.contents());
    };
    add(&gateway, 1);
    gateway.stop();
    copy_tree(&gateway.data, &gateway.path("backup"));
    gateway.run();
    add(&gateway, 2);
    // Restored, it first writes past what the tenant has, and the next time stays short of it.
    for pictures in [4, 1] {
        gateway.stop();
        copy_tree(&gateway.path("backup"), &gateway.data);
        proxy.set(Line::Down);
        gateway.run();
        add(&gateway, pictures);
    }
    gateway.stop();
    fs::remove_dir_all(&gateway.data).unwrap();
    gateway.run();
    add(&gateway, 1);
}

/// Pictures, a 20 MB clip and deletions flow while each part is killed at random.
fn survive_chaos(seed: u64, tenant_config: &str, receivers: usize) -> (Daemon, Vec<Daemon>) {
    let mut broker = Broker::start();
    let proxy = Proxy::to(broker.port);
    let mut tenants: Vec<_> = (0..receivers).map(|_| tenant(broker.port, tenant_config)).collect();
    let mut gateway = gateway(proxy.port, "media = 'all'\nmax_bytes_per_second = '6 MB'");
    let clip = ffmpeg(
        &[],
        "-f lavfi -i color=gray:s=640x480:r=30:d=1.6,noise=alls=100:allf=t -qp 0 -preset ultrafast -pix_fmt yuv420p",
        "a.mp4",
    );
    assert!(clip.len() >= 20_000_000, "the clip has {} bytes", clip.len());
    gateway.send("/1/subjects/camera/media", &clip).ok();

    let (client, calm, mut random) =
        (Client::clone(&gateway), AtomicBool::new(false), seeded(seed));
    thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..2000).take_while(|_| !calm.load(Ordering::Relaxed)) {
                let post = client
                    .request(Method::POST, "/1/subjects/camera/media?filename=a%00b")
                    .body(unique(&PERSON, number));
                if let Some(reply) = post.try_reply().filter(|_| number % 3 == 0) {
                    client
                        .request(
                            Method::DELETE,
                            &format!("/1/media/{}", reply.ok()["media_id"].text()),
                        )
                        .try_reply();
                }
                thread::sleep(Duration::from_millis(150));
            }
        });
        // The first five rounds try each fault once.
        for round in 0..5 + scaled(15) {
            thread::sleep(Duration::from_millis(random.random_range(100..1200)));
            let victim = &mut tenants[random.random_range(0..receivers)];
            match if round < 5 { round } else { random.random_range(0..5) } {
                0 => gateway.crash_and_restart(),
                1 => {
                    broker.kill();
                    broker.run();
                }
                2 => victim.crash_and_restart(),
                3 => proxy.cut(),
                _ => {
                    proxy.set(Line::Swallowing);
                    thread::sleep(Duration::from_millis(500));
                    proxy.cut();
                    proxy.set(Line::Good);
                }
            }
        }
        calm.store(true, Ordering::Relaxed);
    });
    gateway.wait_synced();
    (gateway, tenants)
}

#[test]
fn chaos_leaves_the_embedded_tenant_equal_to_its_gateway() {
    let (gateway, mut tenants) = survive_chaos(1, "", 1);
    assert_same(&gateway.contents(), &tenants[0].contents());
    assert_eq!(gateway.status()["media"], tenants[0].status()["media"]);
    tenants[0].stop();
    assert_has(&tenants[0].cli(&["check"]).succeeds(), "agree");
}

#[cfg(feature = "fleet")]
#[test]
fn chaos_leaves_postgresql_and_its_objects_equal_to_the_gateway() {
    let postgres = Postgres::start();
    let (gateway, tenants) = survive_chaos(2, &postgres.tenant_config(), 2);
    assert_same(&gateway.contents(), &postgres.contents());
    tenants[0].get("/1/events").refused(409, "PostgreSQL");
}

#[cfg(feature = "fleet")]
#[test]
fn receivers_share_the_gateways_and_one_takes_over_from_another() {
    let (postgres, broker) = (Postgres::start(), Broker::start());
    let mut receivers = [(); 2].map(|()| tenant(broker.port, &postgres.tenant_config()));
    let (gateway, others) = (gateway(broker.port, ""), broker.listen("none"));
    (0..40).for_each(|number| {
        others.publish_as(&format!("idle-{number}"), "status", r#"{"online": false}"#, true)
    });
    let shares = |receivers: &[Daemon]| {
        receivers.iter().map(|it| it.status()["receiver"]["gateways"].number()).collect::<Vec<_>>()
    };
    wait_until(
        "each has a share",
        || matches!(shares(&receivers)[..], [a, b] if a > 0.0 && b > 0.0 && a + b == 41.0),
    );

    for (number, receiver) in receivers.iter().enumerate() {
        receiver
            .post(
                "/1/gateways/line-1/desired",
                json!({"subjects": [{"subject_uid": format!("from_{number}")}]}),
            )
            .ok();
        wait_until("either can steer it", || {
            gateway.get(&format!("/1/subjects/from_{number}")).status == 200
        });
    }
    receivers[0].kill();
    wait_until("the other has them all", || shares(&receivers[1..]) == [41.0]);
    gateway.process(&PERSON);
    gateway.wait_synced();
    assert_same(&gateway.contents(), &postgres.contents());
    assert_eq!(postgres.rows("SELECT count(*) FROM acme.detections WHERE subject_uid = 'person' AND probability > 0.9"), [1]);
}
