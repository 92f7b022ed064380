use super::*;

const X265: &str =
    "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=10:pools=none";
const TS_PACKET: usize = 188;

/// Where the data of each frame lies, in the order in which they are shown.
fn frames_in(daemon: &Daemon, clip: &[u8]) -> Vec<Range<usize>> {
    std::fs::write(daemon.path("clip"), clip).unwrap();
    let listed = std::process::Command::new("ffprobe")
        .args(["-v", "error", "-of", "json", "-show_entries", "packet=pts,pos,size"])
        .arg(daemon.path("clip"))
        .succeeds();
    let mut packets = serde_json::from_str::<Value>(&listed).unwrap()["packets"].list().to_vec();
    packets.sort_by_key(|packet| packet["pts"].as_i64());
    let number = |value: &Value| value.text().parse::<usize>().unwrap();
    packets.iter().map(|it| number(&it["pos"])..number(&it["pos"]) + number(&it["size"])).collect()
}

fn zeroed(clip: &[u8], hole: Range<usize>) -> Vec<u8> {
    [&clip[..hole.start], &vec![0; hole.len()], &clip[hole.end..]].concat()
}

#[test]
fn a_whole_clip_passes_however_it_begins() {
    let daemon = inspector();
    let sound = |options: &str, name| video(30, 0..0, options, name);
    let open = "-g 10 -x264-params open-gop=1:b-adapt=0";
    let from_the_middle = |ts: Vec<u8>| ts[ts.len() / TS_PACKET / 5 * TS_PACKET..].to_vec();
    let trimmed = |clip: Vec<u8>, name| ffmpeg(&clip, "-ss 1.3 -i in -c copy", name);
    let from_second_key_frame = |bare: Vec<u8>| {
        bare[memchr::memmem::find_iter(&bare, b"\0\0\0\x01\x67").nth(1).unwrap()..].to_vec()
    };
    for (case, clip) in [
        ("an edit list", trimmed(sound("-g 10", "a.mp4"), "b.mp4")),
        ("an edit list in an open GOP", trimmed(sound(open, "a.mp4"), "b.mp4")),
        ("leading B-frames", trimmed(sound(open, "a.mp4"), "b.mkv")),
        ("leading B-frames of H.265", trimmed(sound(X265, "a.mp4"), "b.mkv")),
        ("leading B-frames and no clock", from_second_key_frame(sound(open, "a.h264"))),
        ("H.264 cut anywhere", from_the_middle(sound(open, "a.ts"))),
        ("H.265 cut anywhere", from_the_middle(sound(X265, "a.ts"))),
        ("MPEG-2 cut anywhere", from_the_middle(sound("-g 10 -bf 2", "a.ts"))),
        (
            "intra refresh",
            from_the_middle(sound("-c:v libx264 -g 6 -bf 0 -intra-refresh 1", "a.ts")),
        ),
        ("MPEG-4 in AVI", sound("-bf 2", "a.avi")),
        ("FLV", sound("-c:v libx264", "a.flv")),
        ("VP9", sound("-deadline realtime", "a.webm")),
        ("a recorded HTTP stream", sound("-f mpjpeg", "a")),
    ] {
        assert_is(&judge(&daemon, &clip), "pass", case);
    }
}

#[test]
fn damage_spoils_a_clip_even_between_or_after_the_analysed_frames() {
    let daemon = inspector();
    daemon.post("/1/applications/dents", json!({"frames_per_second": 1})).ok();
    for (options, name) in [("-g 1", "a.mp4"), ("-c:v mjpeg", "a.mov")] {
        let clip = video(20, 0..0, options, name);
        let frames = frames_in(&daemon, &clip);
        for (frame, at) in [(5, "damaged at 0.5 s"), (19, "damaged at 1.9 s")] {
            let damaged =
                zeroed(&clip, frames[frame].start + frames[frame].len() / 2..frames[frame].end - 2);
            let outcome = judge(&daemon, &damaged);
            assert_is(&outcome, "error", name);
            assert_has(&outcome, at);

            let focus = json!({"segment": {"f0": 8, "f1": 15}}).to_string();
            let around = daemon.form("/1/process/camera", &[("focus", &focus)], &damaged);
            assert_is(&super::outcome(around), "pass", format!("the rest of {name}"));
        }
    }
    let clip = video(20, 0..0, "-c:v libx264 -g 5", "a.mkv");
    let last_cluster = frames_in(&daemon, &clip)[15].start - 8;
    assert_is(&judge(&daemon, &zeroed(&clip, last_cluster..clip.len())), "error", "a lost tail");
}

#[test]
fn a_dented_part_never_passes_for_a_hole_in_its_clip() {
    let daemon = inspector();
    let clips = [
        ("-g 10", "a.mp4"),
        ("-g 10", "a.mkv"),
        ("-c:v libx264 -g 10", "a.ts"),
        ("-c:v mjpeg", "a.mov"),
        (X265, "a.mp4"),
        (X265, "a.ts"),
    ]
    .map(|(options, name)| {
        let clip = video(20, 4..5, options, name);
        assert_is(&judge(&daemon, &clip), "fail", name);
        (name, frames_in(&daemon, &clip).swap_remove(4), clip)
    });
    for seed in 0..scaled(120) {
        let mut random = seeded(seed);
        let (name, dented, clip) = &clips[seed as usize % clips.len()];
        let damaged = if *name == "a.ts" {
            let start = dented.start - TS_PACKET * random.random_range(0..2);
            [&clip[..start], &clip[dented.start + TS_PACKET * random.random_range(1..3)..]].concat()
        } else {
            zeroed(clip, random.random_range(dented.start..dented.end - 20)..dented.end - 1)
        };
        assert!(!judge(&daemon, &damaged).starts_with("pass"), "seed {seed}, {name}");
    }
}

#[test]
fn an_avi_that_lacks_whole_chunks_never_passes() {
    let daemon = inspector();
    for options in ["-c:v mjpeg", "-c:v mpeg4", "-c:v libx264", "-c:v mjpeg -r 30 -vsync vfr"] {
        assert_is(&judge(&daemon, &video(20, 0..0, options, "sound.avi")), "pass", options);
    }
    let mut clip = video(20, 8..13, "-c:v mjpeg", "dented.avi");
    let is_chunk = |at: &usize| clip[*at..].starts_with(b"00dc") && clip[at + 8] == 0xff;
    let chunks = Vec::from_iter((0..clip.len() - 8).filter(is_chunk));
    clip[chunks[8]..chunks[13]].fill(0);
    assert_is(&judge(&daemon, &clip), "error", "an AVI with zeroed chunks");
}

#[test]
fn a_fragmented_mp4_that_was_cut_before_the_dent_never_passes() {
    let daemon = inspector();
    let options = "-g 10 -sc_threshold 0 -movflags frag_keyframe+empty_moov";
    let clip = video(30, 20..30, options, "a.mp4");
    let last = memchr::memmem::rfind(&clip, b"moof").unwrap() - 4;
    let zeroed = [&clip[..last], &vec![0; clip.len() - last]].concat();
    for cut in [&clip[..last + 44], &clip[..last + 5], &zeroed] {
        assert_is(&judge(&daemon, cut), "error", "the cut clip");
    }
}

#[test]
fn a_dav_that_lacks_the_frames_with_the_dent_never_passes() {
    let daemon = inspector();
    let recording = |dent| as_dav(&video(30, dent, "-g 10 -bf 0 -aud 1 -sc_threshold 0", "a.h264"));
    assert_is(&judge(&daemon, &recording(0..0)), "pass", "the whole clip");
    let clip = recording(10..20);
    let starts = Vec::from_iter(memchr::memmem::find_iter(&clip, b"DHAV"));
    let (before, after) = (&clip[..starts[10]], &clip[starts[20]..]);
    for rest in [after, &[&[0; 999], after].concat(), &clip[starts[10]..][..12]] {
        assert_is(&judge(&daemon, &[before, rest].concat()), "error", "the clip with a hole");
    }
}
