//! An alarm goes out, or its rule says that it can't.

use std::fs;

use super::*;

fn while_red() -> Value {
    json!({"type": "zone", "subjects": ["red"]})
}

#[test]
fn a_wrong_camera_clock_raises_the_alarm_or_is_a_problem() {
    let daemon = Daemon::with_clock("", "2026-01-05 23:00:00");
    judge_by_colour(&daemon);
    let nights = json!({"windows": ["22:00-06:00"], "timezone": "UTC"});
    add_rule(&daemon, "night", with(while_red(), json!({"schedule": nights, "min_seconds": 3})));
    let send = |camera: &str, seconds: f64, shot: u8| {
        let query = format!("network_camera_id={camera}&media_timestamp={seconds}");
        daemon.send(&format!("/1/process/camera?{query}"), &red(shot)).ok()["occurrences"].take()
    };
    let (now, noon_in_2000) = (MONDAY + 23.0 * 3600.0, 946_728_000.0);
    let alarms: Vec<Value> =
        (0..4).map(|it| send("unset", noon_in_2000 + f64::from(it), it)).collect();
    assert!((alarms[3][0]["started_at"].number() - now).abs() < 4.0, "{alarms:?}");

    for second in 0..6 {
        daemon.set_clock(&format!("2026-01-05 23:00:0{second}"));
        send("stuck", now, second);
    }
    assert_eq!(occurrences(&daemon, "night").each("/network_camera_id"), ["unset", "stuck"]);

    assert_eq!(send("wrong", now - 12.0 * 3600.0, 0), json!([]));
    daemon.wait_problem(
        "the rule `night` cannot work: its schedule goes by the pictures' media_timestamp",
    );
    send("wrong", now, 1);
    assert_eq!(state(&daemon, "night")["problem"], Value::Null);
}

#[test]
fn a_zone_whose_pictures_keep_being_refused_is_a_problem() {
    let daemon = Daemon::start();
    add_rule(&daemon, "alarm", zone());
    for _ in 0..3 {
        assert_eq!(state(&daemon, "alarm")["problem"], Value::Null);
        daemon.send("/1/subjects/camera/media", &PERSON[..2000]).is(400);
    }
    daemon.wait_problem("the rule `alarm` cannot work: its pictures are refused");
    daemon.process(&blank());
    assert_eq!(daemon.status()["problems"], json!([]));
}

#[test]
fn somebody_who_walks_about_before_a_slow_camera_raises_the_alarm() {
    let daemon = Daemon::start();
    add_rule(&daemon, "stay", with(zone(), json!({"min_seconds": 3})));
    for (step, x) in [0.2, 0.5, 0.8].into_iter().enumerate() {
        assert_eq!(state(&daemon, "stay")["open"], false);
        process_at(&daemon, MONDAY + 2.5 * step as f64, &scene(&[x]));
    }
    assert_eq!(occurrences(&daemon, "stay")[0]["started_at"], MONDAY);
}

#[test]
fn a_line_that_cannot_be_sure_says_what_to_change() {
    let daemon = Daemon::start();
    assert_has(add_rule(&daemon, "gate", line_at(0.01))["warnings"][0].text(), "edge");
    daemon.post("/1/rules/gate", line_at(0.5)).ok();
    assert_eq!(daemon.status()["problems"], json!([]));
    for step in 0..8 {
        process_at(&daemon, MONDAY + 5.0 * f64::from(step), &scene(&[0.3]));
    }
    assert_has(state(&daemon, "gate")["warning"].text(), "more than two seconds apart");
    daemon.wait_problem("the rule `gate` may be wrong");
}

#[test]
fn a_time_zones_older_name_works_on_a_system_that_lacks_it() {
    let mut daemon = Daemon::stopped("serve", "");
    fs::create_dir(daemon.path("zones")).unwrap();
    fs::copy("/usr/share/zoneinfo/UTC", daemon.path("zones/UTC")).unwrap();
    daemon.variables.push(("TZDIR", daemon.path("zones").display().to_string()));
    daemon.run();
    let at_dawn = json!({"windows": ["05:15-05:45"], "timezone": "Asia/Calcutta"});
    add_rule(&daemon, "dawn", with(zone(), json!({"schedule": at_dawn})));
    assert_eq!(
        process_at(&daemon, MONDAY, &scene(&[0.5]))["occurrences"].each("/rule_id"),
        ["dawn"]
    );
}

#[test]
fn a_stay_lasts_until_its_last_frame_however_it_ends() {
    type End = fn(&mut Daemon);
    let ends: [End; 4] = [
        |daemon| _ = daemon.post("/1/networkCameras/cam", json!({"active": false})).ok(),
        |daemon| _ = daemon.delete("/1/networkCameras/cam").is(204),
        |daemon| _ = daemon.post("/1/rules/stay", json!({"active": false})).ok(),
        |daemon| {
            daemon.stop();
            daemon.configure("[[rules]]\nrule_id = 'stay'\ntype = 'zone'\ninput_subject = 'camera'\nactive = false");
            daemon.run();
        },
    ];
    for end in ends {
        let mut daemon = Daemon::with_clock("", "2026-01-05 00:00:00");
        judge_by_colour(&daemon);
        add_rule(&daemon, "stay", while_red());
        let camera = Snapshots::of(red(1));
        camera.add_to(&daemon, json!({"keep": "occurrences", "frames_per_second": 20}));
        wait_until("it opens", || state(&daemon, "stay")["open"] == true);
        daemon.set_clock("2026-01-05 00:00:40");
        watch_more_frames(&daemon, 2);
        end(&mut daemon);
        let ended_at =
            eventually("it ends", || occurrences(&daemon, "stay")[0]["ended_at"].as_f64());
        assert!(ended_at > MONDAY + 30.0, "it ended after {} s", ended_at - MONDAY);
    }
}

mod privileged {
    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn on_a_full_disk_an_alarm_goes_out_without_its_picture_and_a_part_is_an_error() {
        let mut daemon = Daemon::stopped("serve", "");
        let _disk = Mount::memory(&daemon.path("disk"), 128);
        daemon.data = daemon.path("disk/data");
        daemon.run();
        let (camera, guard) = (Snapshots::of(scene(&[])), Mock::accepting());
        camera.add_to(&daemon, json!({}));
        add_rule(&daemon, "alarm", with(zone(), json!({"post_urls": [guard.url("/")]})));
        add_rule(&daemon, "one", one_person());
        watch_more_frames(&daemon, 2);
        fill_disk(&daemon.path("disk/other"));

        camera.show(Some(scene(&[0.5])));
        let message = eventually("the alarm arrives", || Some(guard.received().first()?.json()));
        assert_eq!((&message["media"], message["camera"].text()), (&Value::Null, "cam"));
        assert_eq!(state(&daemon, "alarm")["problem"], Value::Null);

        daemon.send("/1/process/camera?external_media_id=A", &scene(&[0.5])).is(507);
        assert_eq!(daemon.all("/1/occurrences?external_media_id=A").each("/fault"), ["not_stored"]);
        camera.show(Some(scene(&[])));
        wait_until("its end arrives", || guard.received().len() == 2);
        daemon.stop();
    }
}
