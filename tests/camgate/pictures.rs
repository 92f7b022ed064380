//! Every ordinary picture decodes to the right pixels.

mod industrial;

use std::{fs, path::PathBuf, thread};

use image::{
    DynamicImage, ImageBuffer, ImageFormat, Luma, RgbImage, imageops, metadata::Orientation,
};

use crate::support::*;

/// At a threshold of 1 nothing is drawn, so the drawing is the decoded picture.
fn decoded(paths: &[PathBuf]) -> Vec<RgbImage> {
    let folder = tempfile::tempdir().unwrap();
    let numbered = |number: usize| folder.path().join(format!("{number:04}"));
    let links = paths.iter().enumerate().map(|(number, path)| {
        std::os::unix::fs::symlink(path, numbered(number)).map(|()| numbered(number)).unwrap()
    });
    camgate()
        .args(["detect", "--threshold", "1", "--draw"])
        .arg(folder.path())
        .args(links)
        .succeeds();
    (0..paths.len())
        .map(|number| pixels(&fs::read(numbered(number).with_extension("boxes.png")).unwrap()))
        .collect()
}

#[test]
fn sixteen_bit_and_grey_pictures_keep_their_tones() {
    let folder = tempfile::tempdir().unwrap();
    let ramp = DynamicImage::from(ImageBuffer::from_fn(256, 16, |x, _| Luma([x as u16 * 257])));
    let files = [
        encode(ramp.clone(), ImageFormat::Png),
        encode(ramp.to_rgb16(), ImageFormat::Png),
        encode(ramp.to_luma8(), ImageFormat::Png),
        encode(ramp.to_luma8(), ImageFormat::Bmp),
    ];
    let paths: Vec<_> =
        (0..files.len()).map(|number| folder.path().join(number.to_string())).collect();
    paths.iter().zip(files).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    assert!(decoded(&paths).iter().all(|picture| *picture == ramp.to_rgb8()));
}

#[test]
fn one_scene_in_all_eight_orientations_gives_one_box_and_one_thumbnail() {
    let daemon = Daemon::start();
    let scene = imageops::crop_imm(&pixels(&ASTRONAUT), 0, 0, 400, 512).to_image();
    let upright = daemon.process(&jpeg(&scene));
    let thumbnail = |reply: &Value| {
        pixels(&daemon.get(reply["media_list"][0]["resize_urls"]["454"].text()).bytes())
    };
    // Each orientation, and the one that undoes it.
    for (orientation, inverse) in (1..=8).zip([1, 2, 3, 4, 5, 8, 7, 6]) {
        let mut stored = DynamicImage::from(scene.clone());
        stored.apply_orientation(Orientation::from_exif(inverse).unwrap());
        let reply = daemon.process(&with_orientation(&jpeg(&stored.into_rgb8()), orientation));
        assert_eq!(
            [&reply["media_list"][0]["image_width"], &reply["media_list"][0]["image_height"]],
            [400, 512]
        );
        assert_box_near(
            &reply["detections"][0]["app_data"][0]["box"],
            corners(&upright["detections"][0]["app_data"][0]["box"]),
            6.0,
        );
        assert!(difference(&thumbnail(&reply), &thumbnail(&upright)) < 3.0);
    }
}

#[test]
fn tall_wide_and_odd_sized_pictures_get_boxes_in_their_own_pixels() {
    let daemon = Daemon::start();
    for (width, height, x, y) in [(1001, 513, 480, 1), (517, 999, 3, 470), (1283, 721, 701, 200)] {
        let mut canvas = RgbImage::from_pixel(width, height, [114; 3].into());
        imageops::overlay(&mut canvas, &pixels(&ASTRONAUT), x, y);
        let [x0, y0, x1, y1] = PERSON_BOX;
        let found = daemon.process(&jpeg(&canvas))["detections"][0]["app_data"][0]["box"].take();
        assert_box_near(&found, [x0 + x as f64, y0 + y as f64, x1 + x as f64, y1 + y as f64], 40.0);
    }
    for (width, height) in [(1, 1), (1, 3000), (3000, 1)] {
        assert_eq!(
            daemon.process(&jpeg(&RgbImage::new(width, height)))["media_list"][0]["image_width"],
            width
        );
    }
}

#[test]
fn fifteen_pictures_larger_than_the_whole_memory_budget_take_turns() {
    let daemon = Daemon::with("[limits]\ndecode_memory = '16 MiB'\n[inference]\nworkers = 8");
    let large = ffmpeg(&PERSON, "-i in -vf scale=3000:2000 -compression_level 1", "large.png");
    thread::scope(|scope| (0..15).for_each(|_| drop(scope.spawn(|| daemon.process(&large)))));
    assert_eq!(daemon.all("/1/subjects/person/media").list().len(), 15);
}

mod public_data {
    use super::*;

    fn with_extension(folder: &str, extensions: &[&str]) -> Vec<PathBuf> {
        let mut paths = files_in(&public_data(&format!("formats/{folder}")));
        paths.retain(|path| {
            path.extension().is_some_and(|it| extensions.contains(&it.to_str().unwrap()))
        });
        assert!(paths.len() >= 8);
        paths
    }

    /// By an independent decoder.
    fn expected(paths: &[PathBuf]) -> Vec<RgbImage> {
        let folder = tempfile::tempdir().unwrap();
        python("decode.py").arg(folder.path()).args(paths).succeeds();
        files_in(folder.path()).iter().map(|path| pixels(&fs::read(path).unwrap())).collect()
    }

    fn assert_within(tolerance: u8, paths: &[PathBuf], expected: &[RgbImage]) {
        assert_eq!(paths.len(), expected.len());
        for ((path, found), expected) in paths.iter().zip(decoded(paths)).zip(expected) {
            assert_eq!(found.dimensions(), expected.dimensions(), "{path:?}");
            let worst =
                found.iter().zip(expected.iter()).map(|(a, b)| a.abs_diff(*b)).max().unwrap();
            assert!(worst <= tolerance, "{path:?} is off by {worst}");
        }
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn every_png_of_the_suite_decodes_right() {
        let paths = with_extension("pngsuite", &["png"]);
        assert_within(1, &paths, &expected(&paths));
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn every_bmp_of_the_suite_matches_its_reference() {
        let mut paths = with_extension("bmpsuite/g", &["bmp"]);
        let unreferenced: Vec<_> =
            paths.extract_if(.., |path| path.ends_with("pal8nonsquare.bmp")).collect();
        assert_eq!(decoded(&unreferenced)[0].dimensions(), (127, 32));
        let reference = |path: &PathBuf| {
            let name = path.file_stem().unwrap().to_str().unwrap().replace("rgb32", "rgb24");
            let candidates = (1..=name.len()).rev().map(|end| {
                public_data(&format!("formats/bmpsuite/reference/{}.png", &name[..end]))
            });
            pixels(&candidates.flat_map(fs::read).next().unwrap())
        };
        assert_within(1, &paths, &paths.iter().map(reference).collect::<Vec<_>>());
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn every_jpeg_decodes_right_or_is_refused_by_name() {
        let mut paths =
            [with_extension("jpeg", &["jpg", "mpo"]), with_extension("exif", &["jpg"])].concat();
        let twelve_bits: Vec<_> =
            paths.extract_if(.., |path| path.ends_with("12bit.jpg")).collect();
        assert_has(&camgate().arg("detect").args(twelve_bits).fails(), "12-bit JPEG");
        assert_within(2, &paths, &expected(&paths));
    }
}

#[test]
fn damage_that_makes_a_decoder_panic_is_the_senders_fault() {
    let mut damaged = Vec::new();
    let mut encoder = png::Encoder::new(&mut damaged, 2, 2);
    encoder.set_color(png::ColorType::Indexed);
    encoder.set_palette(vec![9; 31]);
    encoder.write_header().unwrap().write_image_data(&[0; 4]).unwrap();
    Daemon::start().send("/1/media", &damaged).refused(400, "damaged");
}
