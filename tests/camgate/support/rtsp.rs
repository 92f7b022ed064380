use std::{net::TcpStream, process::Stdio};

use super::*;

/// GStreamer's server, playing `clip` at `/live` to each client from its start.
pub fn rtsp_camera(port: u16, clip: &Path, options: &[&str]) -> Process {
    let mut server = Command::new("/usr/bin/python3");
    server.arg("-B").arg(project().join("tests/python/rtsp_camera.py")).arg(port.to_string());
    let server = Process(server.arg(clip).args(options).stderr(Stdio::null()).spawn().unwrap());
    wait_until("the camera listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    server
}
