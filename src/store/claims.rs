//! How much of the disk is taken by files that have not been accepted yet.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use tokio::sync::OwnedSemaphorePermit;

/// Bytes that count towards a shared total until this is dropped. It must begin before they are
/// written, and outlast their removal.
#[derive(Debug, Default)]
pub struct Claim {
    total: Arc<AtomicU64>,
    bytes: u64,
    /// Its request's turn to arrive on a full disk, which lasts as long.
    pub turn: Option<Arc<OwnedSemaphorePermit>>,
}

impl Claim {
    /// An empty one towards the same total.
    pub(super) fn another(&self) -> Self {
        Self { total: self.total.clone(), bytes: 0, turn: None }
    }

    pub fn add(&mut self, bytes: u64) {
        self.bytes += bytes;
        self.total.fetch_add(bytes, Ordering::SeqCst);
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn total(&self) -> u64 {
        self.total.load(Ordering::SeqCst)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Ordering::SeqCst);
    }
}
