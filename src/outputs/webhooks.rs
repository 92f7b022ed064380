//! Telling other systems: messages are stored with what they are about, and posted afterwards.
//!
//! Each address has its own queue, in order. One that is down costs no other its turn or its messages.

use std::{
    collections::HashSet,
    fs, io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use hmac::{Hmac, KeyInit, Mac};
use parking_lot::Mutex;
use rand::distr::{Alphanumeric, SampleString};
use reqwest::StatusCode;
use serde::Serialize;
use serde_json::Value;
use sha2::Sha256;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    task::JoinSet,
    time,
};
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use super::outbound::{Outbound, http_cause};
use crate::{
    domain::{Entity, Error, LossKind, Result, Topic, Webhook, text},
    retention::Retention,
    store::{Store, Txn, View, replace_file},
};

pub const KEY_FILE: &str = "webhook.key";
const LOOK_EVERY: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// Once the pause has grown to this, an address has failed four times in a row, which is a problem.
const ALARMING_RETRY: Duration = Duration::from_secs(4);
const GIVE_UP_AFTER: Duration = Duration::from_hours(24);
const MOST_WAITING: u64 = 100_000;
const AT_ONCE: usize = 32;
/// How many addresses may be called at once that have not answered yet, and that have failed. Those
/// that answer need no turn.
const UNTRIED_AT_ONCE: usize = 256;
const FAILING_AT_ONCE: usize = 32;
const MOST_REMEMBERED: usize = 1000;
const DROPPED_AT_ONCE: usize = 500;

pub struct Webhooks {
    store: Store,
    retention: Arc<Retention>,
    outbound: Arc<Outbound>,
    delivered: AtomicU64,
    dropped: AtomicU64,
    last_error: Mutex<Option<String>>,
    turns: Turns,
}

/// Keeps addresses that do not answer from using up the connections of those that do.
struct Turns {
    /// The addresses that took their last message.
    answering: Mutex<HashSet<String>>,
    untried: Semaphore,
    failing: Semaphore,
}

impl Turns {
    fn new() -> Self {
        Self {
            answering: Mutex::default(),
            untried: Semaphore::new(UNTRIED_AT_ONCE),
            failing: Semaphore::new(FAILING_AT_ONCE),
        }
    }

    async fn wait(&self, url: &str, has_failed: bool) -> Option<SemaphorePermit<'_>> {
        if has_failed {
            self.failing.acquire().await.ok()
        } else if self.answering.lock().contains(url) {
            None
        } else {
            self.untried.acquire().await.ok()
        }
    }

    fn note_outcome(&self, url: &str, has_failed: bool) {
        let mut answering = self.answering.lock();
        if has_failed {
            answering.remove(url);
        } else if answering.len() < MOST_REMEMBERED {
            answering.insert(url.into());
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct WebhookStatus {
    waiting: u64,
    /// These two are counted since the daemon started.
    pub delivered: u64,
    pub dropped: u64,
    last_error: Option<String>,
}

pub fn enqueue(txn: &mut Txn, url: &str, body: &Value) -> Result<()> {
    txn.put(Webhook { url: url.into(), id: txn.new_id(), body: body.to_string() })
}

/// What has come of an attempt to post a message.
enum Attempt {
    Delivered,
    Failed(String),
    GivenUp(String),
}

impl Webhooks {
    pub fn new(store: Store, retention: Arc<Retention>, outbound: Arc<Outbound>) -> Arc<Self> {
        Arc::new(Self {
            store,
            retention,
            outbound,
            delivered: AtomicU64::new(0),
            dropped: AtomicU64::new(0),
            last_error: Mutex::default(),
            turns: Turns::new(),
        })
    }

    pub fn status(&self) -> WebhookStatus {
        WebhookStatus {
            waiting: self.store.waiting_webhooks(),
            delivered: self.delivered.load(Ordering::Relaxed),
            dropped: self.dropped.load(Ordering::Relaxed),
            last_error: self.last_error.lock().clone(),
        }
    }

    /// An address that a caller names, unlike one that an admin has set, must be allowed.
    pub fn permit(&self, url: &str) -> Result<()> {
        self.outbound.permit(&Webhook::check_url(url)?)
    }

    pub async fn post_later(&self, url: String, body: Value) -> Result<()> {
        self.store.write(move |txn| enqueue(txn, &url, &body)).await
    }

    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        let key: Arc<str> = self.signing_key()?.into();
        let mut running = JoinSet::new();
        let mut busy = HashSet::new();
        let mut committed = self.store.committed();
        let dispatching = async {
            loop {
                while let Some(ended) = running.try_join_next() {
                    busy.remove(&ended?);
                }
                if self.store.waiting_webhooks() > 0 {
                    let started = Instant::now();
                    self.shorten_longest_queue().await;
                    for url in self.store.read(|view| view.webhook_urls()).await? {
                        if busy.insert(url.clone()) {
                            running.spawn(self.clone().drain(url, key.clone()));
                        }
                    }
                    // With very many addresses, looking at them all must not become the main work.
                    time::sleep(started.elapsed().min(LOOK_EVERY) * 4).await;
                    let _ = time::timeout(LOOK_EVERY, committed.changed()).await;
                } else {
                    committed.changed().await.map_err(Error::internal)?;
                }
            }
        };
        stop.run_until_cancelled(dispatching).await.unwrap_or(Ok(()))
    }

    /// When too many messages wait, the address that has the most loses its oldest.
    async fn shorten_longest_queue(&self) {
        if self.store.waiting_webhooks() <= MOST_WAITING {
            return;
        }
        let Ok(Some((url, length))) = self.store.read(|view| view.longest_webhook_queue()).await
        else {
            return;
        };
        let excess = self.store.waiting_webhooks().saturating_sub(MOST_WAITING) as usize;
        for _ in 0..excess.min(length).div_ceil(DROPPED_AT_ONCE) {
            let (address, cause) =
                (url.clone(), format!("for {}: too many messages wait", host_of(&url)));
            match self
                .store
                .write(move |txn| txn.drop_webhooks(&address, DROPPED_AT_ONCE, cause))
                .await
            {
                Ok(count) => self.dropped.fetch_add(count, Ordering::Relaxed),
                Err(_) => return,
            };
        }
    }

    async fn give_up(&self, webhook: &Webhook, cause: &str) {
        let (webhook, cause) = (webhook.clone(), format!("for {}: {cause}", host_of(&webhook.url)));
        let noting = self.store.write(move |txn| {
            let count = u64::from(is_still_wanted(&txn.view(), &webhook)?);
            txn.note_loss(LossKind::Webhooks, count, Some(cause))
        });
        // It is logged and counted all the same.
        let _ = noting.await;
    }

    fn signing_key(&self) -> Result<String> {
        match fs::read(self.store.path(KEY_FILE)) {
            Ok(bytes) => Ok(text::decode_lossy(&bytes).trim().into()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let key = Alphanumeric.sample_string(&mut rand::rng(), 40);
                replace_file(&self.store.path(KEY_FILE), key.as_bytes())?;
                Ok(key)
            }
            Err(error) => Err(Error::from(error).within(KEY_FILE)),
        }
    }

    /// Posts what waits for `url` until nothing does. A crash repeats at most one batch.
    async fn drain(self: Arc<Self>, url: String, key: Arc<str>) -> String {
        let mut pause = FIRST_RETRY;
        let mut has_failed = false;
        let topic = Topic::WebhookHost(host_of(&url));
        loop {
            let turn = self.turns.wait(&url, has_failed).await;
            let address = url.clone();
            let reading = self.store.read(move |view| view.webhooks(&address, AT_ONCE));
            let waiting = reading.await.unwrap_or_default();
            if waiting.is_empty() {
                if has_failed {
                    self.store.problems().clear(topic);
                }
                return url;
            }
            let mut settled = Vec::new();
            let mut trouble = None;
            for webhook in &waiting {
                trouble = self.settle(webhook, &key).await;
                if trouble.is_some() {
                    break;
                }
                settled.push(webhook.id());
            }
            drop(turn);
            has_failed = trouble.is_some();
            if pause >= ALARMING_RETRY {
                let problem = trouble.map(|text| format!("webhook messages are waiting: {text}"));
                self.store.problems().set(topic.clone(), problem);
            }
            self.turns.note_outcome(&url, has_failed);
            let removing = self.store.write(|txn| {
                for id in settled {
                    txn.delete::<Webhook>(id)?;
                }
                Ok(())
            });
            if removing.await.is_ok() && !has_failed {
                pause = FIRST_RETRY;
            } else {
                time::sleep(pause).await;
                pause = LONGEST_RETRY.min(pause * 2);
            }
        }
    }

    /// Returns why the message must wait, unless it has arrived or been given up.
    async fn settle(&self, webhook: &Webhook, key: &str) -> Option<String> {
        match self.attempt(webhook, key).await {
            Attempt::Delivered => {
                self.delivered.fetch_add(1, Ordering::Relaxed);
                None
            }
            Attempt::Failed(cause) => Some(self.report(&webhook.url, &cause)),
            Attempt::GivenUp(cause) => {
                self.give_up(webhook, &cause).await;
                self.report(&webhook.url, &cause);
                self.dropped.fetch_add(1, Ordering::Relaxed);
                None
            }
        }
    }

    async fn attempt(&self, webhook: &Webhook, key: &str) -> Attempt {
        if self.retention.age_of(webhook.id) > GIVE_UP_AFTER {
            return Attempt::GivenUp("a message has waited for a day".into());
        }
        match self.post(webhook, key).await {
            Ok(status) if status.is_success() => Attempt::Delivered,
            // These are about this one message, which must not hold up those after it.
            Ok(status) if matches!(status.as_u16(), 400 | 413 | 422) => {
                Attempt::GivenUp(format!("it answered {status}"))
            }
            Ok(status) => Attempt::Failed(format!("it answered {status}")),
            Err(error) => Attempt::Failed(error.message),
        }
    }

    /// Logs a trouble once, however often it recurs, and returns its text.
    fn report(&self, url: &str, cause: &str) -> String {
        let trouble = format!("cannot post to {}: {cause}", host_of(url));
        let mut last_error = self.last_error.lock();
        if last_error.as_ref() != Some(&trouble) {
            tracing::warn!("{trouble}");
        }
        *last_error = Some(trouble.clone());
        trouble
    }

    async fn post(&self, webhook: &Webhook, key: &str) -> Result<StatusCode> {
        let seconds = f64::from(self.store.now()) as u64;
        let mut signer = Hmac::<Sha256>::new_from_slice(key.as_bytes()).map_err(Error::internal)?;
        signer.update(format!("{seconds}.{}", webhook.body).as_bytes());
        let signature = hex::encode(signer.finalize().into_bytes());
        let request = self
            .outbound
            .client()?
            .post(&webhook.url)
            .header("Content-Type", "application/json")
            .header("Camgate-Delivery", webhook.id.to_string())
            .header("Camgate-Signature", format!("t={seconds},v1={signature}"))
            .body(webhook.body.clone());
        let response = request.send().await.map_err(|error| Error::internal(http_cause(error)))?;
        Ok(response.status())
    }
}

/// The rest of an address may hold a token.
/// Not if it is a rule's or an application's, and none has its address any more. It is then still tried,
/// but nobody misses it.
fn is_still_wanted(view: &View, webhook: &Webhook) -> Result<bool> {
    let body: serde_json::Value = serde_json::from_str(&webhook.body).unwrap_or_default();
    Ok(body.get("occurrence").or(body.get("detection")).is_none()
        || view.rules()?.iter().any(|rule| rule.post_urls.contains(&webhook.url))
        || view.applications()?.iter().any(|it| it.gateway_post_urls.contains(&webhook.url)))
}

/// Whether anybody misses what waits for this host.
pub fn is_awaited_at(view: &View, host: &str) -> Result<bool> {
    for url in view.webhook_urls()?.iter().filter(|url| host_of(url) == host) {
        if view.webhooks(url, 1)?.first().map_or(Ok(false), |first| is_still_wanted(view, first))? {
            return Ok(true);
        }
    }
    Ok(false)
}

pub fn host_of(url: &str) -> String {
    Webhook::check_url(url).map(|url| url.authority().to_owned()).unwrap_or_default()
}
