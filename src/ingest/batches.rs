//! Batches: stored media goes through the applications again, one item at a time, behind live work.

use std::{sync::Arc, time::Duration};

use serde_json::json;
use tokio::{
    sync::Notify,
    time::{self, Instant},
};
use tokio_util::sync::CancellationToken;

use super::{queue::Queue, rerun::Rerun};
use crate::{
    analysis::{Plan, Workers},
    domain::{
        Batch, BatchId, BatchItem, BatchStatus, Capture, CaptureId, CaptureRef, Entity, Focus,
        Kind, Media, MediaId, Name, Result, Subject,
    },
    outputs::webhooks,
    store::{Store, Txn, View},
};

const AT_ONCE: usize = 500;
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// Under a load that never lets up, a batch still gets one item this often.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub struct Batches {
    store: Store,
    workers: Arc<Workers>,
    queue: Arc<Queue>,
    submitted: Notify,
}

/// Why an item cannot be done.
enum Failure {
    MissingMedia(String),
    MissingBytes,
    NoApplication,
    Analysis(String),
}

impl Failure {
    /// The word that it is counted under.
    fn kind(&self) -> &'static str {
        match self {
            Self::MissingMedia(_) => "missing_media",
            Self::MissingBytes => "missing_bytes",
            Self::NoApplication => "no_application",
            Self::Analysis(_) => "analysis_failed",
        }
    }

    fn cause(&self) -> &str {
        match self {
            Self::MissingMedia(cause) | Self::Analysis(cause) => cause,
            Self::MissingBytes => "its bytes were dropped",
            Self::NoApplication => "no application takes its subject",
        }
    }
}

impl Batches {
    pub fn new(store: Store, workers: Arc<Workers>, queue: Arc<Queue>) -> Arc<Self> {
        Arc::new(Self { store, workers, queue, submitted: Notify::new() })
    }

    /// An empty draft.
    pub async fn create(&self, webhook_url: Option<String>, max_retries: u8) -> Result<BatchId> {
        let id = BatchId(self.store.new_id());
        self.store.write(move |txn| txn.put(Batch::draft(id, webhook_url, max_retries))).await?;
        Ok(id)
    }

    /// Adds the named media.
    pub async fn fill(
        &self,
        id: BatchId,
        media_ids: Vec<MediaId>,
        subject: Option<Name>,
    ) -> Result<Batch> {
        let (named, uid) = (media_ids.clone(), subject.clone());
        // All is checked first, so that one wrong id adds nothing.
        let checking = self.store.read(move |view| {
            let batch = draft(view, id)?;
            if let Some(uid) = &uid {
                view.require::<Subject>(uid)?;
            }
            for media_id in &named {
                view.require::<Media>(media_id)?;
            }
            Ok(batch)
        });
        let mut batch = checking.await?;
        for some in media_ids.chunks(AT_ONCE) {
            batch = self.add_items(id, some.to_vec(), subject.clone()).await?;
        }
        Ok(batch)
    }

    /// Media that has been deleted since it was chosen is counted as missing when its turn comes.
    pub async fn add_items(
        &self,
        id: BatchId,
        media_ids: Vec<MediaId>,
        subject: Option<Name>,
    ) -> Result<Batch> {
        let adding = self.store.write(move |txn| {
            let mut batch = draft(&txn.view(), id)?;
            for media_id in media_ids {
                let item = BatchItem {
                    batch_id: id,
                    media_id,
                    subject_uid: subject.clone(),
                    capture_id: None,
                    retries: 0,
                };
                if txn.view().get::<BatchItem>(item.id())?.is_none() {
                    batch.total += 1;
                }
                txn.put(item)?;
            }
            txn.put(batch.clone())?;
            Ok(batch)
        });
        adding.await
    }

    pub async fn submit(&self, id: BatchId) -> Result<Batch> {
        let submitting = self.store.write(move |txn| {
            let is_ready = |batch: &Batch| batch.status == BatchStatus::Draft && batch.total > 0;
            let rule = "only a draft with media can be submitted";
            let mut batch = in_status(&txn.view(), id, is_ready, rule)?;
            batch.status = BatchStatus::Pending;
            txn.put(batch.clone())?;
            Ok(batch)
        });
        let batch = submitting.await?;
        self.submitted.notify_one();
        Ok(batch)
    }

    pub async fn cancel(&self, id: BatchId) -> Result<Batch> {
        let cancelling = self.store.write(move |txn| {
            let is_open = |batch: &Batch| batch.ended_at.is_none();
            let batch = in_status(&txn.view(), id, is_open, "it has ended")?;
            end(txn, batch, BatchStatus::Canceled)
        });
        let batch = cancelling.await?;
        self.remove_items(id).await?;
        Ok(batch)
    }

    pub async fn delete(&self, id: BatchId) -> Result<()> {
        let is_at_rest = |batch: &Batch| !batch.is_running();
        self.store.read(move |view| in_status(view, id, is_at_rest, "cancel it first")).await?;
        self.remove_items(id).await?;
        self.store.write(move |txn| txn.delete::<Batch>(id)).await?;
        Ok(())
    }

    async fn remove_items(&self, id: BatchId) -> Result<()> {
        loop {
            let removing = self.store.write(move |txn| {
                let items = txn.view().batch_items(id, AT_ONCE)?;
                for item in &items {
                    txn.delete::<BatchItem>(item.id())?;
                }
                Ok(items.len())
            });
            if removing.await? == 0 {
                return Ok(());
            }
        }
    }

    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        let working = async {
            loop {
                let batches = self.store.read(|view| view.batches()).await?;
                let Some(batch) = batches.into_iter().find(Batch::is_running) else {
                    self.submitted.notified().await;
                    continue;
                };
                self.give_way().await;
                if let Err(error) = self.do_next_item(batch.batch_id).await {
                    tracing::warn!("a batch cannot go on yet: {error}");
                    time::sleep(LONGEST_WAIT).await;
                }
            }
        };
        stop.run_until_cancelled(working).await.unwrap_or(Ok(()))
    }

    async fn give_way(&self) {
        let is_busy =
            || !self.workers.activity().is_idle || self.store.counts().pending_captures > 0;
        let started = Instant::now();
        while is_busy() && started.elapsed() < LONGEST_WAIT {
            time::sleep(LOOK_EVERY).await;
        }
    }

    async fn do_next_item(&self, id: BatchId) -> Result<()> {
        let beginning = self.queue.write_captures(move |plan, txn| begin_next(txn, plan, id));
        let Some((item, capture_id)) = beginning.await? else { return Ok(()) };
        let failure = match self.queue.wait_for(item.media_id, capture_id).await {
            Ok(_) => {
                let capture = CaptureRef { media_id: item.media_id, capture_id };
                let rerun = self.store.read(move |view| Rerun::read(view, capture)).await?;
                return self.store.write(move |txn| finish_item(txn, item, rerun)).await;
            }
            Err(error) if error.kind == Kind::NotFound => Failure::MissingMedia(error.message),
            Err(error) if error.kind == Kind::Conflict => Failure::Analysis(error.message),
            Err(error) => return Err(error),
        };
        self.store.write(move |txn| fail_item(txn, item, failure)).await
    }
}

fn draft(view: &View, id: BatchId) -> Result<Batch> {
    in_status(view, id, |batch| batch.status == BatchStatus::Draft, "only a draft can be added to")
}

fn in_status(
    view: &View,
    id: BatchId,
    is_right: impl Fn(&Batch) -> bool,
    rule: &str,
) -> Result<Batch> {
    let batch = view.require::<Batch>(&id)?;
    if is_right(&batch) {
        Ok(batch)
    } else {
        Err(Kind::Conflict.because(format!("the batch is {}: {rule}", json!(batch.status))))
    }
}

fn end(txn: &mut Txn, batch: Batch, status: BatchStatus) -> Result<Batch> {
    let batch = Batch { status, ended_at: Some(txn.now()), ..batch };
    if let Some(url) = &batch.webhook_url {
        webhooks::enqueue(txn, url, &json!({ "event": "batch_ended", "batch": batch }))?;
    }
    txn.put(batch.clone())?;
    Ok(batch)
}

/// `None` if it has been cancelled meanwhile.
fn running(txn: &Txn, id: BatchId) -> Result<Option<Batch>> {
    Ok(txn.view().get::<Batch>(id)?.filter(Batch::is_running))
}

/// The next item, with the capture that works on it. `None` if there is nothing to wait for, since
/// the batch has ended or the item has failed at once.
fn begin_next(txn: &mut Txn, plan: &Plan, id: BatchId) -> Result<Option<(BatchItem, CaptureId)>> {
    let Some(mut batch) = running(txn, id)? else { return Ok(None) };
    let Some(mut item) = txn.view().batch_items(id, 1)?.pop() else {
        let status = batch.final_status();
        end(txn, batch, status)?;
        return Ok(None);
    };
    batch.status = BatchStatus::InProgress;
    batch.started_at.get_or_insert(txn.now());
    txn.put(batch)?;
    if let Some(capture_id) = item.capture_id {
        // It was begun before a restart.
        return Ok(Some((item, capture_id)));
    }
    let media = txn.view().get::<Media>(item.media_id)?;
    let input = input_of(&txn.view(), plan, &item)?;
    let failure = match (media, input) {
        (None, _) => Failure::MissingMedia("it was deleted".into()),
        (Some(media), _) if media.bytes_dropped => Failure::MissingBytes,
        (_, None) => Failure::NoApplication,
        (Some(media), Some((subject_uid, focus))) => {
            let capture_id = CaptureId(txn.new_id());
            txn.put(Capture::rerun(capture_id, &media, subject_uid, focus))?;
            item.capture_id = Some(capture_id);
            txn.put(item.clone())?;
            return Ok(Some((item, capture_id)));
        }
    };
    fail_item(txn, item, failure)?;
    Ok(None)
}

/// The subject to run an item through. A subject that only selects media, such as `person`, leaves
/// that to how the media was captured before.
fn input_of(view: &View, plan: &Plan, item: &BatchItem) -> Result<Option<(Name, Option<Focus>)>> {
    if let Some(uid) = &item.subject_uid
        && plan.takes(uid)
    {
        return Ok(Some((uid.clone(), None)));
    }
    let mut captures = view.captures_of(item.media_id)?.into_iter();
    let taken = captures.find(|capture| plan.takes(&capture.subject_uid));
    Ok(taken.map(|capture| (capture.subject_uid, capture.focus)))
}

fn finish_item(txn: &mut Txn, item: BatchItem, rerun: Rerun) -> Result<()> {
    let Some(mut batch) = running(txn, item.batch_id)? else { return Ok(()) };
    txn.delete::<BatchItem>(item.id())?;
    rerun.apply(txn, &mut batch)?;
    txn.put(batch)
}

fn fail_item(txn: &mut Txn, item: BatchItem, failure: Failure) -> Result<()> {
    let Some(mut batch) = running(txn, item.batch_id)? else { return Ok(()) };
    txn.delete::<BatchItem>(item.id())?;
    // The batch reports this failure, so it need not stay in the status as well.
    if let Some(capture_id) = item.capture_id {
        txn.delete::<Capture>(CaptureRef { media_id: item.media_id, capture_id })?;
    }
    batch.last_error = Some(format!("media {}: {}", item.media_id, failure.cause()));
    if matches!(failure, Failure::Analysis(_)) && item.retries < batch.max_retries {
        batch.retries += 1;
        txn.put(BatchItem { capture_id: None, retries: item.retries + 1, ..item })?;
    } else {
        batch.failed += 1;
        *batch.errors_by_kind.entry(failure.kind().into()).or_default() += 1;
    }
    txn.put(batch)
}
