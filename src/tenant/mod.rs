//! The cloud side of `docs/protocol.md`: receiving all the gateways of one tenant.

mod assembly;
mod audit;
mod backend;
mod definitions;
mod desired;
mod downlink;
mod embedded;
mod files;
#[cfg(feature = "fleet")]
mod fleet;
mod histories;
mod incoming;
mod merge;
mod message;
mod outdated;
mod partial;
mod pending_requests;
mod presence;
mod reach;
mod receiver;
mod share;
mod source;
mod switchboard;

use std::{collections::HashSet, path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::broadcast;
use utoipa::ToSchema;

use self::backend::Backend;
#[cfg(feature = "fleet")]
pub use self::fleet::Library;
pub use self::{
    desired::{Difference, Sending},
    reach::Reach,
    source::RecordSource,
};
use crate::{
    config::Config,
    domain::{Command, Error, Gateway, Kind, Name, Result, Timestamp, lenient::Depth},
    mqtt::Dialer,
    store::Store,
    sync::{Counters, protocol},
};

/// Commands wait for as long as their gateway is away, so there must be an end to them.
const MOST_COMMANDS: usize = 100;

pub struct Tenant {
    tenant_id: Name,
    backend: Backend,
    dialer: Dialer,
    store: Store,
    /// Files that have only partly arrived.
    partial_folder: PathBuf,
    max_payload: usize,
    json_depth: Depth,
    status: Mutex<ReceiverStatus>,
    /// The gateways that have been heard from since the start.
    met: Mutex<HashSet<Name>>,
    /// Names gateways for which there is something new to send down.
    news: broadcast::Sender<Name>,
}

#[derive(Clone, Default, Serialize, ToSchema)]
pub struct ReceiverStatus {
    broker: String,
    connected: bool,
    last_error: Option<String>,
    last_error_at: Option<Timestamp>,
    /// How many gateways this receiver looks after.
    gateways: usize,
    pub counters: Counters,
    /// What is wrong with the tenant's stores now.
    pub problems: Vec<String>,
}

impl Tenant {
    pub async fn open(config: &Config, store: Store) -> Result<Arc<Self>> {
        let access = config
            .sync
            .access()
            .ok_or_else(|| Error::invalid("sync.broker: a tenant needs one"))?;
        let tenant_id = config.sync.tenant_id();
        let client_id = format!("camgate-{tenant_id}-receiver-{:08x}", rand::random::<u32>());
        Ok(Arc::new(Self {
            backend: Backend::open(config, store.clone()).await?,
            dialer: Dialer::new(&access, client_id)?,
            partial_folder: store.path("partial"),
            max_payload: config.sync.max_payload.0 as usize,
            json_depth: Depth::new(config.limits.json_depth),
            status: Mutex::new(ReceiverStatus {
                broker: access.broker.to_string(),
                ..ReceiverStatus::default()
            }),
            met: Mutex::default(),
            news: broadcast::Sender::new(256),
            tenant_id,
            store,
        }))
    }

    pub fn source(&self) -> RecordSource {
        self.backend.source()
    }

    fn is_embedded(&self) -> bool {
        matches!(self.backend, Backend::Embedded(_))
    }

    pub fn status(&self) -> ReceiverStatus {
        ReceiverStatus { problems: self.backend.problems(), ..self.status.lock().clone() }
    }

    pub async fn gateways(&self) -> Result<Vec<Gateway>> {
        self.backend.gateways().await
    }

    /// Fails if a gateway is to have this model, or this version of it.
    pub async fn check_unsent(&self, name: &Name, version: Option<&Name>) -> Result<()> {
        for Gateway { gateway_id, desired, .. } in self.gateways().await? {
            let mut sent = desired.models.iter().filter(|model| model.name == *name);
            if sent.any(|model| version.is_none_or(|version| model.version == *version)) {
                return Err(Kind::Conflict.because(format!(
                    "`{name}` is in the desired state of the gateway `{gateway_id}`; withdraw it first"
                )));
            }
        }
        Ok(())
    }

    pub async fn gateway(&self, id: &Name) -> Result<Gateway> {
        self.backend
            .gateway(id)
            .await?
            .ok_or_else(|| Kind::NotFound.because(format!("there is no gateway `{id}`")))
    }

    pub async fn command(&self, id: &Name, command: Command) -> Result<Gateway> {
        self.must_fit(&command)?;
        let (now, done) = (
            self.store.now(),
            self.gateway(id).await?.status.and_then(|it| it["progress"]["command_done"].as_u64()),
        );
        self.change(id, move |gateway| {
            if gateway.commands.len() >= MOST_COMMANDS {
                return Err(Kind::Conflict.because(format!(
                    "{MOST_COMMANDS} requests are already waiting for this gateway"
                )));
            }
            let last = gateway.commands.last().map(|it| it.number).or(done).unwrap_or(0);
            gateway.commands.push(Command { number: later_than(last, now), ..command });
            Ok(())
        })
        .await
    }

    async fn change(
        &self,
        id: &Name,
        change: impl FnOnce(&mut Gateway) -> Result<()> + Send + 'static,
    ) -> Result<Gateway> {
        let gateway = self.backend.update(id, change).await?;
        self.backend.tell_other_receivers(id).await;
        let _ = self.news.send(id.clone());
        Ok(gateway)
    }

    fn must_fit(&self, message: &impl Serialize) -> Result<()> {
        // The tenant has yet to fill in a revision or a number.
        if protocol::encode(message)?.len() + 20 > self.max_payload {
            return Err(Kind::TooLarge.because(format!(
                "it must fit one message of {} bytes (sync.max_payload)",
                self.max_payload
            )));
        }
        Ok(())
    }

    fn report(&self, trouble: String) {
        let mut status = self.status.lock();
        if status.last_error.as_ref() != Some(&trouble) {
            tracing::warn!("sync: {trouble}");
        }
        (status.last_error, status.last_error_at) = (Some(trouble), Some(self.store.now()));
    }

    fn count(&self, counter: impl FnOnce(&mut Counters) -> &mut u64) {
        *counter(&mut self.status.lock().counters) += 1;
    }
}

/// Numbers follow the clock, so a tenant that was set up afresh still goes on from its old ones.
fn later_than(last: u64, now: Timestamp) -> u64 {
    last.saturating_add(1).max(now.micros() / 1000)
}
