//! Requests shaped as each maker's cameras send them.

use std::io::Write;

use base64::{Engine, engine::general_purpose::STANDARD};
use flate2::{
    Compression,
    write::{GzEncoder, ZlibEncoder},
};

use crate::support::*;

const XML: &str = "<?xml version=\"1.0\"?>\r\n<EventNotificationAlert><eventType>VMD</eventType></EventNotificationAlert>";

struct Camera {
    daemon: Daemon,
    key: String,
}

impl Camera {
    fn new() -> Self {
        let daemon = Daemon::start();
        Self { key: daemon.new_key(json!({"name": "cam", "role": "camera"})).key.unwrap(), daemon }
    }

    fn head(&self, method: &str, version: &str) -> String {
        format!("{method} /1/subjects/camera/media?key={} HTTP/{version}", self.key)
    }

    /// Posts, and returns the media that it became.
    fn post(&self, headers: &str, body: &[u8]) -> Vec<Value> {
        self.stored(
            self.daemon.connect().send(&format!("{}\n{headers}", self.head("POST", "1.1")), body),
        )
    }

    fn stored(&self, reply: Reply) -> Vec<Value> {
        let reply = reply.ok();
        assert_eq!(reply["media_id"], reply["captures"][0]["media_id"]);
        reply["captures"]
            .each("/media_id")
            .iter()
            .map(|id| self.daemon.get(&format!("/1/media/{id}")).ok())
            .collect()
    }
}

fn multipart(parts: &[(&str, &[u8])]) -> Vec<u8> {
    let part = |(headers, body): &(&str, &[u8])| {
        let head = format!("--boundary\n{headers}\nContent-Length: {}\n\n", body.len())
            .replace('\n', "\r\n");
        [head.as_bytes(), body, b"\r\n"].concat()
    };
    parts.iter().flat_map(part).chain(*b"--boundary--\r\n").collect()
}

#[test]
fn axis_posts_bare_files_and_tests_with_get_and_head() {
    let camera = Camera::new();
    let media = camera.post("Content-Type: image/jpeg\nContent-Disposition: attachment; filename=\"a; b=\\\"c\\\".jpg\"", &PERSON);
    assert_eq!(media[0]["filename"], "a; b=\"c\".jpg");
    let clip = ffmpeg(&person_clip(5, &[(0, 4)]), "-i in -c copy", "a.mkv");
    assert_eq!(
        camera.post("Content-Type: application/octet-stream", &clip)[0]["media_format"],
        "MKV"
    );
    camera.daemon.finish_work();
    assert_eq!(camera.daemon.all("/1/subjects/person/media").list().len(), 2);

    let device = camera.daemon.with_key(Some(&camera.key));
    for route in ["/1/subjects/camera/media", "/1/process/camera", "/1/media"] {
        device.request(Method::HEAD, route).reply().is(200);
        assert!(!device.get(route).is(200).text().contains("media_id"));
    }
    device.get("/1/subjects/typo/media").refused(404, "typo");
}

#[test]
fn hikvision_sends_an_event_with_any_number_of_pictures() {
    let camera = Camera::new();
    let form = "Content-Type: multipart/form-data; boundary=boundary";
    let named = (
        "Content-Disposition: form-data; name=\"anpr.xml\"; filename=\"anpr.xml\"\nContent-Type: text/xml",
        XML.as_bytes(),
    );
    let json = (
        "Content-Disposition: form-data; name=\"event_log\"",
        &br#"{"eventType": "heartBeat"}"#[..],
    );
    let picture = (
        "Content-Disposition: form-data; name=\"Picture\"\nContent-Type: image/pjpeg",
        &PERSON[..],
    );

    let media = camera.post(form, &multipart(&[named, picture, picture, picture]));
    assert!(
        media.len() == 3
            && media.iter().all(|it| it["custom_data"] == XML && it["md5"] == md5(&PERSON))
    );
    assert_has(
        camera.post(form, &multipart(&[picture, json]))[0]["custom_data"].text(),
        "heartBeat",
    );
    for (headers, body) in [
        (form, multipart(&[named])),
        (form, multipart(&[json])),
        ("Content-Type: application/xml", XML.into()),
    ] {
        assert!(camera.post(headers, &body).is_empty());
    }
    assert_eq!(camera.daemon.status()["events_without_picture"], 3);
    camera.daemon.send("/1/media", XML.as_bytes()).refused(400, "picture");

    let damaged = multipart(&[named, picture, (picture.0, &PERSON[..9000])]);
    camera
        .daemon
        .connect()
        .send(&format!("{}\n{form}", camera.head("POST", "1.1")), &damaged)
        .refused(400, "truncated");
    assert_eq!(camera.daemon.status()["media"], 4);
}

#[test]
fn dahua_and_milesight_send_mixed_parts_or_base64() {
    let camera = Camera::new();
    let trailed = [&PERSON[..], b"dhav\x10\0\0\0"].concat();
    let parts = multipart(&[
        ("Content-Type: text/plain", br#"{"Code": "CrossLine"}"#),
        ("Content-Type: image/jpeg", &trailed),
    ]);
    let media = camera.post("Content-Type: multipart/mixed;boundary=\"boundary\"", &parts);
    assert_eq!(
        [&media[0]["md5"], &media[0]["custom_data"]],
        [&*md5(&trailed), r#"{"Code": "CrossLine"}"#]
    );

    // This one makes JSON that is larger than `json_body`.
    let large = noise(2_000_000, 1);
    let plate = json!({"Picture": {"NormalPic": {"Content": STANDARD.encode(&large)}, "Plate": {"PlateNumber": "BM 1"}}});
    let media = camera.post("Content-Type: application/json", plate.to_string().as_bytes());
    assert_eq!(media[0]["md5"], md5(&large));
    assert!(
        media[0]["custom_data"].text().contains("BM 1")
            && media[0]["custom_data"].text().len() < 100
    );

    let event = json!({"plate_image": STANDARD.encode(blank()), "full_image": STANDARD.encode(&*PERSON), "evidence_image0": ""});
    let media = camera.post("Content-Type: application/json", event.to_string().as_bytes());
    assert_eq!([&media[0]["image_width"], &media[1]["image_width"]], [512, 64]);
    assert!(
        camera
            .post("Content-Type: application/json", br#"{"device": "MS", "full_image": ""}"#)
            .is_empty()
    );
}

#[test]
fn old_and_small_devices_are_understood() {
    let camera = Camera::new();
    let sloppy = [b"\r\n", &PERSON[..], &[0; 300]].concat();
    let mobotix = camera.daemon.connect().send(&camera.head("POST", "1.0"), &PERSON);
    let put = camera.daemon.connect().send(&camera.head("PUT", "1.1"), &sloppy);
    let mut chunked = camera.daemon.connect();
    chunked.write(camera.head("POST", "1.1") + "\r\nTransfer-Encoding: chunked\r\n\r\n");
    for chunk in [&PERSON[..1], &PERSON[1..3], &PERSON[3..], &[]] {
        chunked.write(format!("{:x}\r\n", chunk.len())).write(chunk).write("\r\n");
    }
    let mut half_closed = camera.daemon.connect();
    half_closed
        .write(format!(
            "{}\r\nContent-Length: {}\r\n\r\n",
            camera.head("POST", "1.1"),
            PERSON.len()
        ))
        .write(&*PERSON);
    half_closed.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    for reply in [mobotix, put, chunked.read(), half_closed.read()] {
        assert_eq!(camera.stored(reply)[0]["image_width"], 512);
    }
    let esp32 = multipart(&[(
        "Content-Disposition: form-data; name=\"imageFile\"; filename=\"esp32-cam.jpg\"",
        &sloppy,
    )]);
    for _ in 0..2 {
        assert_eq!(
            camera.post("Content-Type: multipart/form-data; boundary=boundary", &esp32)[0]["filename"],
            "esp32-cam.jpg"
        );
    }
    camera.daemon.finish_work();
    assert_eq!(camera.daemon.all("/1/subjects/person/media").list().len(), 6);
}

#[test]
fn a_whole_picture_is_stored_however_it_is_wrapped_or_encoded() {
    let camera = Camera::new();
    let (picture, large) = (blank(), noise(1_500_000, 1));
    let around =
        |before: &str, after: &str| [before.as_bytes(), &picture, after.as_bytes()].concat();
    let digits = STANDARD.encode(&picture);
    let form = "Content-Type: multipart/form-data; boundary=boundary";
    let file = "Content-Disposition: form-data; name=\"pic\"; filename=\"a.jpg\"";
    let part = format!("--boundary\r\n{file}\r\n\r\n");
    let event = format!("--boundary\r\nContent-Type: application/xml\r\n\r\n{XML}\r\n");
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(&multipart(&[(file, &picture)])).unwrap();
    let mut gzip_part = GzEncoder::new(Vec::new(), Compression::fast());
    gzip_part.write_all(&picture).unwrap();
    let mut zlib = ZlibEncoder::new(Vec::new(), Compression::fast());
    zlib.write_all(&picture).unwrap();
    let text = "Content-Type: text/plain";

    for (name, headers, body) in [
        (
            "spare boundary",
            form,
            around(&format!("{event}--boundary\r\n{part}"), "\r\n--boundary--"),
        ),
        (
            "closed too soon",
            form,
            around(&format!("{event}--boundary--\r\n{part}"), "\r\n--boundary--"),
        ),
        ("never closed", form, around(&part, "\r\n--boundary\r\n")),
        ("no last boundary", form, around(&part, "")),
        ("cut boundary", form, around(&part, "\r\n--boun")),
        ("LF", form, around(&part.replace('\r', ""), "\n--boundary--\n")),
        (
            "other boundary",
            "Content-Type: multipart/form-data; boundary=x",
            multipart(&[(file, &picture)]),
        ),
        ("no boundary", "Content-Type: multipart/form-data", multipart(&[(file, &picture)])),
        ("form called a picture", "Content-Type: image/jpeg", multipart(&[(file, &picture)])),
        ("picture called a form", form, picture.clone()),
        (
            "form in a form",
            form,
            multipart(&[(
                "Content-Type: multipart/mixed; boundary=in",
                &around("--in\r\nContent-Type: image/jpeg\r\n\r\n", "\r\n--in--"),
            )]),
        ),
        (
            "beside a log",
            form,
            multipart(&[(&file.replace("jpg", "txt"), b"motion"), (file, &picture)]),
        ),
        (
            "beside the camera's own data",
            form,
            multipart(&[(&file.replace("jpg", "bin"), &[0, 1, 2, 3]), (file, &picture)]),
        ),
        ("called deflate", "Content-Encoding: deflate", picture.clone()),
        (
            "beside fields that are named like ours",
            text,
            json!({"probability": 87, "focus": 120, "media_id": 7, "title": {}, "image": digits})
                .to_string()
                .into(),
        ),
        ("gzip", &format!("{form}\nContent-Encoding: gzip"), gzip.finish().unwrap()),
        ("gzip in a form", form, multipart(&[(file, &gzip_part.finish().unwrap())])),
        ("after a word that names a format", text, format!("station=WAVE&image={digits}").into()),
        ("deflate", "Content-Encoding: deflate", zlib.finish().unwrap()),
        ("base64", text, digits.clone().into()),
        ("base64 file", form, multipart(&[(file, digits.as_bytes())])),
        (
            "base64 field",
            form,
            multipart(&[("Content-Disposition: form-data; name=\"image\"", digits.as_bytes())]),
        ),
        ("base64 in a form", text, format!("id=7&image=data:image/jpeg;base64,{digits}").into()),
        ("base64 in XML", text, format!("<Alarm><Image>{digits}</Image></Alarm>").into()),
        ("base64 in a list", text, json!([{"image": digits}]).to_string().into()),
        ("after JSON", text, around("{\"plate\": \"BM 1\"}\n", "")),
        ("after a header", text, around("\0\0\x02\x7fCAM1", "\0\0")),
        ("odd header", "Date : today\nno header at all", picture.clone()),
    ] {
        let reply = camera
            .daemon
            .connect()
            .send(&format!("{}\n{headers}", camera.head("POST", "1.1")), &body);
        assert_eq!(reply.status, 200, "{name}: {}", reply.text());
        assert_eq!(Value::from(camera.stored(reply)).each("/md5"), [md5(&picture)], "{name}");
    }
    let long = format!("<Alarm><Image>{}</Image></Alarm>", STANDARD.encode(&large));
    let media = camera.post(text, long.as_bytes());
    assert_eq!(
        [&media[0]["md5"], &media[0]["custom_data"]],
        [&*md5(&large), "<Alarm><Image></Image></Alarm>"]
    );

    // The camera has counted four bytes too many, and waits for the reply.
    let mut wire = camera.daemon.connect();
    let head =
        format!("{}\r\nContent-Length: {}\r\n\r\n", camera.head("POST", "1.1"), picture.len() + 4);
    assert_eq!(camera.stored(wire.write(head).write(&picture).read())[0]["md5"], md5(&picture));
}

#[test]
fn a_preview_inside_another_file_is_not_taken_for_that_file() {
    let daemon = Daemon::start();
    let raw = [&[0; 40][..], &blank(), &noise(90_000, 1)].concat();
    daemon.send("/1/media", &raw).refused(415, "unknown format");
    daemon.send("/1/media", &[b"%PDF-1.4\n", &blank()[..]].concat()).refused(415, "a PDF");
    daemon
        .send("/1/media", &[b"\0\0CAM1", &PERSON[..9000]].concat())
        .refused(415, "unknown format");
    let gif =
        json!({"event": "motion", "image": STANDARD.encode([b"GIF89a", &[0; 90][..]].concat())});
    daemon.post("/1/subjects/camera/media", gif).refused(415, "a GIF");
    daemon.assert_stores_nothing();
    let preview = STANDARD.encode(blank());
    let stored =
        daemon.form("/1/media", &[("preview", &preview), ("title", &preview)], &PERSON).ok();
    assert_eq!([&stored["md5"], &stored["title"]], [&md5(&PERSON), &preview]);
}

#[test]
fn a_challenge_after_a_large_body_leaves_the_connection_usable() {
    let camera = Camera::new();
    let (large, head) = (noise(20_000_000, 1), "POST /1/subjects/camera/media HTTP/1.1");
    let signed =
        format!("{head}\nAuthorization: Basic {}", STANDARD.encode(format!("root:{}", camera.key)));
    let mut wire = camera.daemon.connect();
    assert_has(
        wire.send(head, &large).is(401).headers["www-authenticate"].to_str().unwrap(),
        "Basic",
    );
    wire.send(&signed, &large).ok();
    camera.daemon.connect().send(&head.replace("1.1", "1.0"), &large).is(401);
    // A client that waits for permission is refused before it sends anything.
    camera
        .daemon
        .connect()
        .write(format!("{head}\r\nExpect: 100-continue\r\nContent-Length: 9999\r\n\r\n"))
        .read()
        .is(401);
}
