//! A part has one verdict, however many pictures it has and however they come.

use std::{fs, process::Command};

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Method, blocking::multipart};

use super::{plc::*, *};

/// An inspection that fails what is red, as Modbus unit 1. The gateway's clock stands still, so that
/// no test depends on how fast it runs.
struct Line {
    daemon: Daemon,
    plc: Plc,
    ftp_port: u16,
    minutes: u32,
}

impl Line {
    fn start(rule: Value) -> Self {
        let (port, ftp_port) = (free_port(), free_port());
        let ftp = format!("[ftp]\nlisten = '127.0.0.1:{ftp_port}'");
        let daemon = Daemon::with_clock(&(settings(port, "2m") + &ftp), "2026-01-05 00:00:00");
        judge_by_colour(&daemon);
        add_rule(&daemon, "red", with(with(no_red(), json!({"modbus_unit": 1})), rule));
        Self { daemon, plc: Plc::connect(port, 1), ftp_port, minutes: 0 }
    }

    fn a_minute_later(&mut self) {
        self.minutes += 1;
        self.daemon.set_clock(&format!("2026-01-05 00:{:02}:00", self.minutes));
    }

    fn process(&self, query: &str, picture: &[u8]) -> Value {
        self.daemon.send(&format!("/1/process/camera?{query}"), picture).ok()["verdict"].take()
    }

    fn post_together(&self, query: &str, files: &[&[u8]]) -> Reply {
        let mut form = multipart::Form::new();
        for (index, file) in files.iter().enumerate() {
            let part = multipart::Part::bytes(file.to_vec()).file_name(format!("{index}.jpg"));
            form = form.part("file", part);
        }
        let path = format!("/1/subjects/camera/media?{query}");
        let reply = self.daemon.request(Method::POST, &path).multipart(form).reply();
        self.daemon.finish_work();
        reply
    }

    /// The verdict at the PLC and in the rule's state, which must agree.
    #[track_caller]
    fn verdict(&mut self) -> &'static str {
        let shown = ["none", "pass", "fail", "error"][usize::from(self.plc.register(7004))];
        assert_eq!(state(&self.daemon, "red")["verdict"].as_str().unwrap_or("none"), shown);
        shown
    }

    /// Passes, fails and errors: by the hour, in the state and at the PLC, which must all agree.
    #[track_caller]
    fn totals(&mut self) -> [u16; 3] {
        let (by_hour, ever) = (totals(&self.daemon, "red"), state(&self.daemon, "red"));
        assert_eq!(by_hour, ever["totals"]);
        let at_plc = [7007, 7009, 7011].map(|address| self.plc.register(address));
        assert_eq!([&by_hour["pass"], &by_hour["fail"], &by_hour["error"]], at_plc);
        assert_eq!(by_hour["total"], at_plc.iter().sum::<u16>());
        at_plc
    }

    fn pictures_of(&self, serial: &str) -> Value {
        self.daemon.all(&format!("/1/occurrences?external_media_id={serial}"))
    }
}

fn own_verdicts(pictures: &Value) -> Vec<&str> {
    let mut verdicts = pictures.each("/picture_verdict");
    verdicts.sort_unstable();
    verdicts
}

#[test]
fn the_pictures_of_one_request_or_one_serial_are_one_part() {
    let mut line = Line::start(json!({}));
    line.post_together("external_media_id=A", &[&red(1), &red(2), &green(1)]).ok();
    assert_eq!((line.verdict(), line.totals(), line.plc.register(7003)), ("fail", [0, 1, 0], 1));
    let pictures = line.pictures_of("A");
    assert_eq!(pictures.each("/verdict"), ["fail"; 3]);
    assert_eq!(own_verdicts(&pictures), ["fail", "fail", "pass"]);
    assert!(pictures.list().iter().all(|it| it["part_id"] == pictures[0]["part_id"]));
    line.post_together("", &[&green(1), &green(2)]).ok();
    assert_eq!((line.verdict(), line.totals()), ("pass", [1, 1, 0]));

    assert_eq!(line.process("external_media_id=B&network_camera_id=top", &red(1)), "fail");
    assert_eq!(line.process("external_media_id=B&network_camera_id=side", &green(1)), "fail");
    assert_eq!((line.verdict(), line.totals(), line.plc.register(7003)), ("fail", [1, 2, 0], 3));

    assert_eq!(line.process("external_media_id=C", &green(1)), "pass");
    line.daemon.crash_and_restart();
    line.plc = line.plc.again();
    assert_eq!(line.process("external_media_id=C", &red(1)), "fail");
    assert_eq!(line.pictures_of("C").each("/verdict"), ["fail"; 2]);
    assert_eq!(line.totals(), [1, 3, 0]);

    line.a_minute_later();
    assert_eq!(line.process("external_media_id=C", &green(1)), "pass", "it has been reworked");
    assert_eq!(line.process("external_media_id=C", &red(2)), "fail");
    assert_eq!((line.verdict(), line.totals(), line.plc.register(7003)), ("fail", [1, 4, 0], 1));

    assert_eq!(line.process("trigger_id=7&external_media_id=D-top", &green(1)), "pass");
    line.daemon.post("/1/rules/red", json!({"name": "Renamed"})).ok();
    assert_eq!(line.process("trigger_id=7&external_media_id=D-side", &red(1)), "fail");
    assert_eq!(line.process("trigger_id=7", &green(2)), "fail");
    assert_eq!(
        (line.pictures_of("D-top")[0]["verdict"].text(), line.totals()),
        ("fail", [1, 5, 0])
    );
    line.daemon.stop();
    line.daemon.cli(&["check"]).succeeds();
}

#[test]
fn a_verdict_waits_for_all_pictures_of_its_part_and_is_an_error_without_them() {
    let mut line = Line::start(json!({"pictures_per_part": 2}));
    add_rule(&line.daemon, "hasty", no_red());
    line.post_together("", &[&green(1), &green(2)]).ok();
    assert_eq!(line.verdict(), "pass");
    assert_eq!(line.process("external_media_id=A", &green(1)), Value::Null);
    assert_eq!(line.process("external_media_id=A", &green(1)), Value::Null, "a retry");
    assert_eq!(line.process("external_media_id=A&filename=again.jpg", &green(1)), Value::Null);
    assert_eq!((line.verdict(), line.totals()), ("none", [1, 0, 0]));
    line.daemon.crash_and_restart();
    line.plc = line.plc.again();
    assert_eq!(line.process("external_media_id=A", &green(2)), "pass");
    assert_eq!((line.verdict(), line.totals()), ("pass", [2, 0, 0]));

    let held = line.daemon.send("/1/process/camera?external_media_id=B", &green(1)).ok();
    line.daemon.delete(&format!("/1/media/{}", held["media_list"][0]["media_id"].text())).is(204);
    line.a_minute_later();
    assert_eq!(line.plc.take_result(), (3, 1));
    let errors = line.daemon.all("/1/occurrences?external_media_id=B&rule_id=red");
    assert_eq!(errors.each("/reasons/0"), ["only 1 of its 2 pictures came"]);
    assert_eq!(errors[0]["media_id"], Value::Null);
    assert_eq!(line.process("", &green(1)), "error", "nothing could tie a second picture to it");
    assert_eq!(line.totals(), [2, 0, 2]);
    for edit in [json!({"pictures_per_part": 0}), json!({"continuous": true})] {
        line.daemon.post("/1/rules/red", edit).refused(400, "pictures_per_part");
    }
}

#[test]
fn one_trigger_is_one_part_whatever_its_cameras_show() {
    let mut line = Line::start(json!({}));
    let (top, side) = (Snapshots::of(green(1)), Snapshots::of(red(1)));
    top.add_to(&line.daemon, json!({"active": false}));
    side.add_to(&line.daemon, json!({"active": false, "camera_name": "side"}));
    assert_eq!((line.plc.cycle(), line.totals()), ((2, 0), [0, 1, 0]));
    let trigger = "/1/gateways/self/event/trigger_camera_capture";
    line.daemon.post(trigger, json!({"subject_uid": "camera"})).ok();
    assert_eq!((line.verdict(), line.totals()), ("fail", [0, 2, 0]));
    side.show(Some(green(2)));
    assert_eq!([(); 3].map(|()| line.plc.cycle()), [(1, 0); 3]);
    side.show(None);
    assert_eq!((line.plc.cycle(), line.totals()), ((3, 1), [3, 2, 1]));
    line.daemon.post("/1/networkCameras/side/capture", json!({"external_media_id": "A"})).is(409);
    assert_eq!((line.verdict(), line.totals()), ("error", [3, 2, 2]));
    assert_has(line.pictures_of("A")[0]["reasons"][0].text(), "camera `side`");
}

#[test]
fn a_picture_that_is_refused_or_empty_is_an_error_under_its_serial_on_every_route() {
    let mut line = Line::start(json!({}));
    let bound = json!({"name": "cam", "role": "camera", "subject_uid": "camera"});
    let camera = line.daemon.new_key(bound);
    let half = &PERSON[..2000];
    let routes = ["/1/process/camera", "/1/subjects/camera/media", "/1/media"];
    let mut errors = 0;
    let mut assert_counted = |line: &mut Line, send: &dyn Fn(&str) -> Reply| {
        assert_eq!((line.process("", &green(1)), line.verdict()), (json!("pass"), "pass"));
        errors += 1;
        let serial = format!("SN{errors}");
        let reply = send(&serial);
        assert!(reply.status >= 400, "{serial}: {}", reply.text());
        assert_eq!((line.verdict(), line.plc.register(7001)), ("error", 1), "{serial}");
        assert_eq!(line.totals(), [errors, 0, errors], "{serial}");
        let pictures = line.pictures_of(&serial);
        assert_eq!(
            (pictures.each("/verdict"), &pictures[0]["media_id"]),
            (vec!["error"], &Value::Null)
        );
    };
    for route in routes {
        let named = |serial: &str| format!("{route}?external_media_id={serial}");
        assert_counted(&mut line, &|serial| camera.send(&named(serial), half));
        assert_counted(&mut line, &|serial| camera.send(&named(serial), b""));
        assert_counted(&mut line, &|serial| {
            camera.post(route, json!({"external_media_id": serial, "image": ""}))
        });
        for file in [half, b"", b"GIF89a\x01\0\x01\0\x80\0\0"] {
            assert_counted(&mut line, &|serial| {
                camera.form(route, &[("external_media_id", serial)], file)
            });
        }
    }
    let admin = line.daemon.with_key(Some(ADMIN_KEY));
    assert_counted(&mut line, &|serial| {
        admin.form("/1/media", &[("subject_uid", "camera"), ("external_media_id", serial)], half)
    });

    line.process("", &green(1));
    for route in routes {
        camera.post(route, json!({"eventType": "heartBeat"}));
        camera.send(
            route,
            b"<EventNotificationAlert><eventType>videoloss</eventType></EventNotificationAlert>",
        );
        camera.send(route, b"status=alive");
        camera.post(route, json!({"event": "heartbeat", "imageUrl": ""}));
    }
    assert_eq!(line.totals(), [errors + 1, 0, errors], "a heartbeat is no part");

    line.post_together("external_media_id=two", &[&green(1), b""]).ok();
    assert_eq!((line.verdict(), line.totals()), ("error", [errors + 1, 0, errors + 1]));
    assert_eq!(own_verdicts(&line.pictures_of("two")), ["error", "pass"]);

    let views = [(2, String::new()), (3, STANDARD.encode(&PERSON[200..]))];
    for (count, second_view) in views {
        camera
            .post(routes[0], json!({"image1": STANDARD.encode(green(1)), "image2": second_view}))
            .ok();
        assert_eq!((line.verdict(), line.totals()[2]), ("error", errors + count));
    }

    for (file, count) in [(half, 4), (b"", 5), (b"<html>busy</html>", 6)] {
        line.process("", &green(1));
        fs::write(line.daemon.path("part.jpg"), file).unwrap();
        let login = format!("cam:{}", camera.key.as_ref().unwrap());
        let address = format!("ftp://127.0.0.1:{}/", line.ftp_port);
        let mut retries = 0..2;
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", "-u", &login, &address, "-T"]);
        curl.arg(line.daemon.path("part.jpg"));
        while curl.output().is_ok_and(|it| !it.status.success()) && retries.next().is_some() {}
        wait_until("it is counted", || totals(&line.daemon, "red")["error"] == errors + count);
        assert_eq!(line.verdict(), "error");
    }
}

#[test]
fn a_slow_part_ends_the_pass_before_it_and_never_replaces_a_newer_verdict() {
    let mut line = Line::start(json!({}));
    let begin = |line: &Line, serial: &str, picture: &[u8]| {
        let mut wire = line.daemon.connect();
        wire.write(format!(
            "POST /1/process/camera?external_media_id={serial} HTTP/1.1\r\nHost: camgate\r\n\
             Authorization: Bearer {ADMIN_KEY}\r\nContent-Length: {}\r\n\r\n",
            picture.len()
        ));
        wire.write(&picture[..100]);
        wait_until("the pass before it ends", || state(&line.daemon, "red")["verdict"].is_null());
        wire
    };
    let good = green(1);
    line.process("", &good);
    let mut slow = begin(&line, "A", &good);
    assert_eq!((line.verdict(), line.process("", &red(1))), ("none", json!("fail")));
    assert_eq!(slow.write(&good[100..]).read().ok()["verdict"], "pass");
    assert_eq!((line.verdict(), line.totals(), line.plc.is(OVERRUN)), ("fail", [2, 1, 0], true));

    line.process("", &good);
    let mut late = begin(&line, "B", &good);
    (0..3).for_each(|_| line.a_minute_later());
    assert_eq!(late.write(&good[100..]).read().ok()["verdict"], "error");
    assert_eq!((line.plc.take_result(), line.totals()), ((3, 4), [3, 1, 1]));

    line.process("", &good);
    drop(begin(&line, "C", &good));
    wait_until("it is an error", || line.pictures_of("C").each("/verdict") == ["error"]);
}

#[test]
fn a_cameras_retry_counts_once_and_gets_the_first_answer() {
    let mut line = Line::start(json!({}));
    let shot = format!("external_media_id=A&media_timestamp={MONDAY}");
    assert_eq!(line.process(&shot, &red(1)), "fail");
    line.process("external_media_id=B", &green(1));
    line.a_minute_later();
    assert_eq!(line.process(&shot, &red(1)), "fail");
    line.daemon.send(&format!("/1/subjects/camera/media?{shot}"), &red(1)).ok();
    line.daemon.finish_work();
    assert_eq!((line.totals(), line.plc.register(7003)), ([1, 1, 0], 2));
    assert_eq!(line.pictures_of("A").list().len(), 1);

    line.daemon.post("/1/applications/objects", json!({"input_subjects": ["camera"]})).ok();
    add_rule(&line.daemon, "gate", line_at(0.5));
    let clip = pacing_clip(4);
    let replies = [(); 2].map(|()| process_at(&line.daemon, MONDAY, &clip));
    assert_eq!(replies[0]["occurrences"], replies[1]["occurrences"]);
    let crossings = occurrences(&line.daemon, "gate").list().len();
    assert!(crossings > 0 && replies[0]["occurrences"].list().len() == crossings + 1);
}

#[test]
fn both_tenant_stores_have_a_parts_last_verdict_and_its_errors_without_a_picture() {
    TenantStore::each(|broker, tenant| {
        let gateway =
            Daemon::with_clock(&sync_config(broker.port, "line-1", ""), "2026-01-05 00:00:00");
        add_rule(&gateway, "one", one_person());
        gateway.send("/1/process/camera?external_media_id=A", &scene(&[0.5])).ok();
        gateway.wait_synced();
        gateway.send("/1/process/camera?external_media_id=A", &PERSON[..2000]).is(400);
        gateway.wait_synced();
        let pictures = tenant.daemon.all("/1/occurrences?external_media_id=A");
        assert_eq!(pictures.each("/verdict"), ["error"; 2]);
        assert!(pictures.list().iter().any(|it| it["media_id"].is_null()));
        let counted = totals(&tenant.daemon, "one");
        assert_eq!([&counted["total"], &counted["pass"], &counted["error"]], [1, 0, 1]);
    });
}

#[test]
fn an_occurrence_without_a_picture_goes_with_age() {
    let daemon = Daemon::with("[retention]\nmax_age = '1s'");
    add_rule(&daemon, "one", one_person());
    daemon.send("/1/process/camera", b"").is(400);
    wait_until("it has gone", || occurrences(&daemon, "one") == json!([]));
    assert_eq!(totals(&daemon, "one")["error"], 1);
}
