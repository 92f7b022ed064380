//! Batches: stored media goes through the applications again, one item at a time, behind live work.

use std::{collections::HashMap, sync::Arc, time::Duration};

use serde_json::json;
use tokio::time::{self, Instant};

use super::{Pipeline, plan::Plan, webhooks};
use crate::{
    domain::{
        Association, Batch, BatchId, BatchItem, BatchStatus, Capture, CaptureId, CaptureRef,
        Consensus, Detection, DetectionId, DetectionRef, Entity, Error, Kind, Media, MediaId, Name,
        Result, Subject,
    },
    store::{Query, Txn},
};

const AT_ONCE: usize = 500;
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// Under a load that never lets up, a batch still gets one item this often.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// Why an item cannot be done: a word to count it under, and the cause.
type Failure = (&'static str, String);

impl Pipeline {
    /// Adds the named media, or if none is named the media of `subject` within `range`.
    pub async fn fill_batch(
        &self,
        id: BatchId,
        media_ids: Vec<MediaId>,
        subject: Option<Name>,
        range: Query,
    ) -> Result<Batch> {
        let mut range = Some(Query { limit: AT_ONCE, ..range }).filter(|_| media_ids.is_empty());
        loop {
            let (mut media_ids, subject) = (media_ids.clone(), subject.clone());
            let adding = self.store.write(move |txn| {
                let mut batch = in_status(
                    txn,
                    id,
                    |it| it.status == BatchStatus::Draft,
                    "only a draft can be added to",
                )?;
                subject.iter().try_for_each(|uid| txn.view().require::<Subject>(uid).map(drop))?;
                let page = subject
                    .as_ref()
                    .zip(range)
                    .map(|(uid, query)| {
                        txn.view().associations(std::slice::from_ref(uid), &Consensus::ANY, query)
                    })
                    .transpose()?;
                media_ids.extend(page.iter().flat_map(|it| &it.items).map(|it| it.media_id));
                for media_id in media_ids {
                    txn.view().require::<Media>(&media_id)?;
                    let item = BatchItem {
                        batch_id: id,
                        media_id,
                        subject_uid: subject.clone(),
                        capture_id: None,
                        retries: 0,
                    };
                    batch.total += u64::from(txn.view().get::<BatchItem>(item.id())?.is_none());
                    txn.put(item)?;
                }
                txn.put(batch.clone()).map(|()| (batch, page.and_then(|it| it.next)))
            });
            match adding.await? {
                (batch, None) => return Ok(batch),
                (_, after) => range = range.map(|query| Query { after, ..query }),
            }
        }
    }

    pub async fn submit_batch(&self, id: BatchId) -> Result<Batch> {
        let submitting = self.store.write(move |txn| {
            let is_ready = |it: &Batch| it.status == BatchStatus::Draft && it.total > 0;
            let batch = Batch {
                status: BatchStatus::Pending,
                ..in_status(txn, id, is_ready, "only a draft with media can be submitted")?
            };
            txn.put(batch.clone()).map(|()| batch)
        });
        submitting.await.inspect(|_| self.batch_submitted.notify_one())
    }

    pub async fn cancel_batch(&self, id: BatchId) -> Result<Batch> {
        let cancelling = self.store.write(move |txn| {
            let batch = in_status(txn, id, |it| it.ended_at.is_none(), "it has ended")?;
            end(txn, batch, BatchStatus::Canceled)
        });
        let batch = cancelling.await?;
        self.remove_items(id).await.map(|()| batch)
    }

    pub async fn delete_batch(&self, id: BatchId) -> Result<()> {
        self.store
            .write(move |txn| in_status(txn, id, |it| !it.is_running(), "cancel it first"))
            .await?;
        self.remove_items(id).await?;
        self.store.write(move |txn| txn.delete::<Batch>(id).map(drop)).await
    }

    async fn remove_items(&self, id: BatchId) -> Result<()> {
        let remove_some = move |txn: &mut Txn| {
            let items = txn.view().batch_items(id, AT_ONCE)?;
            items
                .iter()
                .try_for_each(|item| txn.delete::<BatchItem>(item.id()).map(drop))
                .map(|()| !items.is_empty())
        };
        while self.store.write(remove_some).await? {}
        Ok(())
    }

    pub async fn run_batches(self: Arc<Self>) -> Result<()> {
        let working = async {
            loop {
                let Some(batch) = self
                    .store
                    .read(|view| view.batches())
                    .await?
                    .into_iter()
                    .find(Batch::is_running)
                else {
                    self.batch_submitted.notified().await;
                    continue;
                };
                self.give_way().await;
                if let Err(error) = self.step(batch.batch_id).await {
                    tracing::warn!("a batch cannot go on yet: {error}");
                    time::sleep(LONGEST_WAIT).await;
                }
            }
        };
        self.stop.run_until_cancelled(working).await.unwrap_or(Ok(()))
    }

    async fn give_way(&self) {
        let started = Instant::now();
        while (!self.pool.activity().0 || self.store.counts().pending_captures > 0)
            && started.elapsed() < LONGEST_WAIT
        {
            time::sleep(LOOK_EVERY).await;
        }
    }

    async fn step(self: &Arc<Self>, id: BatchId) -> Result<()> {
        let Some((item, capture)) =
            self.write_captures(move |plan, txn| begin_next(txn, plan, id)).await?
        else {
            return Ok(());
        };
        let outcome = match capture {
            Ok(capture_id) => match self.results(item.media_id, capture_id).await {
                Err(error) if error.kind == Kind::NotFound => Err(("missing_media", error.message)),
                Err(error) if error.kind == Kind::Conflict => {
                    Err(("analysis_failed", error.message))
                }
                other => Ok(other?),
            },
            Err(failure) => Err(failure),
        };
        self.store.write(move |txn| finish_item(txn, item, outcome)).await
    }
}

fn in_status(
    txn: &Txn,
    id: BatchId,
    is_right: impl Fn(&Batch) -> bool,
    rule: &str,
) -> Result<Batch> {
    let batch = txn.view().require::<Batch>(&id)?;
    if is_right(&batch) {
        Ok(batch)
    } else {
        Err(Kind::Conflict.because(format!("the batch is {}: {rule}", json!(batch.status))))
    }
}

fn end(txn: &mut Txn, batch: Batch, status: BatchStatus) -> Result<Batch> {
    let batch = Batch { status, ended_at: Some(txn.now()), ..batch };
    batch.webhook_url.iter().try_for_each(|url| {
        webhooks::enqueue(txn, url, &json!({ "event": "batch_ended", "batch": batch }))
    })?;
    txn.put(batch.clone()).map(|()| batch)
}

/// The next item with the capture that works on it. `None` if the batch has ended.
fn begin_next(
    txn: &mut Txn,
    plan: &Plan,
    id: BatchId,
) -> Result<Option<(BatchItem, Result<CaptureId, Failure>)>> {
    let Some(batch) = txn.view().get::<Batch>(id)?.filter(Batch::is_running) else {
        return Ok(None);
    };
    let Some(mut item) = txn.view().batch_items(id, 1)?.pop() else {
        return end(txn, batch.clone(), batch.final_status()).map(|_| None);
    };
    txn.put(Batch {
        status: BatchStatus::InProgress,
        started_at: batch.started_at.or(Some(txn.now())),
        ..batch
    })?;
    if let Some(capture_id) = item.capture_id {
        return Ok(Some((item, Ok(capture_id))));
    }
    // A subject that only selects media, such as `person`, leaves the input to how that was captured.
    let earlier =
        txn.view().captures_of(item.media_id)?.into_iter().map(|it| (it.subject_uid, it.focus));
    let input = item
        .subject_uid
        .clone()
        .map(|uid| (uid, None))
        .into_iter()
        .chain(earlier)
        .find(|(uid, _)| !plan.stages(uid).is_empty());
    let failure = match (txn.view().get::<Media>(item.media_id)?, input) {
        (None, _) => ("missing_media", "it was deleted".into()),
        (Some(media), _) if media.bytes_dropped => {
            ("missing_bytes", "its bytes were dropped".into())
        }
        (_, None) => ("no_application", "no application takes its subject".into()),
        (Some(media), Some((subject_uid, focus))) => {
            let capture_id = CaptureId(txn.new_id());
            txn.put(Capture::rerun(capture_id, &media, subject_uid, focus))?;
            item.capture_id = Some(capture_id);
            return txn.put(item.clone()).map(|()| Some((item, Ok(capture_id))));
        }
    };
    Ok(Some((item, Err(failure))))
}

fn finish_item(
    txn: &mut Txn,
    item: BatchItem,
    outcome: Result<Vec<Detection>, Failure>,
) -> Result<()> {
    let Some(mut batch) = txn.view().get::<Batch>(item.batch_id)?.filter(Batch::is_running) else {
        return Ok(());
    };
    let capture =
        item.capture_id.map(|capture_id| CaptureRef { media_id: item.media_id, capture_id });
    txn.delete::<BatchItem>(item.id())?;
    match outcome {
        Ok(detections) => {
            batch.processed += 1;
            count_tiers(&mut batch.detections_by_tier, &detections);
            capture.map_or(Ok(()), |capture| retract_stale(txn, capture))?;
        }
        Err((kind, cause)) => {
            // The batch reports this failure, so it need not stay in the status as well.
            capture.map(|capture| txn.delete::<Capture>(capture)).transpose()?;
            batch.last_error =
                Some(Error::invalid(cause).within(format!("media {}", item.media_id)).message);
            if kind == "analysis_failed" && item.retries < batch.max_retries {
                batch.retries += 1;
                txn.put(BatchItem { capture_id: None, retries: item.retries + 1, ..item })?;
            } else {
                batch.failed += 1;
                *batch.errors_by_kind.entry(kind.into()).or_default() += 1;
            }
        }
    }
    txn.put(batch)
}

fn count_tiers(counts: &mut Vec<u64>, detections: &[Detection]) {
    let mut tiers: HashMap<DetectionId, usize> = HashMap::new();
    for detection in detections {
        let tier = detection
            .parent_detection_id
            .and_then(|parent| tiers.get(&parent))
            .map_or(0, |tier| tier + 1);
        tiers.insert(detection.detection_id, tier);
        counts.resize(counts.len().max(tier + 1), 0);
        counts[tier] += 1;
    }
}

/// Removes the associations that an earlier run on the same input made and this one did not renew.
/// Their detections stay, as history, and a person's word is never touched.
fn retract_stale(txn: &mut Txn, rerun: CaptureRef) -> Result<()> {
    let (view, media_id) = (txn.view(), rerun.media_id);
    let captures = view.captures_of(media_id)?;
    let input = |id: CaptureId| {
        captures.iter().find(|it| it.capture_id == id).map(|it| (&it.subject_uid, it.focus))
    };
    let mut stale = Vec::new();
    for association in
        view.associations_of(media_id)?.into_iter().filter(|it| it.consensus.is_none())
    {
        let made_by = view.get::<Detection>(DetectionRef {
            media_id,
            detection_id: DetectionId(association.revision),
        })?;
        let run =
            made_by.and_then(|it| it.capture_id).filter(|id| id.rank() < rerun.capture_id.rank());
        stale.extend(
            run.filter(|id| input(*id) == input(rerun.capture_id)).map(|_| association.id()),
        );
    }
    stale.into_iter().try_for_each(|id| txn.delete::<Association>(id).map(drop))
}
