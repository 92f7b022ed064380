//! Lines and zones on real footage.
//!
//! Tests start in the order of their names. The stream here plays for over two minutes, so the file
//! is named to start first.

mod public_data {
    use std::fs;

    use crate::{
        rules::{MONDAY, add_rule, line_at, occurrences, process_at, totals, with, zone},
        support::*,
    };

    const PEOPLE: &str = "video/one-by-one-person-detection.mp4";

    fn watching_people() -> Daemon {
        let daemon = Daemon::start();
        add_rule(&daemon, "door", line_at(0.75));
        add_rule(&daemon, "room", zone());
        daemon
    }

    #[track_caller]
    fn assert_six_people(daemon: &Daemon) {
        assert_eq!(occurrences(daemon, "door").each("/direction"), ["forward"; 6]);
        assert_eq!(occurrences(daemon, "room").each("/subject_uid"), ["person"; 6]);
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn six_people_cross_and_stay_in_a_posted_clip_and_no_bottle_crosses() {
        let daemon = watching_people();
        let reply = process_at(&daemon, MONDAY, &fs::read(public_data(PEOPLE)).unwrap());
        assert_six_people(&daemon);
        assert_eq!(reply["occurrences"].list().len(), 12);
        let frames = [[61, 194], [228, 445], [506, 696], [745, 865], [925, 1194], [1235, 1358]];
        for (stay, [first, last]) in occurrences(&daemon, "room").list().iter().zip(frames) {
            let frame_of = |field: &str| (stay[field].number() - MONDAY) * 10.0;
            assert!((frame_of("started_at") - f64::from(first)).abs() < 10.0, "{stay}");
            assert!((frame_of("ended_at") - f64::from(last)).abs() < 10.0, "{stay}");
        }

        add_rule(&daemon, "belt", with(line_at(0.4927), json!({"subjects": ["bottle"]})));
        let reply = daemon.process(&fs::read(public_data("video/bottle-detection.mp4")).unwrap());
        assert!(reply["detections"].each("/subject_uid").contains(&"bottle"));
        assert_eq!(totals(&daemon, "belt")["total"], 0);
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn thorough_six_people_cross_and_stay_in_an_rtsp_stream() {
        let (daemon, port) = (watching_people(), free_port());
        // The server would begin anew at the clip's end, so its last frame is held.
        let held = "-i in -vf tpad=stop_mode=clone:stop_duration=60 -preset ultrafast -g 20 -an";
        let clip = ffmpeg(&fs::read(public_data(PEOPLE)).unwrap(), held, "a.mp4");
        fs::write(daemon.path("a.mp4"), clip).unwrap();
        let _camera = rtsp_camera(port, &daemon.path("a.mp4"), &["h264"]);
        let url = format!("rtsp://127.0.0.1:{port}/live");
        let fields = json!({"camera_name": "cam", "subject_uid": "camera", "url": url, "keep": "occurrences"});
        daemon.post("/1/networkCameras", fields).ok();
        for count in 1..=6 {
            wait_until("the next person has left", || {
                !occurrences(&daemon, "room")[count - 1]["ended_at"].is_null()
            });
        }
        assert_six_people(&daemon);
        assert_eq!(daemon.status()["media"], 12);
    }
}
