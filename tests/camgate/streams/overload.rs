//! More streams than the workers can take.

use super::*;

const CAMERAS: [&str; 4] = ["counter", "a", "b", "c"];

#[test]
fn cameras_that_do_not_fit_take_key_frames_and_one_with_a_line_comes_first() {
    let daemon = Daemon::with("[inference]\nworkers = 1");
    // No worker analyses four times 120 frames a second.
    let arguments = "-f lavfi -i testsrc=s=160x160:r=120 -t 120 -pix_fmt yuv420p -preset ultrafast -g 60 -sc_threshold 0";
    let (clip, port) = (daemon.path("camera.mp4"), free_port());
    fs::write(&clip, ffmpeg(&[], arguments, "clip.mp4")).unwrap();
    let _server = rtsp_camera(port, &clip, &["h264"]);
    let url = format!("rtsp://127.0.0.1:{port}/live");
    for name in CAMERAS {
        let fields = json!({"camera_name": name, "url": url, "frames_per_second": 120});
        daemon.post("/1/networkCameras", fields).ok();
    }
    let line = json!({"rule_id": "gate", "type": "line", "input_subject": "counter", "line": [[0.5, 0], [0.5, 1]]});
    daemon.post("/1/rules", line).ok();

    let status_of = |name: &str| daemon.status()["cameras"][name].take();
    let modes = || CAMERAS.map(|name| status_of(name)["mode"].take());
    wait_until("three give way", || modes() == ["full", "key_frames", "key_frames", "key_frames"]);
    assert_has(&daemon.status()["problems"].to_string(), "the gateway is overloaded");
    for name in &CAMERAS[1..] {
        let before = status_of(name);
        wait_until("its key frames are analysed, and the others counted", || {
            let now = status_of(name);
            let grown = |field: &str| now[field].number() > before[field].number();
            grown("frames_analysed") && grown("frames_skipped")
        });
    }

    for name in CAMERAS {
        daemon.post(&format!("/1/networkCameras/{name}"), json!({"frames_per_second": 0.5})).ok();
    }
    wait_until("all fit again", || {
        modes() == ["full"; 4] && !daemon.status()["problems"].to_string().contains("overloaded")
    });
}
