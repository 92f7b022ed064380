//! Journal frames to `up/events` messages. Events go out as they were written, unparsed, except
//! that the addresses of webhooks stay on the gateway.

use std::collections::VecDeque;

use base64::{Engine, engine::general_purpose::STANDARD};
use tokio::{sync::mpsc, task::spawn_blocking};

use super::{
    cursor::Cursor,
    pace::MessageSize,
    protocol::{self, Pass, Piece, Range},
};
use crate::{
    domain::{Change, Error, Event, EventLine, Record, Result, Run, Seq, Webhook},
    store::{Frame, Reader, Store},
};

/// More than a message's own fields can take up.
const ENVELOPE_BYTES: usize = 480;

/// One `up/events` message.
pub struct Packed {
    pub payload: Vec<u8>,
    /// Once the broker has taken this message, every event through this one is sent.
    pub through: Seq,
}

pub struct Packer {
    store_id: String,
    first_store_id: String,
    copied_through: Seq,
    pass: Pass,
    size: MessageSize,
    reader: Reader,
    frame: Option<Frame>,
    next_seq: Seq,
    previous_run: Run,
    pieces: VecDeque<Packed>,
}

/// The insides of a message's two lists.
#[derive(Default)]
struct Contents {
    events: Vec<u8>,
    notes: Vec<u8>,
    /// An event that would not fit even alone.
    oversized: Option<Vec<u8>>,
}

impl Packer {
    pub fn new(store: &Store, cursor: &Cursor, pass: Pass, size: MessageSize) -> Self {
        Self {
            store_id: cursor.store_id.clone(),
            first_store_id: store.directory().first_store_id(),
            copied_through: cursor.copied_through,
            pass,
            size,
            // From the event before, to learn its run.
            reader: store.journal_from(cursor.sent),
            frame: None,
            next_seq: cursor.sent + 1,
            previous_run: Run::default(),
            pieces: VecDeque::new(),
        }
    }

    /// Follows the journal for as long as `packed` is listened to.
    pub async fn feed(mut self, store: Store, packed: mpsc::Sender<Result<Packed>>) -> Result<()> {
        let mut committed = store.committed();
        loop {
            let through = *committed
                .wait_for(|seq| *seq >= self.next_seq || !self.pieces.is_empty())
                .await
                .map_err(Error::internal)?;
            // A place is reserved first, so that a message that has been packed can always be sent.
            let Ok(mut place) = packed.clone().reserve_owned().await else { return Ok(()) };
            self = spawn_blocking(move || {
                while let Some(message) = self.next(through).transpose() {
                    let sender = place.send(message);
                    let Ok(next_place) = sender.try_reserve_owned() else { break };
                    place = next_place;
                }
                self
            })
            .await?;
        }
    }

    fn next(&mut self, through: Seq) -> Result<Option<Packed>> {
        if let Some(piece) = self.pieces.pop_front() {
            return Ok(Some(piece));
        }
        let Some(run) = self.load_frame(through)?.map(|frame| frame.run) else { return Ok(None) };
        let first_seq = self.next_seq;
        let previous_run = self.previous_run;
        let room = self.size.get() - ENVELOPE_BYTES;
        let contents = self.fill(run, through, room)?;
        self.previous_run = run;
        let range = Range {
            store_id: self.store_id.clone(),
            pass: self.pass,
            run,
            previous_run,
            first_seq,
            last_seq: self.next_seq - 1,
            protocol: protocol::VERSION,
            first_store_id: Some(self.first_store_id.clone()),
            copied_through: self.copied_through,
        };
        let Some(line) = &contents.oversized else {
            return Ok(Some(Packed {
                payload: message(&range, &contents, None)?,
                through: range.last_seq,
            }));
        };
        // Base64 makes four bytes of three.
        let slices = line.chunks(room / 4 * 3);
        let count = slices.len();
        for (index, slice) in slices.enumerate() {
            let payload = message(
                &range,
                &contents,
                Some(Piece { index, count, data: STANDARD.encode(slice) }),
            )?;
            self.pieces.push_back(Packed {
                payload,
                through: if index + 1 == count { range.last_seq } else { first_seq - 1 },
            });
        }
        Ok(self.pieces.pop_front())
    }

    /// Takes events of one run until `room` is used up.
    fn fill(&mut self, run: Run, through: Seq, room: usize) -> Result<Contents> {
        let mut contents = Contents::default();
        while self.load_frame(through)?.is_some_and(|frame| frame.run == run) {
            let Some(frame) = &self.frame else { break };
            for line in frame.lines() {
                let event = EventLine::read(line)
                    .ok_or_else(|| Error::internal("a journal line is no event"))?;
                if event.seq < self.next_seq || !(event.is_public() || event.is_note()) {
                    continue;
                }
                let masked = with_masked_webhooks(&event, line)?;
                let line = masked.as_deref().unwrap_or(line);
                let used = contents.events.len() + contents.notes.len();
                if used + line.len() >= room {
                    if used == 0 {
                        contents.oversized = Some(line.to_vec());
                        self.next_seq = event.seq + 1;
                    } else {
                        // It opens the next message.
                        self.next_seq = event.seq;
                    }
                    return Ok(contents);
                }
                let list = if event.is_note() { &mut contents.notes } else { &mut contents.events };
                if !list.is_empty() {
                    list.push(b',');
                }
                list.extend_from_slice(line);
            }
            self.next_seq = frame.last_seq + 1;
        }
        Ok(contents)
    }

    /// The frame that holds the next event, if that is committed.
    fn load_frame(&mut self, through: Seq) -> Result<Option<&Frame>> {
        while self.frame.as_ref().is_none_or(|frame| frame.last_seq < self.next_seq) {
            let Some(frame) = self.reader.next(through)? else { return Ok(None) };
            if frame.first_seq < self.next_seq {
                self.previous_run = frame.run;
            }
            self.frame = Some(frame);
        }
        Ok(self.frame.as_ref())
    }
}

/// `None` for the kinds of event that name no webhook.
fn with_masked_webhooks(event: &EventLine, line: &[u8]) -> Result<Option<Vec<u8>>> {
    if !matches!(event.kind, "rule" | "application") {
        return Ok(None);
    }
    let mut event: Event = protocol::decode(line)?;
    let addresses = match &mut event.change {
        Change::Put(Record::Rule(rule)) => &mut rule.post_urls,
        Change::Put(Record::Application(application)) => &mut application.gateway_post_urls,
        _ => return Ok(None),
    };
    addresses.iter_mut().for_each(|address| *address = Webhook::mask(address));
    protocol::encode(&event).map(Some)
}

fn message(range: &Range, contents: &Contents, piece: Option<Piece>) -> Result<Vec<u8>> {
    let mut opening = protocol::encode(range)?;
    // The lists go in before the closing brace.
    opening.pop();
    if let Some(piece) = piece {
        opening.extend([br#","piece":"#, &protocol::encode(&piece)?[..]].concat());
    }
    if !contents.notes.is_empty() {
        opening.extend([br#","notes":["#, &contents.notes[..], b"]"].concat());
    }
    Ok([&opening[..], br#","events":["#, &contents.events, b"]}"].concat())
}
