//! Each family of models is understood, and a wrong manifest is refused.

mod anomaly;
mod exporters;
mod packages;

use std::{fs, path::Path, process::Command};

use image::{ImageFormat, RgbImage};

use crate::support::*;

fn plain(width: u32, height: u32, colour: [u8; 3]) -> Vec<u8> {
    encode(RgbImage::from_pixel(width, height, colour.into()), ImageFormat::Png)
}

fn add(daemon: &Daemon, graph: &str, options: &str) -> Command {
    daemon.add_model(Path::new(&format!("{graph}.onnx")), options)
}

fn findings(daemon: &Daemon, model: &str, picture: &[u8]) -> Value {
    daemon.send(&format!("/1/models/{model}/try"), picture).ok()["findings"].take()
}

#[test]
fn a_model_of_free_size_is_padded_only_to_its_stride_and_a_square_one_gets_advice() {
    let daemon = Daemon::start();
    // The box begins at row 24. A picture of 256x144 lies 56 rows down in a square, and 8 in 160 rows.
    for (graph, options, top, has_advice) in
        [("square", "", 0.0, true), ("free_size", "--width 256 --height 256", 80.0, false)]
    {
        let said = add(&daemon, graph, options).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&said.stderr).contains("dynamic=True"), has_advice);
        let found = findings(&daemon, graph, &plain(1280, 720, [0; 3]));
        assert_eq!(found[0]["box"]["y0"].number(), top, "{graph}");
    }
}

#[test]
fn every_head_puts_its_box_within_a_pixel_on_tall_wide_and_odd_pictures() {
    let daemon = Daemon::start();
    let told = "--labels parts.txt --color rgb --scale 1/255";
    for (graph, options, head, resize) in [
        ("yolox", "--labels parts.txt", "yolox", "pad"),
        ("yolov5", "", "yolov5", "letterbox"),
        ("yolov8", "", "yolov8", "letterbox"),
        ("end_to_end", "", "end_to_end", "letterbox"),
        ("detr", told, "detr", "stretch"),
        ("rt_detr", &format!("{told} --resize crop"), "detr", "crop"),
    ] {
        assert_has(&add(&daemon, graph, options).succeeds(), &format!("live   {head}"));
        for (width, height) in [(128u32, 64u32), (1280, 720), (1001, 333), (333, 401)] {
            let (w, h) = (f64::from(width), f64::from(height));
            let (fit, fill) = (f64::min(128.0 / w, 64.0 / h), f64::max(128.0 / w, 64.0 / h));
            // From the picture's pixels to the model's: a factor and an offset on each axis.
            let axis = |side: f64, input: f64| match resize {
                "stretch" => (input / side, 0.0),
                "crop" => {
                    let kept = (input / fill).round();
                    (input / kept, (kept - side) / 2.0 * input / kept)
                }
                _ => {
                    let fitted = (side * fit).round();
                    (
                        fitted / side,
                        if resize == "pad" { 0.0 } else { ((input - fitted) / 2.0).floor() },
                    )
                }
            };
            let back = |at: f64, side: f64, input: f64| {
                ((at - axis(side, input).1) / axis(side, input).0).clamp(0.0, side)
            };
            let found = findings(&daemon, graph, &plain(width, height, [9; 3]));
            assert_eq!(
                (found.each("/label"), found[0]["probability"].number()),
                (vec!["hex bolt"], 0.9),
                "{graph}"
            );
            assert_box_near(
                &found[0]["box"],
                [
                    back(40.0, w, 128.0),
                    back(24.0, h, 64.0),
                    back(72.0, w, 128.0),
                    back(40.0, h, 64.0),
                ],
                1.0,
            );
        }
    }
}

#[test]
fn layout_type_colour_order_and_scaling_all_reach_the_model() {
    let daemon = Daemon::start();
    let orange = plain(40, 30, [204, 102, 0]);
    for (number, (graph, options, expected)) in [
        ("colours", "--color rgb --scale 1/255", [0.8, 0.4, 0.0]),
        ("colours", "--color bgr --scale 1/255", [0.0, 0.4, 0.8]),
        ("colours", "--color rgb --scale 1 --mean -4,2,-250 --std 416,400,500", [0.5, 0.25, 0.5]),
        ("colours_half", "--color rgb --scale 1/255 --width 16 --height 8", [0.8, 0.4, 0.0]),
        ("colours_bytes", "--color bgr --scale 1/204 --mean 0,-0.5,0", [0.0, 1.0, 1.0]),
    ]
    .into_iter()
    .enumerate()
    {
        add(
            &daemon,
            graph,
            &format!("--name m{number} --labels colours.txt --activation none {options}"),
        )
        .succeeds();
        let found =
            daemon.send(&format!("/1/models/m{number}/try?threshold=0"), &orange).ok()["findings"]
                .take();
        for (label, expected) in ["red", "green", "blue"].into_iter().zip(expected) {
            let score = found.list().iter().find(|it| it["label"] == label).unwrap()["probability"]
                .number();
            assert!((score - expected).abs() < 0.002, "{options}: {found}");
        }
    }
    add(&daemon, "colours", "--labels colours.txt --color rgb --scale 1").succeeds();
    assert_eq!(
        findings(&daemon, "colours", &orange),
        json!([{"label": "red", "probability": 1.0, "box": {"x0": 0, "y0": 0, "x1": 40, "y1": 30}}])
    );

    add(&daemon, "colours", "--name vectors --head embedding --color rgb --scale 1").succeeds();
    let vector =
        daemon.send("/1/models/vectors/try", &plain(9, 9, [0, 30, 40])).ok()["embedding"].take();
    assert_eq!(vector, json!([0.0, 0.6, 0.8]));
}

#[test]
fn tiling_finds_a_speck_that_shrinking_would_hide() {
    let daemon = Daemon::start();
    let mut sheet = RgbImage::new(1500, 1000);
    image::imageops::overlay(&mut sheet, &RgbImage::from_pixel(5, 5, [255; 3].into()), 1203, 417);
    let sheet = encode(sheet, ImageFormat::Png);
    add(&daemon, "spot", "--resize stretch").succeeds();
    assert_eq!(findings(&daemon, "spot", &sheet), json!([]));
    add(&daemon, "spot", "--name tiled --resize stretch --tile-size 128").succeeds();
    let found = findings(&daemon, "tiled", &sheet);
    assert_eq!(found.list().len(), 1, "{found}");
    assert_box_near(&found[0]["box"], [1198.0, 412.0, 1214.0, 428.0], 3.0);
}

#[test]
fn what_is_ambiguous_is_asked_and_what_is_wrong_is_refused_with_both_shapes() {
    let daemon = Daemon::start();
    let whole = fs::read(ASSETS.join("models/yolox_nano.onnx")).unwrap();
    fs::write(daemon.path("half.onnx"), &whole[..whole.len() / 2]).unwrap();
    for (graph, options, cause) in [
        ("yolox", "", "give --labels FILE"),
        ("detr", "--labels parts.txt", "give --color rgb|bgr, --scale"),
        ("colours", "--color rgb --scale 1", "--labels FILE (one to a line), --head"),
        (
            "colours_half",
            "--labels colours.txt --head classification --color rgb --scale 1",
            "give --width N --height N",
        ),
        ("colours", "--labels colours.txt --color rgb --scale 1/255", "give --activation"),
        (
            "yolov8",
            "--layout nhwc",
            "input of Float32 [1, 64, 128, 3], and the model's is Float32 [1, 3, 64, 128]",
        ),
        ("yolov8", "--color gray", "[1, 1, 64, 128], and the model's is Float32 [1, 3, 64, 128]"),
        ("yolov8", "--color bgr", "says bgr, and the model, an Ultralytics export, takes rgb"),
        (
            "yolov8",
            "--labels colours.txt",
            "3 labels the output must be [1, 7, N], and the model's is `out` [1, 6, 168]",
        ),
        ("yolov5", "--head yolox", "must be [1, 168, 7], and the model's is `out` [1, 504, 7]"),
        ("yolov5", "--head yolov9", "output.head: expected one of"),
        ("depth", "", "a model for `depth`"),
        (daemon.path("half").to_str().unwrap(), "", "ONNX"),
    ] {
        assert_has(&add(&daemon, graph, options).fails(), cause);
    }
    assert_eq!(
        daemon.all("/1/models").each("/name"),
        ["dinov2-features", "ppocr", "yolox-features", "yolox-nano"]
    );
    assert!(files_in(&daemon.data.join("models")).is_empty());
    daemon.assert_stores_nothing();
}

#[test]
fn an_archive_brings_its_manifest_and_labels_and_can_write_nowhere() {
    let daemon = Daemon::start();
    let escape = daemon.path("escaped.txt");
    let labels: Vec<u8> = "\u{feff}Mutter\r\nSechskantschraube ø8 \r\n\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let manifest = "\u{feff}name = 'parts'\r\nversion = '2.1'\r\nlabels = 'Teile.txt'\r\n[input]\r\ncolor = 'BGR'\r\n";
    let mut archive =
        tar::Builder::new(flate2::write::GzEncoder::new(Vec::new(), Default::default()));
    for (path, content) in [
        ("run/Manifest.toml", manifest.as_bytes()),
        ("run/teile.TXT", &labels),
        ("run/._best.onnx", b"from macOS"),
        ("../../../best.onnx", &fs::read(GRAPHS.join("yolox.onnx")).unwrap()),
        ("../../escaped.txt", b"x"),
        (escape.to_str().unwrap(), b"x"),
    ] {
        let mut header = tar::Header::new_gnu();
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.set_size(content.len() as u64);
        header.set_cksum();
        archive.append(&header, content).unwrap();
    }
    let archive = archive.into_inner().unwrap().finish().unwrap();
    daemon.form("/1/models", &[], &archive[..archive.len() - 5]).refused(400, "archive is damaged");
    assert_eq!(daemon.form("/1/models", &[], &archive).ok()["live"], "2.1");
    assert_eq!(
        findings(&daemon, "parts", &plain(128, 64, [0; 3])).each("/label"),
        ["Sechskantschraube ø8"]
    );
    assert!(
        !files_in(daemon.folder.path())
            .iter()
            .any(|path| path.ends_with("escaped.txt") || path.ends_with("best.onnx"))
    );
}

mod public_data {
    use super::*;

    /// The same file's results in Python and on the gateway.
    fn both_runs(file: &str, options: &str) -> Value {
        let (daemon, model) = (Daemon::start(), public_data(&format!("models/{file}")));
        daemon.add_model(&model, &format!("--name own {options}")).succeeds();
        daemon.post("/1/subjects", json!({"name": "source"})).ok();
        let threshold = if options.is_empty() { 0.05 } else { 0.0 };
        daemon.post("/1/applications", json!({"name": "own", "model_id": "own", "input_subjects": "source", "threshold": threshold})).ok();
        let printed = python("reference_run.py")
            .args([&daemon.url, ADMIN_KEY])
            .args([public_data("coco"), model])
            .arg("source")
            .succeeds();
        serde_json::from_str(printed.lines().last().unwrap()).unwrap()
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn real_detectors_are_added_with_no_options_and_score_as_in_python() {
        for file in &["yolov8n_int8", "yolov5n_fp16", "yolo26n_int8"][..scaled(3) as usize] {
            let scores = both_runs(&format!("agpl/{file}.onnx"), "");
            println!("{file}: {scores}");
            assert!(
                scores[0].number() > 0.2
                    && (scores[0].number() - scores[1].number()).abs() <= 0.015,
                "{file}: {scores}"
            );
        }
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn a_real_classifier_gives_the_same_top_labels_as_in_python() {
        let labels = public_data("models/squeezenet/labels.txt");
        let options = format!(
            "--labels {} --color bgr --scale 1 --mean 103.939,116.779,123.68",
            labels.display()
        );
        let labels = both_runs("squeezenet/SqueezeNet_fp16.onnx", &options);
        assert_eq!((labels[0].list().len(), &labels[0]), (26, &labels[1]));
    }
}
