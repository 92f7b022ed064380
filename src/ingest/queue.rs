//! Working through pending captures.
//!
//! A capture's results and its change of state are one write, so a crash at any point gives it
//! its detections exactly once.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::{
    sync::{Notify, broadcast},
    task::{JoinSet, block_in_place},
    time,
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    clips::ClipRun,
    held::{HeldPictures, LONGEST_HOLD},
    markers::Markers,
};
use crate::{
    analysis::{Job, Origin, Pixels, Plan, Planner, Results, Workers, rulebook::Occasion},
    config::Limits,
    domain::{
        Capture, CaptureId, CaptureRef, CaptureState, Entity, Error, Kind, Media, MediaId, Name,
        Result,
    },
    store::{Lane, Store, Txn},
};

const RETRY_EVERY: Duration = Duration::from_secs(1);
const READ_AT_ONCE: usize = 32;

/// The pending captures themselves are records in the store. This works them off.
pub struct Queue {
    store: Store,
    workers: Arc<Workers>,
    planner: Arc<Planner>,
    pub(super) held: Arc<HeldPictures>,
    markers: Arc<Markers>,
    most_attempts: u8,
    queued: Notify,
    finished: broadcast::Sender<CaptureId>,
    stop: CancellationToken,
}

/// Rules must meet a subject's pictures in the order that they came in, whichever is analysed first.
#[derive(Default)]
struct PlaceInLine {
    /// Cancelled when the picture before has been stored.
    after: Option<CancellationToken>,
    _lets_next_go: Option<DropGuard>,
}

impl PlaceInLine {
    fn next_of(input: &Name, last_places: &mut HashMap<Name, CancellationToken>) -> Self {
        last_places.retain(|_, done| !done.is_cancelled());
        let done = CancellationToken::new();
        let after = last_places.insert(input.clone(), done.clone());
        Self { after, _lets_next_go: Some(done.drop_guard()) }
    }

    async fn reached(&self) {
        if let Some(earlier) = &self.after {
            earlier.cancelled().await;
        }
    }
}

impl Queue {
    pub fn new(
        store: Store,
        workers: Arc<Workers>,
        planner: Arc<Planner>,
        limits: &Limits,
        stop: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self {
            markers: Arc::new(Markers::new(store.path("running"))),
            store,
            workers,
            planner,
            held: Arc::new(HeldPictures::new(limits)),
            most_attempts: limits.work_attempts.get(),
            queued: Notify::new(),
            finished: broadcast::Sender::new(64),
            stop,
        })
    }

    /// A transaction that may leave captures pending. The queue is woken for them.
    pub(super) async fn write_captures<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&Plan, &mut Txn) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let queue = self.clone();
        // A task of its own, so that a caller who hangs up cannot leave the queue asleep.
        let task = tokio::spawn(async move {
            let plan = queue.planner.plan();
            let outcome = queue.store.write(move |txn| change(&plan, txn)).await;
            if queue.store.counts().pending_captures > 0 {
                queue.queued.notify_waiters();
            }
            outcome
        });
        task.await?
    }

    /// Counts a crash against the captures that were running when the process died.
    ///
    /// Such pictures then run alone, before any request is served, so that only one which really
    /// kills the process is ever given up on.
    pub async fn resume(self: &Arc<Self>) -> Result<()> {
        let mut suspects = Vec::new();
        for id in block_in_place(|| self.markers.left_over())? {
            suspects.extend(self.blame(id).await?);
            block_in_place(|| self.markers.remove(id));
        }
        for capture in self.in_order_of_arrival(suspects).await? {
            match &capture.state {
                CaptureState::Failed(cause) => {
                    tracing::error!(media = %capture.media_id, "gave up on a capture: {cause}")
                }
                // On a full disk its results would wait for room, and the start with them.
                CaptureState::Pending { .. } if !capture.is_clip && self.store.has_room() => {
                    self.clone().work_on(capture, PlaceInLine::default()).await
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// With any picture that came before one of them, since rules must meet pictures in order.
    async fn in_order_of_arrival(&self, mut suspects: Vec<Capture>) -> Result<Vec<Capture>> {
        let mut pictures =
            self.store.read(|view| view.captures(Lane::Pictures, None, READ_AT_ONCE)).await?;
        let is_suspect = |it: &Capture| suspects.iter().any(|other| other.id() == it.id());
        pictures.truncate(pictures.iter().rposition(is_suspect).unwrap_or(0));
        pictures.retain(|picture| !is_suspect(picture));
        suspects.extend(pictures);
        suspects.sort_by_key(|capture| capture.capture_id);
        Ok(suspects)
    }

    async fn blame(&self, id: CaptureRef) -> Result<Option<Capture>> {
        let most_attempts = self.most_attempts;
        let plan = self.planner.plan();
        let blaming = self.store.write(move |txn| {
            // A marker outlasts the storing of its results.
            let unfinished = txn.view().get::<Capture>(id)?.filter(|it| it.state.is_pending());
            let Some(mut capture) = unfinished else { return Ok(None) };
            capture.state = capture.state.after_crash(most_attempts);
            txn.use_reserve();
            txn.put(capture.clone())?;
            // One that is given up on still gets its verdict.
            plan.record(txn, &capture, Results::default(), &Occasion::Sent)?;
            Ok(Some(capture))
        });
        blaming.await
    }

    /// Runs until the daemon stops, and then lets the work in hand finish or save its place.
    pub async fn work(self: Arc<Self>, lane: Lane) -> Result<()> {
        let mut running = JoinSet::new();
        let outcome = self.stop.run_until_cancelled(self.dispatch(lane, &mut running)).await;
        running.join_all().await;
        outcome.unwrap_or(Ok(()))
    }

    async fn dispatch(self: &Arc<Self>, lane: Lane, running: &mut JoinSet<()>) -> Result<()> {
        // Pictures spend part of their time waiting for the disk, and clips use several cores each.
        let workers = self.workers.count();
        let at_once = if lane == Lane::Clips { workers.div_ceil(2) } else { workers + 1 };
        let mut plans = self.planner.changes();
        let mut after = None;
        let mut last_places = HashMap::new();
        loop {
            let queued = self.queued.notified();
            let captures =
                self.store.read(move |view| view.captures(lane, after, READ_AT_ONCE)).await?;
            if captures.is_empty() {
                if lane == Lane::Pictures {
                    self.held.release_old();
                }
                tokio::select! {
                    () = queued => {}
                    // A deploy may have queued reruns.
                    _ = plans.changed() => {}
                    () = time::sleep(LONGEST_HOLD) => {}
                }
            }
            for capture in captures {
                if running.len() >= at_once
                    && let Some(ended) = running.join_next().await
                {
                    ended?;
                }
                after = Some(capture.capture_id);
                let input = &capture.subject_uid;
                let place = if lane == Lane::Pictures && self.planner.plan().rulebook.watches(input)
                {
                    PlaceInLine::next_of(input, &mut last_places)
                } else {
                    PlaceInLine::default()
                };
                running.spawn(self.clone().work_on(capture, place));
            }
        }
    }

    /// Waits for all of a capture's applications. All that they found is then in the store.
    pub async fn wait_for(&self, media_id: MediaId, capture_id: CaptureId) -> Result<Capture> {
        let id = CaptureRef { media_id, capture_id };
        let mut finished = self.finished.subscribe();
        loop {
            let Some(capture) = self.store.read(move |view| view.get::<Capture>(id)).await? else {
                return Err(Kind::NotFound
                    .because(format!("media `{media_id}` has no capture `{capture_id}`")));
            };
            match capture.state {
                CaptureState::Done => return Ok(capture),
                CaptureState::Failed(cause) => {
                    return Err(Kind::Conflict.because(format!("the capture failed: {cause}")));
                }
                CaptureState::Pending { .. } if self.stop.is_cancelled() => {
                    return Err(Kind::Busy.because(format!(
                        "camgate is stopping; capture `{capture_id}` of media `{media_id}` goes on at its next start"
                    )));
                }
                CaptureState::Pending { .. } => {}
            }
            // Looking again now and then also notices media that was deleted meanwhile.
            let ours = async { while finished.recv().await.is_ok_and(|id| id != capture_id) {} };
            let _ = time::timeout(RETRY_EVERY, ours).await;
        }
    }

    async fn work_on(self: Arc<Self>, capture: Capture, place: PlaceInLine) {
        if let Err(error) = self.analyse(&capture, &place).await {
            place.reached().await;
            let failed = CaptureState::Failed(error.message.clone());
            if self.advance(&capture, Results::default(), failed).await {
                tracing::warn!(media = %capture.media_id, "a capture failed: {error}");
            }
        }
        drop(place);
        if self.stop.is_cancelled() {
            // It may be unfinished, and a stop is no crash.
            block_in_place(|| self.markers.remove(capture.id()));
        } else {
            self.markers.note_finished(capture.id());
        }
        let _ = self.finished.send(capture.capture_id);
    }

    async fn analyse(&self, capture: &Capture, place: &PlaceInLine) -> Result<()> {
        let (markers, id) = (self.markers.clone(), capture.id());
        let beginning = self.store.read(move |view| {
            markers.mark(id);
            view.require::<Media>(&id.media_id)
        });
        let media = beginning.await?;
        if capture.is_rerun {
            // A rerun that a deploy queued must meet the plan that the deploy makes.
            self.planner.settled().await;
        }
        if capture.is_clip {
            return self.analyse_clip(capture, &media).await;
        }
        let results = self.analyse_picture(capture, &media).await?;
        if let Some(cause) = results.failure {
            return Err(Error::invalid(cause));
        }
        place.reached().await;
        self.advance(capture, results, CaptureState::Done).await;
        self.store.files().uncache(&media);
        Ok(())
    }

    async fn analyse_picture(&self, capture: &Capture, media: &Media) -> Result<Results> {
        let Capture { subject_uid: input, focus, force_feedback, .. } = capture.clone();
        let plan = self.planner.plan();
        let pixels = match self.held.take(media.media_id, plan.bounds(&input, focus)) {
            Some(picture) => Pixels::Decoded(media.media_format, picture),
            None => Pixels::File(self.store.file_of(media).await?),
        };
        let origin = if capture.is_rerun {
            Origin::Rerun
        } else {
            Origin::posted(media.uploaded_by_user.as_ref(), &media.metadata)
        };
        let job = Job { plan, origin, input, focus, force_feedback };
        let (_, analysis) = job.run(&self.workers, pixels).await?.picture()?;
        Ok(analysis.results)
    }

    /// The frames' results are stored a stretch at a time, each with the place to go on from. The
    /// clip's associations are then worked out from what is stored.
    async fn analyse_clip(&self, capture: &Capture, media: &Media) -> Result<()> {
        let path = self.store.file_of(media).await?;
        let mut run =
            ClipRun::open(&self.workers, self.planner.plan(), capture, media, path).await?;
        while !run.has_ended() {
            let results = run.next_stretch(&self.stop).await?;
            let state = CaptureState::Pending { crashes: 0, next_frame: run.next_frame() };
            if !self.advance(capture, results, state).await || self.stop.is_cancelled() {
                return Ok(());
            }
        }
        let assertions = run.summarise(&self.store).await?;
        self.advance(capture, Results { assertions, ..Results::default() }, CaptureState::Done)
            .await;
        Ok(())
    }

    /// Stores results with the capture's new state, waiting out a full disk. Returns `false` if
    /// the capture has been deleted or the daemon is stopping.
    async fn advance(&self, capture: &Capture, results: Results, state: CaptureState) -> bool {
        loop {
            let mut advanced = Capture { state: state.clone(), ..capture.clone() };
            let results = results.clone();
            let plan = self.planner.plan();
            let writing = self.store.write(move |txn| {
                let stored = txn.view().get::<Capture>(advanced.id())?;
                let Some(stored) = stored.filter(|stored| stored.state.is_pending()) else {
                    return Ok(false);
                };
                advanced.applications = &stored.applications | &results.applications;
                plan.record(txn, &advanced, results, &Occasion::Sent)?;
                txn.put(advanced)?;
                Ok(true)
            });
            match writing.await {
                Ok(was_pending) => return was_pending,
                // The status already says that the disk is full.
                Err(error) if error.kind == Kind::DiskFull => {}
                Err(error) => tracing::warn!("cannot store results yet: {error}"),
            }
            if self.stop.run_until_cancelled(time::sleep(RETRY_EVERY)).await.is_none() {
                return false;
            }
        }
    }
}
