//! A session's watch on whether what it sends is confirmed: by its own echo, or by a tenant.

use std::time::Duration;

use tokio::time::Instant;

use super::Session;
use crate::{
    config,
    domain::{Result, SyncTopic, Topic},
    sync::{
        announcer::SETTLE,
        chunker::Place,
        echo::{Content, Echoes},
        pace::Spot,
        protocol,
        shipments::mark_done,
    },
};

const RAREST_RESEND: Duration = Duration::from_hours(1);
const MISSED: Topic = Topic::Sync(SyncTopic::Missed);
const UNCONFIRMED: Topic = Topic::Sync(SyncTopic::Unconfirmed);

impl Session<'_> {
    /// Counts as synced what the broker has shown that it passes on.
    pub(super) async fn confirm_proven(&mut self) -> Result<()> {
        while let Some(content) = self.echoes.as_mut().and_then(Echoes::pop_proven) {
            self.note_confirmation();
            match content {
                Content::Events { through } => {
                    let mut cursor = self.uplink.cursor.lock();
                    cursor.synced = cursor.synced.max(through);
                }
                Content::Chunk(Place { sent, is_last, .. }) => {
                    if is_last {
                        self.uplink.store.write(move |txn| mark_done(txn, sent.media_id)).await?;
                    }
                    self.uplink.cursor.lock().partial = (!is_last).then_some(sent);
                }
            }
        }
        self.listen_as_needed()
    }

    /// The broker takes requests in order, so a subscription is in force for the next message.
    pub(super) fn listen_as_needed(&mut self) -> Result<()> {
        let is_needed = self.echoes.as_ref().is_some_and(Echoes::awaits_chunk);
        let topic = self.uplink.topics.named(protocol::MEDIA);
        match (std::mem::replace(&mut self.hears_own_chunks, is_needed), is_needed) {
            (false, true) => self.link.subscribe(topic),
            (true, false) => self.link.unsubscribe(topic),
            _ => Ok(()),
        }
    }

    pub(super) fn note_confirmation(&mut self) {
        self.line.unanswered_since = None;
        self.line.resend_after = Duration::ZERO;
        self.uplink.store.problems().clear(UNCONFIRMED);
    }

    /// Some messages may get through while others never do.
    pub(super) fn watch_for_misses(&self, has_backlog: bool) {
        let lately = (self.uplink.settings.keep_alive * 4).max(Duration::from_secs(60));
        let is_stuck = has_backlog && self.line.limit.keeps_failing(lately);
        let text = is_stuck.then(|| {
            format!(
                "the same message keeps getting lost; check the broker's size limit, and that its \
                 access rules allow all of {}",
                self.uplink.topics.named("up/#")
            )
        });
        self.uplink.store.problems().set(MISSED, text);
    }

    /// A backlog that the broker takes and nobody confirms would otherwise look like a working line.
    pub(super) fn watch_for_silence(&mut self) {
        let (uplink, keep_alive) = (self.uplink, self.uplink.settings.keep_alive);
        let Some(echoes) = &self.echoes else {
            let since = *self.line.unanswered_since.get_or_insert_with(Instant::now);
            if since.elapsed() > (keep_alive * 4).max(Duration::from_secs(60))
                && self.connected_at.elapsed() > SETTLE * 2
            {
                let text = "the broker takes what is sent, and no tenant confirms it; start `camgate tenant`, \
                            check the broker's access rules, or set sync.confirm = \"broker\"";
                uplink.store.problems().raise(UNCONFIRMED, text);
            }
            return;
        };
        let patience = (keep_alive / 2).clamp(Duration::from_secs(2), Duration::from_secs(15));
        let Some((silence, bytes)) = echoes.silence().filter(|(silence, _)| *silence > patience)
        else {
            return;
        };
        let text = format!(
            "the broker acknowledges messages and does not pass them on, so they are not synced; its \
             access rules must let this gateway write and read {}",
            uplink.topics.named("up/#")
        );
        uplink.store.problems().raise(UNCONFIRMED, &text);
        if silence < self.line.resend_after {
            return;
        }
        let may_be_too_large =
            echoes.has_heard_any() && bytes > config::Sync::SMALLEST_PAYLOAD as usize;
        let spot = Spot::Events { after: uplink.cursor.lock().synced };
        let trouble = if may_be_too_large { self.line.limit.strike(spot) } else { None };
        uplink.report(trouble.unwrap_or(text));
        if !may_be_too_large {
            self.line.resend_after = RAREST_RESEND.min(silence * 2);
        }
        uplink.observed.lock().counters.resends += 1;
        self.restart_feeds();
    }
}
