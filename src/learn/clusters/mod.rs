//! Clusters as jobs: asking for a run, doing it, and keeping its history.

mod algorithms;
mod definitions;
mod fit;
mod groups;
mod hierarchy;
mod map;
pub mod members;
mod moves;
pub mod naming;
mod pca;
mod question;
mod triggers;
mod umap;

use std::{collections::BTreeMap, fs, path::PathBuf, sync::Arc};

use serde::Serialize;
use serde_json::{Map, json};
use utoipa::ToSchema;

use self::fit::Selection;
pub use self::groups::Decision;
use super::{
    Learner,
    search::{Order, Search},
};
use crate::{
    analysis::{Space, Still, crops_of},
    domain::{
        Association, BatchStatus, Cluster, ClusterRun, Consensus, Crop, Error, Kind, Name, Outcome,
        Result, RunId, Timestamp, Trigger,
    },
    outputs::webhooks,
    store::{Cursor, Txn, View},
};

const RUNS_KEPT: usize = 20;
const AT_ONCE: usize = 500;
/// Of more, the newest so many are taken.
const MOST_CROPS: u64 = 500_000;
/// The share of a run's progress that selecting and embedding count for.
const SELECTING: f64 = 0.7;

#[derive(Serialize, ToSchema)]
pub struct RunSummary {
    run_id: RunId,
    cluster_id: Name,
    trigger_id: Option<Name>,
    status: BatchStatus,
    /// From 0 to 1.
    pub progress: f64,
    /// `name@version` of the model that made its vectors.
    model_id: Option<String>,
    /// How many crops were selected, how many of those clustered, and how many are in no group.
    total: u64,
    sampled: u64,
    noise: u64,
    group_count: usize,
    error: Option<String>,
    /// Why a run that completed lacks some or all of its suggested names.
    warnings: Vec<String>,
    created_at: Timestamp,
    started_at: Option<Timestamp>,
    ended_at: Option<Timestamp>,
}

impl From<&ClusterRun> for RunSummary {
    fn from(run: &ClusterRun) -> Self {
        let Outcome { model_id, total, sampled, groups, warnings, .. } = &run.outcome;
        Self {
            run_id: run.run_id,
            cluster_id: run.cluster_id.clone(),
            trigger_id: run.trigger_id.clone(),
            status: run.status,
            progress: f64::from(run.status == BatchStatus::Completed),
            model_id: model_id.clone(),
            total: *total,
            sampled: *sampled,
            noise: total - groups.iter().map(|it| it.size).sum::<u64>(),
            group_count: groups.len(),
            error: run.error.clone(),
            warnings: warnings.clone(),
            created_at: run.run_id.moment().at,
            started_at: run.started_at,
            ended_at: run.ended_at,
        }
    }
}

impl Learner {
    pub fn summary(&self, run: &ClusterRun) -> RunSummary {
        let (summary, running) = (RunSummary::from(run), *self.progress.lock());
        let running = running.filter(|(id, _)| *id == run.run_id && run.is_open());
        RunSummary { progress: running.map_or(summary.progress, |it| it.1), ..summary }
    }

    pub fn members_file(&self, id: RunId) -> PathBuf {
        self.store.path("clusters").join(id.to_string())
    }

    pub async fn start_run(&self, cluster_id: Name) -> Result<ClusterRun> {
        self.store.write(move |txn| submit(txn, cluster_id, None)).await
    }

    pub async fn cancel_run(&self, id: RunId) -> Result<()> {
        self.store.write(move |txn| end(txn, id, None)).await
    }

    fn search(&self, cluster: &Cluster, newest_first: bool) -> Result<Search> {
        let found = || json!({"field": "app_id", "operator": "exists"});
        let filter = cluster.filter.clone().map_or_else(found, Into::into);
        let search =
            Search::new(&filter, &Map::new(), false, newest_first, self.limits.filter_conditions);
        // Triggers count what has come since their last look, whenever that was taken.
        Ok(search?.in_order(Some(Order::UpdatedAt)))
    }

    /// Does the oldest run that waits, if there is one.
    pub(super) async fn run_next_cluster(self: &Arc<Self>) -> Result<bool> {
        let runs = self.read(|_, view| view.cluster_runs()).await?;
        let Some(id) = runs.iter().find(|it| it.is_open()).map(|it| it.run_id) else {
            return Ok(false);
        };
        let (store, attempts) = (&self.store, self.limits.work_attempts.get());
        *self.progress.lock() = Some((id, 0.0));
        if let Some(cluster) = store.write(move |txn| begin(txn, id, attempts)).await? {
            let outcome = self.execute(id, cluster).await;
            store.write(move |txn| end(txn, id, Some(outcome))).await?;
        }
        *self.progress.lock() = None;
        self.read(Self::remove_stray_members).await.map(|()| true)
    }

    /// A stop that was asked for is no crash, and does not count against the run in hand.
    pub(super) async fn forgive_attempt(&self) -> Result<()> {
        let Some((id, _)) = *self.progress.lock() else { return Ok(()) };
        let forgiving = self.store.write(move |txn| {
            let run = txn.view().get::<ClusterRun>(id)?.filter(ClusterRun::is_open);
            run.map_or(Ok(()), |it| {
                txn.put(ClusterRun { attempts: it.attempts.saturating_sub(1), ..it })
            })
        });
        forgiving.await
    }

    async fn execute(self: &Arc<Self>, id: RunId, cluster: Cluster) -> Result<Outcome> {
        let space = self.space(cluster.model_id.clone()).await?;
        let selection = self.select(id, &cluster, &space).await?;
        let (learner, labeling) = (self.clone(), cluster.llm_labeling.clone());
        let fitting = self.spare.run(move |_| {
            let report = |share| *learner.progress.lock() = Some((id, 0.8 + share / 10.0));
            fit::cluster(&space, &selection, &cluster, &learner.members_file(id), report)
        });
        *self.progress.lock() = Some((id, SELECTING));
        let mut outcome = fitting.await?;
        let names = self.read(move |learner, view| learner.known_names(view, id)).await?;
        outcome.groups.iter_mut().zip(names).for_each(|(group, name)| group.known_as = name);
        if let Some(labeling) = labeling {
            let report = |share| *self.progress.lock() = Some((id, 0.9 + share / 10.0));
            let suggested = self.namer.suggest(id, self.members_file(id), labeling, report).await;
            (outcome.suggestions, outcome.warnings) = (suggested.suggestions, suggested.warnings);
        }
        Ok(outcome)
    }

    async fn select(
        self: &Arc<Self>,
        id: RunId,
        cluster: &Cluster,
        space: &Space,
    ) -> Result<Selection> {
        let (search, cluster) = (Arc::new(self.search(cluster, true)?), Arc::new(cluster.clone()));
        let (mut selection, mut after, mut seen) = (Selection::new(), None::<Cursor>, 0);
        loop {
            let (search, cluster) = (search.clone(), cluster.clone());
            let reading = self.read_gently(move |learner, view| {
                if !view.require::<ClusterRun>(&id)?.is_open() {
                    return Err(Kind::Conflict.because("it was cancelled"));
                }
                let found = search.page(view, AT_ONCE, after)?;
                let mut crops = BTreeMap::<_, Vec<_>>::new();
                for (association, _) in found.rows {
                    let own = selected(view, &cluster, &association)?;
                    crops.entry(association.subject_uid).or_default().extend(own);
                }
                let stills = |(uid, crops)| Ok((uid, learner.embedder.stills(view, crops)?));
                let stills: Vec<(Name, Vec<Still>)> =
                    crops.into_iter().map(stills).collect::<Result<_>>()?;
                Ok((stills, found.looked_at, found.next))
            });
            let (stills, looked_at, next) = reading.await?;
            for (uid, stills) in stills {
                selection.entry(uid).or_default().extend(self.embed(space, stills).await?);
            }
            (after, seen) = (next, seen + looked_at);
            if after.is_none() || selection.values().map(|it| it.len()).sum::<u64>() >= MOST_CROPS {
                return Ok(selection);
            }
            let share = seen as f64 / self.store.counts().associations.max(1) as f64;
            *self.progress.lock() = Some((id, SELECTING * share.min(1.0)));
        }
    }

    pub(super) fn remove_stray_members(&self, view: &View) -> Result<()> {
        for entry in fs::read_dir(self.store.path("clusters")).into_iter().flatten() {
            let entry = entry?;
            let id = entry.file_name().to_str().and_then(|it| it.parse().ok());
            if id.map(|id| view.get::<ClusterRun>(id)).transpose()?.flatten().is_none() {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }
}

/// What a person has rejected or set aside is not what its subject says, so it is left out.
fn selected(view: &View, cluster: &Cluster, association: &Association) -> Result<Vec<Crop>> {
    if matches!(association.consensus, Some(Consensus::False | Consensus::Sidelined)) {
        return Ok(Vec::new());
    }
    let surest = 1.0 - cluster.uncertainty_threshold.get() + 1e-9;
    Ok(crops_of(view, association)?
        .into_iter()
        .filter(|it| it.1.get() <= surest)
        .map(|it| it.0)
        .collect())
}

/// Oldest first.
pub fn runs_of(view: &View, cluster_id: &Name) -> Result<Vec<ClusterRun>> {
    view.require::<Cluster>(cluster_id)?;
    Ok(view.cluster_runs()?.into_iter().filter(|it| it.cluster_id == *cluster_id).collect())
}

fn submit(txn: &mut Txn, cluster_id: Name, trigger_id: Option<Name>) -> Result<ClusterRun> {
    let earlier = runs_of(&txn.view(), &cluster_id)?;
    if let Some(open) = earlier.iter().find(|it| it.is_open()) {
        return Err(Kind::Conflict.because(format!("the run `{}` has not ended yet", open.run_id)));
    }
    for old in earlier.iter().rev().skip(RUNS_KEPT - 1) {
        txn.delete::<ClusterRun>(old.run_id)?;
    }
    let run = ClusterRun::new(RunId(txn.new_id()), cluster_id, trigger_id);
    txn.put(run.clone()).map(|()| run)
}

/// `None` if there is nothing to do after all.
fn begin(txn: &mut Txn, id: RunId, most_attempts: u8) -> Result<Option<Cluster>> {
    let Some(run) = txn.view().get::<ClusterRun>(id)?.filter(ClusterRun::is_open) else {
        return Ok(None);
    };
    if run.attempts >= most_attempts {
        let cause = format!(
            "camgate stopped abruptly {most_attempts} times during it (limits.work_attempts)"
        );
        return end(txn, id, Some(Err(Error::internal(cause)))).map(|()| None);
    }
    let cluster = txn.view().require(&run.cluster_id)?;
    let (status, started_at) = (BatchStatus::InProgress, Some(txn.now()));
    txn.put(ClusterRun { status, started_at, attempts: run.attempts + 1, ..run })
        .map(|()| Some(cluster))
}

/// With no outcome it is cancelled. A run that has ended already stays as it is.
fn end(txn: &mut Txn, id: RunId, outcome: Option<Result<Outcome>>) -> Result<()> {
    let Some(run) = txn.view().get::<ClusterRun>(id)?.filter(ClusterRun::is_open) else {
        return Ok(());
    };
    let run = ClusterRun { ended_at: Some(txn.now()), ..run };
    let run = match outcome {
        Some(Ok(outcome)) => ClusterRun { status: BatchStatus::Completed, outcome, ..run },
        Some(Err(error)) => {
            ClusterRun { status: BatchStatus::Failed, error: Some(error.message), ..run }
        }
        None => ClusterRun { status: BatchStatus::Canceled, ..run },
    };
    let mut urls = Vec::from_iter(txn.view().require::<Cluster>(&run.cluster_id)?.webhook_url);
    let mut trigger_status = None;
    if let Some(trigger_id) = run.trigger_id.clone()
        && let Some(mut trigger) = txn.view().get::<Trigger>(trigger_id)?
    {
        if run.status != BatchStatus::Canceled {
            trigger = trigger.after_run(run.error.clone());
        }
        trigger_status = Some(trigger.status);
        urls.extend(trigger.settings.webhook_url.clone());
        txn.put(trigger)?;
    }
    let summary = RunSummary::from(&run);
    let message =
        json!({"event": "cluster_run_ended", "run": summary, "trigger_status": trigger_status});
    urls.dedup();
    for url in urls {
        webhooks::enqueue(txn, &url, &message)?;
    }
    txn.put(run)
}
