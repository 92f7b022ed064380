//! The list of sources, and watching them.

use std::thread;

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::support::*;

fn watch(daemon: &Daemon, source_id: &str, more: &str) -> Value {
    let id: String = form_urlencoded::byte_serialize(source_id.as_bytes()).collect();
    daemon.get(&format!("/1/sources/live?source_ids={id}&{more}")).ok()
}

fn is_dark(picture: &Value) -> bool {
    let shown = pixels(&STANDARD.decode(picture["jpeg"].text()).unwrap());
    shown.iter().all(|level| *level < 20)
}

#[test]
fn boxes_come_with_their_own_frame_and_watching_stores_nothing() {
    let count = std::sync::atomic::AtomicU32::new(0);
    let dark = jpeg(&image::RgbImage::new(1600, 900));
    let camera = Mock::start(move |_| {
        let shows_person =
            count.fetch_add(1, std::sync::atomic::Ordering::Relaxed).is_multiple_of(2);
        ("200 OK".into(), if shows_person { PERSON.clone() } else { dark.clone() })
    });
    let daemon = Daemon::start();
    let fields = json!({"camera_name": "gate", "url": camera.url("/"), "keep": "occurrences"});
    daemon.post("/1/networkCameras", fields).ok();

    let (mut after, mut seen) = (0.0, [0, 0]);
    wait_until("both kinds of frame have been seen", || {
        let reply = watch(&daemon, "gate", &format!("after={after}"));
        after = reply["after"].number();
        for picture in reply["data"].list() {
            let expected: &[&str] = if is_dark(picture) { &[] } else { &["person"] };
            assert_eq!(picture["detections"].each("/subject_uid"), expected);
            assert_eq!(picture["image_width"], if is_dark(picture) { 1600 } else { 512 });
            assert!(pixels(&STANDARD.decode(picture["jpeg"].text()).unwrap()).width() <= 640);
            seen[expected.len()] += 1;
        }
        seen.iter().all(|count| *count >= 3)
    });
    assert_eq!(daemon.all("/1/sources").each("/state"), ["streaming"]);
    daemon.assert_stores_nothing();

    daemon.delete("/1/networkCameras/gate").is(204);
    assert_eq!(daemon.all("/1/sources"), json!([]));
    wait_until("its frame is let go", || watch(&daemon, "gate", "")["data"] == json!([]));
}

#[test]
fn whatever_posts_is_a_source_until_its_key_is_revoked() {
    let mut daemon = Daemon::with_clock("", "+0");
    let [left, _] = ["left", "right"].map(|name| {
        daemon.new_key(json!({"name": name, "role": "camera", "subject_uid": "camera"}))
    });
    assert_eq!(daemon.all("/1/sources").each("/state"), ["waiting"; 2]);
    thread::scope(|scope| {
        let waiting = scope.spawn(|| {
            eventually("a picture comes", || {
                watch(&daemon, "camera:left", "after=0")["data"].get(0).cloned()
            })
        });
        left.send("/1/media", &PERSON).ok();
        assert_eq!(waiting.join().unwrap()["detections"].each("/subject_uid"), ["person"]);
    });
    left.send("/1/media?network_camera_id=Hall%203,%20west", &person_clip(20, &[(10, 19)])).ok();
    // A person who labels a picture is no camera.
    daemon.send("/1/subjects/cat/media?consensus=True", &blank()).ok();
    daemon.finish_work();
    let files = daemon.media_files();

    daemon.crash_and_restart();
    let sources = daemon.all("/1/sources");
    assert_eq!(sources.each("/name"), ["Hall 3, west", "left", "right"]);
    assert_eq!(sources.each("/state"), ["posting", "posting", "waiting"]);
    let of_clip =
        watch(&daemon, sources[0]["source_id"].text(), "size=large&after=999")["data"][0].take();
    assert!(!is_dark(&of_clip) && of_clip["detections"][0]["focus"]["frame"] == 10);
    assert_eq!(daemon.media_files(), files);

    daemon.set_clock("+1h");
    daemon.delete("/1/keys/right").is(204);
    assert_eq!(daemon.all("/1/sources").each("/state"), ["quiet"; 2]);
    daemon.delete(&format!("/1/media/{}", of_clip["media_id"].text())).is(204);
    assert_eq!(watch(&daemon, sources[0]["source_id"].text(), "size=large")["data"], json!([]));
    daemon.delete("/1/keys/left").is(204);
    assert_eq!(daemon.all("/1/sources"), json!([]));
}

#[test]
fn an_inspection_on_trial_counts_nothing_and_is_an_error_when_nothing_looks() {
    let daemon = Daemon::start();
    daemon.process(&PERSON);
    daemon.process(&blank());
    let never = json!({"windows": ["03:00-03:01"], "days": ["sun"]});
    let rule = json!({"type": "inspection", "input_subject": "camera", "schedule": never, "require": [{"subject_uid": "person"}]});
    let verdicts = || daemon.post("/1/inspections/try", rule.clone()).ok()["data"].take();
    assert_eq!(verdicts().each("/verdict"), ["fail", "pass"]);
    daemon.post("/1/applications/objects", json!({"active": false})).ok();
    assert_eq!(verdicts().each("/reasons/0"), ["person: the application `objects` is paused"; 2]);
    let status = daemon.status();
    assert_eq!([&status["occurrences"], &status["detections"]], [0, 1]);
    let zone = json!({"type": "zone", "input_subject": "camera"});
    daemon.post("/1/inspections/try", zone).refused(400, "only an inspection");
}
