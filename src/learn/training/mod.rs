//! Trainings as jobs: asking for one, doing it on spare time, and keeping its history.

mod examples;
mod scoring;
mod syllabus;

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
};

pub use self::{scoring::Scoring, syllabus::Syllabus};
use super::{
    Learner,
    recipes::{self, Order, Provenance, Trained, backbone_for},
};
use crate::{
    decode::Decoder,
    domain::{Application, BatchStatus, Error, Kind, ModelVersion, Name, Result, RunId, Training},
    registry::Models,
    store::{Txn, View},
};

const TRAININGS_KEPT: usize = 20;

/// Of the training in hand. Its thread may be starved at any moment, so that takes no lock.
pub(super) struct Progress {
    id: RunId,
    thousandths: AtomicU32,
    is_cancelled: AtomicBool,
}

impl Progress {
    fn note(&self, share: f32) -> Result<()> {
        self.thousandths.fetch_max((share * 1000.0) as u32, Ordering::Relaxed);
        match self.is_cancelled.load(Ordering::Relaxed) {
            true => Err(cancelled()),
            false => Ok(()),
        }
    }
}

impl Learner {
    /// From 0 to 1.
    pub fn progress_of(&self, training: &Training) -> f64 {
        match self.in_hand(training.training_id) {
            _ if training.status == BatchStatus::Completed => 1.0,
            Some(progress) => f64::from(progress.thousandths.load(Ordering::Relaxed)) / 1000.0,
            None => 0.0,
        }
    }

    fn in_hand(&self, id: RunId) -> Option<Arc<Progress>> {
        self.training.lock().clone().filter(|progress| progress.id == id)
    }

    /// With what the model's newest trained version has learnt from, if it has one.
    pub async fn syllabus(
        self: &Arc<Self>,
        application_id: Name,
        model: Option<Name>,
    ) -> Result<(Syllabus, Option<Provenance>)> {
        self.read(move |learner, view| {
            let application = view.require::<Application>(&application_id)?;
            let syllabus =
                Syllabus::of(view, learner.store.files(), &learner.models, &application, model)?;
            let versions = learner
                .models
                .find(view, &syllabus.model)?
                .map(|it| it.versions)
                .unwrap_or_default();
            let last = versions.iter().rfind(|version| version.manifest.backbone.is_some());
            // A version whose file is lost must not keep a new one from being trained.
            let last = last.and_then(|version| {
                provenance_of(&learner.models, &syllabus.model, version).ok()?
            });
            Ok((syllabus, last))
        })
        .await
    }

    /// Fails if it could not be trained.
    pub fn check(&self, syllabus: &Syllabus) -> Result<()> {
        syllabus.check()?;
        self.models.runtime.file_of(backbone_for(syllabus.task)).map(drop)
    }

    pub async fn start_training(
        self: &Arc<Self>,
        application_id: Name,
        model: Option<Name>,
    ) -> Result<Training> {
        let (syllabus, _) = self.syllabus(application_id.clone(), model).await?;
        self.check(&syllabus)?;
        self.store.write(move |txn| submit(txn, application_id, syllabus.model)).await
    }

    pub async fn cancel_training(&self, id: RunId) -> Result<()> {
        self.store.write(move |txn| end(txn, id, BatchStatus::Canceled, None)).await?;
        self.in_hand(id).inspect(|progress| progress.is_cancelled.store(true, Ordering::Relaxed));
        Ok(())
    }

    /// Does the oldest training that waits, if there is one.
    pub(super) async fn run_next_training(self: &Arc<Self>) -> Result<bool> {
        let trainings = self.read(|_, view| view.trainings()).await?;
        let Some(id) = trainings.iter().find(|it| it.is_open()).map(|it| it.training_id) else {
            return Ok(false);
        };
        let progress = Arc::new(Progress { id, thousandths: 0.into(), is_cancelled: false.into() });
        *self.training.lock() = Some(progress.clone());
        let attempts = self.limits.work_attempts.get();
        if let Some(training) = self.store.write(move |txn| begin(txn, id, attempts)).await?
            && let Err(error) = self.train(training, progress).await
        {
            self.store
                .write(move |txn| end(txn, id, BatchStatus::Failed, Some(error.message)))
                .await?;
        }
        *self.training.lock() = None;
        crate::memory::release_freed();
        Ok(true)
    }

    /// A stop that was asked for is no crash, and does not count against the training in hand.
    pub(super) async fn forgive_training(&self) -> Result<()> {
        let Some(id) = self.training.lock().as_ref().map(|progress| progress.id) else {
            return Ok(());
        };
        let forgiving = self.store.write(move |txn| {
            let Some(training) = open(txn, id)? else { return Ok(()) };
            txn.put(Training { attempts: training.attempts.saturating_sub(1), ..training })
        });
        forgiving.await
    }

    async fn train(self: &Arc<Self>, training: Training, progress: Arc<Progress>) -> Result<()> {
        let Training { training_id, application_id, model, .. } = training;
        let (syllabus, last) = self.syllabus(application_id.clone(), Some(model.clone())).await?;
        self.check(&syllabus)?;
        let order = Order {
            cautions: syllabus.cautions(last.as_ref()),
            application_id: application_id.clone(),
            task: syllabus.task,
            labels: syllabus.labels,
            samples: syllabus.gathered.examples.into_iter().map(|it| it.sample).collect(),
        };
        let (runtime, decoder) = (self.models.runtime.clone(), Decoder::new(&self.limits));
        let training = self
            .spare
            .run(move |_| recipes::train(order, runtime, decoder, &|share| progress.note(share)));
        let Trained { mut manifest, onnx } = training.await?;
        manifest.output.anomaly_threshold = syllabus.anomaly_threshold;
        let complete = move |txn: &mut Txn, version: Name| {
            let training = open(txn, training_id)?.ok_or_else(cancelled)?;
            txn.put(Training { version: Some(version), ..training })?;
            end(txn, training_id, BatchStatus::Completed, None)
        };
        self.catalog.add_trained(model, manifest, onnx, application_id, complete).await
    }
}

/// `None` if camgate has not trained it. It blocks.
pub fn provenance_of(
    models: &Models,
    name: &Name,
    version: &ModelVersion,
) -> Result<Option<Provenance>> {
    if version.manifest.backbone.is_none() || version.file.is_none() {
        return Ok(None);
    }
    Provenance::read(&fs::read(models.existing_file(name, version)?)?, &version.manifest)
}

/// Oldest first.
pub fn trainings_of(view: &View, application_id: &Name) -> Result<Vec<Training>> {
    view.require::<Application>(application_id)?;
    Ok(view.trainings()?.into_iter().filter(|it| it.application_id == *application_id).collect())
}

fn submit(txn: &mut Txn, application_id: Name, model: Name) -> Result<Training> {
    let all = txn.view().trainings()?;
    if all.iter().any(|other| other.is_open() && other.model == model) {
        return Err(Kind::Conflict.because(format!("the model `{model}` is being trained already")));
    }
    let own = trainings_of(&txn.view(), &application_id)?;
    for old in all.iter().filter(|it| !it.is_open()) {
        let is_old = own.iter().rev().skip(TRAININGS_KEPT - 1).any(|it| it == old);
        if is_old || txn.view().get::<Application>(old.application_id.clone())?.is_none() {
            txn.delete::<Training>(old.training_id)?;
        }
    }
    let training = Training::new(RunId(txn.new_id()), application_id, model);
    txn.put(training.clone()).map(|()| training)
}

fn open(txn: &Txn, id: RunId) -> Result<Option<Training>> {
    Ok(txn.view().get::<Training>(id)?.filter(Training::is_open))
}

/// `None` if there is nothing to do after all.
fn begin(txn: &mut Txn, id: RunId, most_attempts: u8) -> Result<Option<Training>> {
    let Some(training) = open(txn, id)? else { return Ok(None) };
    if training.attempts >= most_attempts {
        let cause = format!(
            "camgate stopped abruptly {most_attempts} times during it (limits.work_attempts)"
        );
        return end(txn, id, BatchStatus::Failed, Some(cause)).map(|()| None);
    }
    let training =
        Training { status: BatchStatus::InProgress, attempts: training.attempts + 1, ..training };
    txn.put(training.clone()).map(|()| Some(training))
}

/// One that has ended already stays as it is.
fn end(txn: &mut Txn, id: RunId, status: BatchStatus, error: Option<String>) -> Result<()> {
    let Some(training) = open(txn, id)? else { return Ok(()) };
    txn.use_half_of_reserve();
    txn.put(Training { status, error, ended_at: Some(txn.now()), ..training })
}

fn cancelled() -> Error {
    Kind::Conflict.because("the training was cancelled")
}
