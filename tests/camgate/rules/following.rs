//! Zones and lines, on posted pictures, clips and streams.

use std::fs;

use super::*;

#[test]
fn posted_pictures_are_followed_in_order_for_each_camera_and_across_a_kill() {
    let mut daemon = Daemon::start();
    add_rule(&daemon, "gate", line_at(0.5));
    let right_half = json!({"polygon": [[0.5, 0], [1, 0], [1, 1], [0.5, 1]]});
    add_rule(&daemon, "yard", with(zone(), right_half));
    let walk: Vec<_> = (0..9).map(|step| scene(&[0.22 + 0.07 * f64::from(step)])).collect();
    for (step, (there, back)) in walk.iter().zip(walk.iter().rev()).enumerate() {
        let time = MONDAY + step as f64 * 0.4;
        for (camera, picture) in [("a", there), ("b", back)] {
            let fields = format!("network_camera_id={camera}&media_timestamp={time}");
            daemon.send(&format!("/1/subjects/camera/media?{fields}"), picture).ok();
        }
        if step == 4 {
            daemon.crash_and_restart();
        }
    }
    daemon.finish_work();

    let mut crossings = occurrences(&daemon, "gate").list().to_vec();
    crossings.sort_by_key(|crossing| crossing["network_camera_id"].to_string());
    let crossings = Value::from(crossings);
    assert_eq!(crossings.each("/direction"), ["forward", "backward"]);
    assert_eq!(crossings.each("/subject_uid"), ["person"; 2]);
    assert!(crossings[0]["box"]["x1"].number() > 208.0 && crossings[0]["track_id"] == 1);
    let stays = occurrences(&daemon, "yard");
    assert_eq!(stays.each("/network_camera_id"), ["b", "a"]);
    assert_eq!((&stays[0]["started_at"], &stays[1]["ended_at"]), (&json!(MONDAY), &Value::Null));
    // Camera b's last pictures showed the zone empty, and it has sent none since.
    wait_until("its stay ends", || !occurrences(&daemon, "yard")[0]["ended_at"].is_null());
    assert_eq!(state(&daemon, "yard")["open"], true);
}

#[test]
fn a_zone_keeps_to_its_schedule_and_opens_once_after_its_time() {
    let daemon = Daemon::start();
    let nights = json!({"windows": ["22:00-06:00"], "days": ["mon"], "timezone": "Europe/Berlin"});
    add_rule(&daemon, "dock", with(zone(), json!({"min_seconds": 3, "schedule": nights})));
    let person = scene(&[0.5]);
    // In winter, Berlin is an hour ahead.
    let midnight = MONDAY + 23.0 * 3600.0;
    let dawn = midnight + 6.0 * 3600.0;
    for (time, opens) in [
        (midnight - 12.0 * 3600.0, 0),
        (midnight - 12.0 * 3600.0 + 9.0, 0),
        (midnight - 2.0, 0),
        (midnight + 1.0, 1),
        (midnight + 60.0, 0),
        (dawn - 5.0, 0),
        (dawn - 1.0, 1),
        (dawn + 1.0, 0),
        (midnight + 24.0 * 3600.0, 0),
        (midnight + 24.0 * 3600.0 + 9.0, 0),
    ] {
        let reply = process_at(&daemon, time, &person);
        assert_eq!((reply["occurrences"].list().len(), &reply["verdict"]), (opens, &Value::Null));
    }
    let span = |stay: &Value| [stay["started_at"].number(), stay["ended_at"].number()];
    let spans: Vec<_> = occurrences(&daemon, "dock").list().iter().map(span).collect();
    assert_eq!(spans, [[midnight - 2.0, midnight + 60.0], [dawn - 5.0, dawn + 1.0]]);
}

#[test]
fn a_belt_that_nothing_looks_at_is_not_empty() {
    let daemon = Daemon::start();
    add_rule(&daemon, "empty", with(zone(), json!({"max_count": 0})));
    pause_objects(&daemon, true);
    assert_eq!(process_at(&daemon, MONDAY, &scene(&[]))["occurrences"], json!([]));
    daemon.wait_problem("the rule `empty` cannot work: the application `objects` is paused");
    pause_objects(&daemon, false);
    assert_eq!(
        process_at(&daemon, MONDAY + 1.0, &scene(&[]))["occurrences"][0]["rule_id"],
        "empty"
    );
}

#[test]
fn a_clip_is_counted_once_whatever_kills_batches_and_second_captures_come() {
    let mut daemon = Daemon::start();
    daemon.post("/1/applications/objects", json!({"frames_per_second": 0})).ok();
    add_rule(&daemon, "gate", line_at(0.5));
    add_rule(&daemon, "room", zone());
    let clip = pacing_clip(32);
    let path = format!("/1/subjects/camera/media?media_timestamp={MONDAY}");
    let media_id = daemon.send(&path, &clip).ok()["media_id"].take();
    wait_until("the first stretch is stored", || daemon.status()["occurrences"] != 0);
    daemon.crash_and_restart();
    daemon.finish_work();

    let crossings = occurrences(&daemon, "gate");
    assert_eq!(crossings.each("/direction"), ["forward", "backward"].repeat(4));
    for (index, crossing) in crossings.list().iter().enumerate() {
        let (frame, seconds) =
            (crossing["frame"].number(), crossing["started_at"].number() - MONDAY);
        assert!((frame / 10.0 - seconds).abs() < 0.001, "{crossing}");
        assert!((seconds - 2.3 - 4.0 * index as f64).abs() < 0.6, "{crossing}");
        assert_eq!((&crossing["media_id"], &crossing["track_id"]), (&media_id, &json!(1)));
    }
    let stays = occurrences(&daemon, "room");
    assert_eq!((stays.list().len(), stays[0]["ended_at"].number()), (1, MONDAY + 31.9));

    daemon.post("/1/applications/objects", json!({"frames_per_second": 2})).ok();
    daemon.post("/1/subjects/camera/media", json!({"media_id": media_id})).ok();
    let batch = daemon.post("/1/batches", json!({"media_ids": [media_id]})).ok()["batch_id"].take();
    let batch = format!("/1/batches/{}", batch.text());
    daemon.post(&format!("{batch}/submit"), json!({})).ok();
    wait_until("the batch ends", || daemon.get(&batch).ok()["status"] == "COMPLETED");
    daemon.finish_work();
    assert_eq!([&totals(&daemon, "gate")["total"], &totals(&daemon, "room")["total"]], [8, 1]);
}

#[test]
fn a_parked_thing_on_a_stream_is_one_occurrence_through_a_kill_an_edit_and_an_outage() {
    let mut daemon = Daemon::start();
    let camera = Snapshots::of(scene(&[]));
    camera.add_to(&daemon, json!({"keep": "occurrences"}));
    daemon.wait_problem("the camera `cam` stores nothing");
    daemon.post("/1/applications/objects", json!({"change_threshold": 24})).ok();
    add_rule(&daemon, "bay", with(zone(), json!({"min_seconds": 1})));
    watch_more_frames(&daemon, 2);
    camera.show(Some(scene(&[0.5])));
    wait_until("the zone opens", || state(&daemon, "bay")["open"] == true);

    daemon.crash_and_restart();
    assert_eq!(state(&daemon, "bay")["open"], true);
    watch_more_frames(&daemon, 2);
    daemon.post("/1/rules/bay", json!({"name": "Bay 1"})).ok();
    camera.show(None);
    wait_until("the rule knows", || state(&daemon, "bay")["problem"].to_string().contains("500"));
    camera.show(Some(scene(&[0.5])));
    watch_more_frames(&daemon, 8);
    assert_eq!(
        daemon.post("/1/networkCameras/cam/capture", json!({})).ok()["occurrences"],
        json!([])
    );
    let stays = occurrences(&daemon, "bay");
    assert_eq!(
        (stays.each("/network_camera_id"), &stays[0]["ended_at"]),
        (vec!["cam"], &Value::Null)
    );
    assert_eq!(daemon.status()["media"], 2, "the occurrence's picture, and the one asked for");

    daemon.delete("/1/rules/bay").is(204);
    add_rule(&daemon, "bay", zone());
    assert!(occurrences(&daemon, "bay")[0]["ended_at"].is_number());
    wait_until("the new rule has its own stay", || totals(&daemon, "bay")["total"] == 2);

    daemon.post("/1/networkCameras/cam", json!({"active": false})).ok();
    wait_until("the zone closes", || state(&daemon, "bay")["open"] == false);
    daemon.wait_problem("the camera `cam` is paused");
    assert!(occurrences(&daemon, "bay")[1]["ended_at"].is_number());
}

#[test]
fn a_camera_that_is_too_slow_for_its_rule_is_named() {
    let (daemon, camera) = (Daemon::start(), Snapshots::of(scene(&[])));
    camera.add_to(&daemon, json!({"frames_per_second": 0.2}));
    assert!(add_rule(&daemon, "bay", zone())["warnings"].is_null());
    for (id, rule, rate) in [
        ("gate", line_at(0.5), "above 0.500"),
        ("door", with(zone(), json!({"max_gap_seconds": 4})), "above 0.250"),
    ] {
        assert_has(add_rule(&daemon, id, rule)["warnings"][0].text(), rate);
    }
}

#[test]
fn detect_tries_a_line_and_a_zone_with_no_daemon() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.mp4"), pacing_clip(8)).unwrap();
    let detect = |options: &str| {
        let mut command = camgate();
        command.current_dir(&folder).args(["detect", "a.mp4"]).args(options.split(' '));
        command
    };
    let both =
        "--line 0.5,0,0.5,1 --zone [[0.6,0],[1,0],[1,1],[0.6,1]] --subjects person --draw out";
    let table = detect(both).succeeds();
    assert_has(&table, "a.mp4: line: 1 forward, 1 backward\na.mp4: zone: 1 in all");
    assert_eq!(files_in(&folder.path().join("out")).len(), 3);
    let report: Value = serde_json::from_str(&detect("--json --zone").succeeds()).unwrap();
    assert_eq!(report[0]["occurrences"][0]["ended_at"], 7.8);

    assert_has(&detect("--line 320,0,320,480").fails(), "divide pixels");
    assert_has(&detect("--line 0.5,0,0.5").fails(), "write each point as [x, y]");
    assert_has(&detect("--zone --subjects persn").fails(), "did you mean `person`?");
}
