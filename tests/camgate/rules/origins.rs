//! Every way in leads to the models by one way, and a trigger takes it first.

use std::{fs, process::Command, thread};

use super::{plc::Plc, *};

const CAPTURE: &str = "/1/networkCameras/cam/capture";
const TRIGGER: &str = "/1/gateways/self/event/trigger_camera_capture";

/// A gateway with every way in open, and the inspection `one` on all that comes.
struct Line {
    daemon: Daemon,
    camera: Snapshots,
    plc_port: u16,
    ftp_url: String,
}

type Way = fn(&Line, &[u8]) -> String;

const WAYS: [(&str, Way); 10] = [
    ("/1/process", |line, picture| line.daemon.process(picture)["verdict"].text().into()),
    ("the subject's media", |line, picture| {
        line.next_verdict(|| drop(line.daemon.send("/1/subjects/camera/media", picture).ok()))
    }),
    ("/1/media, then the subject", |line, picture| {
        let stored = json!({"media_id": line.daemon.store(picture)});
        line.next_verdict(|| drop(line.daemon.post("/1/subjects/camera/media", stored).ok()))
    }),
    ("FTP", |line, picture| {
        let file = line.daemon.path("picture");
        fs::write(&file, picture).unwrap();
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", "-T"]).arg(file).arg(&line.ftp_url);
        line.next_verdict(|| drop(curl.succeeds()))
    }),
    ("a camera's capture", |line, _| {
        line.daemon.post(CAPTURE, json!({})).ok()["verdict"].text().into()
    }),
    ("a subject's trigger", |line, _| {
        line.next_verdict(|| drop(line.daemon.post(TRIGGER, json!({"subject_uid": "camera"})).ok()))
    }),
    ("a PLC's trigger", |line, _| {
        let (result, _) = Plc::connect(line.plc_port, 1).cycle();
        ["none", "pass", "fail", "error"][usize::from(result)].into()
    }),
    ("a stream", |line, _| {
        // A change for the better must hold for a second, and a busy machine may let a pass go stale.
        watch_more_frames(&line.daemon, 9);
        let verdict = || state(&line.daemon, "steady")["verdict"].text().to_owned();
        eventually("its frames are fresh", || Some(verdict()).filter(|it| it != "error"))
    }),
    ("a trial", |line, _| {
        let rule = with(one_person(), json!({"input_subject": "camera"}));
        line.daemon.post("/1/inspections/try", rule).ok()["data"][0]["verdict"].text().into()
    }),
    ("a clip", |line, picture| {
        // It begins with a good part, whose findings must not stand in for the next frames'.
        let frames = [scene(&[0.5]), picture.to_vec()].map(|it| jpeg(&pixels(&it)));
        let clip = ffmpeg(&frames.concat(), "-r 1 -i in -pix_fmt yuv420p -crf 10", "clip.mp4");
        line.daemon.process(&clip)["verdict"].text().into()
    }),
];

impl Line {
    fn start(settings: &str) -> Self {
        let (plc_port, ftp_port) = (free_port(), free_port());
        let daemon = Daemon::with(&format!(
            "[modbus]\nlisten = '127.0.0.1:{plc_port}'\nallow = ['127.0.0.1']\ntimeout = '2m'\n\
             [ftp]\nlisten = '127.0.0.1:{ftp_port}'\n{settings}"
        ));
        let key = daemon.new_key(json!({"name": "ftp", "role": "camera", "subject_uid": "camera"}));
        let ftp_url = format!("ftp://user:{}@127.0.0.1:{ftp_port}/", key.key.unwrap());
        let camera = Snapshots::of(scene(&[0.5]));
        camera.add_to(&daemon, json!({"keep": "occurrences", "frames_per_second": 5}));
        add_rule(&daemon, "one", with(one_person(), json!({"modbus_unit": 1})));
        add_rule(&daemon, "steady", with(one_person(), json!({"continuous": true})));
        Self { daemon, camera, plc_port, ftp_url }
    }

    fn next_verdict(&self, send: impl FnOnce()) -> String {
        let before = occurrences(&self.daemon, "one").list().len();
        send();
        self.daemon.finish_work();
        let after = occurrences(&self.daemon, "one");
        assert_eq!(after.list().len(), before + 1);
        after[before]["verdict"].text().into()
    }
}

#[test]
fn the_same_pictures_get_the_same_verdicts_by_every_way_in() {
    let line = Line::start("");
    // Every picture now counts as unchanged, which an inspection must ignore.
    line.daemon.post("/1/applications/objects", json!({"change_threshold": 255})).ok();
    let enlarged = |people: &[f64], format| {
        let large = imageops::resize(&pixels(&scene(people)), 1248, 480, imageops::Nearest);
        encode(large, format)
    };
    for (picture, verdict) in [
        (scene(&[0.5]), "pass"),
        (scene(&[]), "fail"),
        (enlarged(&[0.5], image::ImageFormat::Png), "pass"),
        (enlarged(&[0.25, 0.75], image::ImageFormat::Bmp), "fail"),
    ] {
        line.camera.show(Some(picture.clone()));
        for (name, way) in WAYS {
            // A clip's frames are all of one size.
            if name != "a clip" || picture.starts_with(b"\xff\xd8") {
                assert_eq!(way(&line, &picture), verdict, "by {name}");
            }
        }
    }
}

#[test]
fn a_trigger_is_answered_while_uploads_hold_every_worker_and_every_place() {
    let line = Line::start("[inference]\nworkers = 1\n[limits]\nwaiting_calls = 1");
    let daemon = &line.daemon;
    let stuck = daemon.process(&blank())["media_list"][0]["media_id"].take();
    // The worker that reads this pipe waits until its other end is closed.
    let pipe = daemon.file_of(stuck.text());
    fs::remove_file(&pipe).unwrap();
    Command::new("mkfifo").arg(&pipe).succeeds();
    daemon.post("/1/subjects/camera/media", json!({"media_id": stuck})).ok();
    let open_end = fs::File::create(&pipe).unwrap();

    thread::scope(|scope| {
        let upload = scope.spawn(|| {
            eventually("the upload gets its place", || {
                Some(daemon.send("/1/process/camera", &blank())).filter(|reply| reply.status != 429)
            })
        });
        wait_until("no place is left", || daemon.send("/1/process/camera", b"").status == 429);
        for (people, verdict) in [(&[][..], "fail"), (&[0.5], "pass")] {
            line.camera.show(Some(scene(people)));
            for (name, way) in
                WAYS.iter().filter(|(name, _)| name.contains("PLC") || name.contains("capture"))
            {
                assert_eq!(way(&line, &[]), verdict, "by {name}");
            }
            daemon.post(TRIGGER, json!({"subject_uid": "camera"})).ok();
            assert_eq!(state(daemon, "one")["verdict"], verdict);
        }
        assert!(!upload.is_finished());
        drop(open_end);
        assert_eq!(upload.join().unwrap().ok()["verdict"], "fail");
    });
}

#[test]
fn an_upload_is_decoded_once_also_when_its_capture_follows() {
    let daemon = Daemon::start();
    let direct = daemon.process(&PERSON)["detections"][0].take();
    let media_id = daemon.store(&PERSON);
    fs::write(daemon.file_of(&media_id), "no longer a picture").unwrap();
    let capture = || {
        let captured = daemon.post("/1/subjects/camera/media", json!({"media_id": media_id})).ok();
        let capture_id = captured["capture_id"].text();
        daemon.get(&format!("/1/media/{media_id}/detections?wait_capture_id={capture_id}"))
    };
    let found = capture().ok();
    let person = found["detections"].list().iter().find(|it| it["subject_uid"] == "person");
    assert_eq!(person.unwrap()["app_data"], direct["app_data"]);
    capture().refused(409, "the capture failed");
}

#[test]
fn an_upload_with_no_room_to_be_held_gets_the_same_detections() {
    let daemon = Daemon::with("[limits]\ndecode_memory = '1 MiB'");
    let direct = daemon.process(&PERSON)["detections"][0].take();
    daemon.send("/1/subjects/camera/media", &PERSON).ok();
    daemon.finish_work();
    let found = daemon.all("/1/subjects/person/media");
    let boxes = found.list().iter().map(|row| &row["subject"]["app_data"]);
    assert_eq!(Vec::from_iter(boxes), [&direct["app_data"]; 2]);
}

#[test]
fn a_trigger_and_a_batch_analyse_each_picture_anew_without_an_inspection_too() {
    let daemon = Daemon::start();
    daemon.post("/1/applications/objects", json!({"change_threshold": 255})).ok();
    let camera = Snapshots::of(scene(&[]));
    camera.add_to(&daemon, json!({"active": false}));
    for people in [&[][..], &[0.5]] {
        camera.show(Some(scene(people)));
        daemon.post(TRIGGER, json!({"subject_uid": "camera"})).ok();
        assert_eq!(daemon.all("/1/subjects/person/media").list().len(), people.len());
    }
    let batch = daemon.post("/1/batches", json!({"subject_uid": "camera"})).ok();
    let path = format!("/1/batches/{}", batch["batch_id"].text());
    daemon.post(&format!("{path}/submit"), json!({})).ok();
    wait_until("the batch ends", || daemon.get(&path).ok()["processed"] == 2);
    assert_eq!(daemon.all("/1/subjects/person/media").list().len(), 1);
}
