//! Looking for files that the tenant has confirmed and no longer has, so that it asks for them again.

use std::{convert::Infallible, time::Duration};

use tokio::time::{self, Instant};

use super::Tenant;
use crate::domain::{Result, Topic};

const AUDIT_EVERY: Duration = Duration::from_hours(7 * 24);
const AFTER_FAILURE: Duration = Duration::from_secs(60);
const CHECKED_AT_ONCE: usize = 200;

impl Tenant {
    /// Once at the start, which follows any restore or repair, and then weekly.
    pub(super) async fn audit_for_ever(&self) -> Infallible {
        loop {
            let trouble = self.audit().await.err();
            let pause = if trouble.is_some() { AFTER_FAILURE } else { AUDIT_EVERY };
            let trouble =
                trouble.map(|error| format!("cannot check that the files are all here: {error}"));
            self.store.problems().set(Topic::Audit, trouble);
            time::sleep(pause).await;
        }
    }

    async fn audit(&self) -> Result<()> {
        let mut after = None;
        loop {
            let started = Instant::now();
            after = self.backend.audit(after, CHECKED_AT_ONCE).await?;
            if after.is_none() {
                return Ok(());
            }
            // Receiving comes first.
            time::sleep(started.elapsed() * 3).await;
        }
    }
}
