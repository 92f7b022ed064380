//! RTSP as firmware really speaks it.

use std::{
    net::UdpSocket,
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use super::*;

/// The units of one key frame in two slices, with their parameter sets.
static UNITS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let stream = ffmpeg(
        &PERSON,
        "-i in -s 256x256 -pix_fmt yuv420p -tune zerolatency -threads 1 -slices 2",
        "a.h264",
    );
    let mut starts: Vec<_> = memchr::memmem::find_iter(&stream, b"\0\0\x01").collect();
    starts.push(stream.len());
    starts.windows(2).map(|ends| stream[ends[0] + 3..ends[1]].to_vec()).collect()
});

/// What a well-behaved camera would send goes through these.
#[derive(Clone, Copy)]
pub struct Quirks {
    reply: fn(&Received, String) -> String,
    /// With its four bytes of framing, and its number.
    packet: fn(&mut Vec<u8>, u32),
}

pub const NONE: Quirks = Quirks { reply: |_, reply| reply, packet: |_, _| {} };

fn packets() -> Vec<Vec<u8>> {
    let mut payloads = Vec::new();
    for unit in UNITS.iter() {
        let last = (unit.len() - 2) / 1000;
        for (index, piece) in unit[1..].chunks(1000).enumerate() {
            let flags = u8::from(index == 0) << 7 | u8::from(index == last) << 6 | unit[0] & 0x1f;
            payloads.push(if last == 0 { unit.clone() } else { [&[0x7c, flags], piece].concat() });
        }
    }
    let framed = |(index, payload): (usize, &Vec<u8>)| {
        let kind = u8::from(index + 1 == payloads.len()) << 7 | 96;
        let length = (12 + payload.len() as u16).to_be_bytes();
        [b"$\0", &length[..], &[0x80, kind, 0, 0, 0, 0, 0, 0, 0, 0, 0, 7], payload].concat()
    };
    payloads.iter().enumerate().map(framed).collect()
}

/// Returns its address, and the methods that it was asked.
pub fn camera(quirks: Quirks) -> (String, Arc<Mutex<Vec<String>>>) {
    let asked = Arc::new(Mutex::new(Vec::new()));
    let methods = asked.clone();
    let address = bare_camera("127.0.0.1", move |wire| {
        let sender = Arc::new(Mutex::new(wire.0.get_ref().try_clone()?));
        loop {
            let request = next_request(wire)?;
            let method = request.head.split(' ').next().unwrap();
            if method == "RTCP" {
                // A receiver report on the video's source, and then a description.
                let is_sound =
                    matches!(request.body[..], [0x81, 201, 0, 7, _, _, _, _, 0, 0, 0, 7, ..])
                        && request.body[33] == 202;
                methods.lock().extend(is_sound.then_some(request.head));
                continue;
            }
            methods.lock().push(method.into());
            let sdp = "v=0\nm=video 0 RTP/AVP 96\na=rtpmap:96 H264/90000\na=control:track1\nm=audio 0 RTP/AVP 8\n";
            let rest = match method {
                "DESCRIBE" => format!(
                    "Content-Base: {}/\nContent-Length: {}\n\n{sdp}",
                    request.path(),
                    sdp.len() + 5
                ),
                "SETUP" if !request.path().ends_with("/live/track1") => return Ok(()),
                "SETUP" => {
                    "Session: 7;timeout=2\nTransport: RTP/AVP/TCP;interleaved=0-1;ssrc=00000007\n\n"
                        .into()
                }
                _ => "\n".into(),
            };
            let reply =
                format!("RTSP/1.0 200 OK\nCSeq: {}\n{rest}", request.header("cseq").unwrap());
            let reply = (quirks.reply)(&request, reply).replace('\n', "\r\n");
            sender.lock().write_all(reply.as_bytes())?;
            if reply.contains("Connection: close") {
                return Ok(());
            }
            if method == "PLAY" && !reply.contains(" 401 ") {
                let sender = sender.clone();
                thread::spawn(move || play(&sender, quirks));
            }
        }
    });
    (address, asked)
}

fn play(sender: &Mutex<TcpStream>, quirks: Quirks) -> io::Result<()> {
    let packets = packets();
    for (number, packet) in packets.iter().cycle().enumerate() {
        let mut packet = packet.clone();
        packet[6..8].copy_from_slice(&(number as u16).to_be_bytes());
        (quirks.packet)(&mut packet, number as u32);
        sender.lock().write_all(&packet)?;
        if (number + 1) % packets.len() == 0 {
            thread::sleep(Duration::from_millis(100));
        }
    }
    Ok(())
}

#[test]
fn a_stream_plays_whatever_its_camera_gets_wrong() {
    let daemon = Daemon::start();
    let in_packets = |packet| Quirks { packet, ..NONE };
    let in_replies = |reply| Quirks { reply, ..NONE };
    for (name, quirks) in [
        ("wrong_source", in_packets(|packet, number| packet[15] = if number == 0 { 1 } else { 2 })),
        ("other_channel", in_packets(|packet, _| packet[1] = 2)),
        ("other_type", in_packets(|packet, _| packet[5] += 9)),
        ("no_marks", in_packets(|packet, _| packet[5] &= 0x7f)),
        ("all_marked", in_packets(|packet, _| packet[5] |= 0x80)),
        (
            "sound",
            in_packets(|packet, _| packet.extend(b"$\0\0\x0e\x80\x08\0\0\0\0\0\0\0\0\0\0\x65\x88")),
        ),
        ("junk", in_packets(|packet, _| packet.extend(b"\0$ OPTIONS * RTSP/1.0\r\n\r\n"))),
        (
            "no_transport",
            in_replies(|_, reply| reply.replace("Transport:", "X:").replace("CSeq", "Y")),
        ),
        ("no_length", in_replies(|_, reply| reply.replace("Content-Length", "X"))),
        ("two_schemes", in_replies(|_, reply| reply.replace("Base: ", "Base: rtsp://"))),
        (
            "bad_lines",
            in_replies(|_, reply| {
                reply.replace("90000", "9e4 \nc=IN\na=fmtp:96 sprop-parameter-sets=6Q=,?")
            }),
        ),
        (
            "no_reply_to_play",
            in_replies(
                |request, reply| {
                    if request.head.starts_with("PLAY") { String::new() } else { reply }
                },
            ),
        ),
        (
            "no_options",
            in_replies(|request, reply| match request.head.starts_with("OPTIONS") {
                true => "RTSP/1.0 501 Not Implemented\n\n".into(),
                false => reply,
            }),
        ),
        (
            "hangs_up",
            in_replies(|request, reply| {
                match request.header("authorization") {
            Some(given) if given.contains("algorithm=md5") => reply,
            _ => "RTSP/1.0 401 No\nWWW-Authenticate: Digest nonce=1,algorithm=md5\nConnection: close\n\n".into(),
        }
            }),
        ),
    ] {
        add_unanalysed(&daemon, name, &format!("rtsp://admin:pw@{}/live", camera(quirks).0));
        assert_plays(&daemon, name);
    }
}

#[test]
fn a_redirected_stream_is_kept_alive_and_torn_down() {
    static TARGET: AtomicU32 = AtomicU32::new(0);
    let (daemon, (target, asked)) = (Daemon::start(), camera(NONE));
    TARGET.store(target.rsplit(':').next().unwrap().parse().unwrap(), Ordering::Relaxed);
    let moved = |_: &Received, _| {
        format!(
            "RTSP/1.0 302 Moved\nLocation: rtsp://127.0.0.1:{}/live\n\n",
            TARGET.load(Ordering::Relaxed)
        )
    };
    add_unanalysed(
        &daemon,
        "cam",
        &format!("rtsp://{}/old", camera(Quirks { reply: moved, ..NONE }).0),
    );
    wait_until("it is kept alive", || asked.lock().len() > 4);
    assert_eq!(asked.lock()[..5], ["OPTIONS", "DESCRIBE", "SETUP", "PLAY", "OPTIONS"]);
    wait_until("it is reported on", || asked.lock().contains(&"RTCP 1".into()));
    assert_plays(&daemon, "cam");
    wait_until("it is torn down", || asked.lock().last().unwrap() == "TEARDOWN");
}

#[test]
fn methods_that_are_listed_only_after_the_sign_in_keep_the_stream_alive() {
    let reply = |request: &Received, reply: String| match request.header("authorization") {
        Some(_) => reply.replacen('\n', "\nPublic: PLAY, GET_PARAMETER\n", 1),
        None => "RTSP/1.0 401 No\nWWW-Authenticate: Digest realm=\"a\", nonce=\"1\"\n\n".into(),
    };
    let (daemon, (address, asked)) = (Daemon::start(), camera(Quirks { reply, ..NONE }));
    add_unanalysed(&daemon, "cam", &format!("rtsp://admin:pw@{address}/live"));
    wait_until("it is kept alive", || asked.lock().contains(&"GET_PARAMETER".into()));
}

/// It knows only UDP, says so with a 200, and sends each round of `payloads` in swapped pairs. Returns
/// its address, and the socket on which its reports come.
fn udp_camera(payload_type: &'static str, payloads: Vec<Vec<u8>>) -> (String, UdpSocket) {
    let reports = UdpSocket::bind("127.0.0.1:0").unwrap();
    let own_port = reports.local_addr().unwrap().port() - 1;
    let address = bare_camera("127.0.0.1", move |wire| {
        let mut port = None;
        loop {
            let request = next_request(wire)?;
            if let Some((_, ports)) = request.head.split_once("client_port=") {
                port = ports.split('-').next().unwrap().parse::<u16>().ok();
            }
            let sdp = format!("v=0\r\nm=video 0 RTP/AVP {payload_type}\r\n");
            let body = if request.head.starts_with("DESCRIBE") { &sdp } else { "" };
            let transport = format!("Transport: RTP/AVP/UDP;unicast;server_port={own_port}");
            let head = format!(
                "RTSP/1.0 200 OK\nSession: 1\n{transport}\nContent-Length: {}\n\n",
                body.len()
            );
            respond(wire, &head, body.as_bytes())?;
            if let Some(port) = port.filter(|_| request.head.starts_with("PLAY")) {
                let socket = UdpSocket::bind("127.0.0.1:0")?;
                socket.connect(("127.0.0.1", port))?;
                let kind = payload_type[..2].parse().unwrap();
                for number in (0..=u16::MAX).map(|it| if it < 2 { it } else { it ^ 1 }) {
                    let payload = &payloads[usize::from(number) % payloads.len()];
                    socket.send(
                        &[&[0x80, kind][..], &number.to_be_bytes(), &[0; 8], payload].concat(),
                    )?;
                    thread::sleep(Duration::from_millis(10));
                }
            }
        }
    });
    (format!("rtsp://{address}/live"), reports)
}

#[test]
fn a_camera_that_has_only_udp_plays_out_of_order_and_gets_reports() {
    let daemon = Daemon::start();
    let h264 = packets().iter().map(|packet| packet[16..].to_vec()).collect();
    let ts = ffmpeg(&person_clip(10, &[(0, 9)]), "-stream_loop 119 -i in -c copy", "a.ts");
    let ts = ts.chunks(7 * 188).map(Vec::from).collect();
    for (name, payload_type, payloads) in
        [("h264", "96\r\na=rtpmap:96 H264/90000", h264), ("ts", "33", ts)]
    {
        let (url, reports) = udp_camera(payload_type, payloads);
        add_unanalysed(&daemon, name, &url);
        reports.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut report = [0; 100];
        // The first comes before any video, and has nothing to report on.
        let lengths = [(); 2].map(|()| reports.recv(&mut report).unwrap());
        assert_eq!((lengths, report[1]), ([28, 52], 201));
        assert_plays(&daemon, name);
    }
}

#[test]
fn jpeg_is_read_from_gstreamer_and_what_cannot_be_played_is_named() {
    let (daemon, port) = (Daemon::start(), free_port());
    let still = "-f image2 -loop 1 -framerate 5 -i in -t 120 -s 256x256 -pix_fmt yuvj420p -c:v mjpeg -huffman default -q 3";
    fs::write(daemon.path("jpeg.mov"), ffmpeg(&PERSON, still, "a.mov")).unwrap();
    let _camera = rtsp_camera(port, &daemon.path("jpeg.mov"), &["jpeg"]);
    add_unanalysed(&daemon, "jpeg", &format!("rtsp://127.0.0.1:{port}/live"));
    assert_plays(&daemon, "jpeg");

    let old = camera(Quirks { reply: |_, reply| reply.replace("H264", "MP4V-ES"), ..NONE }).0;
    for (name, url, cause) in [
        ("old", format!("rtsp://{old}/live"), "the stream has [\"mp4v-es\", \"audio type 8\"]"),
        ("web_port", format!("rtsp://{}/live", Mock::accepting().address), "this port speaks HTTP"),
    ] {
        add_unanalysed(&daemon, name, &url);
        fails_with(&daemon, name, cause);
    }
}
