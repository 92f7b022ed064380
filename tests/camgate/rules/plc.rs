//! The Modbus server.

use std::{
    fs,
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
};

use socket2::{Domain, Socket, Type};

use super::*;

const ENABLE: u16 = 0;
const TRIGGER: u16 = 1;
const ACK: u16 = 3;
const ONLINE: usize = 7;
const BUSY: usize = 8;
pub const OVERRUN: usize = 10;
const VALID: usize = 11;
const ERROR: usize = 15;
pub const PASS: usize = 20;
const ZONE_OPEN: usize = 21;

/// One unit, spoken to in bare frames.
pub struct Plc {
    stream: TcpStream,
    port: u16,
    unit: u8,
}

impl Plc {
    pub fn connect(port: u16, unit: u8) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { stream, port, unit }
    }

    /// After a restart.
    pub fn again(&self) -> Self {
        Self::connect(self.port, self.unit)
    }

    /// The reply, from its function code on.
    fn ask(&mut self, function: u8, address: u16, value: u16) -> Vec<u8> {
        let head = [0, 1, 0, 0, 0, 6, self.unit, function];
        self.stream
            .write_all(&[&head[..], &address.to_be_bytes(), &value.to_be_bytes()].concat())
            .unwrap();
        let mut head = [0; 7];
        self.stream.read_exact(&mut head).unwrap();
        let mut reply = vec![0; usize::from(head[5]) - 1];
        self.stream.read_exact(&mut reply).unwrap();
        reply
    }

    fn set(&mut self, coil: u16, is_on: bool) {
        assert_eq!(self.ask(5, coil, if is_on { 0xff00 } else { 0 })[0], 5);
    }

    fn pulse(&mut self, coil: u16) {
        self.set(coil, true);
        self.set(coil, false);
    }

    pub fn is(&mut self, input: usize) -> bool {
        self.ask(2, input as u16, 1)[2] == 1
    }

    pub fn register(&mut self, address: u16) -> u16 {
        u16::from_be_bytes(self.ask(3, address, 1)[2..].try_into().unwrap())
    }

    /// Waits for a result and acknowledges it. Returns it with its error code.
    #[track_caller]
    pub fn take_result(&mut self) -> (u16, u16) {
        wait_until("a result is valid", || self.is(VALID));
        let result = self.register(7004);
        assert_eq!((self.is(PASS), self.is(ERROR)), (result == 1, result == 3));
        let code = self.register(7001);
        self.pulse(ACK);
        assert!(!self.is(VALID) && !self.is(PASS) && self.register(7004) == 0);
        (result, code)
    }

    #[track_caller]
    pub fn cycle(&mut self) -> (u16, u16) {
        self.set(ENABLE, true);
        self.pulse(TRIGGER);
        self.take_result()
    }

    fn is_hung_up_on(&mut self) -> bool {
        !matches!(self.stream.read(&mut [0]), Ok(1))
    }
}

pub fn settings(port: u16, timeout: &str) -> String {
    format!("[modbus]\nlisten = '127.0.0.1:{port}'\nallow = ['127.0.0.1']\ntimeout = '{timeout}'\n")
}

/// With the inspection `one` as unit 1.
fn serving() -> (Daemon, u16) {
    let port = free_port();
    let daemon = Daemon::with(&settings(port, "2m"));
    add_rule(&daemon, "one", with(one_person(), json!({"modbus_unit": 1})));
    (daemon, port)
}

#[test]
fn in_many_cycles_of_pymodbus_each_result_is_that_of_its_own_trigger() {
    let ((daemon, port), camera_port) = (serving(), free_port());
    let url = format!("http://127.0.0.1:{camera_port}/");
    let camera =
        json!({"camera_name": "cam", "subject_uid": "camera", "url": url, "keep": "occurrences"});
    daemon.post("/1/networkCameras", camera).ok();
    fs::write(daemon.path("good.jpg"), scene(&[0.5])).unwrap();
    fs::write(daemon.path("bad.jpg"), scene(&[])).unwrap();
    let mut plc = python("plc.py");
    let cycles = scaled(1000);
    plc.args([port.to_string(), camera_port.to_string(), cycles.to_string()]);
    let good: u64 = plc
        .args([daemon.path("good.jpg"), daemon.path("bad.jpg")])
        .succeeds()
        .trim()
        .parse()
        .unwrap();
    let counted = totals(&daemon, "one");
    assert_eq!(
        [&counted["pass"], &counted["fail"], &daemon.status()["media"]],
        [good, cycles - good, cycles]
    );
}

#[test]
fn no_failure_reads_as_a_pass() {
    let (mut daemon, port) = serving();
    let mut plc = Plc::connect(port, 1);
    assert_eq!(plc.cycle(), (3, 2), "there is no camera to trigger");
    let camera = Snapshots::of(scene(&[0.5]));
    camera.add_to(&daemon, json!({"keep": "occurrences"}));
    assert_eq!(plc.cycle(), (1, 0));

    // This pass is never acknowledged.
    plc.pulse(TRIGGER);
    wait_until("it passes", || plc.is(PASS));
    camera.show(None);
    wait_until("it is offline", || !plc.is(ONLINE));
    assert!(!plc.is(PASS) && !plc.is(VALID));
    assert_eq!(plc.cycle(), (3, 1));
    camera.show(Some(scene(&[0.5])[..2000].to_vec()));
    assert_eq!(plc.cycle(), (3, 1), "half a picture");
    camera.show(Some(scene(&[0.5])));
    wait_until("it is online", || plc.is(ONLINE));

    pause_objects(&daemon, true);
    assert_eq!((plc.cycle(), plc.is(ONLINE)), ((3, 3), false));
    daemon.post("/1/applications/objects", json!({"active": true, "model_id": null})).ok();
    assert_eq!(plc.cycle(), (3, 3));
    daemon.post("/1/applications/objects", json!({"model_id": "yolox-nano"})).ok();
    daemon.post("/1/rules/one", json!({"active": false})).ok();
    assert_eq!(plc.cycle(), (3, 5));
    daemon.post("/1/rules/one", json!({"active": true})).ok();

    plc.pulse(TRIGGER);
    wait_until("it passes", || plc.is(PASS));
    daemon.configure(&settings(port, "200ms"));
    daemon.crash_and_restart();
    let mut plc = Plc::connect(port, 1);
    assert!(!plc.is(VALID) && !plc.is(PASS) && plc.register(7004) == 0);
    assert_eq!([7006, 7007, 7009, 7011].map(|address| plc.register(address)), [0, 3, 0, 5]);

    // The camera takes the request and never answers.
    let stalled = camera.picture.lock();
    assert_eq!(plc.cycle(), (3, 4));
    drop(stalled);
}

#[test]
fn a_camera_that_posts_needs_no_trigger_and_a_missed_result_is_an_overrun() {
    let (daemon, port) = serving();
    add_rule(&daemon, "bay", with(zone(), json!({"modbus_unit": 2})));
    let (mut plc, mut bay) = (Plc::connect(port, 1), Plc::connect(port, 2));
    assert!(bay.is(ONLINE) && !bay.is(ZONE_OPEN));
    daemon.process(&scene(&[0.5]));
    assert!(!plc.is(OVERRUN) && bay.is(ZONE_OPEN) && bay.register(7007) == 1);
    assert_eq!(plc.take_result(), (1, 0));
    daemon.process(&scene(&[0.5]));
    daemon.process(&scene(&[0.2, 0.7]));
    assert!(plc.is(OVERRUN) && plc.register(7003) == 3);
    assert_eq!((plc.take_result(), plc.is(OVERRUN)), ((2, 0), false));

    pause_objects(&daemon, true);
    assert_eq!((bay.is(ONLINE), bay.is(ERROR), bay.register(7001)), (false, true, 3));
    let heartbeat = bay.register(7005);
    wait_until("the heart beats", || bay.register(7005) != heartbeat);
}

#[test]
fn a_pass_does_not_outlast_a_part_that_goes_unjudged() {
    let (daemon, port) = serving();
    let mut plc = Plc::connect(port, 1);
    let good = scene(&[0.5]);
    for route in ["/1/process/camera", "/1/subjects/camera/media"] {
        daemon.process(&good);
        assert!(plc.is(PASS));
        daemon.send(route, &good[..2000]).is(400);
        assert_eq!(
            (plc.take_result(), &state(&daemon, "one")["verdict"]),
            ((3, 1), &json!("error"))
        );
    }

    let schedule = json!({"windows": ["00:00-01:00"], "timezone": "UTC"});
    daemon.post("/1/rules/one", json!({"schedule": schedule})).ok();
    process_at(&daemon, MONDAY, &good);
    assert!(plc.is(PASS));
    process_at(&daemon, MONDAY + 7200.0, &scene(&[]));
    assert!(!plc.is(VALID) && state(&daemon, "one")["verdict"].is_null());

    daemon.post("/1/rules/one", json!({"schedule": null})).ok();
    let (near, far) = (Snapshots::of(good.clone()), Snapshots::of(good));
    near.add_to(&daemon, json!({"active": false}));
    far.add_to(&daemon, json!({"active": false, "camera_name": "far"}));
    assert_eq!(plc.cycle(), (1, 0));
    let passes = totals(&daemon, "one")["pass"].take();
    far.show(None);
    assert_eq!(plc.cycle(), (3, 1));
    assert_eq!(state(&daemon, "one")["verdict"], "error");
    assert_eq!(totals(&daemon, "one")["pass"], passes);
    daemon.wait_problem("the last trigger of the rule `one` gave no verdict: camera `far`");
}

#[test]
fn a_continuous_inspection_stands_at_the_worst_of_what_its_cameras_show_now() {
    let (daemon, port) = serving();
    daemon.post("/1/rules/one", json!({"continuous": true})).ok();
    let mut plc = Plc::connect(port, 1);
    let (near, far) = (Snapshots::of(scene(&[])), Snapshots::of(scene(&[])));
    near.add_to(&daemon, json!({"keep": "occurrences"}));
    far.add_to(&daemon, json!({"keep": "occurrences", "camera_name": "far"}));
    wait_until("it fails", || plc.register(7004) == 2);

    near.show(Some(scene(&[0.5])));
    wait_until("one camera passes", || totals(&daemon, "one")["pass"] == 1);
    assert!(!plc.is(PASS) && state(&daemon, "one")["verdict"] == "fail");
    assert_eq!(daemon.process(&scene(&[0.5]))["verdict"], "pass");
    assert!(!plc.is(PASS), "the frames overrule a picture");

    far.show(Some(scene(&[0.5])));
    wait_until("both pass", || plc.is(PASS));
    far.show(None);
    wait_until("it is offline", || !plc.is(ONLINE));
    assert!(!plc.is(PASS));
    far.show(Some(scene(&[0.5])));
    wait_until("it passes after the outage", || plc.is(PASS));
    for is_active in [false, true] {
        daemon.post("/1/rules/one", json!({"active": is_active})).ok();
    }
    wait_until("it passes after a pause", || plc.is(PASS));
    daemon.post("/1/networkCameras/far", json!({"active": false})).ok();
    watch_more_frames(&daemon, 3);
    assert!(!plc.is(PASS) && !plc.is(ONLINE), "one camera is not enough");
}

#[test]
fn each_unit_answers_only_its_own_triggers() {
    let (daemon, port) = serving();
    add_rule(&daemon, "other", with(one_person(), json!({"modbus_unit": 2})));
    let camera = Snapshots::of(scene(&[]));
    camera.add_to(&daemon, json!({"active": false}));
    let mut plc = Plc::connect(port, 1);
    plc.set(ENABLE, true);
    let held = camera.picture.lock();
    plc.pulse(TRIGGER);
    // Neither a second trigger nor a posted picture may become the first one's result.
    plc.pulse(TRIGGER);
    assert_eq!(daemon.process(&scene(&[0.5]))["verdict"], "pass");
    assert!(plc.is(BUSY) && plc.is(OVERRUN) && !plc.is(VALID));
    drop(held);
    assert_eq!((plc.take_result(), plc.register(7003)), ((2, 0), 1));
    assert_eq!(occurrences(&daemon, "other").each("/verdict"), ["pass"]);
}

#[test]
fn a_malformed_a_stalled_or_a_foreign_client_disturbs_no_other() {
    let (daemon, port) = serving();
    let mut plc = Plc::connect(port, 1);
    assert!(plc.is(ONLINE));
    for (function, address, value, exception) in [
        (3, 0, 1, 2),
        (3, 7030, 9, 2),
        (2, 0, 0, 3),
        (1, 65535, 2000, 2),
        (5, 32, 0, 2),
        (6, 7004, 1, 1),
        (99, 0, 0, 1),
    ] {
        assert_eq!(plc.ask(function, address, value), [function | 0x80, exception]);
    }
    assert_eq!(Plc::connect(port, 9).ask(3, 7004, 1), [0x83, 0x0a]);

    for frame in [
        &[0, 1, 0, 9, 0, 6, 1, 3, 0, 0, 0, 1][..],
        &[0, 1, 0, 0, 0, 0, 1],
        &[0, 1, 0, 0, 0, 6, 1, 5, 0, 1, 0x12, 0x34],
        &[0, 1, 0, 0, 0, 8, 1, 15, 0, 0, 0, 99, 1, 0xff],
    ] {
        let mut client = Plc::connect(port, 1);
        client.stream.write_all(frame).unwrap();
        assert!(client.is_hung_up_on(), "{frame:?}");
    }

    let mut stalled: Vec<_> = (0..100).map(|_| Plc::connect(port, 1)).collect();
    for client in &mut stalled[50..] {
        client.stream.write_all(&[0, 1, 0, 0, 0, 6, 1]).unwrap();
    }
    assert!(Plc::connect(port, 1).is(ONLINE) && stalled[0].is_hung_up_on());

    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
    socket.connect(&SocketAddr::from(([127, 0, 0, 1], port)).into()).unwrap();
    assert!(Plc { stream: socket.into(), port, unit: 1 }.is_hung_up_on());
    daemon.wait_problem("127.0.0.2 was refused by Modbus");

    daemon.process(&scene(&[0.5]));
    assert_eq!(plc.take_result(), (1, 0));
    assert!(!daemon.log().contains("panicked"), "{}", daemon.log());
}
