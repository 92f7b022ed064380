//! The memory that all decoding shares.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

pub struct Budget {
    total: u64,
    used: Mutex<u64>,
    freed: Condvar,
}

/// Holds part of the budget until it is dropped. A thread must never wait for a second one.
pub struct Lease {
    budget: Arc<Budget>,
    bytes: u64,
}

impl Budget {
    pub fn new(total: u64) -> Self {
        Self { total, used: Mutex::new(0), freed: Condvar::new() }
    }

    /// Waits for room. What is larger than the whole budget gets all of it, and so runs alone.
    pub fn lease(self: &Arc<Self>, bytes: u64) -> Lease {
        let bytes = bytes.min(self.total);
        let mut used = self.used.lock();
        self.freed.wait_while(&mut used, |used| *used + bytes > self.total);
        *used += bytes;
        Lease { budget: self.clone(), bytes }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        *self.budget.used.lock() -= self.bytes;
        self.budget.freed.notify_all();
    }
}
