//! Telling other systems: messages are stored with what they are about, and posted afterwards.
//!
//! Each address has its own queue, in order, so one that is down holds up no other.

use std::{
    collections::HashSet,
    fs, io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use hmac::{Hmac, KeyInit, Mac};
use parking_lot::Mutex;
use reqwest::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};
use sha2::Sha256;
use tokio::{task::JoinSet, time};
use utoipa::ToSchema;

use super::{Pipeline, http_cause, keys};
use crate::{
    domain::{Detection, Entity, Error, Result, Role, Webhook, text},
    store::{Txn, replace_file},
};

pub const KEY_FILE: &str = "webhook.key";
const LOOK_EVERY: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
const GIVE_UP_AFTER: Duration = Duration::from_hours(24);
const MOST_WAITING: u64 = 100_000;
const AT_ONCE: usize = 32;
const MOST_ADDRESSES: usize = 64;

#[derive(Default)]
pub struct Postbox {
    delivered: AtomicU64,
    dropped: AtomicU64,
    last_error: Mutex<Option<String>>,
}

#[derive(Serialize, ToSchema)]
pub struct WebhookStatus {
    waiting: u64,
    /// These two are counted since the daemon started.
    delivered: u64,
    dropped: u64,
    last_error: Option<String>,
}

pub fn enqueue(txn: &mut Txn, url: &str, body: &Value) -> Result<()> {
    txn.put(Webhook { url: url.into(), id: txn.new_id(), body: body.to_string() })
}

pub fn announce(txn: &mut Txn, urls: &[String], detection: &Detection) -> Result<()> {
    urls.iter().try_for_each(|url| {
        enqueue(txn, url, &json!({ "event": "detection", "detection": detection }))
    })
}

impl Pipeline {
    pub fn webhook_status(&self) -> WebhookStatus {
        let [delivered, dropped] =
            [&self.postbox.delivered, &self.postbox.dropped].map(|it| it.load(Ordering::Relaxed));
        WebhookStatus {
            waiting: self.store.waiting_webhooks(),
            delivered,
            dropped,
            last_error: self.postbox.last_error.lock().clone(),
        }
    }

    /// An address that a caller names, unlike one that an admin has set, must be allowed.
    pub fn permit_post_url(&self, url: &str) -> Result<()> {
        self.outbound.permit(&Webhook::check_url(url)?)
    }

    pub async fn post_later(&self, url: String, body: Value) -> Result<()> {
        self.store.write(move |txn| enqueue(txn, &url, &body)).await
    }

    pub async fn post_webhooks(self: Arc<Self>) -> Result<()> {
        let key: Arc<str> = self.signing_key()?.into();
        let (mut running, mut busy, mut committed) =
            (JoinSet::new(), HashSet::new(), self.store.committed());
        let dispatching = async {
            loop {
                while let Some(ended) = running.try_join_next() {
                    busy.remove(&ended?);
                }
                if self.store.waiting_webhooks() > 0 {
                    for url in self.store.read(|view| view.webhook_urls()).await? {
                        if running.len() < MOST_ADDRESSES && busy.insert(url.clone()) {
                            running.spawn(self.clone().drain(url, key.clone()));
                        }
                    }
                    let _ = time::timeout(LOOK_EVERY, committed.changed()).await;
                } else {
                    committed.changed().await.map_err(Error::internal)?;
                }
            }
        };
        self.stop.run_until_cancelled(dispatching).await.unwrap_or(Ok(()))
    }

    fn signing_key(&self) -> Result<String> {
        match fs::read(self.store.path(KEY_FILE)) {
            Ok(bytes) => Ok(text::decode_lossy(&bytes).trim().into()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let key = keys::new_secret(Role::Admin);
                replace_file(&self.store.path(KEY_FILE), key.as_bytes())?;
                Ok(key)
            }
            Err(error) => Err(Error::from(error).within(KEY_FILE)),
        }
    }

    /// Posts what waits for `url` until nothing does. A crash repeats at most one batch.
    async fn drain(self: Arc<Self>, url: String, key: Arc<str>) -> String {
        let mut pause = FIRST_RETRY;
        loop {
            let address = url.clone();
            let waiting = self
                .store
                .read(move |view| view.webhooks(&address, AT_ONCE))
                .await
                .unwrap_or_default();
            let (count, mut settled) = (waiting.len(), Vec::new());
            if count == 0 {
                return url;
            }
            for webhook in waiting {
                if !self.settle(&webhook, &key, settled.len() as u64).await {
                    break;
                }
                settled.push(webhook.id());
            }
            let all_went = settled.len() == count;
            let removing = self.store.write(|txn| {
                settled.into_iter().try_for_each(|id| txn.delete::<Webhook>(id).map(drop))
            });
            if removing.await.is_ok() && all_went {
                pause = FIRST_RETRY;
            } else {
                time::sleep(pause).await;
                pause = LONGEST_RETRY.min(pause * 2);
            }
        }
    }

    /// Whether the message is done with, by arriving or by being given up.
    async fn settle(&self, webhook: &Webhook, key: &str, settled_already: u64) -> bool {
        let made_at = webhook.id.moment().at;
        let is_stale = made_at.is_plausible() && self.store.now().since(made_at) > GIVE_UP_AFTER;
        let (trouble, is_final) = match is_stale
            || self.store.waiting_webhooks() > MOST_WAITING + settled_already
        {
            true => ("a message waited too long, or too many wait".into(), true),
            false => match self.post(webhook, key).await {
                Ok(status) if status.is_success() => {
                    self.postbox.delivered.fetch_add(1, Ordering::Relaxed);
                    return true;
                }
                // These are about this one message, which must not hold up those after it.
                Ok(status) => {
                    (format!("it answered {status}"), matches!(status.as_u16(), 400 | 413 | 422))
                }
                Err(error) => (error.message, false),
            },
        };
        let host = Webhook::check_url(&webhook.url)
            .map(|url| url.authority().to_owned())
            .unwrap_or_default();
        let trouble = format!("cannot post to {host}: {trouble}");
        if self
            .postbox
            .last_error
            .lock()
            .replace(trouble.clone())
            .is_none_or(|last| last != trouble)
        {
            tracing::warn!("{trouble}");
        }
        self.postbox.dropped.fetch_add(is_final.into(), Ordering::Relaxed);
        is_final
    }

    async fn post(&self, webhook: &Webhook, key: &str) -> Result<StatusCode> {
        let seconds = f64::from(self.store.now()) as u64;
        let signer = Hmac::<Sha256>::new_from_slice(key.as_bytes()).map_err(Error::internal)?;
        let signature = hex::encode(
            signer.chain_update(format!("{seconds}.{}", webhook.body)).finalize().into_bytes(),
        );
        let request =
            self.outbound.client()?.post(&webhook.url).header("Content-Type", "application/json");
        let request = request
            .header("Camgate-Delivery", webhook.id.to_string())
            .header("Camgate-Signature", format!("t={seconds},v1={signature}"));
        Ok(request
            .body(webhook.body.clone())
            .send()
            .await
            .map_err(|error| Error::internal(http_cause(error)))?
            .status())
    }
}
