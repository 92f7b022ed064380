//! A camera that takes only key frames while nothing changes.

use super::*;

/// Ten frames a second, with a key frame every four seconds and a timer in the corner. `x` is where the
/// picture is cut from a strip that has the person from 352 to 480.
fn camera_on(daemon: &Daemon, x: &str, encoder: &str) -> Process {
    let keys = "-g 40 -keyint_min 40 -sc_threshold 0 -x265-params keyint=40:scenecut=0:log-level=0";
    camera_with_keys(daemon, x, encoder, keys)
}

fn camera_with_keys(daemon: &Daemon, x: &str, encoder: &str, keys: &str) -> Process {
    let scene = format!("scale=128:128,pad=1100:160:352:16:gray,crop=416:160:x='{x}':y=0");
    let timer = "drawbox=w=20:h=8:t=fill:c=white:enable='lt(mod(t,3),1.5)'";
    let arguments = format!(
        "-f image2 -loop 1 -framerate 10 -i in -t 120 -vf {scene},{timer} -pix_fmt yuv420p -c:v lib{encoder} -preset ultrafast -bf 2 {keys}"
    );
    let (clip, port) = (daemon.path("camera.mp4"), free_port());
    fs::write(&clip, ffmpeg(&PERSON, &arguments, "clip.mp4")).unwrap();
    let server = rtsp_camera(port, &clip, &[&encoder.replace('x', "h")]);
    let url = format!("rtsp://127.0.0.1:{port}/live");
    let fields =
        json!({"camera_name": "cam", "subject_uid": "camera", "url": url, "rest_after_seconds": 1});
    daemon.post("/1/networkCameras", fields).ok();
    server
}

fn wait_for_rest(daemon: &Daemon) {
    wait_until("it rests", || daemon.status()["cameras"]["cam"]["mode"] == "resting");
}

#[test]
fn a_line_that_is_crossed_between_two_key_frames_is_counted_at_its_own_time() {
    let daemon = Daemon::start();
    let line = json!({"rule_id": "gate", "type": "line", "input_subject": "camera", "line": [[0.5, 0], [0.5, 1]]});
    daemon.post("/1/rules", line).ok();
    // She walks to the right from 12.2 s to 14.2 s, and the next key frame is at 16 s.
    let _camera = camera_on(&daemon, "330-260*clip((t-12.2)/2,0,1)", "x264");
    wait_for_rest(&daemon);
    let crossing = eventually("she crosses", || daemon.all("/1/occurrences").get(0).cloned());
    assert_eq!(crossing["direction"], "forward");
    let picture = daemon.get(&format!("/1/media/{}", crossing["media_id"].text())).ok();
    assert!((picture["taken_at"].number() - crossing["started_at"].number()).abs() < 0.1);
    assert!(picture["created_at"].number() - picture["taken_at"].number() > 1.0);
    assert!(crossing["box"]["x1"].number() < 370.0, "it shows her on her way: {crossing}");
    wait_for_rest(&daemon);
    assert_eq!(daemon.all("/1/occurrences").list().len(), 1);
}

#[test]
fn a_crossing_is_counted_when_a_resting_camera_sends_no_more_key_frames() {
    let daemon = Daemon::start();
    let line = json!({"rule_id": "gate", "type": "line", "input_subject": "camera", "line": [[0.5, 0], [0.5, 1]]});
    daemon.post("/1/rules", line).ok();
    let keys = "-g 9999 -sc_threshold 0 -force_key_frames 0,1,2,3,4,5,6,7,8";
    let _camera = camera_with_keys(&daemon, "330-260*clip((t-8.5)/2,0,1)", "x264", keys);
    wait_for_rest(&daemon);
    let crossing = eventually("she crosses", || daemon.all("/1/occurrences").get(0).cloned());
    assert!(crossing["box"]["x1"].number() < 370.0, "it shows her on her way: {crossing}");
    assert_eq!(daemon.status()["cameras"]["cam"]["mode"], "full");
}

#[test]
fn at_rest_zones_open_and_stay_open_and_a_trigger_is_answered() {
    let daemon = Daemon::start();
    let zone = |id: &str, subject: &str, most: u32, seconds: u32| {
        let fields = json!({"rule_id": id, "type": "zone", "input_subject": "camera", "subjects": [subject], "max_count": most, "min_seconds": seconds});
        daemon.post("/1/rules", fields).ok();
    };
    zone("manned", "person", 9, 0);
    let _camera = camera_on(&daemon, "200", "x265");
    wait_for_rest(&daemon);
    // It must outlast more than the time between two key frames.
    zone("no_cat", "cat", 0, 5);
    wait_until("the later zone opens", || daemon.status()["rules"]["no_cat"]["open"] == true);

    let captured = daemon.post("/1/networkCameras/cam/capture", json!({})).ok();
    assert_eq!(captured["detections"].each("/subject_uid"), ["person"]);
    assert_eq!(daemon.status()["cameras"]["cam"]["mode"], "resting");
    let stays = daemon.all("/1/occurrences?rule_id=manned");
    assert!(stays.list().len() == 1 && stays[0]["ended_at"].is_null(), "{stays}");

    daemon.post("/1/rules/manned", json!({"max_gap_seconds": 14})).ok();
    wait_until("it wakes for a zone that a rest could end", || {
        daemon.status()["cameras"]["cam"]["mode"] == "full"
    });
}
