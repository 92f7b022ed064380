//! One connection's worth of sending, from the cursor on.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{self, Instant},
};
use tokio_util::sync::CancellationToken;

use super::{
    Uplink,
    chunker::{Chunk, Place},
    downlink::Outcome,
    link::{Backoff, Link, Notice},
    pace::{Pace, PayloadLimit},
    packer::{Batch, Packer},
    protocol::{self, Pass, Topics},
    schedule::Schedule,
    selector::mark_done,
};
use crate::{
    config::{self, Confirm},
    domain::{Error, Id, Result, Seq, Shipment},
};

/// Under the 20 that Mosquitto allows in flight.
const WINDOW: usize = 16;
/// Files fill only this much of the window, so a record never waits long behind them.
const FILE_WINDOW: usize = 4;
const TICK: Duration = Duration::from_millis(250);
/// How long after the last message a status goes out, to show a tenant what it has missed.
const SETTLE: Duration = Duration::from_secs(1);
/// How long a periodic round waits for a tenant that does not confirm.
const GRACE: Duration = Duration::from_secs(5);
/// Nothing that a tenant sends is larger, so a larger message is not even parsed.
const LARGEST_MESSAGE: usize = 1 << 20;

struct Tag {
    pass: Pass,
    bytes: usize,
    content: Content,
}

#[derive(Clone, Copy)]
enum Content {
    /// Or any other message that moves no cursor.
    Status,
    Events {
        through: Seq,
    },
    Chunk(Place),
}

/// The two streams of one pass. Dropping them stops their tasks.
struct Feeds {
    pass: Pass,
    batches: mpsc::Receiver<Result<Batch>>,
    chunks: mpsc::Receiver<Result<Chunk>>,
    tasks: JoinSet<Result<()>>,
}

impl Feeds {
    fn start(uplink: &Arc<Uplink>, max_payload: usize) -> Self {
        let (pass, mut tasks) = (rand::random(), JoinSet::new());
        let ((batch_sender, batches), (chunk_sender, chunks)) =
            (mpsc::channel(8), mpsc::channel(2));
        let packer = Packer::new(&uplink.store, uplink.cursor.lock().sent, pass, max_payload);
        tasks.spawn(packer.feed(uplink.store.clone(), batch_sender));
        tasks.spawn(uplink.clone().feed_chunks(pass, max_payload, chunk_sender));
        Self { pass, batches, chunks, tasks }
    }
}

pub struct Session<'a> {
    uplink: &'a Arc<Uplink>,
    limit: &'a mut PayloadLimit,
    link: Link<Tag>,
    feeds: Feeds,
    pace: Pace,
    /// When the broker last took a message, or one went out with none before it.
    moved_at: Instant,
    /// When it last took events or bytes.
    busy_at: Instant,
    /// When part of a model was last asked for, or came.
    model_moved_at: Instant,
    announced: Announced,
}

/// What the last status said.
struct Announced {
    at: Instant,
    place: (Seq, Option<Id>),
    had_backlog: bool,
    /// Doubles for as long as nothing is confirmed.
    repeat_after: Duration,
}

impl<'a> Session<'a> {
    /// Ends well when the daemon stops or the schedule says so.
    pub async fn run(
        uplink: &'a Arc<Uplink>,
        schedule: &mut Schedule,
        limit: &'a mut PayloadLimit,
        backoff: &mut Backoff,
        stop: &CancellationToken,
    ) -> Result<()> {
        let will = (uplink.topics.named(protocol::STATUS), r#"{"online":false}"#);
        let Some(link) =
            stop.run_until_cancelled(uplink.dialer.connect(Some(will))).await.transpose()?
        else {
            return Ok(());
        };
        tracing::info!("sync: connected to {}", uplink.dialer.broker);
        uplink.observed.lock().connected = true;
        link.subscribe(uplink.topics.named("down/#"))?;
        let (now, feeds) = (Instant::now(), Feeds::start(uplink, limit.get()));
        let announced =
            Announced { at: now, place: (0, None), had_backlog: true, repeat_after: SETTLE };
        let mut session = Self {
            uplink,
            limit,
            link,
            feeds,
            pace: Pace::new(&uplink.settings),
            moved_at: now,
            busy_at: now,
            model_moved_at: now,
            announced,
        };

        let outcome = stop.run_until_cancelled(session.converse(schedule)).await.unwrap_or(Ok(()));
        if session.busy_at > now || now.elapsed() > uplink.settings.keep_alive {
            backoff.reset();
        }
        if let Err(error) = outcome {
            return Err(session.blame_size().map_or(error, Error::internal));
        }
        session.announce(false).await?;
        let _ = time::timeout(SETTLE, session.drain()).await;
        session.link.close().await;
        Ok(())
    }

    async fn converse(&mut self, schedule: &mut Schedule) -> Result<()> {
        self.announce(true).await?;
        let mut goal = *self.uplink.store.committed().borrow();
        let mut ticks = time::interval(TICK);
        ticks.set_missed_tick_behavior(time::MissedTickBehavior::Delay);
        loop {
            let (paced, in_flight) =
                (self.pace.next_at > Instant::now(), self.link.in_flight().len());
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    self.keep_up().await?;
                    if self.round_is_done(goal).await? {
                        schedule.round_done();
                        goal = *self.uplink.store.committed().borrow();
                    }
                    if !schedule.is_due() {
                        return Ok(());
                    }
                }
                () = self.uplink.forced.notified() => {
                    schedule.force();
                    goal = *self.uplink.store.committed().borrow();
                    self.announce(true).await?;
                }
                notice = self.link.next() => self.take(notice?).await?,
                () = time::sleep_until(self.pace.next_at), if paced => {}
                Some(batch) = self.feeds.batches.recv(), if !paced && in_flight < WINDOW => {
                    let Batch { payload, through } = batch?;
                    self.publish(protocol::EVENTS, payload, Content::Events { through })?;
                }
                Some(chunk) = self.feeds.chunks.recv(), if !paced && in_flight < FILE_WINDOW => {
                    let Chunk { payload, place } = chunk?;
                    self.publish(protocol::MEDIA, payload, Content::Chunk(place))?;
                }
                Some(ended) = self.feeds.tasks.join_next() => ended??,
            }
        }
    }

    fn publish(&mut self, leaf: &str, payload: Vec<u8>, content: Content) -> Result<()> {
        if self.link.in_flight().len() == 0 {
            self.moved_at = Instant::now();
        }
        self.pace.spent(payload.len());
        let tag = Tag { pass: self.feeds.pass, bytes: payload.len(), content };
        self.link.publish(self.uplink.topics.named(leaf), payload, leaf == protocol::STATUS, tag)
    }

    async fn take(&mut self, notice: Notice<Tag>) -> Result<()> {
        let (topic, payload) = match notice {
            Notice::Message { topic, payload } => (topic, payload),
            Notice::Delivered(tag) => return self.delivered(tag).await,
            Notice::SubscriptionRefused => {
                self.uplink.report("the broker refused the subscription to down/#, so nothing from the tenant can arrive".into());
                return self.announce(true).await;
            }
        };
        let uplink = self.uplink;
        let leaf = Topics::split(&topic)
            .map(|(_, leaf)| leaf)
            .filter(|_| payload.len() <= LARGEST_MESSAGE);
        let outcome = match leaf {
            Some(protocol::ACK) if let Ok(ack) = protocol::decode(&payload) => {
                uplink.take_ack(ack, self.feeds.pass).await?
            }
            Some(protocol::STATE) if let Ok(state) = protocol::decode(&payload) => {
                uplink.take_state(state).await?
            }
            Some(protocol::COMMAND) if let Ok(command) = protocol::decode(&payload) => {
                uplink.take_command(command).await?
            }
            Some(protocol::MODEL)
                if let Ok((chunk, bytes)) = protocol::decode_chunk(payload.clone()) =>
            {
                uplink.take_model_chunk(chunk, bytes).await?
            }
            _ => {
                uplink.observed.lock().counters.malformed += 1;
                return Ok(());
            }
        };
        match outcome {
            Outcome::Stale => uplink.observed.lock().counters.duplicate += 1,
            Outcome::Progress if leaf == Some(protocol::MODEL) => {
                self.model_moved_at = Instant::now()
            }
            Outcome::Progress => {}
            Outcome::NeedsModel => self.ask_for_model().await?,
            Outcome::Taken => self.announce(true).await?,
            Outcome::Moved | Outcome::Missed(_) => {
                if let Outcome::Missed(place) = outcome {
                    uplink.observed.lock().counters.resends += 1;
                    self.limit.strike(place).into_iter().for_each(|trouble| uplink.report(trouble));
                }
                self.feeds = Feeds::start(uplink, self.limit.get());
                self.announced.repeat_after = SETTLE;
            }
        }
        Ok(())
    }

    /// Sending advances on the broker's word alone.
    async fn delivered(&mut self, tag: Tag) -> Result<()> {
        self.moved_at = Instant::now();
        let confirms = self.uplink.settings.confirm == Confirm::Broker;
        match tag.content {
            Content::Status => return Ok(()),
            _ if tag.pass != self.feeds.pass => {}
            Content::Events { through } => {
                let mut cursor = self.uplink.cursor.lock();
                cursor.sent = cursor.sent.max(through);
                cursor.synced = if confirms { cursor.sent } else { cursor.synced };
            }
            Content::Chunk(Place { sent, is_last: false, .. }) => {
                self.uplink.cursor.lock().partial = Some(sent)
            }
            Content::Chunk(Place { ticket, sent, is_last: true }) => {
                if confirms {
                    self.uplink.store.write(move |txn| mark_done(txn, sent.media_id)).await?;
                }
                let mut cursor = self.uplink.cursor.lock();
                (cursor.files_mark, cursor.partial) = (Some(ticket), None);
            }
        }
        self.busy_at = self.moved_at;
        Ok(())
    }

    /// Gives up on a broker that has stopped confirming, and keeps the status fresh.
    async fn keep_up(&mut self) -> Result<()> {
        let keep_alive = self.uplink.settings.keep_alive;
        if self.link.in_flight().len() > 0 && self.moved_at.elapsed() > keep_alive * 2 {
            return Err(Error::internal("the broker has stopped acknowledging messages"));
        }
        if self.model_moved_at.elapsed() > GRACE {
            self.ask_for_model().await?;
        }
        let (has_backlog, since) = (self.has_backlog(), self.announced.at.elapsed());
        let settled = self.busy_at.elapsed() > SETTLE && since > SETTLE;
        let has_news =
            self.place() != self.announced.place || self.announced.had_backlog != has_backlog;
        if settled && has_news && (has_backlog || self.announced.had_backlog) {
            self.announced.repeat_after = SETTLE * 2;
        } else if settled && has_backlog && since > self.announced.repeat_after {
            self.announced.repeat_after = keep_alive.min(self.announced.repeat_after * 2);
        } else if since < keep_alive {
            return Ok(());
        }
        self.announce(true).await
    }

    async fn ask_for_model(&mut self) -> Result<()> {
        self.model_moved_at = Instant::now();
        match self.uplink.model_request(self.limit.get()).await {
            Some(request) => {
                self.publish(protocol::MODEL_REQUEST, protocol::encode(&request)?, Content::Status)
            }
            None => Ok(()),
        }
    }

    async fn announce(&mut self, online: bool) -> Result<()> {
        self.announced = Announced {
            at: Instant::now(),
            place: self.place(),
            had_backlog: self.has_backlog(),
            ..self.announced
        };
        let status = self.uplink.status_message(online, self.feeds.pass).await?;
        self.publish(protocol::STATUS, status, Content::Status)
    }

    fn place(&self) -> (Seq, Option<Id>) {
        let cursor = self.uplink.cursor.lock();
        (cursor.sent, cursor.files_mark)
    }

    fn has_backlog(&self) -> bool {
        self.uplink.cursor.lock().synced < *self.uplink.store.committed().borrow()
            || self.uplink.store.queued_files() > 0
    }

    /// Whether all that was stored by `goal` has gone out, and the tenant has had time to answer.
    async fn round_is_done(&self, goal: Seq) -> Result<bool> {
        let cursor = self.uplink.cursor.lock().clone();
        let is_fetching = self.uplink.awaited_state.lock().is_some();
        if cursor.sent.min(cursor.selected) < goal
            || is_fetching
            || self.announced.at.elapsed() < TICK * 2
        {
            return Ok(false);
        }
        let is_ours = move |it: Shipment| it.after_seq <= goal;
        let waiting = self.uplink.store.read(move |view| {
            Ok([cursor.files_mark, None]
                .map(|mark| view.shipment_after(mark).ok().flatten().is_some_and(is_ours)))
        });
        let [unsent, unconfirmed] = waiting.await?;
        Ok(!unsent && (cursor.synced >= goal && !unconfirmed || self.busy_at.elapsed() > GRACE))
    }

    async fn drain(&mut self) -> Result<()> {
        while self.link.in_flight().len() > 0 {
            if let Notice::Delivered(tag) = self.link.next().await? {
                self.delivered(tag).await?;
            }
        }
        Ok(())
    }

    /// Counts a broken connection against the message that was next to be confirmed.
    fn blame_size(&mut self) -> Option<String> {
        let smallest = config::Sync::SMALLEST_PAYLOAD as usize;
        let suspect = self.link.in_flight().find(|tag| tag.bytes > smallest)?;
        let cursor = self.uplink.cursor.lock();
        self.limit.strike(match suspect.content {
            Content::Chunk(place) => {
                (place.sent.media_id.rank() as u64, cursor.partial.map_or(0, |it| it.offset))
            }
            Content::Events { .. } | Content::Status => (cursor.sent, 0),
        })
    }
}
