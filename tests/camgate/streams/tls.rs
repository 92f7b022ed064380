//! Cameras behind TLS, with certificates that no authority signed.

use super::{sloppy_rtsp::NONE, *};

/// OpenSSL in front of `target`. Returns its port.
fn behind_tls(pki: &Pki, certificate: &str, version: &str, target: &str) -> (Process, u16) {
    let port = free_port();
    let mut front = python("tls_front.py");
    let front = Process(
        front
            .args([&port.to_string(), target, &pki.path(certificate), version])
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    wait_until("it listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    (front, port)
}

fn shown_fingerprint(daemon: &Daemon, id: &str) -> String {
    status(daemon, id)["last_error"].text().rsplit(' ').next().unwrap().into()
}

#[test]
fn a_certificate_is_trusted_by_the_fingerprint_that_the_error_shows() {
    let mut daemon = Daemon::start();
    let pki = Pki::new(daemon.folder.path());
    pki.add_version_1("old");
    let small = ffmpeg(&PERSON, "-i in -s 256x256 -q 2", "a.jpg");
    let (http, rtsp) =
        (Mock::start(move |_| ("200 OK".into(), small.clone())), sloppy_rtsp::camera(NONE).0);
    for (id, scheme, target, certificate, version) in [
        ("a", "https", &http.address, "ca", "TLSv1_3"),
        ("b", "https", &http.address, "old", "TLSv1_2"),
        ("c", "rtsps", &rtsp, "old", "TLSv1_3"),
        ("d", "rtsps", &rtsp, "ca", "TLSv1_2"),
    ] {
        let (_front, port) = behind_tls(&pki, certificate, version, target);
        let path = format!("/1/networkCameras/{id}");
        add_unanalysed(&daemon, id, &format!("{scheme}://127.0.0.1:{port}/live"));
        fails_with(&daemon, id, "set certificate_sha256 to");
        let shown = shown_fingerprint(&daemon, id);

        daemon.post(&path, json!({"certificate_sha256": "ab".repeat(32)})).ok();
        fails_with(&daemon, id, "is not the one in certificate_sha256");
        assert_eq!(shown_fingerprint(&daemon, id), shown);
        daemon
            .post(&path, json!({"certificate_sha256": &shown[2..]}))
            .refused(400, "64 hex digits");

        let mut openssl = Command::new("openssl");
        let printed = openssl
            .args([
                "x509",
                "-noout",
                "-sha256",
                "-fingerprint",
                "-in",
                &pki.path(&format!("{certificate}.pem")),
            ])
            .succeeds();
        assert_eq!(
            daemon.post(&path, json!({"certificate_sha256": printed})).ok()["certificate_sha256"],
            shown
        );
        if id == "a" {
            daemon.restart();
        }
        assert_plays(&daemon, id);
    }
}

#[test]
fn a_certificate_from_a_trusted_authority_needs_no_setting() {
    let mut daemon = Daemon::stopped("serve", "");
    let pki = Pki::new(daemon.folder.path());
    daemon.variables.push(("SSL_CERT_FILE", pki.path("ca.pem")));
    daemon.run();
    let camera = Mock::start(|_| ("200 OK".into(), blank()));
    let (_front, port) = behind_tls(&pki, "server", "TLSv1_3", &camera.address);
    add_unanalysed(&daemon, "named", &format!("https://127.0.0.1:{port}/"));
    add_unanalysed(&daemon, "misnamed", &format!("https://localhost:{port}/"));
    watch(&daemon, "named", 2);
    fails_with(&daemon, "misnamed", "not valid for name");
}

#[test]
fn a_tls_port_that_is_spoken_to_in_the_clear_is_named() {
    let daemon = Daemon::start();
    let camera = bare_camera("127.0.0.1", |wire| {
        next_request(wire)?;
        respond(wire, "", &[0x15, 3, 3, 0, 2, 2, 50])
    });
    add_unanalysed(&daemon, "plain", &format!("http://{camera}/"));
    fails_with(&daemon, "plain", "this port speaks TLS");
}
