//! One connection's worth of sending, from the cursor on.
//!
//! Two feeds make messages ahead of time, one of events and one of files. The session sends them as
//! the line allows, and moves the cursor as the broker acknowledges them. When the tenant shows that
//! it has missed something, the cursor goes back and the feeds start again, as a new *pass*.

mod breaks;
mod confirming;
mod feeds;
mod incoming;
mod line;

use std::{sync::Arc, time::Duration};

use tokio::time::{self, Instant};
use tokio_util::sync::CancellationToken;

use self::feeds::Feeds;
pub use self::line::Line;
use super::{
    Uplink,
    announcer::{News, SETTLE},
    chunker::Place,
    echo::{Content, Echoes},
    pace::Pace,
    packer::Packed,
    protocol::{self, Pass},
    schedule::Schedule,
};
use crate::{
    config::Confirm,
    domain::{Error, Id, RecordId, Result, Seq, Topic},
    mqtt::{Backoff, Link, Notice},
};

/// Under the 20 that Mosquitto allows in flight.
const MOST_IN_FLIGHT: usize = 16;
/// Files fill only this much of that, so a record never waits long behind them.
const MOST_CHUNKS_IN_FLIGHT: usize = 4;
const TICK: Duration = Duration::from_millis(250);
/// How long a periodic round waits for a tenant that does not confirm.
const GRACE: Duration = Duration::from_secs(5);

/// What is remembered of a message until the broker acknowledges it.
struct Tag {
    pass: Pass,
    bytes: usize,
    /// With those before it that were still in flight.
    bytes_ahead: usize,
    sent_at: Instant,
    /// `None` for a message that moves no cursor.
    content: Option<Content>,
}

pub struct Session<'a> {
    uplink: &'a Arc<Uplink>,
    line: &'a mut Line,
    link: Link<Tag>,
    feeds: Feeds,
    pace: Pace,
    /// Only with `confirm = "broker"`.
    echoes: Option<Echoes>,
    hears_own_chunks: bool,
    connected_at: Instant,
    /// When the broker last took a message, or one went out with none before it.
    moved_at: Instant,
    /// When it last took events or bytes.
    busy_at: Instant,
    /// When a stretch of a model was last asked for, and when part of it last came.
    model_asked_at: Instant,
    model_moved_at: Instant,
}

impl<'a> Session<'a> {
    /// Ends well when the daemon stops or the schedule says so.
    pub async fn run(
        uplink: &'a Arc<Uplink>,
        schedule: &mut Schedule,
        line: &'a mut Line,
        backoff: &mut Backoff,
        stop: &CancellationToken,
    ) -> Result<()> {
        let will = (uplink.topics.named(protocol::STATUS), r#"{"online":false}"#);
        let Some(link) = stop.run_until_cancelled(uplink.dialer.connect(Some(will))).await else {
            return Ok(());
        };
        let mut session = Self::begin(uplink, line, link?)?;
        let outcome = stop.run_until_cancelled(session.converse(schedule)).await.unwrap_or(Ok(()));
        let connected_at = session.connected_at;
        if session.busy_at > connected_at || connected_at.elapsed() > uplink.settings.keep_alive {
            backoff.reset();
        }
        if let Err(error) = outcome {
            return Err(session.learn_from(error));
        }
        time::sleep_until(session.line.announcer.may_retain_at).await;
        session.announce(false).await?;
        let _ = time::timeout(SETTLE, session.drain()).await;
        session.link.close().await;
        Ok(())
    }

    fn begin(uplink: &'a Arc<Uplink>, line: &'a mut Line, link: Link<Tag>) -> Result<Self> {
        tracing::info!("sync: connected to {}", uplink.dialer.broker);
        uplink.observed.lock().connected = true;
        uplink.store.problems().clear(Topic::Broker);
        link.subscribe(uplink.topics.named("down/#"))?;
        let echoes = (uplink.settings.confirm == Confirm::Broker).then(Echoes::new);
        if echoes.is_some() {
            link.subscribe(uplink.topics.named(protocol::EVENTS))?;
            uplink.cursor.lock().send_unconfirmed_again();
        }
        line.announcer.repeat_soon();
        let now = Instant::now();
        Ok(Self {
            feeds: Feeds::start(uplink, line.message_bytes()),
            pace: Pace::new(&uplink.settings),
            uplink,
            line,
            link,
            echoes,
            hears_own_chunks: false,
            connected_at: now,
            moved_at: now,
            busy_at: now,
            model_asked_at: now,
            model_moved_at: now,
        })
    }

    /// The branches are in order of priority: upkeep, then what comes in, then events, then files.
    async fn converse(&mut self, schedule: &mut Schedule) -> Result<()> {
        self.announce(true).await?;
        // A scheduled round ends when all that was stored by its start has gone out.
        let mut goal = *self.uplink.store.committed().borrow();
        let mut ticks = time::interval(TICK);
        ticks.set_missed_tick_behavior(time::MissedTickBehavior::Delay);
        loop {
            let is_paced = self.pace.next_at > Instant::now();
            let may_send = !is_paced && self.bytes_in_flight() < self.line.window.bytes();
            let in_flight = self.link.in_flight().len();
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
                () = time::sleep_until(self.pace.next_at), if is_paced => {}
                Some(packed) = self.feeds.packed.recv(), if may_send && in_flight < MOST_IN_FLIGHT => {
                    let Packed { payload, through } = packed?;
                    self.send_content(protocol::EVENTS, payload, Content::Events { through })?;
                }
                Some(chunk) = self.feeds.chunks.recv(), if may_send && in_flight < MOST_CHUNKS_IN_FLIGHT => {
                    self.send_content(protocol::MEDIA, chunk.payload, Content::Chunk(chunk.place))?;
                }
                Some(ended) = self.feeds.tasks.join_next() => ended??,
            }
        }
    }

    fn bytes_in_flight(&self) -> usize {
        self.link.in_flight().map(|tag| tag.bytes).sum()
    }

    fn send_content(&mut self, leaf: &str, payload: Vec<u8>, content: Content) -> Result<()> {
        if let Some(echoes) = &mut self.echoes {
            echoes.expect(content, &payload);
            self.listen_as_needed()?;
        }
        self.publish(leaf, payload, false, Some(content))
    }

    fn publish(
        &mut self,
        leaf: &str,
        payload: Vec<u8>,
        retain: bool,
        content: Option<Content>,
    ) -> Result<()> {
        let bytes = payload.len();
        let sent_at = Instant::now();
        if self.link.in_flight().len() == 0 {
            self.moved_at = sent_at;
        }
        self.pace.spent(bytes);
        let bytes_ahead = self.bytes_in_flight() + bytes;
        let tag = Tag { pass: self.feeds.pass, bytes, bytes_ahead, sent_at, content };
        self.link.publish(self.uplink.topics.named(leaf), payload, retain, tag)
    }

    async fn take(&mut self, notice: Notice<Tag>) -> Result<()> {
        match notice {
            Notice::Message { topic, payload } => self.take_message(&topic, payload).await,
            Notice::Delivered(tag) => self.delivered(tag).await,
            Notice::SubscriptionRefused => {
                let topics = if self.echoes.is_some() { "down/# or up/#" } else { "down/#" };
                self.uplink.report(format!(
                    "the broker refused the subscription to {topics}, so nothing can be confirmed"
                ));
                self.announce(true).await
            }
        }
    }

    fn restart_feeds(&mut self) {
        if let Some(echoes) = &mut self.echoes {
            echoes.forget_sent();
            self.uplink.cursor.lock().send_unconfirmed_again();
        }
        self.feeds = Feeds::start(self.uplink, self.line.message_bytes());
        self.line.announcer.repeat_soon();
    }

    /// Sending advances on the broker's word alone.
    async fn delivered(&mut self, tag: Tag) -> Result<()> {
        self.moved_at = Instant::now();
        self.line.window.cleared(tag.bytes_ahead, tag.sent_at.elapsed());
        self.feeds.size.set(self.line.message_bytes());
        let Some(content) = tag.content else { return Ok(()) };
        self.busy_at = self.moved_at;
        if tag.pass != self.feeds.pass {
            return Ok(());
        }
        self.advance_cursor(content);
        if let Some(echoes) = &mut self.echoes {
            echoes.acknowledged();
            self.confirm_proven().await?;
        }
        Ok(())
    }

    fn advance_cursor(&self, content: Content) {
        let mut cursor = self.uplink.cursor.lock();
        match content {
            Content::Events { through } => cursor.sent = cursor.sent.max(through),
            Content::Chunk(Place { ticket, is_last: true, .. }) => cursor.files_mark = Some(ticket),
            Content::Chunk(_) => {}
        }
        // With echoes, a file goes on from its last chunk that is proven.
        if let (Content::Chunk(place), None) = (content, &self.echoes) {
            cursor.partial = (!place.is_last).then_some(place.sent);
        }
    }

    /// Gives up on a broker that has stopped acknowledging, and keeps the status fresh.
    async fn keep_up(&mut self) -> Result<()> {
        let keep_alive = self.uplink.settings.keep_alive;
        if self.link.in_flight().len() > 0 && self.moved_at.elapsed() > keep_alive * 2 {
            return Err(Error::internal("the broker has stopped acknowledging messages"));
        }
        if self.model_moved_at.elapsed() > GRACE.max(keep_alive / 2) {
            self.line.download.interrupted(self.model_moved_at.elapsed());
            self.ask_for_model().await?;
        }
        self.note_lasting_connection();
        let synced = self.uplink.cursor.lock().synced;
        let awaits_confirmation = self.has_backlog_after(synced);
        self.watch_for_misses(awaits_confirmation);
        if awaits_confirmation {
            self.watch_for_silence();
        }
        let news = self.news();
        if self.line.announcer.is_due(news, self.busy_at.elapsed()) {
            self.announce(true).await?;
        }
        Ok(())
    }

    async fn announce(&mut self, online: bool) -> Result<()> {
        let news = self.news();
        let status = self.uplink.status_message(online, self.feeds.pass).await?;
        let retain = self.line.announcer.announcing(news);
        self.publish(protocol::STATUS, status, retain, None)
    }

    fn news(&self) -> News {
        let cursor = self.uplink.cursor.lock();
        let has_backlog = self.has_backlog_after(cursor.settled());
        News { sent: cursor.sent, files_mark: cursor.files_mark, has_backlog }
    }

    fn has_backlog_after(&self, seq: Seq) -> bool {
        let files = self.uplink.store.file_queue();
        seq < files.last_seq || files.queued > 0
    }

    /// Whether all that was stored by `goal` has gone out, and the tenant has had time to answer.
    async fn round_is_done(&mut self, goal: Seq) -> Result<bool> {
        let cursor = self.uplink.cursor.lock().clone();
        let is_fetching = self.uplink.awaited_state.lock().is_some();
        if cursor.sent.min(cursor.selected) < goal
            || is_fetching
            || self.line.announcer.since_last() < TICK * 2
        {
            return Ok(false);
        }
        let has_unsent_files = self.has_file_for_round(cursor.files_mark, goal).await?;
        let is_confirmed = cursor.synced >= goal && !self.has_file_for_round(None, goal).await?;
        Ok(!has_unsent_files && (is_confirmed || self.busy_at.elapsed() > GRACE))
    }

    /// Whether the first file in the queue after `mark` is of media that was stored by `goal`.
    async fn has_file_for_round(&mut self, mark: Option<Id>, goal: Seq) -> Result<bool> {
        let reading = self.uplink.store.read(move |view| {
            let Some(shipment) = view.shipment_after(mark)? else { return Ok(false) };
            Ok(view.seq_of(&RecordId::Media(shipment.media_id))? <= Some(goal))
        });
        reading.await
    }

    async fn drain(&mut self) -> Result<()> {
        while self.link.in_flight().len() > 0 {
            if let Notice::Delivered(tag) = self.link.next().await? {
                self.delivered(tag).await?;
            }
        }
        Ok(())
    }
}
