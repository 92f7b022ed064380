//! Whether the store and the workers are really alive, for `/healthz` and the watchdog.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    task::spawn_blocking,
    time::{self, Instant},
};
use tokio_util::sync::CancellationToken;

use crate::{
    analysis::Workers,
    config::Limits,
    domain::{Error, Result},
    infer::Runtime,
    memory,
    store::Store,
};

const FEEL_EVERY: Duration = Duration::from_secs(1);
/// So many jobs in one beat leave megabytes free between the records that stay in memory.
const JOBS_THAT_FRAGMENT: usize = 50;

pub struct Pulse {
    store: Store,
    workers: Arc<Workers>,
    runtime: Arc<Runtime>,
    patience: Duration,
    store_alive_at: Mutex<Instant>,
    workers_alive_at: Mutex<Instant>,
}

impl Pulse {
    pub fn new(
        store: Store,
        workers: Arc<Workers>,
        runtime: Arc<Runtime>,
        limits: &Limits,
    ) -> Arc<Self> {
        Arc::new(Self {
            store,
            workers,
            runtime,
            patience: limits.stalled_request.max(FEEL_EVERY * 3),
            store_alive_at: Mutex::new(Instant::now()),
            workers_alive_at: Mutex::new(Instant::now()),
        })
    }

    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        let feeling = async {
            let mut finished_jobs = 0;
            loop {
                time::sleep(FEEL_EVERY).await;
                // Workers that are merely busy still finish jobs.
                let activity = self.workers.activity();
                if activity.is_idle
                    || activity.finished_jobs != finished_jobs
                    || self.runtime.is_building_an_engine()
                {
                    *self.workers_alive_at.lock() = Instant::now();
                }
                if activity.finished_jobs >= finished_jobs + JOBS_THAT_FRAGMENT {
                    spawn_blocking(memory::release_freed);
                }
                finished_jobs = activity.finished_jobs;
                // An empty transaction goes through the writer and writes nothing.
                if self.store.write(|_| Ok(())).await.is_ok() {
                    *self.store_alive_at.lock() = Instant::now();
                }
            }
        };
        stop.run_until_cancelled(feeling).await;
        Ok(())
    }

    pub fn alive(&self) -> Result<()> {
        let parts =
            [("the store has", &self.store_alive_at), ("the workers have", &self.workers_alive_at)];
        for (part, alive_at) in parts {
            let silence = alive_at.lock().elapsed();
            if silence > self.patience {
                let seconds = silence.as_secs();
                return Err(Error::internal(format!("{part} not answered for {seconds} s")));
            }
        }
        Ok(())
    }
}
