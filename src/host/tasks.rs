//! The daemon's long-running tasks, and how they end.

use std::{collections::HashMap, time::Duration};

use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    task::{Id, JoinSet},
    time,
};
use tokio_util::sync::CancellationToken;

use crate::{
    domain::{Error, Result},
    store::Store,
};

/// Longer than any task's own wait, and shorter than systemd's before it kills.
const WIND_DOWN: Duration = Duration::from_secs(20);

pub struct Tasks {
    pub stop: CancellationToken,
    running: JoinSet<Result<()>>,
    names: HashMap<Id, &'static str>,
    signals: [Signal; 2],
}

impl Tasks {
    /// From here on a signal waits its turn instead of killing the process.
    pub fn new() -> Result<Self> {
        let signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        Ok(Self {
            stop: CancellationToken::new(),
            running: JoinSet::new(),
            names: HashMap::new(),
            signals,
        })
    }

    /// `task` must run until [`Self::stop`] is cancelled.
    pub fn spawn(
        &mut self,
        name: &'static str,
        task: impl Future<Output = Result<()>> + Send + 'static,
    ) {
        self.names.insert(self.running.spawn(task).id(), name);
    }

    /// Runs until a signal, or until the store or a task fails. A daemon with a part missing would
    /// only look alive, so then it ends too, for its supervisor to start a whole one.
    pub async fn run(mut self, store: &Store) -> Result<()> {
        let [terminate, interrupt] = &mut self.signals;
        let outcome = tokio::select! {
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            error = store.failed() => Err(error),
            Some(ended) = self.running.join_next_with_id() => {
                let (id, outcome) = ended.unwrap_or_else(|error| (error.id(), Err(error.into())));
                let error = outcome.err().unwrap_or_else(|| Error::internal("it ended"));
                Err(error.within(self.names.get(&id).unwrap_or(&"a task")))
            }
        };
        tracing::info!("stopping");
        self.stop.cancel();
        let _ =
            time::timeout(WIND_DOWN, async { while self.running.join_next().await.is_some() {} })
                .await;
        let closed = store.close().await;
        outcome.and(closed)
    }
}
