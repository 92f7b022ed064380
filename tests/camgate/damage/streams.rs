use std::{
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::Duration,
};

use parking_lot::Mutex;

use super::*;

/// The dent arrives in this frame, and stays.
const DENT: usize = 6;
/// From here on, a trigger can only be given a frame with the dent.
const WELL_AFTER: usize = 16;
/// The second key frame, to which a camera goes back at its end.
const KEY: usize = 40;
const FRAMES: u32 = 5 * KEY as u32;

const H264: &str = "-c:v libx264 -g 40 -sc_threshold 0 -bf 0 -slices 2";
const REORDERED: &str = "-c:v libx264 -g 40 -sc_threshold 0 -b_strategy 0";
const OPEN_GOP: &str = "-c:v libx264 -g 40 -sc_threshold 0 -b_strategy 0 -x264-params open-gop=1";
const REFRESH: &str = "-c:v libx264 -g 20 -sc_threshold 0 -bf 0 -intra-refresh 1";
const H265: &str =
    "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=40:pools=none";

/// Whole RTP packets.
type Packets = Vec<Vec<u8>>;
type Viewer = Box<dyn FnMut(&[u8]) -> io::Result<()> + Send>;

/// Each frame's payloads, none of which has more than a few hundred bytes.
fn payloads(options: &str) -> Vec<Packets> {
    let is_h265 = options == H265;
    let stream =
        video(FRAMES, DENT as u32..FRAMES, options, if is_h265 { "a.hevc" } else { "a.h264" });
    let mut starts: Vec<_> = memchr::memmem::find_iter(&stream, b"\0\0\x01").collect();
    starts.push(stream.len());
    let (mut frames, mut has_slice) = (vec![Packets::new()], false);
    for unit in starts.windows(2).map(|ends| &stream[ends[0] + 3..ends[1]]) {
        let (kind, body, fragment_header) = match is_h265 {
            true => (unit[0] >> 1, &unit[2..], vec![49 << 1, unit[1]]),
            false => (unit[0] & 31, &unit[1..], vec![unit[0] & 0x60 | 28]),
        };
        let is_slice = kind <= if is_h265 { 21 } else { 5 };
        if has_slice && (!is_slice || body[0] & 0x80 != 0) {
            frames.push(Vec::new());
        }
        has_slice = is_slice;
        let size = body.len().div_ceil(2).min(400);
        let last = (body.len() - 1) / size;
        for (index, piece) in body.chunks(size).enumerate() {
            let flags = u8::from(index == 0) << 7 | u8::from(index == last) << 6 | kind;
            frames.last_mut().unwrap().push([&fragment_header[..], &[flags], piece].concat());
        }
    }
    frames
}

/// A live camera, which begins when it has a viewer, and ends when this is dropped.
struct Camera {
    url: String,
    frames_sent: Arc<AtomicUsize>,
}

impl Camera {
    /// `change` is given each frame's number and packets before they are sent.
    fn new(options: &str, mut change: impl FnMut(usize, &mut Packets) + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("rtsp://{}/live", listener.local_addr().unwrap());
        let (viewers, frames) = (Arc::new(Mutex::new(Vec::<Viewer>::new())), payloads(options));
        let (joining, codec) = (viewers.clone(), if options == H265 { "H265" } else { "H264" });
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                joining.lock().extend(agree(stream, codec).ok());
            }
        });
        let frames_sent = Arc::new(AtomicUsize::new(0));
        let counter = Arc::downgrade(&frames_sent);
        thread::spawn(move || {
            wait_until("the camera has a viewer", || !viewers.lock().is_empty());
            let mut numbers = (0..=u16::MAX).cycle().skip(65_500);
            for frame in (0..KEY).chain((KEY..frames.len()).cycle()) {
                let Some(counter) = counter.upgrade() else { return };
                let mut packets = Packets::new();
                for (payload, number) in frames[frame].iter().zip(&mut numbers) {
                    packets
                        .push([&[0x80, 96][..], &number.to_be_bytes(), &[0; 8], payload].concat());
                }
                packets.last_mut().unwrap()[1] |= 0x80;
                change(frame, &mut packets);
                viewers.lock().retain_mut(|send| packets.iter().all(|packet| send(packet).is_ok()));
                counter.fetch_add(1, Ordering::Relaxed);
                thread::sleep(Duration::from_millis(40));
            }
        });
        Self { url, frames_sent }
    }

    fn add_to(&self, daemon: &Daemon, name: &str, transport: &str) {
        daemon.post("/1/subjects", json!({"subject_uid": name})).ok();
        let camera = json!({
            "camera_name": name, "subject_uid": name, "url": self.url, "transport": transport,
            "applications": ["dents"], "frames_per_second": 0.1, "keep": "occurrences",
        });
        daemon.post("/1/networkCameras", camera).ok();
        allow_no_dent(daemon, name);
    }

    fn wait_for(&self, frame: usize) {
        wait_until("the frame is sent", || self.frames_sent.load(Ordering::Relaxed) > frame);
    }
}

/// Answers a viewer's requests up to PLAY.
fn agree(mut stream: TcpStream, codec: &str) -> io::Result<Viewer> {
    let (mut lines, mut udp_port) = (BufReader::new(stream.try_clone()?).lines(), None);
    loop {
        let head: Vec<_> =
            (&mut lines).map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
        let head = head.join(";");
        if let Some((_, ports)) = head.split_once("client_port=") {
            udp_port = ports.split('-').next().unwrap().parse::<u16>().ok();
        }
        let sdp = format!("v=0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 {codec}/90000\r\n");
        let body = if head.starts_with("DESCRIBE") { &sdp } else { "" };
        write!(
            stream,
            "RTSP/1.0 200 OK\r\nSession: 1\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )?;
        if head.starts_with("PLAY") {
            break;
        }
    }
    stream.set_nodelay(true)?;
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    Ok(Box::new(move |packet| match udp_port {
        Some(port) => socket.send_to(packet, ("127.0.0.1", port)).map(drop),
        None => stream.write_all(&[b"$\0", &(packet.len() as u16).to_be_bytes(), packet].concat()),
    }))
}

fn trigger(daemon: &Daemon, name: &str) -> String {
    outcome(daemon.post(&format!("/1/networkCameras/{name}/capture"), json!({})))
}

fn renumber(packet: &mut [u8], change: impl FnOnce(u16) -> u16) {
    let number = change(u16::from_be_bytes([packet[2], packet[3]]));
    packet[2..4].copy_from_slice(&number.to_be_bytes());
}

/// The cameras take their time, and so run side by side.
fn side_by_side<T: Send>(cases: impl IntoIterator<Item = T>, run: impl Fn(T) + Sync) {
    thread::scope(|scope| cases.into_iter().for_each(|case| drop(scope.spawn(|| run(case)))));
}

#[test]
fn a_dented_part_never_passes_for_lost_packets_and_fails_once_the_stream_is_whole_again() {
    let daemon = inspector();
    for round in 0..scaled(5) {
        side_by_side(round * 15..(round + 1) * 15, |seed| {
            let options = [H264, REORDERED, OPEN_GOP, REFRESH, H265][seed as usize % 5];
            // The last kind of camera leaves no gap in its numbers, so only the decoder can tell.
            let (transport, counts) =
                [("tcp", true), ("udp", true), ("tcp", false)][seed as usize % 3];
            let mut random = seeded(seed);
            let (first, last) =
                (random.random_range(1..DENT - 2), DENT + random.random_range(2..6));
            let share = if counts { random.random_range(0.3..1.5f64).min(1.0) } else { 1.0 };
            let camera = Camera::new(options, move |frame, packets| {
                packets.retain(|_| !(first..=last).contains(&frame) || !random.random_bool(share));
                if !counts {
                    packets.iter_mut().for_each(|packet| renumber(packet, |_| 0));
                }
            });
            let name = format!("seed_{seed}");
            camera.add_to(&daemon, &name, transport);
            camera.wait_for(WELL_AFTER);
            wait_until(&format!("{name} is whole again"), || {
                let outcome = trigger(&daemon, &name);
                assert!(!outcome.starts_with("pass"), "{name} passes");
                outcome.starts_with("fail")
            });
            daemon.delete(&format!("/1/networkCameras/{name}")).is(204);
        });
    }
}

#[test]
fn a_streams_quirks_spoil_no_frame() {
    let daemon = inspector();
    type Quirk = fn(usize, &mut Packets);
    let vendors_own: Quirk = |_, packets| {
        // With a message that is longer than its unit, and then a unit of no known type.
        let header = packets[0][..12].to_vec();
        for unit in [&b"\x06\xf0\x60junk\x80"[..], b"\x06\x00\x02\x02\x11\x80", b"\x1eabc"] {
            packets.insert(0, [&header, unit].concat());
        }
    };
    let shared_with_sound: Quirk = |frame, packets| {
        packets.iter_mut().for_each(|it| renumber(it, |number| number.wrapping_add(frame as u16)));
        let mut sound = packets.last().unwrap().clone();
        sound[1] = 8;
        renumber(&mut sound, |number| number.wrapping_add(1));
        packets.push(sound);
    };
    let new_source: Quirk = |frame, packets| {
        for packet in packets.iter_mut().filter(|_| frame > DENT) {
            packet[11] = 1;
            renumber(packet, |number| number.wrapping_add(20_000));
        }
    };
    let none: Quirk = |_, _| {};
    let cases = [
        ("vendors_own", H264, "tcp", vendors_own),
        ("shared_by_tcp", H264, "tcp", shared_with_sound),
        ("shared_by_udp", H265, "udp", shared_with_sound),
        ("new_source", H264, "tcp", new_source),
        ("open_gop", OPEN_GOP, "tcp", none),
        ("refresh", REFRESH, "udp", none),
    ];
    side_by_side(cases, |(name, options, transport, quirk)| {
        let camera = Camera::new(options, quirk);
        camera.add_to(&daemon, name, transport);
        for frame in [WELL_AFTER, KEY - 4, KEY + 4] {
            camera.wait_for(frame);
            assert_is(&trigger(&daemon, name), "fail", name);
        }
        // A trigger then joins the stream wherever it is.
        daemon.post(&format!("/1/networkCameras/{name}"), json!({"active": false})).ok();
        assert_is(&trigger(&daemon, name), "fail", format!("joining {name}"));
    });
}

#[test]
fn lost_packets_of_mpeg_ts_spoil_a_stream_by_http() {
    let daemon = inspector();
    let stream = video(FRAMES, 0..0, H265, "a.ts");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/live.ts", listener.local_addr().unwrap());
    let play = move |mut viewer: TcpStream| -> io::Result<()> {
        viewer.write_all(b"HTTP/1.0 200 OK\r\nContent-Type: video/mp2t\r\n\r\n")?;
        for (number, packet) in stream.chunks(188).enumerate().cycle() {
            if number % 50 != 49 {
                viewer.write_all(packet)?;
            }
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|viewer| drop(play(viewer))));
    Camera { url, frames_sent: Arc::default() }.add_to(&daemon, "ts", "tcp");
    wait_until("the loss is named", || trigger(&daemon, "ts").contains("packets were lost"));
}

#[test]
fn a_camera_that_loses_part_of_every_key_frame_says_so_and_its_pictures_prove_nothing_later() {
    let daemon = inspector();
    let camera = Camera::new(H264, |frame, packets| {
        if frame % KEY == 1 || frame >= KEY && frame % KEY == 0 {
            packets.remove(packets.len() - 2);
        }
    });
    camera.add_to(&daemon, "lossy", "tcp");
    camera.wait_for(WELL_AFTER);
    let reply = eventually("a damaged frame is judged", || {
        let reply = daemon.post("/1/networkCameras/lossy/capture", json!({})).ok();
        assert_eq!(reply["verdict"], "error");
        reply.to_string().contains("packets were lost on the way from the camera").then_some(reply)
    });
    let stored = daemon.get(reply["media_list"][0]["media_url"].text()).bytes();
    assert_has(&judge(&daemon, &stored), "it was taken from damaged video");
}
