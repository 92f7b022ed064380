//! A small input that would cost far more than the limits allow is refused. `benches/limits.py`
//! measures what that takes.

use std::{fs, io::Write};

use flate2::{Compression, write::GzEncoder};
use image::{GrayImage, ImageFormat, RgbImage};
use reqwest::blocking::multipart::{Form, Part};

use crate::support::*;

/// With these, one picture may take 4.5 MB, and a frame of video may have 375,000 pixels.
fn strict() -> Daemon {
    Daemon::with("[limits]\nmegapixels = 1\ndecode_memory = '1 MB'\nupload = '4 MB'")
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn send_files(daemon: &Daemon, file: &[u8], count: usize) -> Reply {
    let part = |_| Part::bytes(file.to_vec()).file_name("a");
    let form = (0..count).map(part).fold(Form::new(), |form, part| form.part("file", part));
    daemon.request(Method::POST, "/1/subjects/cat/media").multipart(form).reply()
}

/// A grey TIFF of 16 by 16 with these tags too, whose one strip or tile is `piece`.
fn tiff(tags: &[(u16, u32)], piece: &[u8]) -> Vec<u8> {
    let mut tags = [&[(256, 16), (257, 16), (258, 8), (262, 1), (277, 1)], tags].concat();
    tags.sort();
    let mut file = [b"II*\0", &(8 + piece.len() as u32).to_le_bytes()[..], piece].concat();
    file.extend((tags.len() as u16).to_le_bytes());
    for (tag, value) in tags {
        file.extend([&tag.to_le_bytes()[..], &[4, 0, 1, 0, 0, 0], &value.to_le_bytes()].concat());
    }
    [file, vec![0; 4]].concat()
}

#[test]
fn text_and_packed_parts_are_bounded_for_the_whole_request() {
    let daemon = strict();
    let objects = |count| format!("{{\"a\":[{}0]}}", "{\"a\":0},".repeat(count));
    for text in
        [objects(100_000), objects(400_000), format!("{{\"a\":[{}0]}}", "0,".repeat(1_500_000))]
    {
        daemon
            .send("/1/subjects/cat/media", &gzip(text.as_bytes()))
            .refused(413, "limits.json_body");
    }
    let padded = gzip(&[blank(), vec![0; 1_500_000]].concat());
    send_files(&daemon, &padded, 3).refused(413, "limits.upload");
    let large = encode(GrayImage::new(1000, 900), ImageFormat::Png);
    send_files(&daemon, &large, 5).refused(413, "4 megapixels together");
    daemon.assert_stores_nothing();
    send_files(&daemon, &padded, 2).ok();
    send_files(&daemon, &large, 4).ok();
}

#[test]
fn a_picture_is_bounded_by_what_it_really_holds() {
    let daemon = strict();
    let hidden = jpeg(&RgbImage::new(2000, 2000));
    let in_strip = tiff(&[(259, 7), (273, 8), (278, 16), (279, hidden.len() as u32)], &hidden);
    let huge_tile = tiff(&[(259, 1), (322, 4096), (323, 4096), (324, 8), (325, 16)], &[0; 16]);
    let deep = encode(image::ImageBuffer::<image::Rgba<u16>, _>::new(1000, 900), ImageFormat::Png);
    let webp = ffmpeg(&hidden, "-i in", "a.webp");
    let canvas = b"RIFF\xff\xff\xff\0WEBPVP8X\x0a\0\0\0\0\0\0\0\x0f\0\0\x0f\0\0";
    for (file, status, cause) in [
        (in_strip, 400, "holds a JPEG of 2000x2000"),
        (huge_tile, 413, "4096x4096 pixels"),
        (deep, 413, "raise limits.decode_memory"),
        ([canvas, &webp[12..]].concat(), 413, "2000x2000 pixels"),
    ] {
        daemon.send("/1/process/camera", &file).refused(status, cause);
    }
    daemon.assert_stores_nothing();
    let photo = RgbImage::new(1000, 900);
    for format in [ImageFormat::Png, ImageFormat::Tiff, ImageFormat::Bmp] {
        daemon.process(&encode(photo.clone(), format));
    }

    let line = encode(GrayImage::new(1_000_001, 1), ImageFormat::Png);
    Daemon::start().send("/1/media", &line).refused(413, "a side can be at most");
}

/// Ten small frames, and then one of 1280 by 960.
fn growing(codec: &str, ending: &str) -> Vec<u8> {
    let part = |size: &str| {
        let arguments = format!("-f lavfi -i color=s={size}:r=10 -pix_fmt yuv420p {codec}");
        ffmpeg(&[], &arguments, &format!("a.{ending}"))
    };
    let later = part("1280x960:d=0.1");
    // An IVF file has a header of 32 bytes.
    [&part("64x48:d=1")[..], &later[if ending == "ivf" { 32 } else { 0 }..]].concat()
}

#[test]
fn a_clip_or_a_stream_that_grows_past_the_limit_is_refused() {
    let daemon = strict();
    let h264 = growing("-bf 0", "h264");
    for clip in [
        ffmpeg(&h264, "-i in -c copy", "a.mp4"),
        ffmpeg(&growing("-c:v libvpx-vp9 -deadline realtime", "ivf"), "-i in -c copy", "a.mkv"),
        growing("-c:v libx265 -preset ultrafast -x265-params log-level=none", "hevc"),
        growing("-c:v mpeg2video -r 25", "ts"),
        growing("-strict -1", "mjpeg"),
    ] {
        daemon.send("/1/media", &clip).refused(413, "1280x960 pixels");
    }
    let many_references = "-f lavfi -i color=s=640x480:d=0.2 -refs 16";
    daemon.send("/1/media", &ffmpeg(&[], many_references, "a.mp4")).refused(413, "decode_memory");
    let tracks = "-f lavfi -i color=s=600x480:d=0.1 -map 0 -map 0 -map 0";
    daemon.send("/1/media", &ffmpeg(&[], tracks, "a.mkv")).refused(413, "decode_memory");
    daemon.assert_stores_nothing();

    let stream = ffmpeg(&[], "-f lavfi -i color=s=1280x960:r=5:d=1 -c:v libx264 -g 1", "a.ts");
    let camera = Mock::start(move |_| ("200 OK\nContent-Type: video/mp2t".into(), stream.clone()));
    daemon.post("/1/networkCameras", json!({"camera_name": "big", "url": camera.url("/")})).ok();
    let capture = daemon.post("/1/networkCameras/big/capture", json!({}));
    assert_eq!(capture.status, 409);
    wait_until("the limit is named", || {
        daemon.get("/1/networkCameras/big").text().contains("limits.megapixels")
    });
}

#[test]
fn a_models_archive_and_a_rules_patterns_are_bounded() {
    let daemon = Daemon::start();
    let (mut archive, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_gnu());
    header.set_size(40 << 20);
    archive.append_data(&mut header, "model.onnx", &vec![0; 40 << 20][..]).unwrap();
    let packed = gzip(&archive.into_inner().unwrap());
    daemon.form("/1/models", &[], &packed).refused(400, "over 20 times its size");
    assert_eq!(fs::read_dir(daemon.data.join("models")).unwrap().count(), 0);

    let with_patterns = |text: &str, count| {
        let require = vec![json!({"subject_uid": "cat", "text": text}); count];
        daemon.post("/1/rules", json!({"name": "a", "type": "inspection", "input_subject": "camera", "require": require}))
    };
    with_patterns(r"\w{40}", 100).refused(400, "too large");
    with_patterns(&"a|".repeat(20_000), 1).refused(400, "at most 1000 bytes");
}
