//! The work that is done behind live work: training, embedding and clustering.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{sync::watch, time};
use tokio_util::sync::CancellationToken;

use super::{clusters::naming::Namer, training::Progress};
use crate::{
    analysis::{Embedder, Pool, Space, Still, Workers},
    catalog::Catalog,
    config::Limits,
    domain::{Name, Result, RunId, Seq},
    registry::Models,
    store::{Row, Store, View},
};

const TIDY_EVERY: Duration = Duration::from_secs(600);
/// Between two rounds with little to do, so that a busy store does not cause one at each write.
const REST: Duration = Duration::from_millis(500);
const AFTER_FAILURE: Duration = Duration::from_secs(30);

pub struct Learner {
    pub(super) store: Store,
    pub(super) models: Arc<Models>,
    pub(super) embedder: Arc<Embedder>,
    pub(super) workers: Arc<Workers>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) namer: Namer,
    pub(super) limits: Limits,
    /// Nothing that runs here may touch the index, whose locks it could hold while it is starved.
    pub(super) spare: Pool,
    /// For each model that is followed, the last event whose crops it has embedded.
    pub(super) embedded: watch::Sender<HashMap<Name, Seq>>,
    pub(super) progress: Mutex<Option<(RunId, f64)>>,
    pub(super) training: Mutex<Option<Arc<Progress>>>,
    /// Held while a run's groups are given to subjects.
    pub(super) regrouping: tokio::sync::Mutex<()>,
}

impl Learner {
    pub fn new(
        store: Store,
        models: Arc<Models>,
        embedder: Arc<Embedder>,
        workers: Arc<Workers>,
        catalog: Arc<Catalog>,
        namer: Namer,
        limits: &Limits,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            store,
            models,
            embedder,
            workers,
            catalog,
            namer,
            limits: limits.clone(),
            spare: Pool::on_spare_time()?,
            embedded: watch::Sender::default(),
            progress: Mutex::default(),
            training: Mutex::default(),
            regrouping: Default::default(),
        }))
    }

    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        let working = async {
            let (mut committed, mut tidied) = (self.store.committed(), None::<Instant>);
            loop {
                committed.mark_unchanged();
                match self.round(&mut tidied).await {
                    Ok(true) => {}
                    Ok(false) => {
                        time::sleep(REST).await;
                        let _ = committed.changed().await;
                    }
                    Err(error) => {
                        tracing::warn!("cannot train, embed or cluster for now: {error}");
                        time::sleep(AFTER_FAILURE).await;
                    }
                }
            }
        };
        stop.run_until_cancelled(working).await;
        self.forgive_training().await?;
        self.forgive_attempt().await
    }

    /// Returns whether there is more to do at once.
    async fn round(self: &Arc<Self>, tidied: &mut Option<Instant>) -> Result<bool> {
        let has_more = self.run_next_training().await?
            || self.run_next_cluster().await?
            || self.follow().await?;
        if tidied.is_none_or(|it| it.elapsed() > TIDY_EVERY) {
            *tidied = Some(Instant::now());
            self.tidy().await?;
        }
        Ok(has_more)
    }

    async fn tidy(self: &Arc<Self>) -> Result<()> {
        let tidying = self.read(|learner, view| {
            let Self { models, embedder, .. } = learner;
            let live =
                models.all(view)?.into_iter().filter_map(|it| models.live(view, &it.name).ok());
            embedder.tidy(view, &live.collect::<Vec<_>>())?;
            learner.remove_stray_members(view)
        });
        tidying.await
    }

    pub(super) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        query: impl FnOnce(&Self, &View) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let learner = self.clone();
        self.store.read(move |view| query(&learner, view)).await
    }

    /// Like [`Self::read`], for long scans: if the workers are in use, it rests as long as it took.
    pub(super) async fn read_gently<T: Send + 'static>(
        self: &Arc<Self>,
        query: impl FnOnce(&Self, &View) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let started = Instant::now();
        let before = self.workers.activity();
        let outcome = self.read(query).await;
        if !before.is_idle || self.workers.activity() != before {
            time::sleep(started.elapsed()).await;
        }
        outcome
    }

    pub(super) async fn space(self: &Arc<Self>, model: Name) -> Result<Space> {
        self.read(move |learner, view| learner.embedder.space(learner.models.live(view, &model)?))
            .await
    }

    /// The rows of all the crops that can be embedded, a picture to a job.
    pub(super) async fn embed(&self, space: &Space, stills: Vec<Still>) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        for still in stills {
            let known: Option<Vec<_>> =
                still.crops.iter().map(|it| space.vectors.find(*it)).collect();
            let space = space.clone();
            match known {
                Some(known) => rows.extend(known),
                None => rows.extend(
                    self.spare.run(move |_| space.rows(&still)).await?.into_iter().flatten(),
                ),
            }
        }
        Ok(rows)
    }
}
