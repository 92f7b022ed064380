//! The tenant's connection to the broker: which gateways are ours, and whose message is whose.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::{sync::mpsc, task::JoinSet, time};
use tokio_util::sync::CancellationToken;

use super::{
    Tenant,
    downlink::Outbox,
    receiver::{Mail, Receiver},
    share::Share,
};
use crate::{
    domain::{Error, Name, Result, Topic},
    mqtt::{Backoff, Link, Notice},
    sync::protocol::{self, Topics},
};

const SHARE_EVERY: Duration = Duration::from_secs(1);
/// When a mailbox is full, reading stops and the broker holds the rest.
const MAILBOX: usize = 8;
const OUTBOX: usize = 2048;
const LARGEST_STATUS: usize = 256 << 10;

struct Switchboard<'a> {
    tenant: &'a Arc<Tenant>,
    link: Link<()>,
    outbox: Outbox,
    share: Share,
    /// Of every gateway, so that one which becomes ours can be answered at once.
    last_status: HashMap<Name, Option<Bytes>>,
    mailboxes: HashMap<Name, mpsc::Sender<Mail>>,
    receivers: JoinSet<()>,
}

impl Tenant {
    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        let mut backoff = Backoff::default();
        let reconnecting = async {
            loop {
                let Err(error) = self.connect_and_serve(&mut backoff).await;
                self.status.lock().connected = false;
                let text = format!("the tenant hears no gateway: {error}");
                self.store.problems().raise_if_it_lasts(Topic::Broker, text);
                self.report(error.message);
                backoff.wait().await;
            }
        };
        tokio::select! {
            () = stop.cancelled() => {}
            () = reconnecting => {}
            _ = self.audit_for_ever() => {}
        }
        Ok(())
    }

    async fn connect_and_serve(
        self: &Arc<Self>,
        backoff: &mut Backoff,
    ) -> Result<std::convert::Infallible> {
        // Not every broker gives a wildcard subscription the retained statuses, so the gateways that are
        // on record are looked after from the start.
        let known = self.backend.gateways().await?;
        let (share, link) = (self.backend.share().await?, self.dialer.connect(None).await?);
        tracing::info!("sync: connected to {}", self.dialer.broker);
        self.status.lock().connected = true;
        self.store.problems().clear(Topic::Broker);
        let everyone = Topics::of(&self.tenant_id, "+");
        // Alone, one subscription does; in a fleet each receiver takes only its own gateways' data.
        if self.is_embedded() {
            link.subscribe(everyone.named("up/#"))?;
        }
        link.subscribe(everyone.named(protocol::STATUS))?;

        let ((outbox, mut outgoing), mut news) = (mpsc::channel(OUTBOX), self.news.subscribe());
        let mut board = Switchboard {
            tenant: self,
            link,
            outbox,
            share,
            last_status: known.into_iter().map(|gateway| (gateway.gateway_id, None)).collect(),
            mailboxes: HashMap::new(),
            receivers: JoinSet::new(),
        };
        let mut ticks = time::interval_at(time::Instant::now() + SHARE_EVERY, SHARE_EVERY);
        ticks.set_missed_tick_behavior(time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    board.reshare().await?;
                    backoff.reset();
                }
                Some((topic, payload)) = outgoing.recv(), if board.link.in_flight().len() < OUTBOX => {
                    board.link.publish(topic, payload, false, ())?;
                }
                Ok(gateway) = news.recv() => board.deliver(&gateway, Mail::News).await,
                Some(ended) = board.receivers.join_next() => ended?,
                notice = board.link.next() => match notice? {
                    Notice::Message { topic, payload } => board.route(&topic, payload).await?,
                    Notice::Delivered(()) => {}
                    Notice::SubscriptionRefused => return Err(Error::internal("the broker refused a subscription")),
                },
            }
        }
    }
}

impl Switchboard<'_> {
    async fn route(&mut self, topic: &str, payload: Bytes) -> Result<()> {
        let Some((gateway, leaf)) = accepted(topic, &payload) else {
            self.tenant.count(|it| &mut it.malformed);
            return Ok(());
        };
        // A copy, since a slice would keep the whole read buffer alive.
        if leaf == protocol::STATUS && !self.tenant.is_embedded() {
            self.last_status.insert(gateway.clone(), Some(Bytes::copy_from_slice(&payload)));
        }
        if !self.mailboxes.contains_key(&gateway) && self.share.includes(&gateway) {
            self.take_on(&gateway)?;
        }
        self.deliver(&gateway, Mail::Message { leaf, payload }).await;
        Ok(())
    }

    async fn deliver(&mut self, gateway: &Name, mail: Mail) {
        if let Some(mailbox) = self.mailboxes.get(gateway) {
            let _ = mailbox.send(mail).await;
        }
    }

    fn take_on(&mut self, gateway: &Name) -> Result<()> {
        if !self.tenant.is_embedded() {
            self.link.subscribe(self.data_of(gateway))?;
        }
        let (sender, mailbox) = mpsc::channel(MAILBOX);
        self.receivers.spawn(Receiver::run(
            self.tenant.clone(),
            gateway.clone(),
            mailbox,
            self.outbox.clone(),
        ));
        self.mailboxes.insert(gateway.clone(), sender);
        self.tenant.status.lock().gateways = self.mailboxes.len();
        Ok(())
    }

    /// Two receivers may both have a gateway for a moment. That is harmless: positions decide.
    async fn reshare(&mut self) -> Result<()> {
        self.share = self.tenant.backend.share().await?;
        for (gateway, status) in self.last_status.clone() {
            match (self.mailboxes.contains_key(&gateway), self.share.includes(&gateway)) {
                (false, true) => {
                    self.take_on(&gateway)?;
                    if let Some(payload) = status {
                        self.deliver(&gateway, Mail::Message { leaf: protocol::STATUS, payload })
                            .await;
                    }
                }
                (true, false) => {
                    self.mailboxes.remove(&gateway);
                    self.link.unsubscribe(self.data_of(&gateway))?;
                }
                _ => {}
            }
        }
        self.tenant.status.lock().gateways = self.mailboxes.len();
        for gateway in std::mem::take(&mut self.share.news) {
            self.deliver(&gateway, Mail::News).await;
        }
        Ok(())
    }

    fn data_of(&self, gateway: &Name) -> String {
        Topics::of(&self.tenant.tenant_id, gateway).named("up/#")
    }
}

/// The gateway and the leaf, if this is a message that a gateway may send.
fn accepted(topic: &str, payload: &[u8]) -> Option<(Name, &'static str)> {
    use protocol::{COMPARED, EVENTS, MEDIA, MODEL_REQUEST, STATUS};
    let (gateway, leaf) = Topics::split(topic)?;
    let leaf = [EVENTS, MEDIA, MODEL_REQUEST, COMPARED, STATUS]
        .into_iter()
        .find(|known| *known == leaf)?;
    if leaf == STATUS && payload.len() > LARGEST_STATUS {
        return None;
    }
    Some((gateway, leaf))
}
