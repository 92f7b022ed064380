//! An RTSP stream that plays: its packets, and keeping it alive.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{self, Instant};

use super::{
    description::Track,
    line::{Agreed, Line},
    messages::Message,
    numbering::{Numbering, Place},
    reordering::Reordering,
    rtcp::Reception,
    rtp::Packet,
    udp::Udp,
};
use crate::{
    cameras::wire::{Head, Verdict},
    domain::{Camera, Error, Result},
};

const USUAL_TIMEOUT_SECONDS: u64 = 60;
const REPORT_EVERY: Duration = Duration::from_secs(3);

pub struct Session<'a> {
    line: Line<'a>,
    pub track: Track,
    udp: Option<Udp>,
    /// The one that the camera says it uses on the connection, and whether it really has.
    channel: u8,
    uses_channel: bool,
    /// Whether it has really used the payload type that it described.
    uses_payload_type: bool,
    numbering: Numbering,
    reordering: Reordering,
    reception: Reception,
    next_report: Instant,
    /// The last request, which the next reply answers.
    asked: &'static str,
    keep_alive: &'static str,
    keep_alive_every: Duration,
    next_keep_alive: Instant,
}

impl<'a> Session<'a> {
    pub async fn play(camera: &'a Camera) -> Result<Self> {
        let (line, Agreed { track, mut udp, reply, knows_get_parameter }) =
            Line::open(camera).await?;
        let session = reply.get("session").unwrap_or_default();
        let timeout = number_in(session, "timeout").filter(|seconds| *seconds > 0);
        let timeout = timeout.map_or(USUAL_TIMEOUT_SECONDS, u64::from).min(USUAL_TIMEOUT_SECONDS);
        let keep_alive_every = Duration::from_secs(timeout) / 2;
        let transport = reply.get("transport").unwrap_or_default();
        let reception = Reception::new();
        if let Some(udp) = &mut udp {
            udp.camera_port = number_in(transport, "server_port");
            udp.greet().await;
            udp.report(&reception.report()).await;
        }
        let mut session = Self {
            line,
            track,
            udp,
            channel: number_in(transport, "interleaved").unwrap_or(0) as u8,
            uses_channel: false,
            uses_payload_type: false,
            numbering: Numbering::default(),
            reordering: Reordering::default(),
            reception,
            next_report: Instant::now() + REPORT_EVERY,
            asked: "PLAY",
            keep_alive: if knows_get_parameter { "GET_PARAMETER" } else { "OPTIONS" },
            keep_alive_every,
            next_keep_alive: Instant::now() + keep_alive_every,
        };
        // Its reply is not waited for, since the first frame may come before it.
        session.send("PLAY").await?;
        Ok(session)
    }

    pub fn is_by_udp(&self) -> bool {
        self.udp.is_some()
    }

    /// The next packet of the video.
    pub async fn next_packet(&mut self) -> Result<Packet> {
        loop {
            if let Some(packet) = self.reordering.take(&self.numbering, Instant::now()) {
                return Ok(self.accept(packet));
            }
            self.show_life().await?;
            let Some((channel, packet)) = self.next_of_any_kind().await? else { continue };
            if packet.payload.is_empty() || !self.is_video(channel, packet.payload_type) {
                self.numbering.note_other(&packet);
            } else if self.is_by_udp() {
                self.reordering.add(packet, &self.numbering, Instant::now());
            } else {
                return Ok(self.accept(packet));
            }
        }
    }

    fn accept(&mut self, packet: Packet) -> Packet {
        // TCP repeats nothing, so a camera that repeats a number does not count its packets.
        let follows_loss = matches!(self.numbering.place(&packet), Place::Late | Place::AfterGap);
        self.numbering.accept(&packet);
        self.reception.note(&packet);
        Packet { follows_loss, ..packet }
    }

    /// Sends the keep-alive and the receiver report, if they are due.
    async fn show_life(&mut self) -> Result<()> {
        let now = Instant::now();
        if now >= self.next_keep_alive {
            self.next_keep_alive = now + self.keep_alive_every;
            self.send(self.keep_alive).await?;
            if let Some(udp) = &self.udp {
                udp.greet().await;
            }
        }
        if now >= self.next_report {
            self.next_report = now + REPORT_EVERY;
            let report = self.reception.report();
            match &self.udp {
                Some(udp) => udp.report(&report).await,
                None => self.line.send_packet(self.channel.wrapping_add(1), &report).await?,
            }
        }
        Ok(())
    }

    /// With its channel. `None` once something else is due.
    async fn next_of_any_kind(&mut self) -> Result<Option<(u8, Packet)>> {
        let due = self.next_keep_alive.min(self.next_report);
        let due = self.reordering.deadline().map_or(due, |deadline| deadline.min(due));
        loop {
            let by_udp = async {
                match &mut self.udp {
                    Some(udp) => udp.next_packet().await,
                    None => std::future::pending().await,
                }
            };
            let message = tokio::select! {
                biased;
                message = self.line.next_message() => message?,
                packet = by_udp => return Ok(Some((self.channel, packet?))),
                () = time::sleep_until(due) => return Ok(None),
            };
            match message {
                Message::Reply(head) => self.take_reply(&head).await?,
                Message::Packet { channel, bytes } => {
                    if let Some(packet) = Packet::parse(bytes) {
                        return Ok(Some((channel, packet)));
                    }
                }
            }
        }
    }

    /// Cameras send on another channel than they said, or with another payload type, or add sound.
    fn is_video(&mut self, channel: u8, payload_type: u8) -> bool {
        const FIRST_DYNAMIC_TYPE: u8 = 96;
        self.uses_payload_type |= payload_type == self.track.payload_type;
        let is_other = self.uses_payload_type
            || payload_type < FIRST_DYNAMIC_TYPE
            || self.track.other_payload_types.contains(&payload_type);
        if payload_type != self.track.payload_type && is_other {
            return false;
        }
        self.uses_channel |= channel == self.channel;
        channel == self.channel || !self.uses_channel
    }

    async fn take_reply(&mut self, head: &Head) -> Result<()> {
        match self.line.caller.judge(head) {
            Ok(Verdict::Accepted) => {}
            Ok(Verdict::SignIn) => self.send(self.asked).await?,
            Ok(Verdict::Moved) => return Err(Error::invalid("the camera redirects in mid-stream")),
            Err(error) if self.asked == "PLAY" => return Err(error.within("PLAY")),
            // If the session is really gone, the stream stalls and is begun again.
            Err(_) => self.keep_alive = "OPTIONS",
        }
        Ok(())
    }

    async fn send(&mut self, method: &'static str) -> Result<()> {
        self.asked = method;
        let headers = if method == "PLAY" { "Range: npt=0.000-\r\n" } else { "" };
        self.line.send(method, &self.track.stream_address, headers).await
    }
}

/// Cameras allow few viewers, and would count this one until its timeout.
impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.send("TEARDOWN").now_or_never();
    }
}

/// The first number of `name=2-3` in a header such as `Transport`.
fn number_in(header: &str, name: &str) -> Option<u16> {
    let mut fields = header.split(';').filter_map(|field| field.split_once('='));
    let (_, value) = fields.find(|(found, _)| found.trim().eq_ignore_ascii_case(name))?;
    value.split('-').next()?.trim().parse().ok()
}
