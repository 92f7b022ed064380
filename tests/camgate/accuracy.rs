//! The model's results against known answers.

mod public_data {
    use std::fs;

    use crate::support::*;

    /// What the reference pipeline in Python scores on the same pictures.
    const REFERENCE_MAP: f64 = 0.288;

    fn mean_average_precision(arguments: &[&str]) -> f64 {
        let daemon = Daemon::start();
        daemon.post("/1/applications/objects", json!({"threshold": 0.05})).ok();
        let mut script = python("coco_map.py");
        let score = script
            .args([&daemon.url, ADMIN_KEY])
            .arg(public_data("coco"))
            .args(arguments)
            .succeeds();
        score.lines().last().unwrap().parse().unwrap()
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn coco_scores_as_well_as_the_reference() {
        let score = mean_average_precision(&[]);
        assert!(score >= REFERENCE_MAP - 0.015, "mAP is {score}");
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn thorough_coco_scores_as_well_enlarged_to_1080p() {
        let score = mean_average_precision(&["--enlarge"]);
        assert!(score >= REFERENCE_MAP - 0.015, "mAP is {score}");
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn thorough_six_people_passing_one_by_one_are_six_segments() {
        let daemon = Daemon::start();
        let reply = daemon
            .process(&fs::read(public_data("video/one-by-one-person-detection.mp4")).unwrap());
        assert_eq!(
            (&reply["media_list"][0]["num_frames"], &reply["media_list"][0]["fps"]),
            (&json!(1394), &json!(10.0))
        );
        let segments = daemon.all("/1/subjects/person/media")[0]["subject"]["app_data"].take();
        let expected = [(61, 194), (228, 445), (506, 696), (745, 865), (925, 1194), (1235, 1358)];
        assert_eq!(segments.list().len(), expected.len(), "{segments}");
        for (found, (f0, f1)) in segments.list().iter().zip(expected) {
            let off =
                |end: &str, frame: i32| (found["segment"][end].number() - f64::from(frame)).abs();
            assert!(off("f0", f0) <= 10.0 && off("f1", f1) <= 10.0, "{found} is not {f0}-{f1}");
        }
    }
}
