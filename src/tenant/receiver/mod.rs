//! One gateway's messages: putting them in order, storing them once, and answering.
//!
//! 1. A message is parsed here.
//! 2. `storing` stores it, or says what must come first. `order` then holds it for a moment, and
//!    asks again if that does not come.
//! 3. `answers` gathers one ack for several messages. It confirms only what is stored.
//!
//! Beside that, `standing` keeps the gateway's status and its problems.

mod answers;
mod order;
mod standing;
mod storing;

use std::sync::Arc;

use bytes::Bytes;
use serde::Deserialize;
use serde_json::Value;
use tokio::{
    sync::mpsc,
    time::{self, Instant},
};

use self::order::{HOLD, Held};
use super::{
    Tenant,
    assembly::Assembly,
    downlink::{Downlink, Outbox},
    message::{Message, Report},
    pending_requests::{self, Walk},
    presence::Presence,
};
use crate::{
    domain::{Gateway, Name, Result},
    sync::protocol::{self, Ack, Events, Partial, Pass, Topics},
};

const MESSAGES_PER_ACK: usize = 8;

pub enum Mail {
    Message {
        leaf: &'static str,
        payload: Bytes,
    },
    /// There may be a new state or command for the gateway.
    News,
}

pub struct Receiver {
    tenant: Arc<Tenant>,
    downlink: Downlink,
    gateway: Gateway,
    /// These two are of the last message. The id is empty before the first.
    store_id: String,
    pass: Pass,
    /// The answer being gathered, and how many messages it is for.
    ack: Option<Ack>,
    unanswered: usize,
    held: Vec<Held>,
    /// When holding began, or a held message was last stored.
    moved_at: Instant,
    assembly: Assembly,
    /// The last file and pass for which the gateway was told how much is here.
    hinted: Option<(Partial, Pass)>,
    presence: Presence,
    walk: Walk,
    /// Why its last events, and its last file, could not be stored.
    events_trouble: Option<String>,
    files_trouble: Option<String>,
}

impl Receiver {
    pub async fn run(
        tenant: Arc<Tenant>,
        id: Name,
        mut mailbox: mpsc::Receiver<Mail>,
        outbox: Outbox,
    ) {
        let mut receiver = Self {
            downlink: Downlink { topics: Topics::of(&tenant.tenant_id, &id), outbox },
            tenant,
            gateway: Gateway::new(id),
            store_id: String::new(),
            pass: 0,
            ack: None,
            unanswered: 0,
            held: Vec::new(),
            moved_at: Instant::now(),
            assembly: Assembly::default(),
            hinted: None,
            presence: Presence::new(),
            walk: Walk::new(),
            events_trouble: None,
            files_trouble: None,
        };
        // Whatever fails here is not acknowledged, and so is sent again.
        while let Err(error) = receiver.serve(&mut mailbox).await {
            receiver.tenant.report(format!("gateway {}: {error}", receiver.gateway.gateway_id));
            receiver.events_trouble = Some(format!("its events cannot be stored: {error}"));
            // The ack confirms no more than before, and tells the gateway why.
            let _ = receiver.answer_now();
            while mailbox.try_recv().is_ok() {}
            time::sleep(HOLD).await;
        }
    }

    async fn serve(&mut self, mailbox: &mut mpsc::Receiver<Mail>) -> Result<()> {
        self.reload().await?;
        loop {
            self.show_problems();
            let is_idle = mailbox.is_empty();
            tokio::select! {
                biased;
                () = time::sleep_until(self.moved_at + HOLD), if is_idle && !self.held.is_empty() => self.ask_again().await?,
                mail = mailbox.recv() => match mail {
                    Some(Mail::Message { leaf, payload }) => self.take(leaf, payload).await?,
                    Some(Mail::News) => {
                        self.reload().await?;
                        self.downlink.send_orders(&self.gateway)?;
                    }
                    None => return Ok(()),
                },
                () = time::sleep_until(self.presence.gone_at(&self.gateway)), if self.gateway.online => {
                    self.note_status(serde_json::json!({ "online": false }), None).await?;
                }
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
        self.presence.heard();
        let bytes = payload.len();
        let message = match leaf {
            protocol::EVENTS if let Ok(events) = Events::decode(&payload) => {
                Message::Events(events)
            }
            protocol::MEDIA
                if let Ok((header, bytes)) = protocol::decode_chunk(payload.clone()) =>
            {
                Message::Chunk(header, bytes)
            }
            protocol::STATUS if let Some(status) = decode_status(&payload) => {
                let report = Report::deserialize(&status)
                    .ok()
                    .filter(|report| report.store_id.parse::<Name>().is_ok());
                self.note_status(status, report.as_ref()).await?;
                let Some(report) = report.filter(|_| self.gateway.online) else { return Ok(()) };
                Message::Report(report)
            }
            protocol::MODEL_REQUEST if let Ok(request) = protocol::decode(&payload) => {
                return self.downlink.send_model(&self.tenant, &self.gateway, request).await;
            }
            protocol::COMPARED if let Ok(answer) = protocol::decode(&payload) => {
                pending_requests::settle(&self.tenant.backend, &self.gateway, answer).await?;
                return if self.walk.is_under_way() { self.compare().await } else { Ok(()) };
            }
            _ => {
                self.tenant.count(|counters| &mut counters.malformed);
                return Ok(());
            }
        };
        self.take_in_order(message, bytes).await
    }
}

fn decode_status(payload: &[u8]) -> Option<Value> {
    // Not `protocol::decode`: a status is stored, and must not use up the depth that records may have.
    serde_json::from_slice::<Value>(payload).ok().filter(|status| status["online"].is_boolean())
}
