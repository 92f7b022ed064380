//! HTTP as firmware really speaks it.

use std::{
    io::Read,
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use flate2::{
    Compression,
    read::{GzEncoder, ZlibEncoder},
};

use super::*;

#[test]
fn a_whole_snapshot_is_read_whatever_its_reply_is_like() {
    let (daemon, picture) = (Daemon::start(), blank());
    let length = picture.len();
    let sized = |length: usize| format!("HTTP/1.1 200 OK\nContent-Length: {length}\n\n");
    let (first, second) = picture.split_at(300);
    let chunks = [
        b"12c\r\n",
        first,
        format!("\r\n{:x}\r\n", second.len()).as_bytes(),
        second,
        b"\r\n0\r\n\r\n",
    ]
    .concat();
    let mut packed = Vec::new();
    GzEncoder::new(&picture[..], Compression::fast()).read_to_end(&mut packed).unwrap();
    let mut deflated = Vec::new();
    ZlibEncoder::new(&picture[..], Compression::fast()).read_to_end(&mut deflated).unwrap();
    let one_part =
        [b"--b\r\nContent-Type: image/jpeg\r\n\r\n", &picture[..], b"\r\n--b--"].concat();
    let as_one_part = sized(one_part.len()).replace("OK", "OK\nContent-Type: multipart/mixed");
    let chunked = "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n";
    let odd =
        format!("\nHTTP/1.1 200\nMon, 01 Jan 2001 00:00:00 GMT\ncontent-length :{length}\n\n");

    for (name, head, body) in [
        ("odd_lines", odd, picture.clone()),
        ("too_short", sized(length - 100), picture.clone()),
        ("too_long", sized(length + 100), picture.clone()),
        ("zero", sized(0), picture.clone()),
        ("no_number", "HTTP/1.1 200 OK\nContent-Length: %d\n\n".into(), picture.clone()),
        ("no_blank_line", "HTTP/1.0 200 OK\nContent-Type: text/html\n".into(), picture.clone()),
        ("no_head", String::new(), picture.clone()),
        ("continue", format!("HTTP/1.1 100 Continue\n\n{}", sized(length)), picture.clone()),
        ("chunks", chunked.into(), chunks.clone()),
        ("chunks_unsaid", "HTTP/1.1 200 OK\n\n".into(), chunks),
        ("chunks_unsent", chunked.into(), picture.clone()),
        ("after_a_warning", sized(length + 9) + "Warning\n", picture.clone()),
        ("gzip", sized(packed.len()), packed),
        ("deflate", sized(deflated.len()), deflated),
        ("one_part", as_one_part, one_part),
    ] {
        // It never hangs up, so that nothing but the reply itself says where the picture ends.
        let address = bare_camera("127.0.0.1", move |wire| {
            loop {
                next_request(wire)?;
                respond(wire, &head, &body)?;
            }
        });
        add_unanalysed(&daemon, name, &format!("http://{address}/snapshot"));
        watch(&daemon, name, 2);
        assert_eq!(md5(&latest_picture(&daemon, name)), md5(&picture), "{name}");
        assert_eq!(status(&daemon, name)["last_error"], Value::Null, "{name}");
        daemon.delete(&format!("/1/networkCameras/{name}")).is(204);
    }
}

#[test]
fn a_png_is_read_after_junk_past_its_length_and_across_a_pause() {
    let (daemon, png) = (Daemon::start(), noise(9000, 1));
    let png = encode(pixels(&png), image::ImageFormat::Png);
    for (name, junk, missing, pause) in
        [("junk", "\n", 0, 0), ("short", "", 99, 0), ("slow", "", 0, 2500)]
    {
        let length = png.len() + junk.len() * 2 - missing;
        let head = format!("HTTP/1.1 200 OK\nContent-Length: {length}\n\n{junk}");
        let sent = png.clone();
        let address = bare_camera("127.0.0.1", move |wire| {
            next_request(wire)?;
            respond(wire, &head, &sent[..1000])?;
            std::thread::sleep(Duration::from_millis(pause));
            respond(wire, "", &sent[1000..])
        });
        add_unanalysed(&daemon, name, &format!("http://{address}/"));
        watch(&daemon, name, 1);
        assert_eq!(status(&daemon, name)["last_error"], Value::Null, "{name}");
        daemon.delete(&format!("/1/networkCameras/{name}")).is(204);
    }
}

#[test]
fn a_camera_is_signed_in_to_however_it_asks() {
    let daemon = Daemon::start();
    let basic = format!("\nAuthorization: Basic {}", STANDARD.encode("admin:pw"));
    let secret = md5(b"admin:cam:pw");
    let plain_digest =
        format!("response=\"{}\"", md5(format!("{secret}:a/b=:{}", md5(b"GET:/a")).as_bytes()));
    for (name, refusal, wanted) in [
        ("no_realm", "401 No\nWWW-Authenticate: basic", basic.clone()),
        ("no_challenge", "401 No", basic.clone()),
        ("forbidden", "403 No", basic.clone()),
        ("broken_digest", "401 No\nWWW-Authenticate: Digest nonce=1, Basic realm=cam", basic),
        (
            "loose",
            "401 No\nwww-authenticate: DIGEST Realm=\"cam\" nonce=a/b=,algorithm=md5,",
            plain_digest,
        ),
        ("cookie", "401 No\nSet-Cookie: id=7; Path=/", "\nCookie: id=7".into()),
    ] {
        let camera = Mock::start(move |request| match request.head.contains(&wanted) {
            true => ("200 OK".into(), blank()),
            false => (refusal.into(), Vec::new()),
        });
        add_unanalysed(&daemon, name, &format!("http://admin:pw@{}/a", camera.address));
        watch(&daemon, name, 2);
        assert_eq!(status(&daemon, name)["last_error"], Value::Null, "{name}");
    }
    let windows = Mock::start(|_| ("401 No\nWWW-Authenticate: NTLM".into(), Vec::new()));
    add_unanalysed(&daemon, "ntlm", &format!("http://admin:pw@{}/a", windows.address));
    fails_with(&daemon, "ntlm", "a sign-in other than Basic or Digest");
    assert!(windows.received().iter().all(|request| request.header("authorization").is_none()));
}

#[test]
fn a_redirect_is_followed_and_the_password_goes_only_to_the_same_host() {
    let daemon = Daemon::start();
    let leaks = Arc::new(AtomicU32::new(0));
    for (name, host) in [("same", "127.0.0.1"), ("other", "127.0.0.2")] {
        let leaks = leaks.clone();
        let target = bare_camera(host, move |wire| {
            if next_request(wire)?.header("authorization").is_none() {
                return respond(wire, "HTTP/1.0 401 No\nWWW-Authenticate: Basic\n\n", b"");
            }
            leaks.fetch_add(u32::from(name == "other"), Ordering::Relaxed);
            respond(wire, "HTTP/1.0 200 OK\n\n", &blank())
        });
        let camera = Mock::start(move |request| match request.header("authorization") {
            Some(_) => {
                (format!("302 Found\nLocation: http://{target}/now?token=secret"), Vec::new())
            }
            None => ("401 No\nWWW-Authenticate: Basic".into(), Vec::new()),
        });
        add_unanalysed(&daemon, name, &format!("http://admin:pw@{}/", camera.address));
    }
    watch(&daemon, "same", 2);
    fails_with(&daemon, "other", "token=*** : the camera answered 401: the password goes only to");
    assert_eq!(leaks.load(Ordering::Relaxed), 0);
}

#[test]
fn a_busy_reply_costs_one_frame_and_only_many_in_a_row_are_a_failure() {
    let (daemon, requests) = (Daemon::start(), AtomicU32::new(0));
    let camera = Mock::start(move |_| match requests.fetch_add(1, Ordering::Relaxed) {
        2 | 5 | 6 => ("503 Busy".into(), Vec::new()),
        8 => ("200 OK".into(), b"<Status>busy</Status>".into()),
        ..12 => ("200 OK".into(), blank()),
        _ => ("500 Broken".into(), Vec::new()),
    });
    add_unanalysed(&daemon, "cam", &camera.url("/"));
    wait_until("it fails", || status(&daemon, "cam")["state"] == "failing");
    let seen = status(&daemon, "cam");
    assert_eq!(
        [&seen["frames_missed"], &seen["last_error"]],
        [&json!(8), &json!("the camera answered 500")]
    );
}

/// The number that many cameras give H.265, in place of that of H.264.
fn as_codec_12(mut flv: Vec<u8>) -> Vec<u8> {
    let mut tag = 13;
    while tag + 11 < flv.len() {
        if flv[tag] == 9 {
            flv[tag + 11] += 5;
        }
        tag += 15 + u32::from_be_bytes([0, flv[tag + 1], flv[tag + 2], flv[tag + 3]]) as usize;
    }
    flv
}

/// Sends `clip` to each viewer in the course of two minutes.
fn stream_of(content_type: &'static str, clip: Vec<u8>) -> String {
    let address = bare_camera("127.0.0.1", move |wire| {
        next_request(wire)?;
        respond(wire, &format!("HTTP/1.1 200 OK\nContent-Type: {content_type}\n\n"), b"")?;
        for piece in clip.chunks(clip.len() / 1200 + 1) {
            respond(wire, "", piece)?;
            thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    });
    format!("http://{address}/live")
}

#[test]
fn video_in_a_container_plays_and_an_unknown_stream_is_named() {
    let daemon = Daemon::start();
    let looped = |clip: &[u8], name| ffmpeg(clip, "-stream_loop 119 -i in -c copy", name);
    let h264 = person_clip(10, &[(0, 9)]);
    let h265 =
        ffmpeg(&h264, "-i in -c:v libx265 -preset ultrafast -x265-params log-level=none", "a.mp4");
    let with_sound =
        "-stream_loop 119 -i in -f lavfi -i anullsrc=r=8000 -c:v copy -c:a pcm_alaw -ac 1 -t 120";
    for (name, content_type, clip) in [
        ("flv", "video/x-flv", ffmpeg(&h264, with_sound, "a.flv")),
        ("ts", "application/octet-stream", looped(&h264, "a.ts")),
        ("ts_joined_late", "video/mp2t", looped(&h265, "a.ts").split_off(188 * 9)),
        ("matroska", "video/x-matroska", looped(&h265, "a.mkv")),
    ] {
        add_unanalysed(&daemon, name, &stream_of(content_type, clip));
        assert_plays(&daemon, name);
    }

    let squeezed = ffmpeg(&h264, "-i in -vf scale=128:256,setsar=2", "a.mp4");
    add_unanalysed(&daemon, "squeezed", &stream_of("video/mp2t", looped(&squeezed, "a.ts")));
    watch(&daemon, "squeezed", 1);
    assert_eq!(status(&daemon, "squeezed")["image_width"], 128);
    assert_plays(&daemon, "squeezed");
    let stored = &daemon.all("/1/subjects/squeezed/media")[0]["media"];
    let shown = pixels(&daemon.get(stored["resize_urls"]["454"].text()).bytes());
    assert_eq!((stored["image_width"].number(), shown.dimensions()), (128.0, (256, 256)));

    let junk = noise(40_000_000, 1).split_off(100);
    let old_codec = looped(&ffmpeg(&h264, "-i in -c:v flv1", "a.flv"), "b.flv");
    for (name, content_type, clip, cause) in [
        ("own", "video/x-own", junk.clone(), "the stream is video/x-own, not MJPEG"),
        ("hxvs", "application/octet-stream", [b"HXVS", &junk[..]].concat(), "an HXVS clip"),
        ("h265", "video/x-flv", as_codec_12(looped(&h264, "a.flv")), "FFmpeg 8.0 or later"),
        ("old", "video/x-flv", old_codec, "its codec is flv1"),
    ] {
        add_unanalysed(&daemon, name, &stream_of(content_type, clip));
        fails_with(&daemon, name, cause);
    }
}
