//! Each exporter's files are known by their names and metadata, or asked about.

use super::*;

const PARTS: &str = "--labels parts.txt";

/// How a model's pictures are prepared, such as `rgb /255 letterbox`.
fn preparation(daemon: &Daemon, model: &str) -> String {
    let input = &daemon.get(&format!("/1/models/{model}")).ok()["versions"][0]["manifest"]["input"];
    let imagenet = (&json!([0.485, 0.456, 0.406]), &json!([0.229, 0.224, 0.225]));
    let standard = match (&input["mean"], &input["std"]) {
        both if both == imagenet => " imagenet",
        both if both == (&json!([0.0, 0.0, 0.0]), &json!([1.0, 1.0, 1.0])) => "",
        _ => " other",
    };
    let divisor = 1.0 / input["scale"].number();
    format!("{} /{divisor:.0}{standard} {}", input["color"].text(), input["resize"].text())
}

#[test]
fn each_exporters_detector_is_fed_and_read_in_its_own_way() {
    let daemon = Daemon::start();
    let told = &format!("{PARTS} --color bgr --scale 1/255");
    let yolo = "rgb /255 letterbox";
    let cases = [
        ("seg", "", yolo),
        ("seg_listed", "", yolo),
        ("pose", "", yolo),
        ("pose_listed", "", yolo),
        ("obb", "", yolo),
        ("obb_listed", "", yolo),
        ("yolov5_seg", "", yolo),
        ("ultralytics_detr", "", "rgb /255 stretch"),
        ("ultralytics_detr_old", "", "rgb /255 stretch"),
        ("ultralytics_detr_bare", &format!("{PARTS} --head ultralytics_detr"), "rgb /255 stretch"),
        ("yolov6", PARTS, yolo),
        ("yolox_decoded", PARTS, "bgr /1 pad"),
        ("yolox_decoded", &format!("{PARTS} --head yolov5"), "bgr /1 pad"),
        ("renamed_decoded", &format!("{PARTS} --head yolox"), "bgr /1 pad"),
        ("renamed_decoded", &format!("{PARTS} --head yolov5"), yolo),
        ("rf_detr", &format!("{PARTS} --first-class 0"), "rgb /255 imagenet stretch"),
        ("rf_detr_from_1", &format!("{PARTS} --first-class 1"), "rgb /255 imagenet stretch"),
        ("rf_detr", &format!("{PARTS} --first-class 0 --head detr --scale 1"), "rgb /1 stretch"),
        (
            "rf_detr_renamed",
            &format!("{told} --activation sigmoid --first-class 0"),
            "bgr /255 stretch",
        ),
        ("d_fine", PARTS, "rgb /255 stretch"),
        ("detr_masked", told, "bgr /255 stretch"),
        ("paddle", told, "bgr /255 stretch"),
        ("yolov7", PARTS, yolo),
        ("tensorflow", PARTS, "rgb /1 stretch"),
        (
            "tensorflow",
            "--labels parts.pbtxt --head box_list_normalized --first-class 1",
            "rgb /1 stretch",
        ),
        ("yolo_nas", told, "bgr /255 letterbox"),
        ("yolo_nas_more", told, "bgr /255 letterbox"),
        ("yolo_nas_batch", PARTS, "rgb /1 letterbox"),
        ("yolo_nas_flat", PARTS, "rgb /1 letterbox"),
        ("custom_vision_s1", PARTS, "rgb /1 stretch"),
        ("custom_vision_grid", PARTS, "bgr /1 stretch"),
    ];
    for (number, (graph, options, expected)) in cases.into_iter().enumerate() {
        let name = format!("m{number}");
        add(&daemon, graph, &format!("--name {name} {options}")).succeeds();
        assert_eq!(preparation(&daemon, &name), expected, "{graph} {options}");
        let found = findings(&daemon, &name, &plain(384, 192, [9; 3]));
        assert_eq!(found.each("/label"), ["hex bolt"], "{graph}");
        assert_eq!(found[0]["probability"], 0.9, "{graph}");
        assert_box_near(&found[0]["box"], [120.0, 72.0, 216.0, 120.0], 0.0);
    }
}

#[test]
fn each_exporters_classifier_is_fed_and_read_in_its_own_way() {
    let daemon = Daemon::start();
    for (graph, options, expected) in [
        ("yolov5_cls", "", "rgb /255 imagenet crop"),
        ("yolov8_cls", "", "rgb /255 crop"),
        ("custom_vision_tags", PARTS, "bgr /1 stretch"),
    ] {
        add(&daemon, graph, options).succeeds();
        assert_eq!(preparation(&daemon, graph), expected);
        let whole = json!({"x0": 0, "y0": 0, "x1": 50, "y1": 90});
        assert_eq!(
            findings(&daemon, graph, &plain(50, 90, [9; 3])),
            json!([{"label": "hex bolt", "probability": 0.9, "box": whole}])
        );
    }
}

#[test]
fn slanted_rods_side_by_side_are_two_things() {
    let daemon = Daemon::start();
    add(&daemon, "rods", "").succeeds();
    let found = findings(&daemon, "rods", &plain(128, 64, [9; 3]));
    assert_eq!(found.list().len(), 2);
    assert_box_near(&found[0]["box"], [33.4, 9.4, 78.6, 54.6], 0.5);
}

#[test]
fn where_two_families_look_alike_the_error_names_the_option_that_settles_it() {
    let daemon = Daemon::start();
    let told = &format!("{PARTS} --color rgb --scale 1/255");
    for (graph, options, cause) in [
        ("renamed_decoded", PARTS, "give --color rgb|bgr, --scale"),
        ("yolo_nas", PARTS, "give --color rgb|bgr, --scale"),
        ("noted_elsewhere", PARTS, "give --color rgb|bgr, --scale"),
        ("custom_vision_old", PARTS, "export it again, with its scores as floats"),
        ("custom_vision_unnoted", PARTS, "give --color rgb|bgr, --scale"),
        ("rf_detr", PARTS, "give --first-class 0 or --first-class 1"),
        ("rf_detr", &format!("{PARTS} --first-class 2"), "first_class: it is 0 or 1"),
        ("table_last", "--head yolov8", "the first output must be [1, 6, N]"),
        ("rf_detr_renamed", told, "--activation softmax (as in DETR) or sigmoid"),
        (
            "detr_no_object",
            "--labels colours.txt --color rgb --scale 1",
            "leave it out of --labels",
        ),
        ("ultralytics_detr_bare", told, "fractions from 0 to 1, and this head reads pixels"),
        ("yolo_nas", &format!("{told} --head detr"), "give the --head that reads those"),
        ("d_fine", &format!("{told} --head box_list_normalized"), "far outside its picture"),
        ("seg", "--labels colours.txt", "3 labels the first output must be [1, 39, N]"),
        ("two_pictures", told, "`left` [1, 3, 64, 128] and `right` [-1, 2]"),
        ("score_of_two", "", "gives 2 where its head reads a score from 0 to 1"),
        (
            "yolov7_renamed",
            &format!("{told} --head yolo_nas_flat"),
            "gives 0.9 where its head reads a class",
        ),
    ] {
        assert_has(&add(&daemon, graph, options).fails(), cause);
    }
}

#[test]
fn a_model_that_passed_its_trial_fails_later_only_by_values_that_cannot_be() {
    let daemon = Daemon::start();
    add(&daemon, "moody", "--resize stretch").succeeds();
    let found = |red: u8| findings(&daemon, "moody", &plain(128, 64, [red; 3]));
    assert_eq!(found(0).each("/label"), ["hex bolt"]);
    // No rows, and a class with no label.
    assert_eq!([found(40), found(70)], [json!([]), json!([])]);
    // NaN as the score, in the box and as the class.
    for red in [120, 160, 200] {
        let tried = daemon.send("/1/models/moody/try", &plain(128, 64, [red; 3]));
        tried.refused(409, "the model `moody@1` gave NaN or infinity");
    }
    assert_has(&daemon.log(), "a class that has no label");
    let whole = json!({"x0": 0, "y0": 0, "x1": 128, "y1": 64});
    assert_eq!(found(240), json!([{"label": "nut", "probability": 1.0, "box": whole}]));
    let tried = daemon.send("/1/models/moody/try", &plain(128, 64, [255; 3]));
    tried.refused(409, "gives 3 where its head reads a score from 0 to 1");
}
