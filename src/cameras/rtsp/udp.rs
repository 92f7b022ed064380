//! The two sockets of a stream that comes by UDP.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use socket2::SockRef;
use tokio::net::UdpSocket;

use super::rtp::Packet;
use crate::domain::{Error, Result};

/// A key frame comes in one burst. The kernel may allow less.
const RECEIVE_BYTES: usize = 4 << 20;
const EMPTY_RTP: [u8; 12] = [0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

pub struct Udp {
    rtp: UdpSocket,
    rtcp: UdpSocket,
    /// Even, with `rtcp` on the next, as cameras take for granted.
    pub port: u16,
    camera: IpAddr,
    pub camera_port: Option<u16>,
    buffer: Vec<u8>,
}

impl Udp {
    pub async fn bind(local: IpAddr, camera: IpAddr) -> Result<Self> {
        for _ in 0..100 {
            let rtp = UdpSocket::bind((local, 0)).await?;
            let port = rtp.local_addr()?.port();
            if port % 2 == 0
                && let Ok(rtcp) = UdpSocket::bind((local, port + 1)).await
            {
                SockRef::from(&rtp).set_recv_buffer_size(RECEIVE_BYTES)?;
                let buffer = vec![0; u16::MAX.into()];
                return Ok(Self { rtp, rtcp, port, camera, camera_port: None, buffer });
            }
        }
        Err(Error::internal("no two neighbouring UDP ports are free"))
    }

    /// Opens the way back through a firewall.
    pub async fn greet(&self) {
        if let Some(port) = self.camera_port {
            // If this fails, so will the stream, which is reported.
            let _ = self.rtp.send_to(&EMPTY_RTP, SocketAddr::new(self.camera, port)).await;
        }
    }

    pub async fn report(&self, report: &[u8]) {
        if let Some(port) = self.camera_port {
            let _ =
                self.rtcp.send_to(report, SocketAddr::new(self.camera, port.wrapping_add(1))).await;
        }
    }

    /// It is safe to cancel.
    pub async fn next_packet(&mut self) -> Result<Packet> {
        loop {
            let (length, sender) = self.rtp.recv_from(&mut self.buffer).await?;
            let packet = Packet::parse(Bytes::copy_from_slice(&self.buffer[..length]));
            if let Some(packet) = packet.filter(|_| sender.ip() == self.camera) {
                return Ok(packet);
            }
        }
    }
}
