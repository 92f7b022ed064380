//! Requests on an RTSP connection, and the three that come before PLAY: OPTIONS, DESCRIBE and SETUP.

use std::time::Duration;

use tokio::time;

use super::{
    description::{Track, is_address},
    messages::{self, Message},
    udp::Udp,
};
use crate::{
    cameras::wire::{Caller, Connection, Head, Verdict, closed},
    domain::{Camera, Result, Transport},
};

const UNSUPPORTED_TRANSPORT: u16 = 461;
/// How long the rest of a description is waited for, if its length is missing or wrong.
const GRACE: Duration = Duration::from_millis(500);
const MOST_DESCRIPTION_BYTES: usize = 64 << 10;

/// The connection, and what every request on it carries.
pub struct Line<'a> {
    pub caller: Caller<'a>,
    connection: Connection,
    requests: u32,
    session_id: Option<String>,
}

/// How the camera has agreed to send its video.
pub struct Agreed {
    pub track: Track,
    pub udp: Option<Udp>,
    pub reply: Head,
    pub knows_get_parameter: bool,
}

impl<'a> Line<'a> {
    /// Connects, and follows redirects until a camera has agreed to send its video.
    pub async fn open(camera: &'a Camera) -> Result<(Self, Agreed)> {
        let caller = Caller::new(camera);
        let connection = caller.connect().await?;
        let mut line = Self { caller, connection, requests: 0, session_id: None };
        let mut transport = camera.transport;
        loop {
            match line.agree(transport).await? {
                Some(agreed) if transport == Transport::Tcp && line.was_given_only_udp(&agreed) => {
                    // It does not know our ports, so it is asked again.
                    let _ = line.send("TEARDOWN", &agreed.track.stream_address, "").await;
                    (line.session_id, transport) = (None, Transport::Udp);
                }
                Some(agreed) => return Ok((line, agreed)),
                None => {}
            }
            line.connection = line.caller.connect().await?;
        }
    }

    /// A camera that knows only UDP may answer a request for TCP with that, and call it a success.
    fn was_given_only_udp(&self, agreed: &Agreed) -> bool {
        let names_ports =
            ["udp", "server_port"].iter().any(|it| agreed.reply.mentions("transport", it));
        agreed.udp.is_none()
            && names_ports
            && !is_interleaved(&agreed.reply)
            && !self.caller.is_encrypted()
    }

    /// All that comes before PLAY. `None` if the camera has redirected.
    async fn agree(&mut self, transport: Transport) -> Result<Option<Agreed>> {
        let url = self.caller.url.to_string();
        // Some cameras insist on OPTIONS first. Others refuse it, and play all the same.
        let mut options = self.exchange("OPTIONS", &url, "").await?;

        let Some(described) = self.ask("DESCRIBE", &url, "Accept: application/sdp\r\n").await?
        else {
            return Ok(None);
        };
        let base = described.get("content-base").or(described.get("content-location"));
        let base = base.filter(|base| is_address(base)).unwrap_or(&url);
        let track = Track::find(&self.description(&described).await?, base)?;
        // Some list their methods only to those who have signed in.
        if matches!(options.status, 401 | 403) {
            options = self.exchange("OPTIONS", &url, "").await?;
        }
        let knows_get_parameter = options.mentions("public", "get_parameter");

        // UDP would take the video of an `rtsps` stream out of its encryption.
        let transports: &[Transport] = match transport {
            _ if self.caller.is_encrypted() => &[Transport::Tcp],
            Transport::Tcp => &[Transport::Tcp, Transport::Udp],
            Transport::Udp => &[Transport::Udp, Transport::Tcp],
        };
        let mut transports = transports.iter().peekable();
        loop {
            let udp = match transports.next() {
                Some(Transport::Udp) => {
                    Some(Udp::bind(self.connection.local.ip(), self.connection.peer.ip()).await?)
                }
                _ => None,
            };
            let header = match &udp {
                Some(Udp { port, .. }) => {
                    format!("Transport: RTP/AVP;unicast;client_port={port}-{}\r\n", port + 1)
                }
                None => "Transport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n".into(),
            };
            let reply = self.sign_in_for("SETUP", &track.address, &header).await?;
            if reply.status == UNSUPPORTED_TRANSPORT && transports.peek().is_some() {
                continue;
            }
            if let Verdict::Moved =
                self.caller.judge(&reply).map_err(|error| error.within("SETUP"))?
            {
                return Ok(None);
            }
            let id = reply.get("session").and_then(|session| session.split(';').next());
            self.session_id = id.map(|id| id.trim().to_owned()).filter(|id| !id.is_empty());
            let udp = udp.filter(|_| !is_interleaved(&reply));
            return Ok(Some(Agreed { track, udp, reply, knows_get_parameter }));
        }
    }

    /// A successful reply, or `None` if the camera has redirected.
    async fn ask(&mut self, method: &str, uri: &str, headers: &str) -> Result<Option<Head>> {
        let reply = self.sign_in_for(method, uri, headers).await?;
        Ok(matches!(self.caller.judge(&reply)?, Verdict::Accepted).then_some(reply))
    }

    /// The first reply that does not ask for a sign-in.
    async fn sign_in_for(&mut self, method: &str, uri: &str, headers: &str) -> Result<Head> {
        loop {
            let reply = self.exchange(method, uri, headers).await?;
            if !matches!(reply.status, 401 | 403) {
                return Ok(reply);
            }
            self.caller.judge(&reply)?;
        }
    }

    /// Some cameras hang up after each refusal, so a used connection gets a second try.
    async fn exchange(&mut self, method: &str, uri: &str, headers: &str) -> Result<Head> {
        let mut may_reconnect = self.requests > 0;
        loop {
            let replied = async {
                self.send(method, uri, headers).await?;
                loop {
                    if let Message::Reply(head) = self.next_message().await? {
                        return Ok(head);
                    }
                }
            };
            match replied.await {
                Err(_) if std::mem::take(&mut may_reconnect) => {
                    self.connection = self.caller.connect().await?;
                }
                outcome => return outcome,
            }
        }
    }

    /// The camera sends nothing else before SETUP, so all that comes is the description.
    async fn description(&mut self, head: &Head) -> Result<String> {
        let length = head.content_length().filter(|length| *length > 0).unwrap_or(u64::MAX);
        let length = length.min(MOST_DESCRIPTION_BYTES as u64) as usize;
        while self.connection.received.len() < length {
            match time::timeout(GRACE, self.connection.receive()).await {
                Ok(Ok(true)) => {}
                Err(_) if self.connection.received.is_empty() => {}
                _ => break,
            }
        }
        Ok(self.connection.received.split().into_iter().map(char::from).collect())
    }

    pub async fn send(&mut self, method: &str, uri: &str, headers: &str) -> Result<()> {
        self.requests += 1;
        let mut request = format!("{method} {uri} RTSP/1.0\r\nCSeq: {}\r\n", self.requests);
        request += &self.caller.headers(method, uri);
        if let Some(id) = &self.session_id {
            request += &format!("Session: {id}\r\n");
        }
        self.connection.send(&format!("{request}{headers}\r\n")).await
    }

    pub async fn send_packet(&mut self, channel: u8, packet: &[u8]) -> Result<()> {
        let [high, low] = (packet.len() as u16).to_be_bytes();
        self.connection.send_bytes(&[&[b'$', channel, high, low], packet].concat()).await
    }

    /// It is safe to cancel.
    pub async fn next_message(&mut self) -> Result<Message> {
        loop {
            if let Some(message) = messages::take(&mut self.connection.received)? {
                return Ok(message);
            }
            if !self.connection.receive().await? {
                return Err(closed());
            }
        }
    }
}

/// Whether a reply to SETUP says that the video comes on the connection.
fn is_interleaved(reply: &Head) -> bool {
    reply.mentions("transport", "/tcp") || reply.mentions("transport", "interleaved")
}
