//! Clips as cameras and phones really write them.

use image::imageops;

use crate::{
    rules::{MONDAY, add_rule, occurrences, process_at, zone},
    support::*,
};

/// 30 frames at 10 a second, whose grey tells their number.
const COUNTING: &str =
    "-f lavfi -i color=s=160x120:r=10:d=3,format=gray,geq=lum=N*8,format=yuv420p";
const X265: &str = "-c:v libx265 -x265-params log-level=none:keyint=8";

fn frame(daemon: &Daemon, media: &Value, number: u32) -> image::RgbImage {
    pixels(&daemon.get(&format!("/1/media/{}/frames/{number}", media["media_id"].text())).bytes())
}

#[test]
fn every_container_and_codec_gives_the_right_count_and_the_right_frames() {
    let daemon = Daemon::start();
    for (format, options, name) in [
        ("MP4", "-g 7", "index-at-end.mp4"),
        ("MP4", "-movflags faststart", "a.m4v"),
        ("MP4", "-g 7 -movflags frag_keyframe+empty_moov", "fragmented.mp4"),
        ("MP4", &format!("{X265} -f mp4"), "hevc-in-mp4.h264"),
        ("MOV", "-f lavfi -i sine=d=3 -c:a pcm_mulaw", "g711.mov"),
        ("MOV", "-c:v mjpeg", "a.mov"),
        ("MKV", "-g 7", "a.mkv"),
        ("MKV", &format!("{X265} -live 1"), "live.mkv"),
        ("H264", "", "raw.h264"),
        ("H265", X265, "raw.hevc"),
        ("MJPEG", "", "raw.mjpeg"),
        ("MJPEG", "-f mpjpeg", "recorded-stream"),
    ] {
        let media =
            daemon.form("/1/media", &[], &ffmpeg(&[], &format!("{COUNTING} {options}"), name)).ok();
        let fps = if format == "MJPEG" { 25.0 } else { 10.0 };
        let found = json!([
            media["media_format"],
            media["video"],
            media["num_frames"],
            media["fps"],
            media["duration"],
            media["image_width"]
        ]);
        assert_eq!(found, json!([format, true, 30, fps, 30.0 / fps, 160]), "{name}");
        for number in [0, 7, 13, 15, 29] {
            let grey = frame(&daemon, &media, number)[(80, 60)][0];
            assert!(grey.abs_diff(number as u8 * 8) <= 3, "frame {number} of {name} is {grey}");
        }
        daemon
            .get(&format!("/1/media/{}/frames/30", media["media_id"].text()))
            .refused(404, "last frame, 29");
    }
}

#[test]
fn a_clip_trimmed_by_an_edit_list_counts_only_the_frames_that_it_shows() {
    let daemon = Daemon::start();
    let trimmed = ffmpeg(&ffmpeg(&[], COUNTING, "a.mp4"), "-ss 1 -i in -c copy", "trimmed.mp4");
    let media = daemon.send("/1/media", &trimmed).ok();
    assert_eq!(media["num_frames"], 20);
    assert!(frame(&daemon, &media, 2)[(80, 60)][0].abs_diff(96) <= 3);
}

#[test]
fn colours_are_right_in_either_range_and_matrix() {
    let daemon = Daemon::start();
    let orange =
        encode(image::RgbImage::from_pixel(64, 64, [230, 120, 20].into()), image::ImageFormat::Png);
    for (range, matrix, codec) in
        [("tv", "bt470bg", ""), ("pc", "bt470bg", ""), ("tv", "bt709", ""), ("pc", "bt709", X265)]
    {
        let filter = format!(
            "scale=out_range={range}:out_color_matrix={},format=yuv420p",
            matrix.replace("bt470bg", "bt601")
        );
        let clip = ffmpeg(
            &orange,
            &format!("-i in -vf {filter} -color_range {range} -colorspace {matrix} {codec}"),
            "a.mp4",
        );
        let found = frame(&daemon, &daemon.send("/1/media", &clip).ok(), 0);
        assert!(
            difference(&found, &pixels(&orange)) < 2.5,
            "{range} {matrix}: {:?}",
            found[(9, 9)]
        );
    }
}

#[test]
fn a_rotated_clip_is_upright_as_a_player_shows_it() {
    let daemon = Daemon::start();
    let scene = jpeg(&imageops::crop_imm(&pixels(&ASTRONAUT), 0, 0, 400, 512).to_image());
    for (turn, degrees) in
        [("transpose=clock", 90), ("hflip,vflip", 180), ("transpose=cclock", 270)]
    {
        let sideways = ffmpeg(&scene, &format!("-i in -vf {turn},format=yuv420p -crf 12"), "a.mp4");
        let reply = daemon.process(&with_rotation(sideways, degrees));
        assert!(difference(&frame(&daemon, &reply["media_list"][0], 0), &pixels(&scene)) < 5.0);
        assert_box_near(&reply["detections"][0]["app_data"][0]["box"], PERSON_BOX, 20.0);
    }
}

/// Sets the track's display matrix to turn it anticlockwise, which FFmpeg's versions spell differently.
fn with_rotation(mut mp4: Vec<u8>, degrees: i32) -> Vec<u8> {
    let (sin, cos) = f64::from(degrees).to_radians().sin_cos();
    let matrix = memchr::memmem::rfind(&mp4, b"tkhd").unwrap() + 44;
    for (cell, value) in [(0, cos), (1, -sin), (3, sin), (4, cos)] {
        mp4[matrix + cell * 4..][..4]
            .copy_from_slice(&((value.round() as i32) << 16).to_be_bytes());
    }
    mp4
}

#[test]
fn sightings_become_segments_at_the_applications_rate() {
    let daemon = Daemon::start();
    let clip = person_clip(60, &[(4, 10), (18, 20), (40, 45)]);
    let analyse = |rate: f64| {
        daemon
            .post(
                "/1/applications/objects",
                json!({"frames_per_second": rate, "output_subjects": "person"}),
            )
            .ok();
        let mut detections = daemon.process(&clip)["detections"].list().to_vec();
        let whole = detections.pop().unwrap();
        assert_eq!(
            (&whole["app_data_type"], &whole["focus"]),
            (&json!("segment_list"), &Value::Null)
        );
        assert!(detections.iter().all(|it| it["app_data_type"] == "box_set"));
        (
            whole["app_data"].clone(),
            detections.iter().map(|it| it["focus"]["frame"].number() as u32).collect::<Vec<_>>(),
        )
    };
    let (segments, frames) = analyse(5.0);
    assert_eq!(
        segments,
        json!([{"segment": {"f0": 4, "f1": 20}}, {"segment": {"f0": 40, "f1": 44}}])
    );
    assert_eq!(frames, [4, 6, 8, 10, 18, 20, 40, 42, 44]);

    let (segments, _) = analyse(0.0);
    assert_eq!(segments[1]["segment"], json!({"f0": 40, "f1": 45}));
    let seen: Vec<_> =
        segments[0]["probabilities"].list().iter().map(|it| it.number() > 0.4).collect();
    assert_eq!(seen, (4..=20).map(|frame| !(11..18).contains(&frame)).collect::<Vec<_>>());
    assert_eq!(daemon.all("/1/subjects/person/media").list().len(), 2);
}

#[test]
fn frames_keep_their_own_times_when_the_rate_drops() {
    let daemon = Daemon::start();
    daemon.post("/1/applications/objects", json!({"frames_per_second": 2})).ok();
    add_rule(&daemon, "stay", zone());
    // Twenty frames in the first second, and from then on two a second, on a clock that starts late.
    let retimed = "-i in -vf settb=1/1000,setpts='(90+if(lt(N,20),N/20,N/2-9))/TB' -vsync passthrough -enc_time_base 1/1000";
    let clip = ffmpeg(&person_clip(36, &[(26, 31)]), retimed, "a.mkv");
    let reply = process_at(&daemon, MONDAY, &clip);
    let stay = &occurrences(&daemon, "stay")[0];
    assert_eq!(stay["started_at"].number() - MONDAY, 4.0);
    let (whole, frames) = reply["detections"].list().split_last().unwrap();
    assert_eq!(frames.len(), 6);
    assert_eq!(whole["app_data"][0]["segment"], json!({"f0": 26, "f1": 31}));
    let media_id = reply["media_list"][0]["media_id"].text();
    let times = daemon.get(&format!("/1/media/{media_id}/frameTimes")).ok();
    assert_eq!([&times["seconds"][1], &times["seconds"][35]], [0.05, 8.5]);

    std::fs::write(daemon.path("clip"), clip).unwrap();
    let mut trial = camgate();
    trial.args(["detect", "--json", "--fps", "2", "--zone"]).arg("--").arg(daemon.path("clip"));
    let tried: Value = serde_json::from_str(&trial.succeeds()).unwrap();
    assert_eq!(tried[0]["occurrences"][0]["started_at"], 4.0);
}

#[test]
fn long_clips_and_their_backlog_do_not_hold_up_pictures() {
    let daemon = Daemon::with("[inference]\nworkers = 1");
    daemon.post("/1/applications/objects", json!({"frames_per_second": 0})).ok();
    let media_id = daemon.store(&person_clip(1000, &[(0, 999)]));
    (0..20).for_each(|_| {
        drop(daemon.post("/1/subjects/camera/media", json!({"media_id": media_id})).ok())
    });
    daemon.send("/1/subjects/camera/media", &sample("coffee")).ok();
    assert_eq!(daemon.process(&PERSON)["detections"].each("/subject_uid"), ["person"]);
    wait_until("the queued picture is done", || daemon.all("/1/subjects/cup/media") != json!([]));
    assert!(daemon.status()["pending_captures"].number() >= 20.0);
}

#[test]
fn dahuas_recordings_and_grey_ones_have_their_own_shades() {
    let daemon = Daemon::start();
    let dav = as_dav(&ffmpeg(&[], &format!("{COUNTING} -bf 0 -aud 1 -sc_threshold 0"), "a.h264"));
    let grey = ffmpeg(
        &[],
        "-f lavfi -i color=s=960x540:r=10:d=3,format=gray,geq=lum=N*8 -c:v ffv1",
        "a.avi",
    );
    for (format, clip) in [("DAV", dav), ("AVI", grey)] {
        let media = daemon.send("/1/media", &clip).ok();
        let found = json!([media["media_format"], media["num_frames"], media["fps"]]);
        assert_eq!(found, json!([format, 30, 10.0]));
        for number in [1, 29] {
            let shade = frame(&daemon, &media, number).get_pixel(9, 9)[1];
            assert!(shade.abs_diff(number as u8 * 8) <= 3, "{format}: {shade} in frame {number}");
        }
    }
}

#[test]
fn a_power_cut_costs_a_fragmented_mp4_only_its_last_fragment() {
    let daemon = Daemon::start();
    let options = "-g 10 -sc_threshold 0 -movflags frag_keyframe+empty_moov";
    let whole = ffmpeg(&[], &format!("{COUNTING} {options}"), "a.mp4");
    let last = |name: &[u8]| memchr::memmem::rfind(&whole, name).unwrap();
    for length in [last(b"moof") + 2, last(b"moof") + 60, last(b"mdat") + 4, last(b"mdat") + 90] {
        let media = daemon.send("/1/media", &whole[..length]).ok();
        assert!((20.0..30.0).contains(&media["num_frames"].number()), "{length}: {media}");
        assert!(frame(&daemon, &media, 19).get_pixel(9, 9)[1].abs_diff(19 * 8) <= 3);
    }
}
