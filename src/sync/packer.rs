//! Journal frames to `up/events` messages. Events go out as they were written, unparsed.

use std::collections::VecDeque;

use base64::{Engine, engine::general_purpose::STANDARD};
use tokio::{sync::mpsc, task::spawn_blocking};

use super::protocol::{self, Pass, Piece, Range};
use crate::{
    domain::{Error, EventLine, Result, Run, Seq},
    store::{Frame, Reader, Store},
};

/// More than a message's own fields can take up.
const ENVELOPE_BYTES: usize = 320;

pub struct Batch {
    pub payload: Vec<u8>,
    /// Once the broker has taken this message, every event through this one is sent.
    pub through: Seq,
}

pub struct Packer {
    store_id: String,
    pass: Pass,
    room: usize,
    reader: Reader,
    frame: Option<Frame>,
    next_seq: Seq,
    previous_run: Run,
    pieces: VecDeque<Batch>,
}

impl Packer {
    pub fn new(store: &Store, sent: Seq, pass: Pass, max_payload: usize) -> Self {
        Self {
            store_id: store.directory().store_id(),
            pass,
            room: max_payload - ENVELOPE_BYTES,
            // From the event before, to learn its run.
            reader: store.journal_from(sent),
            frame: None,
            next_seq: sent + 1,
            previous_run: Run::default(),
            pieces: VecDeque::new(),
        }
    }

    /// Follows the journal for as long as `batches` is listened to.
    pub async fn feed(mut self, store: Store, batches: mpsc::Sender<Result<Batch>>) -> Result<()> {
        let mut committed = store.committed();
        loop {
            let through = *committed
                .wait_for(|seq| *seq >= self.next_seq || !self.pieces.is_empty())
                .await
                .map_err(Error::internal)?;
            let (Ok(first), more) = (batches.clone().reserve_owned().await, batches.clone()) else {
                return Ok(());
            };
            self = spawn_blocking(move || {
                let mut place = Some(first);
                while let Some((place, batch)) = place
                    .take()
                    .or_else(|| more.clone().try_reserve_owned().ok())
                    .and_then(|place| Some((place, self.next(through).transpose()?)))
                {
                    place.send(batch);
                }
                self
            })
            .await?;
        }
    }

    fn next(&mut self, through: Seq) -> Result<Option<Batch>> {
        if let Some(piece) = self.pieces.pop_front() {
            return Ok(Some(piece));
        }
        let Some(run) = self.load_frame(through)?.map(|frame| frame.run) else { return Ok(None) };
        let (first_seq, previous_run, mut events) = (self.next_seq, self.previous_run, Vec::new());
        let mut oversized = None;
        'filling: while self.load_frame(through)?.is_some_and(|frame| frame.run == run) {
            let Some(frame) = &self.frame else { break };
            for line in frame.lines() {
                let event = EventLine::read(line)
                    .ok_or_else(|| Error::internal("a journal line is no event"))?;
                if event.seq < self.next_seq || !event.is_public() {
                    continue;
                }
                if events.len() + line.len() >= self.room {
                    oversized = events.is_empty().then(|| line.to_vec());
                    self.next_seq = event.seq + u64::from(oversized.is_some());
                    break 'filling;
                }
                events.extend((!events.is_empty()).then_some(b','));
                events.extend_from_slice(line);
            }
            self.next_seq = frame.last_seq + 1;
        }
        self.previous_run = run;
        let range = Range {
            store_id: self.store_id.clone(),
            pass: self.pass,
            run,
            previous_run,
            first_seq,
            last_seq: self.next_seq - 1,
        };
        let Some(line) = oversized else {
            return Ok(Some(Batch {
                payload: message(&range, &events, None)?,
                through: range.last_seq,
            }));
        };
        let slices = line.chunks(self.room / 4 * 3);
        let count = slices.len();
        for (index, slice) in slices.enumerate() {
            let payload =
                message(&range, &[], Some(Piece { index, count, data: STANDARD.encode(slice) }))?;
            self.pieces.push_back(Batch {
                payload,
                through: if index + 1 == count { range.last_seq } else { first_seq - 1 },
            });
        }
        Ok(self.pieces.pop_front())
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

fn message(range: &Range, events: &[u8], piece: Option<Piece>) -> Result<Vec<u8>> {
    let mut opening = protocol::encode(range)?;
    opening.pop();
    if let Some(piece) = piece {
        opening.extend([br#","piece":"#, &protocol::encode(&piece)?[..]].concat());
    }
    Ok([&opening[..], br#","events":["#, events, b"]}"].concat())
}
