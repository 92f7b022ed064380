//! Slowing down whoever guesses keys. Only wrong keys ever come here, so a right one is never
//! locked out, even from the same address.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::atomic::{AtomicU64, Ordering},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::domain::{Error, Kind};

const WINDOW: Duration = Duration::from_secs(60);
const DELAY: Duration = Duration::from_secs(1);
const MOST_ADDRESSES: usize = 4096;

type Failures = HashMap<Option<IpAddr>, u32>;

#[derive(Default)]
pub struct Throttle {
    /// When this minute began, and each address's failures in it.
    recent: Mutex<(Option<Instant>, Failures)>,
    pub total: AtomicU64,
}

impl Throttle {
    pub async fn refuse(&self, peer: Option<IpAddr>, allowed: u32) -> Error {
        self.total.fetch_add(1, Ordering::Relaxed);
        let failures = self.note(peer);
        if failures <= allowed {
            return Kind::Unauthenticated.because("the key is wrong, revoked or expired");
        }
        if failures == allowed + 1 {
            tracing::warn!(from = peer.map(display), "many wrong keys; slowing them down");
        }
        tokio::time::sleep(DELAY).await;
        Kind::Busy
            .because("the key is wrong, and so were many from this address (limits.failed_keys)")
    }

    fn note(&self, peer: Option<IpAddr>) -> u32 {
        let (began, failures) = &mut *self.recent.lock();
        if began.is_none_or(|it| it.elapsed() > WINDOW) {
            (*began, *failures) = (Some(Instant::now()), HashMap::new());
        }
        // Beyond what can be remembered, all new addresses share one count.
        let known = failures.len() < MOST_ADDRESSES || failures.contains_key(&peer);
        let count = failures.entry(peer.filter(|_| known)).or_default();
        *count = count.saturating_add(1);
        *count
    }
}
