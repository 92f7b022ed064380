//! MQTT: the gateway's side of `docs/protocol.md`, and the parts that the tenant shares.

mod acks;
mod announcer;
mod chunker;
mod compare;
mod cursor;
mod downlink;
mod echo;
mod pace;
mod packer;
pub mod protocol;
mod rollout;
mod schedule;
mod selector;
mod session;
mod shipments;
mod status;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub use self::status::{Counters, SyncStatus};
use self::{
    cursor::Cursor,
    protocol::Topics,
    schedule::Schedule,
    session::{Line, Session},
    status::Observed,
};
use crate::{
    catalog::Catalog,
    config,
    domain::{DesiredState, Error, MediaId, Result, Seq, Topic},
    host::Checkup,
    mqtt::{Backoff, Dialer},
    registry::Registry,
    retention::Retention,
    store::Store,
};

pub struct Uplink {
    settings: config::Sync,
    dialer: Dialer,
    topics: Topics,
    store: Store,
    retention: Arc<Retention>,
    registry: Arc<Registry>,
    catalog: Arc<Catalog>,
    checkup: Arc<Checkup>,
    cursor: Mutex<Cursor>,
    observed: Mutex<Observed>,
    /// A desired state whose models are still on their way.
    awaited_state: Mutex<Option<DesiredState>>,
    /// The SHA-256 of the file that is being sent.
    last_hash: Mutex<Option<(MediaId, String)>>,
    /// Why the last file was set aside.
    stuck_cause: Mutex<Option<String>>,
    forced: Notify,
}

impl Uplink {
    /// `None` if no broker is set.
    pub fn new(
        settings: &config::Sync,
        store: Store,
        retention: Arc<Retention>,
        registry: Arc<Registry>,
        catalog: Arc<Catalog>,
        checkup: Arc<Checkup>,
    ) -> Result<Option<Arc<Self>>> {
        let saved = Cursor::load(&store);
        let Some(dialer) = Self::dialer(settings)? else {
            // A tenant from an earlier time may come back, and must then learn of deletions.
            store.release(Seq::MAX, saved.map_or(Seq::MAX, |cursor| cursor.synced));
            return Ok(None);
        };
        let cursor = Cursor::resume(saved, &store, settings.gateway_id())?;
        cursor.release(&store);

        Ok(Some(Arc::new(Self {
            dialer,
            topics: Topics::of(&settings.tenant_id(), &settings.gateway_id()),
            settings: settings.clone(),
            store,
            retention,
            registry,
            catalog,
            checkup,
            cursor: Mutex::new(cursor),
            observed: Mutex::default(),
            awaited_state: Mutex::default(),
            last_hash: Mutex::default(),
            stuck_cause: Mutex::default(),
            forced: Notify::new(),
        })))
    }

    /// Reads the certificates, and connects to nothing yet.
    pub fn dialer(settings: &config::Sync) -> Result<Option<Dialer>> {
        if settings.lacks_gateway_id() {
            return Err(Error::invalid("sync.gateway_id: it is needed with a broker"));
        }
        let client_id = format!("camgate-{}-{}", settings.tenant_id(), settings.gateway_id());
        settings.access().map(|access| Dialer::new(&access, client_id)).transpose()
    }

    /// Connects at once, whatever the schedule or the backoff says, and sends the backlog.
    pub fn sync_now(&self) {
        self.forced.notify_one();
    }

    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        tokio::try_join!(
            self.connect_until(&stop),
            self.select_files(&stop),
            self.retry_stuck_files(&stop),
            self.keep_cursor(&stop)
        )?;
        self.save_cursor().await;
        Ok(())
    }

    async fn connect_until(self: &Arc<Self>, stop: &CancellationToken) -> Result<()> {
        let (mut schedule, mut backoff) = (Schedule::new(&self.settings), Backoff::default());
        let mut line = Line::new(&self.settings);
        while stop.run_until_cancelled(schedule.until_due(&self.forced)).await.is_some() {
            let outcome = Session::run(self, &mut schedule, &mut line, &mut backoff, stop).await;
            self.observed.lock().connected = false;
            if let Err(error) = outcome {
                let text = format!("nothing reaches the tenant: {error}");
                self.store.problems().raise_if_it_lasts(Topic::Broker, text);
                self.report(error.message);
                tokio::select! {
                    () = backoff.wait() => {}
                    () = self.forced.notified() => schedule.force(),
                    () = stop.cancelled() => {}
                }
            }
            if !schedule.is_due() {
                self.store.problems().clear(Topic::Broker);
            }
        }
        Ok(())
    }
}
