//! Storing events and files, each once.

use bytes::Bytes;

use super::Receiver;
use crate::{
    domain::{Change, PendingRequest, Position, Result},
    sync::protocol::{self, ChunkHeader, Events, Partial},
    tenant::{
        files::Taken,
        incoming,
        merge::Delivery,
        message::{Message, Report},
        outdated::is_too_old,
    },
};

/// So that an ack fits any broker. The gateway hears of the others in the comparison.
const MOST_LACKING_PER_ACK: usize = 64;
const FAR_BEHIND_BYTES: u64 = 4 << 20;

/// What must come before a message can be stored.
#[derive(Clone, Copy)]
pub enum Gap {
    Events,
    Bytes(Partial),
}

impl Receiver {
    /// Stores what the message holds, or says what must come first.
    pub(super) async fn attempt(&mut self, message: &Message) -> Result<Option<Gap>> {
        self.turn_to(message.store_and_pass())?;
        let introduction = message.introduction();
        // A chunk names no version, so the gateway's status must tell.
        if is_too_old(&self.gateway)
            || introduction.as_ref().is_some_and(|it| it.protocol < protocol::OLDEST_VERSION)
        {
            // With no ack its backlog waits, and it sends nothing twice.
            return Ok(None);
        }
        if let Some(introduction) = introduction
            && let Some(gateway) = self.tenant.meet(&self.gateway, introduction).await?
        {
            self.gateway = gateway;
        }
        let received = self.gateway.position(&self.store_id).seq;
        match message {
            Message::Events(events) if received + 1 >= events.range.first_seq => {
                self.take_events(events).await
            }
            Message::Chunk(header, bytes) if received >= header.after_seq => {
                Ok(self.take_chunk(header, bytes).await)
            }
            Message::Report(report) if received >= report.progress.sent_seq => {
                self.take_report(report).await.map(|()| None)
            }
            _ => Ok(Some(Gap::Events)),
        }
    }

    async fn take_events(&mut self, message: &Events) -> Result<Option<Gap>> {
        let Events { range, events, piece } = message;
        let after = self.gateway.position(&range.store_id);
        // Even a repeat is answered, since its first ack may have been lost.
        self.owe_answer();
        // The message says which run wrote the last event that is stored here: `previous_run` if it
        // begins just after that event, and `run` if it overlaps it. If that is another run than the
        // one on record, this is another history. The ack shows the gateway that.
        let run_at_position =
            if range.first_seq > after.seq { range.previous_run } else { range.run };
        if range.last_seq <= after.seq || run_at_position != after.run {
            self.tenant.count(|counters| &mut counters.duplicate);
            return Ok(None);
        }
        // An event that comes in pieces is stored with the last of them.
        let joined = piece.as_ref().and_then(|piece| self.assembly.add(range, piece));
        if piece.is_some() && joined.is_none() {
            return Ok(None);
        }
        let mut delivery = Delivery {
            gateway_id: self.gateway.gateway_id.clone(),
            store_id: range.store_id.clone(),
            after,
            through: Position { seq: range.last_seq, run: range.run },
            copied_through: range.copied_through,
            events: Vec::new(),
            refusal: None,
        };
        for json in events.iter().chain(&joined) {
            match incoming::accept(json, &self.gateway.gateway_id) {
                Ok(event) if event.seq > after.seq => delivery.events.push(event),
                Ok(_stored_before) => {}
                Err(error) => {
                    self.tenant.count(|counters| &mut counters.malformed);
                    let cause = format!(
                        "{:.100}; if the gateway is newer than the tenant, upgrade the tenant",
                        error.message
                    );
                    delivery.refusal.get_or_insert(cause);
                }
            }
        }
        delivery.events.sort_by_key(|event| event.seq);
        self.offer_labels(&delivery).await?;
        let receipt = self.tenant.backend.store(delivery).await?;
        self.gateway = receipt.gateway;
        self.events_trouble = None;
        let lacking = &mut self.ack.get_or_insert_default().lacks_files;
        lacking.extend(receipt.lacks_files);
        lacking.truncate(MOST_LACKING_PER_ACK);
        // Another receiver had come further than we knew, so this is looked at again.
        Ok((self.gateway.position(&range.store_id).seq < range.last_seq).then_some(Gap::Events))
    }

    /// A restored gateway lacks the labels that were given after its backup. No copy of them comes
    /// to show that, so it is offered all the labels of the media that it sends again.
    async fn offer_labels(&self, delivery: &Delivery) -> Result<()> {
        let media_ids = delivery.copied_media();
        if media_ids.is_empty() {
            return Ok(());
        }
        let mut requests = Vec::new();
        for id in self.tenant.backend.labels(&self.gateway, media_ids).await? {
            requests.push(Change::Put(
                PendingRequest::to_correct(delivery.gateway_id.clone(), id).into(),
            ));
        }
        self.tenant.backend.amend(&self.gateway, requests).await
    }

    /// A file that cannot be kept is refused by itself, so that it holds up no events.
    async fn take_chunk(&mut self, header: &ChunkHeader, bytes: &Bytes) -> Option<Gap> {
        let media_id = header.media_id;
        match self.tenant.take_chunk(&self.gateway, header, bytes).await {
            Ok(Taken::Part) => {}
            Ok(Taken::Whole) => {
                self.files_trouble = None;
                self.owe_answer().files.push(media_id);
            }
            Ok(Taken::Needless) => {
                self.tenant.count(|counters| &mut counters.duplicate);
                self.owe_answer().files.push(media_id);
            }
            Ok(Taken::Misplaced(offset)) if offset < header.offset => {
                return Some(Gap::Bytes(Partial { media_id, offset }));
            }
            Ok(Taken::Misplaced(offset)) => {
                self.tenant.count(|counters| &mut counters.duplicate);
                // Only a sender that is far behind gains by skipping ahead.
                let partial = Partial { media_id, offset };
                let hint = Some((partial, header.pass));
                if offset - header.offset > FAR_BEHIND_BYTES && self.hinted != hint {
                    self.hinted = hint;
                    self.owe_answer().partial = Some(partial);
                }
            }
            Ok(Taken::Malformed) => self.tenant.count(|counters| &mut counters.malformed),
            Ok(Taken::Unknown) => self.owe_answer().refused_files.push(media_id),
            Err(error) => {
                self.tenant.report(format!("gateway {}: {error}", self.gateway.gateway_id));
                self.files_trouble = Some(format!("its files cannot be stored: {error}"));
                self.owe_answer().refused_files.push(media_id);
            }
        }
        None
    }

    /// The tenant has all that the gateway had sent when it made this report.
    async fn take_report(&mut self, report: &Report) -> Result<()> {
        self.owe_answer().files_mark = report.progress.files_mark;
        // Either twin would answer for the other's media, and call it lost.
        let can_compare = !self.presence.has_twins(&self.gateway);
        if can_compare && self.walk.is_due(report.sync.backlog_files > 0) {
            self.compare().await?;
        }
        Ok(())
    }

    pub(super) async fn compare(&mut self) -> Result<()> {
        match self.walk.next_page(&self.tenant.backend, &self.gateway, &self.store_id).await? {
            Some(compare) => self.downlink.publish(protocol::COMPARE, &compare),
            None => Ok(()),
        }
    }
}
