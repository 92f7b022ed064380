//! The threads that decode and infer for live work, and how many callers may wait for them.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    task::spawn_blocking,
};

use super::pool::{Activity, AwaitedCamera, Pool, Priority};
use crate::{
    config::Config,
    decode::{Decoder, Picture},
    domain::{Kind, Name, Result},
    infer::{Model, Threads},
    store::Incoming,
};

pub struct Workers {
    pool: Pool,
    decoder: Decoder,
    /// It has a memory budget of its own, so that no trigger waits for room behind large uploads.
    camera_decoder: Decoder,
    most_waiting_calls: usize,
    waiting_calls: Arc<Semaphore>,
    waiting_triggers: Arc<Semaphore>,
    clip_readers: Semaphore,
}

impl Workers {
    pub fn start(config: &Config) -> Result<Arc<Self>> {
        let count = config.inference.workers.get();
        let most_waiting_calls = config.limits.waiting_calls.get();
        Ok(Arc::new(Self {
            pool: Pool::start(count)?,
            decoder: Decoder::new(&config.limits),
            camera_decoder: Decoder::new(&config.limits),
            most_waiting_calls,
            waiting_calls: Arc::new(Semaphore::new(most_waiting_calls)),
            waiting_triggers: Arc::new(Semaphore::new(most_waiting_calls)),
            clip_readers: Semaphore::new(count),
        }))
    }

    pub fn count(&self) -> usize {
        self.pool.workers()
    }

    pub fn activity(&self) -> Activity {
        self.pool.activity()
    }

    pub fn time_worked(&self) -> Duration {
        self.pool.time_worked()
    }

    /// A place among the calls that wait for a model. It is taken before the upload is read, so that
    /// a refusal is quick.
    pub fn admit(&self) -> Result<OwnedSemaphorePermit> {
        self.waiting_calls.clone().try_acquire_owned().map_err(|_| {
            Kind::Busy.because(format!(
                "{} calls are already waiting for results (limits.waiting_calls); try again, or \
                 post to /1/subjects/<uid>/media, which queues",
                self.most_waiting_calls
            ))
        })
    }

    /// Like [`Self::admit`]. Triggers have places of their own, which uploads cannot use up.
    pub fn admit_trigger(&self) -> Result<OwnedSemaphorePermit> {
        self.waiting_triggers.clone().try_acquire_owned().map_err(|_| {
            Kind::Busy.because(format!(
                "{} triggers are already waiting for results (limits.waiting_calls); try again",
                self.most_waiting_calls
            ))
        })
    }

    pub fn await_camera(&self, camera: &Name) -> AwaitedCamera<'_> {
        self.pool.await_camera(camera)
    }

    /// `work` must take no longer than one picture does.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Decoder, Threads) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run_as(Priority::Ordinary, work).await
    }

    pub async fn run_as<T: Send + 'static>(
        &self,
        priority: Priority,
        work: impl FnOnce(&Decoder, Threads) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let decoder = match priority {
            Priority::Ordinary => self.decoder.clone(),
            Priority::Stream(_) | Priority::Trigger => self.camera_decoder.clone(),
        };
        self.pool.run_as(priority, move |threads| work(&decoder, threads)).await
    }

    /// Reading through a clip can take minutes, so it is done beside the pool, a few at a time.
    pub async fn read_clip<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Decoder) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _permit = self.clip_readers.acquire().await;
        let decoder = self.decoder.clone();
        spawn_blocking(move || read(&decoder)).await?
    }

    /// Gives `look` a picture at the size that `model` needs. Nothing is stored.
    pub async fn look<T: Send + 'static>(
        &self,
        file: Incoming,
        model: Arc<Model>,
        look: impl FnOnce(&Model, &Picture, Threads) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(move |decoder, threads| {
            let picture = decoder.still(file.path(), 0, model.manifest.bounds())?;
            look(&model, &picture, threads)
        })
        .await
    }
}
