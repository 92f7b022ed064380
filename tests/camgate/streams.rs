//! Cameras that are fetched from: RTSP, MJPEG and snapshots.

mod overload;
mod resting;
mod sloppy_http;
mod sloppy_rtsp;
mod tls;

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    process::{Command, Stdio},
    sync::Arc,
    thread,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use image::{RgbImage, imageops};
use parking_lot::Mutex;

use crate::support::*;

const PASSWORD: &str = "p@ss#1/%23:+";
const ENCODED: &str = "p%40ss%231%2F%2523%3A%2B";

/// Two minutes of the person standing still. It begins after its only closed key frame, as a
/// stream that is joined later can.
fn long_clip(daemon: &Daemon, encoder: &str) -> std::path::PathBuf {
    let still = format!(
        "-f image2 -loop 1 -framerate 5 -i in -t 120 -s 256x256 -pix_fmt yuv420p -c:v {encoder} -preset superfast -g 6 -x264-params open-gop=1 -f mp4"
    );
    let clip = ffmpeg(&ffmpeg(&PERSON, &still, "a"), "-i in -ss 1 -c copy", "b.mp4");
    let path = daemon.path(&format!("{encoder}.mp4"));
    fs::write(&path, clip).unwrap();
    path
}

/// A server on which `talk` has each connection to itself. Returns its address.
fn bare_camera(
    host: &str,
    talk: impl Fn(&mut Wire) -> io::Result<()> + Send + Sync + 'static,
) -> String {
    let (listener, talk) = (TcpListener::bind((host, 0)).unwrap(), Arc::new(talk));
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let talk = talk.clone();
            thread::spawn(move || talk(&mut Wire(BufReader::new(stream))));
        }
    });
    address
}

/// The request line and headers, one to a line. A packet on an RTSP connection is `RTCP` and its channel.
fn next_request(wire: &mut Wire) -> io::Result<Received> {
    if wire.0.fill_buf()?.starts_with(b"$") {
        let mut framing = [0; 4];
        wire.0.read_exact(&mut framing)?;
        let mut body = vec![0; usize::from(u16::from_be_bytes([framing[2], framing[3]]))];
        wire.0.read_exact(&mut body)?;
        return Ok(Received { head: format!("RTCP {}", framing[1]), body });
    }
    let lines = (&mut wire.0).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let head = lines.collect::<Vec<_>>().join("\n");
    if head.is_empty() {
        Err(io::ErrorKind::UnexpectedEof.into())
    } else {
        Ok(Received { head, body: Vec::new() })
    }
}

/// Sends `head` with CRLF for each LF, and then `body`.
fn respond(wire: &mut Wire, head: &str, body: &[u8]) -> io::Result<()> {
    wire.0.get_mut().write_all(&[head.replace('\n', "\r\n").as_bytes(), body].concat())
}

/// With no application, since only the fetching is under test.
fn add_unanalysed(daemon: &Daemon, name: &str, url: &str) {
    add(daemon, name, url, json!({"applications": [], "keep": "all", "frames_per_second": 10}));
}

fn latest_picture(daemon: &Daemon, id: &str) -> Vec<u8> {
    daemon.get(&format!("/1/networkCameras/{id}/picture")).bytes()
}

/// Waits for a few frames that look like the person, and removes the camera.
#[track_caller]
fn assert_plays(daemon: &Daemon, id: &str) {
    let expected = imageops::resize(&pixels(&PERSON), 256, 256, imageops::Triangle);
    watch(daemon, id, 3);
    wait_until(id, || difference(&pixels(&latest_picture(daemon, id)), &expected) < 10.0);
    assert_eq!(status(daemon, id)["last_error"], Value::Null, "{id}");
    daemon.delete(&format!("/1/networkCameras/{id}")).is(204);
}

fn add(daemon: &Daemon, name: &str, url: &str, mut fields: Value) -> Value {
    (fields["camera_name"], fields["url"]) = (json!(name), json!(url));
    daemon.post("/1/networkCameras", fields).ok()
}

fn status(daemon: &Daemon, id: &str) -> Value {
    daemon.get(&format!("/1/networkCameras/{id}")).ok()["status"].take()
}

/// Waits until `more` further frames have been analysed.
#[track_caller]
fn watch(daemon: &Daemon, id: &str, more: u8) {
    let wanted = status(daemon, id)["frames_analysed"].number() + f64::from(more);
    wait_until(&format!("frames of {id} are analysed"), || {
        status(daemon, id)["frames_analysed"].number() >= wanted
    });
}

#[track_caller]
fn fails_with(daemon: &Daemon, id: &str, cause: &str) {
    wait_until(cause, || {
        status(daemon, id)["last_error"].as_str().is_some_and(|it| it.contains(cause))
    });
}

fn cameras_that_saw_a_person(daemon: &Daemon) -> Vec<String> {
    let found = daemon.all("/1/subjects/person/media");
    let mut ids: Vec<_> =
        found.each("/media/network_camera_id").into_iter().map(String::from).collect();
    ids.sort();
    ids
}

fn talkative() -> Daemon {
    let mut daemon = Daemon::stopped("serve", "");
    daemon.variables.push(("CAMGATE_LOG", "trace,sled=off".into()));
    daemon.started()
}

#[track_caller]
fn assert_shows_no_password(daemon: &Daemon) {
    let replies =
        ["/1/networkCameras", "/1/status", "/metrics"].map(|it| daemon.get(it).is(200).text());
    let shown = [replies.concat(), daemon.cli(&["status"]).succeeds(), daemon.log()].concat();
    for part in
        ["p@ss", "ss#1", "p%40ss", "%23:+", "%2523", &STANDARD.encode(format!("admin:{PASSWORD}"))]
    {
        assert!(!shown.contains(part), "{part} is shown");
    }
}

#[test]
fn rtsp_is_read_in_both_codecs_on_both_transports_with_both_sign_ins() {
    let (daemon, ports) = (talkative(), [free_port(), free_port()]);
    let _cameras = [
        rtsp_camera(ports[0], &long_clip(&daemon, "libx264"), &["h264", "digest", PASSWORD]),
        rtsp_camera(ports[1], &long_clip(&daemon, "libx265"), &["h265", "basic", PASSWORD]),
    ];
    let [h264, h265] = ports.map(|port| format!("rtsp://127.0.0.1:{port}/live"));
    add(&daemon, "h264", &h264, json!({"username": "admin", "password": PASSWORD}));
    add(&daemon, "h265", &h265.replace("//", &format!("//admin:{ENCODED}@")), json!({}));
    add(
        &daemon,
        "udp",
        &h264,
        json!({"username": "admin", "password": PASSWORD, "transport": "udp"}),
    );
    add(&daemon, "wrong", &h264, json!({"username": "admin", "password": "p@ss"}));
    add(&daemon, "none", &h265, json!({}));
    ["h264", "h265", "udp"].iter().for_each(|id| watch(&daemon, id, 8));
    fails_with(&daemon, "wrong", "401: it refuses this username and password");
    fails_with(&daemon, "none", "401: it needs a username and password");

    assert_eq!(cameras_that_saw_a_person(&daemon), ["h264", "h265", "udp"]);
    let expected = imageops::resize(&pixels(&PERSON), 256, 256, imageops::Triangle);
    for id in ["h264", "h265"] {
        let latest = pixels(&daemon.get(&format!("/1/networkCameras/{id}/picture")).bytes());
        assert!(difference(&latest, &expected) < 10.0);
    }
    let metrics = daemon.get("/metrics").text();
    assert_has(&metrics, "camgate_camera_streaming{camera=\"h265\"} 1");
    assert_has(&metrics, "camgate_camera_frames_stored_total{camera=\"h265\"} 1");
    assert_has(&daemon.cli(&["status"]).succeeds(), "wrong is failing: the camera answered 401");
    assert_shows_no_password(&daemon);
}

#[test]
fn a_stream_that_closes_stalls_or_stays_away_comes_back_and_leaks_nothing() {
    let (mut daemon, port) = (Daemon::with("[limits]\nstalled_request = '3s'"), free_port());
    let clip = long_clip(&daemon, "libx264");
    add(&daemon, "cam", &format!("rtsp://127.0.0.1:{port}/live"), json!({}));
    fails_with(&daemon, "cam", "refused");
    daemon.wait_problem("the camera `cam` is failing");
    let mut camera = rtsp_camera(port, &clip, &["h264"]);
    watch(&daemon, "cam", 3);
    wait_until("the problem is over", || daemon.status()["problems"] == json!([]));
    let before = daemon.descriptors();
    for _ in 0..2 {
        camera.signal("STOP");
        fails_with(&daemon, "cam", "no picture came for 3s");
        camera.signal("CONT");
        watch(&daemon, "cam", 3);
        drop(camera);
        fails_with(&daemon, "cam", "refused");
        camera = rtsp_camera(port, &clip, &["h264"]);
        watch(&daemon, "cam", 3);
    }
    assert_eq!(status(&daemon, "cam")["state"], "streaming");
    wait_until("no more is open than before", || daemon.descriptors() <= before);
    daemon.restart();
    watch(&daemon, "cam", 1);
}

#[test]
fn a_dead_or_stalled_camera_holds_up_neither_the_start_nor_the_others_nor_the_stop() {
    // It takes connections and never answers, and the daemon would wait an hour for it.
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, good) =
        (mute.local_addr().unwrap(), Mock::start(|_| ("200 OK".into(), PERSON.clone())));
    let declared =
        |id: &str, url: &str| format!("[[cameras]]\nnetwork_camera_id = '{id}'\nurl = '{url}'\n");
    let good = declared("good", &good.url("/snapshot.jpg"));
    let mut daemon = Daemon::with(&format!(
        "[limits]\nstalled_request = '1h'\n{}{}{good}",
        declared("a", &format!("rtsp://{address}/live")),
        declared("b", &format!("http://{address}/video")),
    ));
    watch(&daemon, "good", 1);
    assert_eq!([&status(&daemon, "a")["state"], &status(&daemon, "b")["state"]], ["connecting"; 2]);
    assert_eq!(cameras_that_saw_a_person(&daemon), ["good"]);

    daemon.configure(&format!(
        "[[applications]]\napplication_id = 'objects'\ninput_subjects = ['camera']\n{good}"
    ));
    daemon.restart();
    let cameras = daemon.all("/1/networkCameras");
    assert_eq!(
        (cameras.each("/network_camera_id"), &cameras[0]["applications"]),
        (vec!["good"], &json!(["objects"]))
    );
}

/// Checks Digest as RFC 2617 has it, with a nonce that is good for three requests.
fn digest_camera() -> Mock {
    let requests = Mutex::new(0);
    Mock::start(move |request| {
        let nonce = *requests.lock() / 3;
        *requests.lock() += 1;
        let given = request.header("authorization").unwrap_or_default().replace('"', "");
        let field =
            |name: &str| given.split(", ").find_map(|it| it.strip_prefix(name)).unwrap_or_default();
        let [who, what] = [format!("admin:cam:{PASSWORD}"), format!("GET:{}", request.path())]
            .map(|it| md5(it.as_bytes()));
        let proof = format!("{who}:{nonce}:{}:{}:auth:{what}", field("nc="), field("cnonce="));
        let challenges = format!(
            "WWW-Authenticate: Basic realm=\"cam\"\nWWW-Authenticate: Digest realm=\"cam\", qop=\"auth\", nonce=\"{nonce}\""
        );
        match field("response=") == md5(proof.as_bytes()) {
            true => ("200 OK".into(), ASTRONAUT.clone()),
            false => (format!("401 Unauthorized\n{challenges}"), Vec::new()),
        }
    })
}

#[test]
fn snapshots_are_fetched_with_basic_digest_or_a_password_in_the_address() {
    let (daemon, digest) = (talkative(), digest_camera());
    let basic = Mock::start(|request| {
        let expected = format!("Basic {}", STANDARD.encode(format!("admin:{PASSWORD}")));
        match request.header("authorization") == Some(&expected)
            || request.path().ends_with(ENCODED)
        {
            true => ("200 OK".into(), PERSON.clone()),
            false => ("401 Unauthorized\nWWW-Authenticate: Basic realm=\"cam\"".into(), Vec::new()),
        }
    });
    add(&daemon, "basic", &format!("http://admin:{ENCODED}@{}/a.jpg", basic.address), json!({}));
    add(
        &daemon,
        "digest",
        &digest.url("/a?b=c"),
        json!({"username": "admin", "password": PASSWORD}),
    );
    let query = add(
        &daemon,
        "query",
        &basic.url(&format!("/live?user=admin&password={ENCODED}")),
        json!({}),
    );
    assert_eq!(query["url"], basic.url("/live?user=***&password=***"));
    daemon
        .post(
            "/1/networkCameras/query",
            json!({"url": query["url"].text().replace("/live?", "/b?")}),
        )
        .refused(400, "`***` only stands for");
    daemon.post("/1/networkCameras/query", query).ok();
    for id in ["basic", "digest", "query"] {
        watch(&daemon, id, 5);
        assert_eq!(status(&daemon, id)["last_error"], Value::Null);
    }
    assert_eq!(cameras_that_saw_a_person(&daemon), ["basic", "digest", "query"]);
    assert_eq!(daemon.all("/1/subjects/digest/media")[0]["media"]["md5"], md5(&ASTRONAUT));

    let typed =
        json!({"camera_name": "typed", "url": format!("rtsp://admin:{PASSWORD}@127.0.0.1/live")});
    let refusal = daemon.post("/1/networkCameras", typed).is(400).text();
    assert!(refusal.contains("percent-encode") && !refusal.contains("ss#1"));
    assert_shows_no_password(&daemon);
}

#[test]
fn mjpeg_from_ffmpeg_is_read_and_frames_that_come_too_fast_are_counted_as_skipped() {
    let (daemon, port) = (Daemon::with("[inference]\nworkers = 1"), free_port());
    // No single core analyses 120 frames of this size a second.
    let large = imageops::resize(&pixels(&PERSON), 2560, 2560, imageops::Nearest);
    fs::write(daemon.path("photo.jpg"), jpeg(&large)).unwrap();
    let serve = "-v quiet -re -f image2 -loop 1 -framerate 120 -i photo.jpg -c copy -f mpjpeg -content_type multipart/x-mixed-replace -listen 1";
    let url = format!("http://127.0.0.1:{port}/video");
    let _camera = Process(
        Command::new("ffmpeg")
            .current_dir(&daemon.folder)
            .args(serve.split(' '))
            .arg(&url)
            .stdin(Stdio::null())
            .spawn()
            .unwrap(),
    );
    add(&daemon, "cam", &url, json!({"frames_per_second": 120}));
    wait_until("frames are skipped", || status(&daemon, "cam")["frames_skipped"] != 0);
    watch(&daemon, "cam", 2);
    assert_eq!(cameras_that_saw_a_person(&daemon), ["cam"]);
    assert_eq!(daemon.process(&PERSON)["detections"][0]["subject_uid"], "person");
}

#[test]
fn a_frame_is_stored_only_if_it_shows_something_new() {
    let shown = Arc::new(Mutex::new(Vec::new()));
    let show = |person_at: Option<i64>, clock: u8| {
        let mut scene = RgbImage::from_pixel(1024, 512, [90; 3].into());
        person_at.inspect(|x| imageops::replace(&mut scene, &pixels(&PERSON), *x, 0));
        imageops::replace(&mut scene, &RgbImage::from_pixel(64, 32, [clock; 3].into()), 960, 0);
        *shown.lock() = jpeg(&scene);
    };
    show(None, 0);
    let (daemon, picture) = (Daemon::start(), shown.clone());
    let camera = Mock::start(move |_| ("200 OK".into(), picture.lock().clone()));
    add(&daemon, "cam", &camera.url("/"), json!({"frames_per_second": 20}));
    add(
        &daemon,
        "all",
        &camera.url("/"),
        json!({"frames_per_second": 20, "keep": "all", "applications": []}),
    );
    let counting = json!({"name": "heads", "type": "static_count", "output_subjects": ["person"]});
    daemon.post("/1/applications", counting).ok();
    add(
        &daemon,
        "count",
        &camera.url("/"),
        json!({"frames_per_second": 20, "applications": ["heads"]}),
    );
    for (person_at, clock, stored) in [
        (None, 0, [0, 1, 0]),
        (Some(0), 0, [1, 2, 1]),
        (Some(0), 255, [1, 3, 1]),
        (Some(100), 255, [2, 4, 2]),
        (None, 255, [2, 5, 2]),
        (Some(100), 255, [3, 6, 3]),
    ] {
        show(person_at, clock);
        ["cam", "all", "count"].iter().for_each(|id| watch(&daemon, id, 5));
        assert_eq!(
            ["cam", "all", "count"]
                .map(|id| daemon.all(&format!("/1/subjects/{id}/media")).list().len()),
            stored
        );
    }
    assert_eq!(cameras_that_saw_a_person(&daemon), [["cam"; 3], ["count"; 3]].concat());
}

#[test]
fn a_camera_is_changed_and_its_mistakes_are_named() {
    let daemon = Daemon::start();
    let login_page = Mock::start(|request| match request.path() {
        "/moved" => ("302 Found\nLocation: /moved".into(), Vec::new()),
        _ => ("200 OK\nContent-Type: text/html".into(), b"<h1>Sign in</h1>".into()),
    });
    let made = add(&daemon, "Truck", &login_page.url("/"), json!({"active": 0}));
    assert_eq!(
        [&made["subject_uid"], &made["applications"][0], &made["status"]["state"]],
        ["truck_2", "objects", "off"]
    );
    let path = "/1/networkCameras/truck";
    daemon.get(&format!("{path}/picture")).refused(404, "no picture yet");
    assert!(login_page.received().is_empty());
    daemon.post(path, json!({"active": true})).ok();
    fails_with(&daemon, "truck", "its picture: the file is text");
    daemon.post(path, json!({"url": login_page.url("/moved"), "applications": []})).ok();
    fails_with(&daemon, "truck", "302, a redirect that never ends");
    let namesake = add(&daemon, "Camera", &login_page.url("/"), json!({"applications": []}));
    assert_eq!(namesake["subject_uid"], "camera_2");
    daemon.delete("/1/networkCameras/camera").is(204);
    assert_eq!(daemon.get("/1/applications/objects").ok()["input_subjects"], json!(["camera"]));

    for (fields, cause) in [
        (json!({"url": "file:///etc/passwd"}), "url: write an rtsp, rtsps, http or https address"),
        (json!({"frames_per_second": 0}), "frames_per_second"),
        (json!({"applications": ["nothing"]}), "applications: there is no application `nothing`"),
        (json!({"subject_uid": "person"}), "cycle"),
    ] {
        daemon.post(path, fields).refused(400, cause);
    }
    daemon.delete("/1/subjects/truck_2").refused(409, "camera `truck`");
    daemon.delete(path).is(204);
    wait_until("it is gone from the status", || daemon.status()["cameras"] == json!({}));
}

mod public_data {
    use super::*;

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn people_who_walk_into_a_real_stream_are_found_and_the_empty_room_is_not_stored() {
        let (daemon, port) = (Daemon::start(), free_port());
        let _camera =
            rtsp_camera(port, &public_data("video/one-by-one-person-detection.mp4"), &["h264"]);
        add(&daemon, "hall", &format!("rtsp://127.0.0.1:{port}/live"), json!({}));
        wait_until("people are found", || cameras_that_saw_a_person(&daemon).len() >= 5);
        let seen = status(&daemon, "hall");
        assert!(seen["frames_stored"].number() < seen["frames_analysed"].number(), "{seen}");
        assert!(!daemon.log().contains("WARN"), "{}", daemon.log());
    }
}
