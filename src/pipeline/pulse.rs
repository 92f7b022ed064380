//! Whether the store and the workers are really alive, for `/healthz` and the watchdog.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{self, Instant};

use super::Pipeline;
use crate::domain::{Error, Result};

const FEEL_EVERY: Duration = Duration::from_secs(1);

/// When the store, and when the workers, last showed life.
pub struct Pulse(Mutex<[Instant; 2]>);

impl Default for Pulse {
    fn default() -> Self {
        Self(Mutex::new([Instant::now(); 2]))
    }
}

impl Pipeline {
    pub async fn feel_pulse(self: Arc<Self>) -> Result<()> {
        let feeling = async {
            let mut finished = 0;
            loop {
                time::sleep(FEEL_EVERY).await;
                // Workers that are merely busy still finish jobs.
                let (is_idle, now_finished) = self.pool.activity();
                if is_idle || std::mem::replace(&mut finished, now_finished) != now_finished {
                    self.pulse.0.lock()[1] = Instant::now();
                }
                // An empty transaction goes through the writer and writes nothing.
                if self.store.write(|_| Ok(())).await.is_ok() {
                    self.pulse.0.lock()[0] = Instant::now();
                }
            }
        };
        self.stop.run_until_cancelled(feeling).await;
        Ok(())
    }

    pub fn alive(&self) -> Result<()> {
        let patience = self.limits.stalled_request.max(FEEL_EVERY * 3);
        let mut parts = self.pulse.0.lock().into_iter().zip(["the store has", "the workers have"]);
        match parts.find(|(last, _)| last.elapsed() > patience) {
            Some((last, part)) => Err(Error::internal(format!(
                "{part} not answered for {} s",
                last.elapsed().as_secs()
            ))),
            None => Ok(()),
        }
    }
}
