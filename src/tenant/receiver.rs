//! One gateway's messages: putting them in order, storing them once, and answering.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use tokio::{
    sync::mpsc,
    task::spawn_blocking,
    time::{self, Instant},
};

use super::{
    Tenant,
    incoming::{self, Delivery},
    partial::{self, Appended},
};
use crate::{
    domain::{Change, Error, Event, Gateway, Name, Position, Result, Seq},
    sync::protocol::{
        self, Ack, ChunkHeader, Events, ModelChunk, ModelRequest, Partial, Pass, Piece, Progress,
        Topics,
    },
};

/// How long a message that came early waits for those before it, and how much may wait.
const HOLD: Duration = Duration::from_millis(750);
const HELD_BYTES: usize = 4 << 20;
const LARGEST_EVENT: usize = 64 << 20;
const CHUNKS_PER_STRETCH: usize = 4;
const MESSAGES_PER_ACK: usize = 16;

pub enum Mail {
    Message {
        leaf: &'static str,
        payload: Bytes,
    },
    /// There may be a new state or command for the gateway.
    News,
}

/// A topic and a payload to publish.
pub type Outbox = mpsc::Sender<(String, Vec<u8>)>;

#[derive(Deserialize)]
struct Report {
    store_id: String,
    progress: Progress,
}

enum Message {
    Events(Events),
    Chunk(ChunkHeader, Bytes),
    Report(Report),
}

/// What a message is waiting for.
#[derive(Clone, Copy)]
enum Gap {
    Events,
    Bytes(Partial),
}

struct Held {
    message: Message,
    bytes: usize,
    gap: Gap,
}

pub struct Receiver {
    tenant: Arc<Tenant>,
    outbox: Outbox,
    gateway: Gateway,
    /// The answer being gathered, and how many messages it is for.
    ack: Option<Ack>,
    unanswered: usize,
    held: Vec<Held>,
    moved_at: Instant,
    pieces: (Seq, usize, BTreeMap<usize, Vec<u8>>),
    /// The last file and pass for which the gateway was told how much is here.
    hinted: Option<(Partial, Pass)>,
}

impl Receiver {
    pub async fn run(
        tenant: Arc<Tenant>,
        id: Name,
        mut mailbox: mpsc::Receiver<Mail>,
        outbox: Outbox,
    ) {
        let gateway = Gateway::new(id);
        let mut receiver = Self {
            tenant,
            outbox,
            gateway,
            ack: None,
            unanswered: 0,
            held: Vec::new(),
            moved_at: Instant::now(),
            pieces: Default::default(),
            hinted: None,
        };
        // Whatever fails here is not acknowledged, and so is sent again.
        while let Err(error) = receiver.serve(&mut mailbox).await {
            receiver.tenant.report(format!("gateway {}: {error}", receiver.gateway.gateway_id));
            while mailbox.try_recv().is_ok() {}
            time::sleep(HOLD).await;
        }
    }

    async fn serve(&mut self, mailbox: &mut mpsc::Receiver<Mail>) -> Result<()> {
        self.reload().await?;
        loop {
            tokio::select! {
                biased;
                () = time::sleep_until(self.moved_at + HOLD), if !self.held.is_empty() && mailbox.is_empty() => self.ask_again().await?,
                mail = mailbox.recv() => match mail {
                    Some(Mail::Message { leaf, payload }) => self.take(leaf, payload).await?,
                    Some(Mail::News) => {
                        self.reload().await?;
                        self.send_down()?;
                    }
                    None => return Ok(()),
                },
            }
            if mailbox.is_empty() || self.unanswered >= MESSAGES_PER_ACK {
                self.answer()?;
            }
        }
    }

    async fn reload(&mut self) -> Result<()> {
        if let Some(gateway) = self.tenant.backend.gateway(&self.gateway.gateway_id).await? {
            self.gateway = gateway;
        }
        Ok(())
    }

    async fn take(&mut self, leaf: &str, payload: Bytes) -> Result<()> {
        let bytes = payload.len();
        let decoded = match leaf {
            protocol::MODEL_REQUEST => match protocol::decode(&payload) {
                Ok(request) => return self.send_model(request).await,
                Err(error) => Err(error),
            },
            protocol::EVENTS => Events::decode(&payload).map(Message::Events),
            protocol::MEDIA => {
                protocol::decode_chunk(payload).map(|(header, bytes)| Message::Chunk(header, bytes))
            }
            _ => match protocol::decode::<Value>(&payload) {
                Ok(status) if status["online"].is_boolean() => {
                    match self.note_status(status).await? {
                        Some(report) => Ok(Message::Report(report)),
                        None => return Ok(()),
                    }
                }
                _ => Err(Error::invalid("it is no status")),
            },
        };
        let Ok(message) = decoded else {
            self.tenant.count(|it| &mut it.malformed);
            return Ok(());
        };
        if let Some(gap) = self.attempt(&message).await? {
            if !matches!(message, Message::Report(_)) {
                self.tenant.count(|it| &mut it.reordered);
            }
            if self.held.is_empty() {
                self.moved_at = Instant::now();
            }
            self.held.push(Held { message, bytes, gap });
            let is_full = self.held.iter().map(|it| it.bytes + 1024).sum::<usize>() > HELD_BYTES;
            return if is_full { self.ask_again().await } else { Ok(()) };
        }
        self.retry_held().await
    }

    async fn retry_held(&mut self) -> Result<()> {
        loop {
            let before = self.held.len();
            for held in std::mem::take(&mut self.held) {
                if let Some(gap) = self.attempt(&held.message).await? {
                    self.held.push(Held { gap, ..held });
                }
            }
            if self.held.len() == before {
                return Ok(());
            }
            self.moved_at = Instant::now();
        }
    }

    /// Gives up waiting, and asks for what the held messages lack.
    async fn ask_again(&mut self) -> Result<()> {
        self.reload().await?;
        self.retry_held().await?;
        for Held { message, gap, .. } in std::mem::take(&mut self.held) {
            let ack = self.ack_for(&message)?;
            match gap {
                Gap::Events => ack.resend_from = Some(0),
                Gap::Bytes(partial) => ack.partial = Some(partial),
            }
        }
        self.tenant.count(|it| &mut it.resends);
        self.answer()
    }

    /// Stores what the message holds, or says what must come first.
    async fn attempt(&mut self, message: &Message) -> Result<Option<Gap>> {
        let gap = match message {
            Message::Events(events) => self.take_events(events).await?,
            Message::Chunk(header, _) if self.position(&header.store_id).seq < header.after_seq => {
                Some(Gap::Events)
            }
            Message::Chunk(header, bytes) => return self.take_chunk(message, header, bytes).await,
            Message::Report(it) => {
                (self.position(&it.store_id).seq < it.progress.sent_seq).then_some(Gap::Events)
            }
        };
        if gap.is_none() {
            let ack = self.ack_for(message)?;
            if let Message::Report(report) = message {
                ack.files_mark = report.progress.files_mark;
            }
        }
        Ok(gap)
    }

    fn position(&self, store_id: &str) -> Position {
        self.gateway.positions.get(store_id).copied().unwrap_or_default()
    }

    async fn take_events(
        &mut self,
        Events { range, events, piece }: &Events,
    ) -> Result<Option<Gap>> {
        let after = self.position(&range.store_id);
        if range.first_seq > after.seq + 1 {
            return Ok(Some(Gap::Events));
        }
        // If the runs differ, this is another history. The ack shows the gateway that.
        let run_at_position =
            if range.first_seq > after.seq { range.previous_run } else { range.run };
        if range.last_seq <= after.seq || run_at_position != after.run {
            self.tenant.count(|it| &mut it.duplicate);
            return Ok(None);
        }
        let joined = match piece {
            Some(piece) => match self.join(range.first_seq, piece) {
                Some(event) => vec![event],
                None => return Ok(None),
            },
            None => Vec::new(),
        };
        let mut changes = Vec::new();
        for json in events.iter().chain(&joined) {
            match incoming::accept(json, &self.gateway.gateway_id) {
                Some(Event { change: Change::Expire(_), .. }) => {}
                Some(event) => changes.extend((event.seq > after.seq).then_some(event.change)),
                None => self.tenant.count(|it| &mut it.malformed),
            }
        }
        let (gateway_id, store_id) = (self.gateway.gateway_id.clone(), range.store_id.clone());
        let through = Position { seq: range.last_seq, run: range.run };
        let position = self
            .tenant
            .backend
            .store(Delivery { gateway_id, store_id, after, through, changes })
            .await?;
        self.gateway.positions.insert(range.store_id.clone(), position);
        // Another receiver had come further than we knew, so this is looked at again.
        Ok((position.seq < range.last_seq).then_some(Gap::Events))
    }

    /// The whole event, once this piece completes it.
    fn join(&mut self, seq: Seq, piece: &Piece) -> Option<Box<RawValue>> {
        let is_too_large =
            self.pieces.2.values().map(|it| it.len() + 64).sum::<usize>() > LARGEST_EVENT;
        if (self.pieces.0, self.pieces.1) != (seq, piece.count) || is_too_large {
            self.pieces = (seq, piece.count, BTreeMap::new());
        }
        self.pieces.2.insert(piece.index, STANDARD.decode(&piece.data).ok()?);
        let whole =
            (self.pieces.2.len() == piece.count).then(|| std::mem::take(&mut self.pieces).2)?;
        serde_json::from_slice(&whole.into_values().flatten().collect::<Vec<_>>()).ok()
    }

    async fn take_chunk(
        &mut self,
        message: &Message,
        header: &ChunkHeader,
        bytes: &Bytes,
    ) -> Result<Option<Gap>> {
        let (tenant, gateway, media_id) =
            (self.tenant.clone(), self.gateway.gateway_id.clone(), header.media_id);
        // Bytes that are here already, or whose record has since been deleted, need not come again.
        let Some(media) = tenant.backend.awaited_media(&gateway, media_id).await? else {
            tenant.count(|it| &mut it.duplicate);
            self.ack_for(message)?.files.push(media_id);
            return Ok(None);
        };
        if header.size != media.size
            || bytes.is_empty()
            || header.offset.saturating_add(bytes.len() as u64) > media.size
        {
            tenant.count(|it| &mut it.malformed);
            return Ok(None);
        }
        let (folder, record, chunk) =
            (tenant.partial_folder.clone(), media.clone(), (header.clone(), bytes.clone()));
        match spawn_blocking(move || {
            partial::append(&folder, &gateway, &record, &chunk.0, &chunk.1)
        })
        .await??
        {
            Appended::More => {}
            Appended::Corrupt => tenant.count(|it| &mut it.malformed),
            Appended::Misplaced(offset) if offset < header.offset => {
                return Ok(Some(Gap::Bytes(Partial { media_id, offset })));
            }
            Appended::Misplaced(offset) => {
                tenant.count(|it| &mut it.duplicate);
                // Only a sender that is far behind gains by skipping ahead.
                let hint = (Partial { media_id, offset }, header.pass);
                if offset - header.offset > HELD_BYTES as u64
                    && self.hinted.replace(hint) != Some(hint)
                {
                    self.ack_for(message)?.partial = Some(hint.0);
                }
            }
            Appended::Whole(path) => {
                tenant.backend.keep_file(&media, &path).await?;
                let _ = tokio::fs::remove_file(path).await;
                self.ack_for(message)?.files.push(media_id);
            }
        }
        Ok(None)
    }

    /// Records a status, sends what it shows the gateway to lack, and returns its progress.
    async fn note_status(&mut self, status: Value) -> Result<Option<Report>> {
        let report = Report::deserialize(&status).ok();
        let (now, online) = (self.tenant.store.now(), status["online"] == true);
        // A last will says only that the gateway is gone, and must not wipe what it said before.
        let details = report.as_ref().map(|it| (status, it.progress.command_done));
        let updating = self.tenant.backend.update(&self.gateway.gateway_id, move |gateway| {
            gateway.online = online;
            if let Some((status, done)) = details {
                (gateway.status, gateway.last_seen) =
                    (Some(status), if online { Some(now) } else { gateway.last_seen });
                gateway.commands.retain(|command| command.number > done);
            }
            Ok(())
        });
        self.gateway = updating.await?;
        self.send_down()?;
        Ok(report.filter(|_| online))
    }

    /// Commands go one at a time, so that none can overtake another.
    fn send_down(&self) -> Result<()> {
        let Gateway { online: true, status: Some(status), desired, commands, .. } = &self.gateway
        else {
            return Ok(());
        };
        if status["progress"]["state_seen"].as_u64().is_some_and(|seen| seen < desired.revision) {
            self.publish(protocol::STATE, desired)?;
        }
        match commands.first() {
            Some(command) => self.publish(protocol::COMMAND, command),
            None => Ok(()),
        }
    }

    /// Sends a stretch of a model, but only of one that this gateway is meant to have.
    async fn send_model(&self, request: ModelRequest) -> Result<()> {
        let mut files = self.gateway.desired.models.iter().filter_map(|it| it.file.as_ref());
        let Some(file) = files.find(|it| it.sha256 == request.sha256 && request.offset < it.size)
        else {
            return Ok(());
        };
        let length = request.max_payload.clamp(1024, self.tenant.max_payload) - 256;
        let span =
            request.offset..file.size.min(request.offset + (length * CHUNKS_PER_STRETCH) as u64);
        let stretch = self.tenant.backend.model_bytes(file, span.clone()).await?;
        for (offset, bytes) in span.clone().step_by(length).zip(stretch.chunks(length)) {
            let header = ModelChunk {
                sha256: file.sha256.clone(),
                offset,
                ends_stretch: offset + bytes.len() as u64 == span.end,
            };
            self.send(protocol::MODEL, [&protocol::encode(&header)?[..], b"\n", bytes].concat());
        }
        Ok(())
    }

    fn ack_for(&mut self, message: &Message) -> Result<&mut Ack> {
        let (store_id, pass) = match message {
            Message::Events(it) => (&it.range.store_id, it.range.pass),
            Message::Chunk(it, _) => (&it.store_id, it.pass),
            Message::Report(it) => (&it.store_id, it.progress.pass),
        };
        if self.ack.as_ref().is_some_and(|ack| (&ack.store_id, ack.pass) != (store_id, pass)) {
            self.answer()?;
        }
        self.unanswered += 1;
        Ok(self.ack.get_or_insert_with(|| Ack {
            store_id: store_id.clone(),
            pass,
            ..Ack::default()
        }))
    }

    fn answer(&mut self) -> Result<()> {
        self.unanswered = 0;
        let Some(ack) = self.ack.take() else { return Ok(()) };
        let Position { seq, run } = self.position(&ack.store_id);
        self.publish(
            protocol::ACK,
            &Ack { through_seq: seq, run, resend_from: ack.resend_from.map(|_| seq + 1), ..ack },
        )
    }

    fn publish(&self, leaf: &str, message: &impl serde::Serialize) -> Result<()> {
        protocol::encode(message).map(|payload| self.send(leaf, payload))
    }

    /// With the link gone or congested it is dropped, and the gateway asks again.
    fn send(&self, leaf: &str, payload: Vec<u8>) {
        let topic = Topics::of(&self.tenant.tenant_id, &self.gateway.gateway_id).named(leaf);
        let _ = self.outbox.try_send((topic, payload));
    }
}
